import isEqual from 'lodash/isEqual.js';
import type { Sequelize, Transaction as SequelizeTransaction } from 'sequelize';
import { checkOptionNames } from '../core/options.js';
import { Actor, Omnipotent } from '../runtime/actor.js';
import { currentScope } from '../runtime/scope.js';
import { prepareForLocking, setUp } from '../sequelize/attributes/attribute-rules.js';
import type { LockedWrite } from '../sequelize/pipeline/locked-rows.js';
import { rulesOf } from '../sequelize/attributes/rules.js';
import { pipelineOf, type Recorder } from '../sequelize/pipeline/pipeline.js';
import type { Proceed, Statement } from '../sequelize/pipeline/statement.js';
import { compilePath } from '../core/conditions/path.js';
import { AccessControlError } from '../core/errors.js';
import { rolesIn } from '../core/policy/roles.js';
import { badOption, optionOf } from '../sequelize/models/attribute-options.js';
import {
  databaseOf,
  type Database,
  type ModelClass,
  type Options,
  type Transaction,
} from '../sequelize/internals/index.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../sequelize/models/model-schema.js';
import { isMigrationLog } from '../sequelize/plugins/migrations.js';
import { remember } from '../core/support.js';
import { atomically } from '../sequelize/transactions/unit-of-work.js';
import { lend, unitsFrom, type Unit } from '../sequelize/transactions/owners.js';
import { isSecret, rowEvent, type Event, type HistoryEntry } from './entries.js';
import { sendFindingKeys } from './new-rows.js';
import { partsOf, Related } from './related.js';
import { writtenRows } from './written-rows.js';

/** The options of `trackHistory`. */
export interface HistoryOptions {
  /** Gets the entries of one write, inside its transaction and as `Omnipotent`. If it throws, the write is undone. */
  log(
    entries: HistoryEntry[],
    options: {
      /** The write's transaction. What you store in it commits or rolls back with the write. */
      transaction: SequelizeTransaction;
    },
  ): unknown;
  /** Says who made a call, from the actor's context and the call's options. Default: the context's `user.id`. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- the application decides what it passes
  identify?: (context: any, options: any) => unknown;
}

const userId = compilePath('$.user.id');

/** The actor of `log`. What it writes is not recorded, or a log table with a history would never come to an end. */
const LOGGER = new Omnipotent();

/** The `define` options reach the migration log too, which is written before the history's own table exists. */
const hasHistory = ({ model }: ModelSchema): boolean => optionOf(model, 'history') === true && !isMigrationLog(model);

/** The `data` of the entries that tell of an association, and not of a row's own columns. */
const ofAssociations = new WeakSet<object>();

/** Folds each entry into an earlier one on the same association of the same row. */
function merged(entries: readonly HistoryEntry[]): HistoryEntry[] {
  const kept = new Map<unknown, HistoryEntry>();
  for (const entry of entries) {
    const { data, reference, executionTime } = entry;
    const subject = ofAssociations.has(data) ? JSON.stringify([reference, ...Object.keys(data.after)]) : entry;
    const earlier = remember(kept, subject, () => entry);
    if (earlier === entry) continue;
    earlier.data.after = data.after;
    earlier.executionTime += executionTime;
    if (isEqual(earlier.data.before, data.after)) kept.delete(subject);
  }
  return [...kept.values()];
}

/** The entries of one statement, and the units of work that may yet undo it. */
interface Waiting {
  readonly entries: readonly HistoryEntry[];
  readonly units: readonly Unit[];
}

class History implements Recorder {
  /** For each model, the associations with `extendHistory` that a write to it may change. */
  #extended: Map<ModelSchema, ModelRelation[]> | undefined;
  /** The entries of the association methods that are under way. */
  readonly #waiting = new WeakMap<Transaction, Waiting[]>();

  constructor(
    private readonly database: Database,
    private readonly options: HistoryOptions,
  ) {}

  noteChange(model: ModelClass): void {
    this.#extended = undefined;
    const schema = schemaOf(model);
    const flags = [
      ['', 'history', optionOf(model, 'history')],
      ...schema.relations().map(({ name, association }) => [name, 'extendHistory', association.options.extendHistory]),
    ] as [string, string, unknown][];
    for (const [member, option, value] of flags)
      if (typeof (value ?? false) !== 'boolean') throw badOption(model, member, option, 'true or false');
    if (flags.some(([, , value]) => value) && schema.primaryKey.some(isSecret))
      throw new AccessControlError(
        `The history names a ${model.name} by its primary key, so that cannot be hidden. Show the key, or leave the model out of the history.`,
      );
    for (const { name, association, keyHolder } of schema.relations()) {
      const keys = [association.foreignKey, association.otherKey].flatMap((key) => keyHolder.column(key ?? '') ?? []);
      if (association.options.extendHistory && keys.some(isSecret))
        throw new AccessControlError(
          `extendHistory on ${model.name}.${name} would give away its hidden foreign key. Remove one of the two options.`,
        );
    }
  }

