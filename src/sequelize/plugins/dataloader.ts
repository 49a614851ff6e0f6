/**
 * dataloader-sequelize keeps one cache for all actors, drops the `actor` option, and runs a batch as whoever came first.
 * So a call that carries its context never reaches its loaders. The guard batches such calls itself, actor by actor.
 */
import type { Actor } from '../../runtime/actor.js';
import { checkNotLate } from '../../runtime/request.js';
import { currentScope } from '../../runtime/scope.js';
import {
  baseOf,
  hasAnyHook,
  isInstance,
  type Association,
  type Instance,
  type ModelClass,
  type Options,
} from '../internals/index.js';
import { scopeOf } from '../internals/private-members.js';
import { relationOf, schemaOf } from '../models/model-schema.js';
import { layer } from '../internals/patch.js';
import { textOf, type Dictionary } from '../../core/support.js';
import { transactionFor } from '../transactions/placement.js';
import { actorOption } from '../guard/actor-option.js';
import { installationOf } from '../guard/installation.js';
import { withHandle } from '../read/associations.js';
import { inBatch } from './batches.js';

const CONTEXT = 'dataloader_sequelize_context';

/** The options that mean the same for many rows as for one. */
const COMMON = ['logging', 'benchmark', 'paranoid', 'useMaster', 'searchPath', 'rejectOnEmpty'];

interface Batching<Item> {
  readonly model: ModelClass;
  readonly kind: object;
  /** Undefined for a call that cannot be batched. */
  readonly item: Item | undefined;
  /** Further options that a batch can take. */
  readonly takes: readonly string[];
  one(options: Options): Promise<unknown>;
  many(items: readonly Item[], options: Options): Promise<readonly unknown[]>;
}

async function actorOf(model: ModelClass, options: Options): Promise<Actor | undefined> {
  const named = actorOption(options);
  if (named === undefined) checkNotLate(model.name);
  const installation = installationOf(model.sequelize)!;
  return installation.actorFor(named === undefined ? installation.ambientActor(options) : named, model.name);
}

async function batched<Item>(given: Options, batching: Batching<Item>): Promise<unknown> {
  const { model, kind, item, takes } = batching;
  const { [CONTEXT]: context, ...own } = given;
  const { actor: _, ...options } = own;
  const isTaken = (key: string): boolean => options[key] === undefined || COMMON.includes(key) || takes.includes(key);
  const { call, hook } = currentScope();
  const isAlone = (call ?? hook) !== undefined || transactionFor(model.sequelize, own.transaction) !== undefined;
  if (item === undefined || isAlone || !Object.keys(options).every(isTaken)) return batching.one(own);

  const join = (actor: Actor | undefined): Promise<unknown> => {
    const loadAll = (items: readonly Item[]): Promise<readonly unknown[]> =>
      batching.many(items, { ...options, rejectOnEmpty: false, ...(actor && { actor }) });
    return inBatch(context as object, { kind, actor, options, item, loadAll });
  };
  // The call by itself says what is wrong with its actor, and throws where it must for an empty result.
  const result = await actorOf(model, given)
    .then(join)
    .catch(() => undefined);
  const rejectsEmpty = Boolean(options.rejectOnEmpty ?? model.options.rejectOnEmpty);
  const isEmpty = result === null || (Array.isArray(result) && result.length === 0);
  return result === undefined || (isEmpty && rejectsEmpty) ? batching.one(own) : result;
}

/** A limit in a scope would hold for the batch as a whole. */
const isLimited = (model: ModelClass): boolean => Boolean(scopeOf(model)?.limit ?? scopeOf(model)?.offset);

const selects = ({ attributes }: Options, name: string): boolean =>
  !attributes || (Array.isArray(attributes) && attributes.includes(name));

type Finder = { findAll(options: Options): Promise<Instance[]> };

const findAll = (model: ModelClass, options: Options): Promise<Instance[]> =>
  (model as unknown as Finder).findAll(options);

/** What is left of a key where a collation ignores case, accents and trailing spaces. */
const loosely = (key: string): string => key.normalize('NFD').replace(/\p{M}/gu, '').toLowerCase().trimEnd();

/** The database may spell a key otherwise than the caller. Then only it can tell whose row that is, so this gives undefined. */
function rowsFor(keys: readonly string[], found: ReadonlyMap<string, unknown>): unknown[] {
  const wanted = new Set(keys);
  const hasStrays = [...found.keys()].some((key) => !wanted.has(key));
  const alike = new Set([...found.keys()].map(loosely));
  return keys.map((key) => found.get(key) ?? (hasStrays || alike.has(loosely(key)) ? undefined : null));
}

