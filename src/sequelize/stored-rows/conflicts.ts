/** Finds the stored row that an upsert would meet. */
import { Op, UniqueConstraintError } from 'sequelize';
import type { Condition } from '../../core/conditions/condition.js';
import { convert } from '../../core/conditions/values.js';
import { isExpression, type Options } from '../internals/index.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { uniqueKeysOf } from '../../sql/conflict-keys.js';
import { isArray, textOf } from '../../core/support.js';
import { selectExactly, storedValue, type Key } from './keys.js';
import type { StoredRow, Table } from './table.js';
import { byColumn, type Values } from './values.js';

export type UniqueKey = readonly ModelColumn[];

/** Whether the model declares just these columns unique, on all rows. */
function isUniqueEverywhere(schema: ModelSchema, key: UniqueKey): boolean {
  const isSame = (fields: readonly string[]): boolean =>
    fields.length === key.length && key.every(({ field }) => fields.includes(field));
  return uniqueKeysOf(schema, 'total').some(isSame);
}

/** Whether only the database can tell if rows with equal values in this key conflict, as under a partial index. */
export const needsRehearsal = ({ sql, schema }: Table, key: UniqueKey): boolean =>
  !sql.dialect.conflictsOnAnyKey && !isUniqueEverywhere(schema, key);

/** Runs an upsert that changes nothing, undoes it, and gives the key of the row that it met or made. */
export async function rehearse(table: Table, key: UniqueKey, values: Values, conflictWhere: unknown): Promise<Key[]> {
  const { model, schema, sql } = table;
  const stored = new Map([...values].filter(([name]) => !schema.column(name)!.generated));
  const record = byColumn(stored, schema);
  const attributes = Object.fromEntries(schema.stored().map(({ field, attribute }) => [field, attribute]));
  const insert = sql.generator.bulkInsertQuery(model.getTableName(), [record], {}, attributes).replace(/;$/, '');
  const columns = key.map(({ field }) => sql.quote(field));
  const predicate = conflictWhere ? sql.generator.whereItemsQuery(conflictWhere, { model }) : '';
  const target = `(${columns.join(', ')})${predicate && ` WHERE ${predicate}`}`;
  const returned = schema.primaryKey.map(
    (column, index) => `${selectExactly(sql.quote(column.field), column, sql)} AS _key${index}`,
  );
  const nothing = `${columns[0]} = ${table.sqlContext.column(key[0]!)}`;
  // The comment keeps Sequelize from taking it for an INSERT, whose rows it would not fetch on SQLite.
  const statement = `/**/ ${insert} ON CONFLICT ${target} DO UPDATE SET ${nothing} RETURNING ${returned.join(', ')}`;
  const [row] = await table.andUndo(() => table.rowsOf(statement));
  return row
    ? [schema.primaryKey.map((column, index) => storedValue(row[`_key${index}`], undefined, column, sql))]
    : [];
}

/** The values that the records have in these columns, where none is missing or computed. */
export function tuplesOf(records: readonly Values[], key: UniqueKey): Key[] {
  const isValue = (part: unknown): boolean => part !== null && part !== undefined && !isExpression(part);
  return records.map((record) => key.map(({ name }) => record.get(name))).filter((tuple) => tuple.every(isValue));
}

/** Whether a row may be looked up by these values. A comparison takes '1abc' for the number 1 on MariaDB, where an INSERT does not. */
export const canMatch = (tuple: Key, key: UniqueKey): boolean =>
  key.every(({ type }, index) => {
    const value = tuple[index];
    if (value === null || value === undefined) return false;
    const isNumeric = ['integer', 'decimal', 'float'].includes(type.kind);
    if (!isNumeric || isExpression(value) || convert(value, type) !== undefined) return true;
    return /^[-+]?\d+(\.\d*)?$/.test(textOf(value) ?? '');
  });

export interface Upsert {
  /** The row that it offers. */
  readonly values: Values;
  /** The keys on which it may conflict, in the order in which the database tries them. */
  readonly keys: readonly UniqueKey[];
  readonly conflictWhere: unknown;
  /** Nothing may be rehearsed, so the stored row alone is tested against a partial index. */
  readonly onlyReads?: boolean;
  /** A look without a lock takes none even if it is the transaction's first read. */
  readonly mayTakeSnapshot?: boolean;
}

export async function findConflict(table: Table, upsert: Upsert, lock: boolean): Promise<StoredRow | undefined> {
  const { values, keys, conflictWhere, onlyReads, mayTakeSnapshot = false } = upsert;
  const search = { questions: [], values: true, lock, mayTakeSnapshot };
  for (const key of keys) {
    const tuple = key.map(({ name }) => values.get(name));
    if (!canMatch(tuple, key)) continue;
    const where = { [Op.and]: [table.whereIn(key, [tuple]), ...(onlyReads && conflictWhere ? [conflictWhere] : [])] };
    const met =
      !onlyReads && needsRehearsal(table, key) ? { keys: await rehearse(table, key, values, conflictWhere) } : {};
    const [row] = await table.find({ ...search, ...met, where });
    if (row) return row;
  }
  return undefined;
}

/** The rows that have the same values as one of the offered rows in one of the keys. Nothing is locked. */
export async function findCandidates(
  table: Table,
  keys: readonly UniqueKey[],
  offers: readonly Values[],
  questions: readonly Condition[],
): Promise<StoredRow[]> {
  const found: StoredRow[][] = [];
  for (const key of keys) {
    const tuples = tuplesOf(offers, key).filter((tuple) => canMatch(tuple, key));
    if (tuples.length > 0)
      found.push(await table.find({ where: { [Op.and]: [table.whereIn(key, tuples)] }, questions, values: true }));
  }
  return found.flat();
}

/** Whether an INSERT can tell by its count that it has met a row. The drivers have a setting that spoils that. */
function countTellsConflict({ dialect, sql }: Table): boolean {
  const { foundRows, flags } = sql.database.options.dialectOptions ?? {};
  return dialect.conflictsOnAnyKey === true && !foundRows && flags === undefined;
}

/**
 * Whether an upsert must try its INSERT before it looks for its row. A look under a lock would lock the gap of a missing
 * key, and two inserts that hold one such lock each would deadlock.
 */
export const insertsFirst = (table: Table): boolean => table.readsUnderLocks && countTellsConflict(table);

/**
 * The options with which an upsert's row is only inserted. A failed INSERT leaves a shared lock on MariaDB, on which two
 * losers of a race deadlock. So there a single row is sent as an upsert that updates nothing.
 */
export function asInsert(table: Table, isSingle: boolean): Options {
  const { updateOnDuplicate, ignoreDuplicates, upsertKeys, conflictWhere, type, ...options } = table.options;
  const key = table.schema.stored()[0]!.field;
  return isSingle && countTellsConflict(table) ? { ...options, updateOnDuplicate: [], upsertKeys: [key] } : options;
}

/** Throws for the result of an INSERT that has met a row. */
export function requireInserted<T>({ schema }: Table, result: T): T {
  if (!isArray(result) || result[1] !== 0) return result;
  throw new UniqueConstraintError({
    message: `The upsert met a row by a unique key that the model ${schema.name} does not declare. Declare that key in the model.`,
  });
}
