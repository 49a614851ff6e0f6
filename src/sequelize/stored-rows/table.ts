import { Op } from 'sequelize';
import { runAsCheckedSql } from '../../runtime/scope.js';
import { TRUE, type Condition } from '../../core/conditions/condition.js';
import { unsupported } from '../../core/errors.js';
import { Fragment, restrict } from '../rewrite/fragments.js';
import { tableKey, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../models/model-schema.js';
import type { KeyConstraint } from '../../sql/sql-context.js';
import { sqlContextAt, type SqlContext } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { constraintOfWhere } from '../../sql/trees/constraints-in-where.js';
import { extended, groupBy, isArray, isPlainObject, type Dictionary } from '../../core/support.js';
import {
  identityOf,
  literalOf,
  constraintOfKeys,
  selectExactly,
  spellKey,
  storedValue,
  type Key,
  type StoredValue,
} from './keys.js';
import { Flags } from './flags.js';
import { filterByList, joinList } from '../../sql/listed-rows.js';
import { traitsOf } from './table-traits.js';
import type { Dialect } from '../../sql/dialects.js';
import { SHARED_LOCK } from '../../sql/shared-locks.js';
import { READS_LATEST } from '../transactions/latest-rows.js';
import { transactionFor } from '../transactions/placement.js';
import { IS_MODEL_READ } from '../transactions/send-statement.js';
import { awaitsSnapshot, defersWriteLock } from '../transactions/transaction-state.js';
import { atomically } from '../transactions/unit-of-work.js';

/** A row as the database holds it, which is the only evidence that a write accepts. */
export interface StoredRow {
  readonly key: readonly StoredValue[];
  /** All of its attributes, if they were asked for. */
  readonly values: Dictionary;
  readonly holds: (question: Condition) => boolean;
  /** Undefined for a question that was not asked. */
  readonly answerTo: (question: Condition) => boolean | undefined;
}

export interface Search {
  readonly keys?: readonly Key[];
  /** With column names, as Sequelize hands it to the query interface. */
  readonly where?: unknown;
  readonly rows?: Condition | undefined;
  readonly questions: readonly Condition[];
  readonly values?: boolean;
  /** The columns that a row's `values` are to hold as a `StoredValue`. */
  readonly exactly?: readonly ModelColumn[];
  readonly limit?: unknown;
  readonly lock?: boolean;
  /** It takes no lock in any case, since it may look for keys that are missing. */
  readonly mayTakeSnapshot?: boolean;
  /** By the primary key. */
  readonly ordered?: boolean;
}

/** The lock of a plain UPDATE. On PostgreSQL, FOR UPDATE would also shut out the foreign keys that point to the row. */
export const UPDATE_LOCK = 'NO KEY UPDATE';

/** Up to here, a list of keys of several columns is planned quickly as it is. */
export const FEW_TUPLES = 100;
const PASSED_ON = ['transaction', 'logging', 'benchmark', 'searchPath', 'retry', READS_LATEST];

/** Whether a `where` holds only for the rows of a list of values in this column. */
function listsValues(where: unknown, field: string): boolean {
  if (isArray(where)) return where.some((part) => listsValues(part, field));
  if (!isPlainObject(where)) return false;
  const test = where[field];
  const operators = (isPlainObject(test) ? test : {}) as Options;
  return isArray(test) || isArray(operators[Op.in]) || listsValues((where as Options)[Op.and], field);
}

/** Asks the database about the rows of one table, past the policy. Only answers and keys may reach the actor. */
export class Table {
  readonly schema: ModelSchema;
  readonly sql: Sql;
  readonly sqlContext: SqlContext;
  readonly #alias: string;

  /** `options` are those of the call on whose behalf the questions are asked. */
  constructor(
    readonly model: ModelClass,
    readonly options: Options,
  ) {
    this.schema = schemaOf(model);
    this.sql = Sql.of(model.sequelize);
    this.#alias = this.sql.bareName(model);
    this.sqlContext = sqlContextAt(this.sql, model, this.#alias);
  }

  get dialect(): Dialect {
    return this.sql.dialect;
  }

  /** Whether even a question that needs no lock must take one. */
  get readsUnderLocks(): boolean {
    if (!this.dialect.takesSnapshotAtFirstRead) return false;
    return READS_LATEST in this.options || awaitsSnapshot(transactionFor(this.sql.database, this.options.transaction));
  }

  /** Waits for the database's one write lock, if the transaction could not once it has read. The statement deletes nothing. */
  async takeWriteLock(): Promise<void> {
    const transaction = transactionFor(this.sql.database, this.options.transaction);
    if (transaction && defersWriteLock(transaction))
      await this.rowsOf(`DELETE FROM ${this.sql.generator.quoteTable(this.model.getTableName())} WHERE 0`);
  }

  /** Runs work that can be undone alone. Must run in a transaction. */
  inSavepoint<T>(work: () => Promise<T>): Promise<T> {
    return atomically(this.sql.database, this.options, work);
  }

  /** Runs work, undoes it, and gives its result. Must run in a transaction. */
  async andUndo<T>(work: () => Promise<T>): Promise<T> {
    const undo = new Error('The work was meant to be undone.');
    let result!: T;
    await this.inSavepoint(async () => {
      result = await work();
      throw undo;
    }).catch((error: unknown) => {
      if (error !== undo) throw error;
    });
    return result;
  }

  /** InnoDB gives up the locks of a savepoint if that was the transaction's first work, as a check mostly is. */
  rowsBeforeSnapshot(select: string): Promise<Dictionary[]> {
    return this.readsUnderLocks ? this.andUndo(() => this.rowsOf(`${select} ${SHARED_LOCK}`)) : this.rowsOf(select);
  }

  /** Checks must see what the write will see, so under replication they go to the writer. */
  #queryOptions(): Options {
    return {
      ...Object.fromEntries(PASSED_ON.filter((key) => key in this.options).map((key) => [key, this.options[key]])),
      useMaster: true,
      // Whatever the defaults of the application's queries are.
      nest: false,
      plain: false,
      // They wait for the savepoints of other calls, whose rows may yet be refused.
      [IS_MODEL_READ]: false,
    };
  }

  /** That these columns hold one of these tuples. With `onlyFilters`, the statement finds its rows by other tests. */
  whereIn(columns: readonly ModelColumn[], tuples: readonly Key[], onlyFilters = false): Fragment {
    const { sql, sqlContext } = this;
    const literals = tuples.map((tuple) => columns.map((column, index) => literalOf(tuple[index], column, sql)));
    if (sql.dialect.plansEachTuple && columns.length > 1 && tuples.length > FEW_TUPLES)
      return new Fragment(() => (onlyFilters ? filterByList : joinList)(columns, literals, sqlContext));
    const names = columns.map((column) => sqlContext.column(column));
    return new Fragment(() => sql.tupleIn(names, literals));
  }

  #primaryKey(): ModelColumn[] {
    const { primaryKey, name } = this.schema;
    if (primaryKey.length > 0) return primaryKey;
    throw unsupported(
      `${name} has no primary key, so its rows cannot be checked one by one. Declare a primary key in the model.`,
    );
  }

  whereKeys(keys: readonly Key[], onlyFilters = false): Fragment {
    return this.whereIn(this.#primaryKey(), keys, onlyFilters);
  }

  /** The SQL context of the stored rows that have these keys, or else that meet a `where`. */
  sqlContextOf(keys: readonly Key[] | undefined, where: unknown): SqlContext {
    const { schema, sql } = this;
    const constraint = (): KeyConstraint | undefined =>
      keys?.length ? constraintOfKeys(this.#primaryKey()[0]!, keys, sql) : constraintOfWhere(where, schema, sql);
    return extended(this.sqlContext, { constraint, isWritten: true });
  }

  /** Sends a statement of our own. */
  async rowsOf(statement: string): Promise<Dictionary[]> {
    const options = extended(this.#queryOptions(), { type: 'SELECT', tableNames: [] });
    return (await runAsCheckedSql(() => this.sql.database.query(statement, options))) as Dictionary[];
  }

  /** MariaDB and MySQL lock all that they scan, and would rather scan a small index than look up several keys. */
  async #indexHints({ keys = [], where }: Search): Promise<unknown> {
    if (keys.length < 2 && !listsValues(where, this.#primaryKey()[0]!.field)) return undefined;
    const { hasPrimaryIndex } = await traitsOf(this.model, this.options);
    return hasPrimaryIndex ? [{ type: 'FORCE', values: ['PRIMARY'] }] : undefined;
  }

  async find(search: Search): Promise<StoredRow[]> {
    const { keys, where, rows = TRUE, questions, values = false, exactly = [], limit, lock, ordered } = search;
    const { model, schema, sql } = this;
    const sqlContext = this.sqlContextOf(keys, where);
    const primaryKey = this.#primaryKey();
    const flags = new Flags(questions, rows, sqlContext);
    const columns = values ? schema.stored() : [];
    // PostgreSQL cuts long names, and the other drivers parse a value by its attribute's name.
    const aliasOf = ({ name }: ModelColumn, index: number): string =>
      sql.dialect.cutsLongNames && Buffer.byteLength(name) > 63 ? `_column${index}` : name;
    const selected = flags.columns();
    primaryKey.forEach((column, index) => {
      selected.set(`_key${index}`, selectExactly(sqlContext.column(column), column, sql));
      if (column.type.kind !== 'integer') selected.set(`_value${index}`, sqlContext.column(column));
    });
    columns.forEach((column, index) => selected.set(aliasOf(column, index), sqlContext.column(column)));
    exactly.forEach((column, index) =>
      selected.set(`_exact${index}`, selectExactly(sqlContext.column(column), column, sql)),
    );
    const lockLevel = lock ? UPDATE_LOCK : !search.mayTakeSnapshot && this.readsUnderLocks && 'SHARE';
    const locksScan = lockLevel && sql.dialect.locksScannedRows;
    // Where an index holds all that is selected, MariaDB and MySQL scan it even when they are told to use the key.
    const other = locksScan ? schema.stored().findLast(({ primary }) => !primary) : undefined;
    if (other) selected.set('_other', `${sqlContext.column(other)} IS NULL`);
    // The aliases are part of our own SQL, as `minifyAliases` would rename them, and only PostgreSQL's come back.
    const attributes = [...selected].map(
      ([alias, text]) => new Fragment(() => `${text} AS ${sql.generator.quoteIdentifier(alias, true)}`),
    );
    let condition = keys ? restrict(where, this.whereKeys(keys)) : where;
    if (rows !== TRUE) condition = restrict(condition, new Fragment(() => flags.where));
    const options: Options = extended(this.#queryOptions(), {
      attributes,
      originalAttributes: [...selected.keys()],
      where: condition,
      tableAs: this.#alias,
      limit,
      lock: lockLevel,
      model,
      // Instances are built only for the sake of Sequelize's parsing of dates, booleans and JSON.
      raw: !values,
      tableNames: values ? [tableKey(model)] : [],
    });
    if (locksScan) options.indexHints = await this.#indexHints(search);
    if (ordered) options.order = primaryKey.map((column) => new Fragment(() => sqlContext.column(column)));
    if (where) for (const key of ['bind', 'replacements']) options[key] = this.options[key];
    const queryInterface = sql.database.getQueryInterface();
    const found = (await runAsCheckedSql(() =>
      queryInterface.select(model, model.getTableName(), options),
    )) as unknown[];
    return found.map((item): StoredRow => {
      const row = values ? (item as Instance).dataValues : (item as Dictionary);
      const keyPart = (column: ModelColumn, index: number): StoredValue => {
        const exact = row[`_key${index}`];
        const value = column.type.kind === 'integer' ? String(exact).replace(/^0+\B/, '') : row[`_value${index}`];
        return storedValue(exact, value, column, sql);
      };
      const answerTo = (question: Condition): boolean | undefined => flags.answerIn(row, question);
      const held = Object.fromEntries(columns.map((column, index) => [column.name, row[aliasOf(column, index)]]));
      for (const [index, column] of exactly.entries())
        held[column.name] = storedValue(row[`_exact${index}`], undefined, column, sql);
      return {
        key: primaryKey.map(keyPart),
        values: held,
        holds: (question) => answerTo(question) === true,
        answerTo,
      };
    });
  }

  /** The row of each key, in the order of the keys. */
  async findEach(keys: readonly Key[], search: Omit<Search, 'keys'>): Promise<(StoredRow | undefined)[]> {
    const found = await this.find(extended(search, { keys }));
    if (keys.length === 1 || found.length === 0) return keys.map(() => (found.length === 1 ? found[0] : undefined));
    const byIdentity = new Map(found.map((row) => [identityOf(row.key), row]));
    const bySpelling = groupBy(found, (row) => spellKey(row.key, this.schema));
    const rows: (StoredRow | undefined)[] = [];
    for (const key of keys) {
      const identity = identityOf(key);
      const alike = identity ? [] : (bySpelling.get(spellKey(key, this.schema)) ?? []);
      if (identity) rows.push(byIdentity.get(identity));
      else if (alike.length === 1) rows.push(alike[0]);
      // The database spells this key otherwise, and only it knows which row that is.
      else rows.push(...(await this.findEach([key], search)));
    }
    return rows;
  }
}
