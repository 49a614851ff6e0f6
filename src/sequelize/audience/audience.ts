/** `ac.audience()`: who of many actors may read one row, and what each of them sees of it. */
import type { Transaction } from 'sequelize';
import { AccessControlError, ForbiddenError } from '../../core/errors.js';
import { checkOptionNames } from '../../core/options.js';
import type { Policy } from '../../core/policy/policy.js';
import { View } from '../../core/policy/view.js';
import type { VisibleFields } from '../../core/policy/visible-fields.js';
import { describeType, isPlainObject, toArray } from '../../core/support.js';
import { Actor, SYSTEM } from '../../runtime/actor.js';
import { deciderFor } from '../guard/entry.js';
import { installationOf, type Installation } from '../guard/installation.js';
import { isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { buildOptionsOf, scopeOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { runsOwnCode } from '../plugins/batchable.js';
import { rowOf } from '../redact/evidence.js';
import { Loaded, markLoaded } from '../redact/loaded.js';
import { copy } from '../redact/trim.js';
import { hasExpression } from '../rewrite/expression-shapes.js';
import { keyOf, type Key } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import { lendTransaction } from '../transactions/owners.js';
import { askViews } from './ask-views.js';

/** The options of `ac.audience()`. */
export interface AudienceOptions<A extends Actor = Actor> {
  /** The transaction in which the row is read, and in which the rules' functions query. */
  transaction?: Transaction | null | undefined;
  /** With `false`, no find hook runs, as in `findByPk`. A model that has one then needs no look-up for each actor. */
  hooks?: boolean | undefined;
  /** Is told of each actor for whom a rule, a mask or a getter threw. That actor is left out. Without it, the call rejects. */
  onError?: ((error: unknown, actor: A) => void) | undefined;
}

/** An actor who may read a row, and what it sees. */
export interface Reader<A extends Actor = Actor> {
  /** The actor, as it was passed. */
  actor: A;
  /** The row as that actor's own `findByPk` would show it. */
  json: Record<string, unknown>;
}

/** How often a row that changes between two statements is read anew, before each actor looks it up in one. */
const MOST_READS = 3;

/** Whether the policy alone sets the look-ups of two actors apart. A hook, a finder, or a scope's include or SQL may do so too. */
function isAlikeForAll(model: ModelClass, { reporter }: Installation, options: Options): boolean {
  if (runsOwnCode(model, options) || reporter?.coverage.reports(model)) return false;
  const { where, order, attributes = [], limit: _, ...others } = scopeOf(model) ?? {};
  const selected = isPlainObject(attributes) ? toArray(attributes.include ?? []) : toArray(attributes);
  return (
    Object.keys(others).length === 0 &&
    !hasExpression([where, order]) &&
    selected.every((name) => typeof name === 'string')
  );
}

/** One call. A fault is kept for each actor, so that all work has ended before the first is thrown. */
class Audience {
  readonly faults = new Map<number, unknown>();
  readonly #options: Options;
  /** From the writer, as the row has mostly just been written. */
  readonly #lookUp: Options;

  constructor(
    private readonly installation: Installation,
    private readonly model: ModelClass,
    private readonly key: Key,
    private readonly actors: readonly Actor[],
    { transaction, hooks = true }: Omit<AudienceOptions, 'onError'>,
  ) {
    this.#options = transaction === undefined ? {} : ({ transaction } as Options);
    this.#lookUp = { ...this.#options, hooks, useMaster: true, rejectOnEmpty: false, raw: false };
  }

  /** The JSON for each actor, or undefined for one who gets none. */
  async json(): Promise<unknown[]> {
    const { model, key, installation } = this;
    if (!isAlikeForAll(model, installation, this.#lookUp)) return this.#lookUpEach();
    let views: View[] | undefined;
    const indexes: number[] = [];
    for (let reads = 0; reads < MOST_READS; reads++) {
      const stored = await this.#find(SYSTEM);
      if (!stored) return [];
      views ??= await this.#decide(indexes);
      const visible = await askViews(new Table(model, this.#options), key, rowOf(stored), views);
      if (visible) return this.#show(stored, new Map(indexes.map((index, at) => [index, visible[at]])));
    }
    return this.#lookUpEach();
  }

  /** By `findByPk` wherever that takes the key, since the application may have overridden just that. */
  #find(actor: Actor): Promise<Instance | null> {
    const { model, key } = this;
    const finders = model as unknown as Record<
      'findByPk' | 'findOne',
      (...args: unknown[]) => Promise<Instance | null>
    >;
    const options = { ...this.#lookUp, actor };
    const fitsFindByPk = key.length === 1 && (['string', 'number'].includes(typeof key[0]) || Buffer.isBuffer(key[0]));
    if (fitsFindByPk) return finders.findByPk(key[0], options);
    const where = Object.fromEntries(model.primaryKeyAttributes.map((name, index) => [name, key[index]]));
    return finders.findOne({ ...options, where });
  }

  /** The view of each actor who has rules, and in `indexes` which actor that is. Asynchronous functions run side by side. */
  async #decide(indexes: number[]): Promise<View[]> {
    const { installation } = this;
    const schema = schemaOf(this.model);
    const views: View[] = [];
    const waiting: Promise<unknown>[] = [];
    this.actors.forEach((actor, index) => {
      const { subject } = actor;
      if (!subject) return;
      try {
        const decider = deciderFor({ installation, actor, subject, options: this.#options });
        const decided = decider.settleNow(() => {
          views.push(View.reading(decider, schema));
          indexes.push(index);
        });
        if (decided) waiting.push(decided.catch((error: unknown) => this.faults.set(index, error)));
      } catch (error) {
        this.faults.set(index, error);
      }
    });
    await Promise.all(waiting);
    return views;
  }

  /** Each actor gets an instance of its own, since the model's code may keep what it has worked out there. */
  #show(stored: Instance, visible: ReadonlyMap<number, VisibleFields | undefined>): unknown[] {
    const { attributes } = buildOptionsOf(stored);
    return this.actors.map((actor, index) => {
      const { subject } = actor;
      const visibleFields = visible.get(index);
      if (subject && !visibleFields) return undefined;
      try {
        const own = this.model.build(copy(stored.dataValues) as Options, { raw: true, isNewRecord: false, attributes });
        if (subject) markLoaded(own, new Loaded({ subject, visibleFields }));
        return own.toJSON({ actor });
      } catch (error) {
        this.faults.set(index, error);
        return undefined;
      }
    });
  }

  async #lookUpEach(): Promise<unknown[]> {
    this.faults.clear();
    const json: unknown[] = [];
    for (const [index, actor] of this.actors.entries()) {
      try {
        json[index] = (await this.#find(actor))?.toJSON({ actor });
      } catch (error) {
        const lacksGrant = error instanceof ForbiddenError && error.resource === this.model.name;
        if (!lacksGrant) this.faults.set(index, error);
      }
    }
    return json;
  }
}

function checkedActors<A extends Actor>(given: Iterable<A>, installation: Installation, resource: string): A[] {
  if (typeof given !== 'object' || !(Symbol.iterator in Object(given)))
    throw new AccessControlError(`audience() takes a list of actors, not ${describeType(given)}.`);
  const actors = [...given];
  actors.forEach((actor: unknown, index) => {
    if (!(actor instanceof Actor))
      throw new AccessControlError(
        `Item ${index} of the actors of audience() is ${describeType(actor)}. Pass ac.can(role).context(context).`,
      );
    void installation.actorFor(actor, resource);
  });
  return actors;
}

function checkOptions(options: unknown): void {
  if (!isPlainObject(options)) throw new AccessControlError(`audience() takes options, not ${describeType(options)}.`);
  checkOptionNames(options, ['transaction', 'hooks', 'onError'], 'audience()');
  if (options.hooks !== undefined && typeof options.hooks !== 'boolean')
    throw new AccessControlError(`The hooks of audience() must be true or false, not ${describeType(options.hooks)}.`);
  if (options.onError !== undefined && typeof options.onError !== 'function')
    throw new AccessControlError(`The onError of audience() must be a function, not ${describeType(options.onError)}.`);
}

/** An instance belongs to the scope that loaded it. The default scope takes its place, in the same database schema. */
function inDefaultScope(model: ModelClass): ModelClass {
  const scopable = model as unknown as { scoped?: boolean; scope(name: string): ModelClass };
  return scopable.scoped ? scopable.scope('defaultScope') : model;
}

export async function audience<A extends Actor>(
  policy: Policy,
  row: unknown,
  given: Iterable<A>,
  options: AudienceOptions<A>,
): Promise<Reader<A>[]> {
  if (!isInstance(row)) throw new AccessControlError(`audience() takes an instance, not ${describeType(row)}.`);
  const model = inDefaultScope(row.constructor);
  const installation = installationOf(model.sequelize);
  if (installation?.policy !== policy)
    throw new AccessControlError(
      `audience() needs ${model.name} to be under this policy. Call guard(sequelize, ac) first.`,
    );
  checkOptions(options);
  const actors = checkedActors(given, installation, model.name);
  const { transaction, onError } = options;
  const call = new Audience(installation, model, keyOf(row), actors, options);
  installation.validate();
  if (actors.length === 0) return [];

  const json = await lendTransaction(transaction as Options['transaction'], () => call.json());
  const readers: Reader<A>[] = [];
  actors.forEach((actor, index) => {
    if (json[index] !== undefined) readers.push({ actor, json: json[index] as Reader['json'] });
    if (!call.faults.has(index)) return;
    if (!onError) throw call.faults.get(index);
    onError(call.faults.get(index), actor);
  });
  return readers;
}
