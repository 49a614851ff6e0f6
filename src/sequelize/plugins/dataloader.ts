/**
 * dataloader-sequelize keeps one cache for all actors, drops the `actor` option, and runs a batch as whoever came first.
 * So a call that carries its context never reaches its loaders. The guard batches such calls itself, actor by actor.
 */
import type { Actor } from '../../runtime/actor.js';
import { checkNotLate } from '../../runtime/request.js';
import { currentScope } from '../../runtime/scope.js';
import {
  copyOfOptions,
  isInstance,
  tableKey,
  type Association,
  type Instance,
  type ModelClass,
  type Options,
} from '../internals/index.js';
import { relationOf, schemaOf, type ModelColumn, type ModelRelation } from '../models/model-schema.js';
import { layer } from '../internals/patch.js';
import { isArray } from '../../core/support.js';
import { transactionFor } from '../transactions/placement.js';
import { actorOption } from '../guard/actor-option.js';
import { installationOf } from '../guard/installation.js';
import { withHandle } from '../read/associations.js';
import { isLikeInclude, isPlainList, isPlainLookup } from './batchable.js';
import { areDistinct, rowsByKey, spell } from './batched-keys.js';
import { inBatch } from './batches.js';

const CONTEXT = 'dataloader_sequelize_context';

/** One call of a batch. */
interface Item {
  /** What the batch looks for on its behalf. */
  readonly key: string;
  readonly source?: Instance;
}

interface Batching {
  readonly model: ModelClass;
  readonly kind: object;
  /** The column of the items' keys. */
  readonly column: ModelColumn | undefined;
  readonly key: unknown;
  readonly source?: Instance;
  isBatchable(options: Options, column: ModelColumn): boolean;
  one(options: Options): Promise<unknown>;
  /** Gives an answer for each item, or undefined where the call must be made by itself. */
  many(items: readonly Item[], options: Options, column: ModelColumn): Promise<readonly unknown[]>;
}

async function actorOf(model: ModelClass, options: Options): Promise<Actor | undefined> {
  const named = actorOption(options);
  if (named === undefined) checkNotLate(model.name);
  const installation = installationOf(model.sequelize)!;
  return installation.actorFor(named === undefined ? installation.ambientActor(options) : named, model.name);
}

const keysOf = (items: readonly Item[]): string[] => items.map(({ key }) => key);

async function batched(given: Options, batching: Batching): Promise<unknown> {
  const { model, kind, column, source } = batching;
  const { [CONTEXT]: context, ...own } = given;
  const { actor: _, ...rest } = own;
  // The call waits for its batch, and a loop may reuse one `where` meanwhile.
  const options = copyOfOptions(rest);
  const alone = (): Promise<unknown> => batching.one({ ...own, ...options });
  const { call, hook } = currentScope();
  const isInside = (call ?? hook) !== undefined || transactionFor(model.sequelize, options.transaction) !== undefined;
  const key = column && spell(batching.key, column);
  if (key === undefined || isInside || !batching.isBatchable(options, column!)) return alone();

  const join = (actor: Actor | undefined): Promise<unknown> => {
    const loadAll = async (items: readonly Item[]): Promise<readonly unknown[]> =>
      areDistinct(keysOf(items), column!)
        ? batching.many(items, { ...options, rejectOnEmpty: false, ...(actor && { actor }) }, column!)
        : [];
    return inBatch(context as object, { kind, actor, options, item: { key, source }, loadAll });
  };
  // The call by itself says what is wrong with its actor, and throws where it must for an empty result.
  const result = await actorOf(model, given)
    .then(join)
    .catch(() => undefined);
  const rejectsEmpty = Boolean(options.rejectOnEmpty ?? model.options.rejectOnEmpty);
  const isEmpty = result === null || (isArray(result) && result.length === 0);
  if (result === undefined || (isEmpty && rejectsEmpty)) return alone();
  return isArray(result) ? [...result] : result;
}

/** The row of each item. Null stands for none, and undefined for several, among which the batch cannot choose. */
async function findEach(
  model: ModelClass,
  items: readonly Item[],
  options: Options,
  column: ModelColumn,
): Promise<(Instance | null | undefined)[]> {
  const keys = keysOf(items);
  const finder = model as unknown as { findAll(options: Options): Promise<Instance[]> };
  const rows = await finder.findAll({ ...options, where: { [column.name]: [...new Set(keys)] } });
  const groups = rowsByKey(keys, rows, (row) => spell(row.dataValues[column.name], column)) ?? [];
  return groups.map((group) => (group.length > 1 ? undefined : (group[0] ?? null)));
}

type FindByPk = (this: ModelClass, id: unknown, options?: Options) => Promise<unknown>;

