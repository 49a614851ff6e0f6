/**
 * Every write of a model ends in the query interface, whichever method began it and whether or not hooks are on. There
 * it passes these steps, each of which is optional:
 *
 *     policy      decides the rows, and narrows or splits the statement     write/enforce.ts
 *     generated   leaves out what the database computes                     attributes/generated.ts
 *     history     records the rows as they were and as they are             history/track-history.ts
 *     write-once  refuses a change to a value that is settled               attributes/write-once.ts
 *
 * They share one unit of work, and the rows are locked once for all of them. The history records only what the step
 * after it has let stand.
 */
import { promised, remember } from '../../core/support.js';
import { Sql } from '../../sql/sql.js';
import { unprepared, type Database, type ModelClass, type Options, type Transaction } from '../internals/index.js';
import { layer, type Original } from '../internals/patch.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { restrict } from '../rewrite/fragments.js';
import { returningKey } from '../stored-rows/returning.js';
import { inUnitOfWork } from '../transactions/unit-of-work.js';
import { effectOf, type StatementEffect } from './effect.js';
import { lockRows, type LockedWrite } from './locked-rows.js';
import { argumentsOf, isTruncate, METHODS, modelOf, statementOf } from './statement.js';
import type { Method, Proceed, Statement } from './statement.js';
import { upsertMany, upsertOne } from './upserts.js';

export type Step = (statement: Statement, proceed: Proceed) => Promise<unknown>;

/** A step that needs the stored rows which a statement reaches. */
export interface RowStep {
  /** Whether it may need them for some statement on this model. */
  follows(schema: ModelSchema): boolean;
  concerns(statement: Statement, model: ModelClass): boolean;
  run(write: LockedWrite, proceed: Proceed): Promise<unknown>;
}

export interface Recorder extends RowStep {
  /** Runs writes that are one change to the application. */
  together<T>(transaction: Transaction, work: () => Promise<T>): Promise<T>;
  noteChange(model: ModelClass): void;
}

const passOn: Step = (statement, proceed) => proceed(statement);

const patch = layer();

export class Pipeline {
  policy: Step = passOn;
  generated: Step = passOn;
  writeOnce: RowStep | undefined;
  history: Recorder | undefined;
  readonly #originals = new Map<Method, Original>();

  constructor(database: Database) {
    const queryInterface = database.getQueryInterface();
    for (const method of METHODS) {
      patch(queryInterface, method, (original: Original) => {
        this.#originals.set(method, original.bind(queryInterface));
        return (...args: unknown[]) => promised(() => this.policy(statementOf(method, args), this.#afterPolicy));
      });
    }
  }

  needsStoredValues(schema: ModelSchema): boolean {
    return Boolean(this.writeOnce?.follows(schema) || this.history?.follows(schema));
  }

  readonly #afterPolicy: Proceed = (statement) => this.generated(statement, this.#onRows);

  readonly #send: Proceed = (statement) => this.#originals.get(statement.method)!(...argumentsOf(statement));

  readonly #onRows: Proceed = (statement) => {
    const model = modelOf(statement);
    if (!model || !this.needsStoredValues(schemaOf(model))) return this.#send(statement);
    const steps = [this.history, this.writeOnce].filter((step): step is RowStep => !!step?.concerns(statement, model));
    if (steps.length === 0) return this.#send(statement);
    const { options, unit } = statement;
    const work = (inside: Options): Promise<unknown> =>
      this.#lockAndRun({ ...statement, options: inside }, effectOf(statement, model), steps);
    if (isTruncate(statement) && Sql.of(model.sequelize).dialect.truncateCommits) return work(options);
    return inUnitOfWork(unit ?? model.sequelize, options, work);
  };

  async #lockAndRun(given: Statement, effect: StatementEffect, steps: readonly RowStep[]): Promise<unknown> {
    const { model, records, changes } = effect;
    const history = steps.includes(this.history!) ? this.history : undefined;
    const options = records && history ? returningKey(given.options, schemaOf(model)) : given.options;
    const statement = { ...given, options };
    const runSteps = (write: LockedWrite, [step, ...later] = steps): Promise<unknown> =>
      step ? step.run(write, (next) => runSteps({ ...write, statement: next }, later)) : this.#send(write.statement);
    if (!records || !changes) return runSteps(narrowed(await lockRows(statement, effect)));
    const upsert = (): Promise<unknown> =>
      (statement.method === 'upsert' ? upsertOne : upsertMany)({ statement, effect, runSteps, insert: this.#onRows });
    return history ? history.together(options.transaction!, upsert) : upsert();
  }
}

/** A row that has come to match since the others were locked was neither checked nor seen. */
function narrowed(write: LockedWrite): LockedWrite {
  const { statement, target, table, hits, model } = write;
  const isSettled = statement.instance !== undefined && hits.length > 0;
  if (!target || isSettled || statement.lockedRows || isTruncate(statement)) return write;
  const keys = hits.map(({ stored }) => stored.key);
  const where = restrict(statement.where, table.whereKeys(keys, true));
  const options = { ...unprepared(statement.options, model), limit: undefined };
  return { ...write, statement: { ...statement, where, options } };
}

const pipelines = new WeakMap<Database, Pipeline>();

export const pipelineOf = (database: Database): Pipeline => remember(pipelines, database, () => new Pipeline(database));