  #relationsOver(schema: ModelSchema): readonly ModelRelation[] {
    if (!this.#extended) {
      this.#extended = new Map();
      const relations = Object.values(this.database.models).flatMap((model) => schemaOf(model).relations());
      for (const relation of relations.filter(({ association }) => association.options.extendHistory)) {
        if (rulesOf(relation.source.model)?.hidden.has(relation.name)) continue;
        for (const part of partsOf(relation)) remember(this.#extended, part, () => []).push(relation);
      }
    }
    return this.#extended.get(schema) ?? [];
  }

  follows(schema: ModelSchema): boolean {
    return (hasHistory(schema) || this.#relationsOver(schema).length > 0) && currentScope().actor !== LOGGER;
  }

  #who(options: Options): HistoryEntry['actor'] {
    const actor = options.actor instanceof Actor ? options.actor : currentScope().actor;
    const subject = actor?.subject;
    const { identify } = this.options;
    const id = (identify ? identify(subject?.context, options) : userId(subject?.context)) ?? null;
    if (!subject) return actor ? { roles: [], id, omnipotent: true } : id === null ? null : { roles: [], id };
    return { roles: subject.policy.hasRoles ? rolesIn(subject.roles) : [], id };
  }

  async #log(entries: HistoryEntry[], transaction: Transaction | null | undefined): Promise<void> {
    if (entries.length === 0) return;
    if (!transaction) return atomically(this.database, {}, (begun) => this.#log(entries, begun));
    const options = { transaction: transaction as unknown as SequelizeTransaction };
    await lend({ actor: LOGGER, owner: currentScope().owner }, () => this.options.log(entries, options));
  }

  concerns(_: Statement, model: ModelClass): boolean {
    return this.follows(schemaOf(model));
  }

  async run(write: LockedWrite, proceed: Proceed): Promise<unknown> {
    const { table, hits, records = [] } = write;
    const { schema, options } = table;
    for (const part of [schema, ...this.#relationsOver(schema).flatMap(partsOf)]) rulesOf(part.model)?.checked();
    const related = this.#relationsOver(schema).map(
      (relation) => new Related(relation, write.model, { ...options, bind: undefined, replacements: undefined }),
    );
    const concerned = [
      ...hits.flatMap(({ stored, values }) => [
        stored.values,
        { ...stored.values, ...Object.fromEntries(values ?? []) },
      ]),
      ...records.map((record) => Object.fromEntries(record)),
    ];
    for (const association of related) await association.look(concerned);

    const start = process.hrtime.bigint();
    const sent = await sendFindingKeys(write, proceed);
    const executionTime = Number(process.hrtime.bigint() - start);

    const rows = await writtenRows(write, sent);
    const own = hasHistory(schema) ? rows.flatMap(({ before, after }) => rowEvent(schema, before, after) ?? []) : [];
    const others: Event[] = [];
    for (const association of related)
      others.push(...(await association.events(rows.flatMap(({ after }) => (after ? [after] : [])))));
    for (const { data } of others) ofAssociations.add(data);
    const entries = [...own, ...others].map((event) => ({ ...event, executionTime, actor: this.#who(options) }));
    const waiting = options.transaction && this.#waiting.get(options.transaction);
    if (!waiting) await this.#log(entries, options.transaction);
    else waiting.push({ entries, units: unitsFrom(currentScope().owner) });
    return sent.result;
  }

  async together<T>(transaction: Transaction, work: () => Promise<T>): Promise<T> {
    if (this.#waiting.has(transaction)) return work();
    const waiting: Waiting[] = [];
    this.#waiting.set(transaction, waiting);
    const result = await work().finally(() => this.#waiting.delete(transaction));
    const kept = waiting.filter(({ units }) => units.every(({ state }) => state !== 'undone'));
    await this.#log(merged(kept.flatMap(({ entries }) => entries)), transaction);
    return result;
  }
}

/**
 * Reports each change to the models with `history: true`, and to the associations with `extendHistory: true`.
 *
 * @example
 * trackHistory(sequelize, { log: (entries, { transaction }) => Log.bulkCreate(entries, { transaction }) });
 */
export function trackHistory(sequelize: Sequelize, options: HistoryOptions): void {
  const database = databaseOf(sequelize, 'trackHistory()');
  checkOptionNames(options, ['log', 'identify'], 'trackHistory()');
  if (typeof options.log !== 'function' || typeof (options.identify ?? userId) !== 'function')
    throw new AccessControlError('trackHistory() takes { log }, and if you like { identify }, as functions.');
  setUp(database);
  const pipeline = pipelineOf(database);
  if (pipeline.history)
    throw new AccessControlError(
      'The history of this Sequelize instance is tracked already. Call trackHistory() once.',
    );
  const history = new History(database, options);
  for (const model of Object.values(database.models)) history.noteChange(model);
  prepareForLocking(database);
  pipeline.history = history;
}