function batchingFindByPk(model: ModelClass, own: FindByPk | undefined): FindByPk {
  // An inherited method is looked up at each call, as a plugin may replace it later.
  const original = (): FindByPk => own ?? (Object.getPrototypeOf(model) as { findByPk: FindByPk }).findByPk;
  function findByPk(this: ModelClass, id: unknown, given?: Options): Promise<unknown> {
    if (!given?.[CONTEXT]) return original().call(this, id, given);
    return batched(given, {
      model: this,
      kind: this,
      column: schemaOf(this).primaryKey[0],
      key: id,
      isBatchable: (options, column) => isPlainLookup(this, options, column),
      one: (options) => original().call(this, id, options),
      many: (items, options, column) => findEach(this, items, options, column),
    });
  }
  // By this mark the package knows a method that needs no wrapper of its own.
  return Object.assign(findByPk, { __wrapped: true });
}

type Get = (this: Association, sources: unknown, options?: Options) => Promise<unknown>;
/** How the calls of one getter are batched. */
type GetterBatching = Pick<Batching, 'column' | 'key' | 'isBatchable' | 'many'>;

const joinedKeyOf = (source: Instance, relation: ModelRelation): unknown =>
  withHandle(source, relation).dataValues[relation.key.name];

/** The getter of a hasMany takes a list of sources. With a limit, it would give a repeated one its rows twice. */
const asList = (relation: ModelRelation, source: Instance, original: Get): GetterBatching => ({
  column: relation.key,
  key: joinedKeyOf(source, relation),
  isBatchable: (options) => !relation.targetKey.hasGetter && isPlainList(relation, options),
  async many(items, options) {
    const sources = [...new Map(items.map(({ key, source }) => [key, source])).values()];
    const found = (await original.call(relation.association, sources, options)) as Record<string, unknown>;
    return items.map(({ key }) => found[key]);
  },
});

/**
 * What any other getter shows may depend on its source, even where two sources share a row. So the sources are loaded
 * again, with an include. One that is not found as it was, or is found twice, goes by itself.
 */
function asInclude(relation: ModelRelation, source: Instance): GetterBatching {
  const { association, key, name, isBelongsTo } = relation;
  const { primaryKey } = relation.source;
  const column = isBelongsTo ? primaryKey[0] : key;
  const joinedKey = (row: Instance): unknown => spell(joinedKeyOf(row, relation), key);
  const { reporter } = installationOf(association.source.sequelize)!;
  return {
    column,
    key: column && source.dataValues[column.name],
    // A finding of report mode would speak of an include that the application has not made.
    isBatchable: (options) =>
      !reporter && primaryKey.length === 1 && joinedKey(source) !== undefined && isLikeInclude(relation, options),
    async many(items, { paranoid, attributes, ...options }) {
      const include = { association, required: false, ...(attributes !== undefined && { attributes }) };
      // A key that the actor may not read cannot be asked for by name, but it is loaded with the whole row.
      const isShown = items.every((item) => key.name in item.source!.dataValues);
      const query = {
        ...options,
        ...(isShown && { attributes: [...new Set([primaryKey[0]!.name, key.name])] }),
        include: [{ ...include, ...(paranoid !== undefined && { paranoid }) }],
        paranoid: false,
        hooks: false,
        strict: true,
      };
      const rows = await findEach(association.source.scope(null), items, query, column!);
      return rows.map((row, index) =>
        row && joinedKey(row) === joinedKey(items[index]!.source!) ? row.dataValues[name] : undefined,
      );
    },
  };
}

const isStoredSource = (source: unknown, { association, source: schema }: ModelRelation): source is Instance =>
  isInstance(source) &&
  !source.isNewRecord &&
  schemaOf(source.constructor) === schema &&
  tableKey(source.constructor) === tableKey(association.source);

const batchingGet = (original: Get): Get =>
  function get(source, given) {
    if (!given?.[CONTEXT]) return original.call(this, source, given);
    const relation = relationOf(this);
    const one = (options: Options): Promise<unknown> => original.call(this, source, options);
    if (!isStoredSource(source, relation)) return one({ ...given, [CONTEXT]: undefined });
    const batching = relation.many && !relation.link ? asList(relation, source, original) : asInclude(relation, source);
    return batched(given, { ...batching, model: this.target, kind: this, source, one });
  };

const patch = layer();

export function batchFindByPk(model: ModelClass): void {
  const isOwn = Object.hasOwn(model, 'findByPk');
  patch(model, 'findByPk', (original: FindByPk) => batchingFindByPk(model, isOwn ? original : undefined));
}

export const batchGetter = (association: Association): void => patch(association, 'get', batchingGet);