type FindByPk = (this: ModelClass, id: unknown, options?: Options) => Promise<unknown>;

function batchingFindByPk(model: ModelClass, own: FindByPk | undefined): FindByPk {
  // An inherited method is looked up at each call, as a plugin may replace it later.
  const original = (): FindByPk => own ?? (Object.getPrototypeOf(model) as { findByPk: FindByPk }).findByPk;
  function findByPk(this: ModelClass, id: unknown, given?: Options): Promise<unknown> {
    if (!given?.[CONTEXT]) return original().call(this, id, given);
    const key = this.primaryKeyAttributes[0]!;
    const many = async (ids: readonly unknown[], options: Options): Promise<unknown[]> => {
      const rows = await findAll(this, { ...options, where: { [key]: [...new Set(ids)] } });
      const byKey = new Map(rows.map((row) => [String(row.dataValues[key]), row]));
      return rowsFor(ids.map(String), byKey);
    };
    const item = textOf(id) !== undefined && selects(given, key) && !isLimited(this) ? id : undefined;
    const one = (options: Options): Promise<unknown> => original().call(this, id, options);
    return batched(given, { model: this, kind: this, item, takes: ['attributes'], one, many });
  }
  // By this mark the package knows a method that needs no wrapper of its own.
  return Object.assign(findByPk, { __wrapped: true });
}

type Get = (this: Association, sources: unknown, options?: Options) => Promise<unknown>;

/** Sequelize's getter of a belongsToMany takes only one source, so the sources are loaded again, with an include. */
async function throughInclude(
  association: Association,
  sources: readonly Instance[],
  options: Options,
): Promise<unknown[]> {
  const { key, name, source } = relationOf(association);
  const { paranoid, ...rest } = options;
  const rows = await findAll(sources[0]!.constructor.scope(null), {
    ...rest,
    attributes: source.primaryKey.map((column) => column.name),
    where: { [key.name]: sources.map(({ dataValues }) => dataValues[key.name]) },
    include: [{ association, required: false, ...(paranoid !== undefined && { paranoid }) }],
    paranoid: false,
    hooks: false,
    strict: true,
  });
  const byKey = new Map(rows.map(({ dataValues }) => [String(dataValues[key.name]), dataValues[name]]));
  return sources.map(({ dataValues }) => byKey.get(String(dataValues[key.name])));
}

const FIND_HOOKS = ['beforeFind', 'beforeFindAfterExpandIncludeAll', 'beforeFindAfterOptions', 'afterFind'];

/** Whether an include gives what the getter would. */
function isLikeInclude(association: Association): boolean {
  const { target } = association;
  return relationOf(association).key.primary === true && !hasAnyHook(target, FIND_HOOKS) && !scopeOf(target)?.order;
}

const batchingGet = (original: Get): Get =>
  function get(source, given) {
    if (!given?.[CONTEXT]) return original.call(this, source, given);
    const relation = relationOf(this);
    const { key, targetKey, link, many: isList } = relation;
    const keyOf = (instance: Instance): unknown => withHandle(instance, relation).dataValues[key.name];
    const many = async (sources: readonly Instance[], options: Options): Promise<unknown[]> => {
      if (link) return throughInclude(this, sources, options);
      const found = (await original.call(this, sources, options)) as Dictionary;
      const keys = sources.map((one) => String(keyOf(one)));
      if (isList) return keys.map((one) => found[one]);
      return rowsFor(keys, new Map(Object.entries(found).filter(([, row]) => row !== null)));
    };
    const hasKey = isInstance(source) && !source.isNewRecord && textOf(keyOf(source)) !== undefined;
    const isSameModel =
      isInstance(source) &&
      source.constructor === baseOf(source.constructor) &&
      schemaOf(source.constructor) === relation.source;
    const isBatched =
      hasKey &&
      isSameModel &&
      !isLimited(this.target) &&
      selects(given, targetKey.name) &&
      (!link || isLikeInclude(this));
    const takes = link ? [] : ['attributes', 'where', ...(isList ? ['order', 'limit'] : [])];
    const one = (options: Options): Promise<unknown> => original.call(this, source, options);
    return batched(given, { model: this.target, kind: this, item: isBatched ? source : undefined, takes, one, many });
  };

const patch = layer();

export function batchFindByPk(model: ModelClass): void {
  const isOwn = Object.hasOwn(model, 'findByPk');
  patch(model, 'findByPk', (original: FindByPk) => batchingFindByPk(model, isOwn ? original : undefined));
}

export const batchGetter = (association: Association): void => patch(association, 'get', batchingGet);
