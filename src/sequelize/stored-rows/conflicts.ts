/** Finds the stored row that an upsert would meet. */
import { Op } from 'sequelize';
import { convert } from '../../core/conditions/values.js';
import { isExpression } from '../internals/index.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { uniqueKeysOf } from '../../sql/conflict-keys.js';
import { textOf, type Dictionary } from '../../core/support.js';
import { atomically } from '../transactions/atomically.js';
import { selectExactly, storedValue, type Key } from './keys.js';
import { Table, type StoredRow } from './table.js';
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

class Rehearsed extends Error {
  constructor(readonly row: Dictionary | null) {
    super();
  }
}

/** Runs an upsert that changes nothing, undoes it, and gives the key of the row that it met or made. */
export async function rehearse(table: Table, key: UniqueKey, values: Values, conflictWhere: unknown): Promise<Key[]> {
  const { model, schema, sql, options } = table;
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
  const nothing = `${columns[0]} = ${table.place.column(key[0]!)}`;
  // The comment keeps Sequelize from taking it for an INSERT, whose rows it would not fetch on SQLite.
  const statement = `/**/ ${insert} ON CONFLICT ${target} DO UPDATE SET ${nothing} RETURNING ${returned.join(', ')}`;
  const { row } = await atomically(model.sequelize, options, async (transaction) => {
    throw new Rehearsed(await new Table(model, { ...options, transaction }).firstRow(statement));
  }).catch((error: unknown) => {
    if (error instanceof Rehearsed) return error;
    throw error;
  });
  return row
    ? [schema.primaryKey.map((column, index) => storedValue(row[`_key${index}`], undefined, column, sql))]
    : [];
}

/** A comparison takes '1abc' for the number 1 on MariaDB, where an INSERT does not. */
function canMatch(value: unknown, { type }: ModelColumn): boolean {
  if (value === null || value === undefined) return false;
  const isNumeric = ['integer', 'decimal', 'float'].includes(type.kind);
  if (!isNumeric || isExpression(value) || convert(value, type) !== undefined) return true;
  return /^[-+]?\d+(\.\d*)?$/.test(textOf(value) ?? '');
}

export interface Upsert {
  /** The row that it offers. */
  readonly values: Values;
  /** The keys on which it may conflict, in the order in which the database tries them. */
  readonly keys: readonly UniqueKey[];
  readonly conflictWhere: unknown;
  /** Nothing may be rehearsed, so the stored row alone is tested against a partial index. */
  readonly onlyReads?: boolean;
}

export async function findConflict(table: Table, upsert: Upsert, lock: boolean): Promise<StoredRow | undefined> {
  const { values, keys, conflictWhere, onlyReads } = upsert;
  const search = { questions: [], values: true, lock };
  for (const key of keys) {
    const tuple = key.map(({ name }) => values.get(name));
    if (!key.every((column, index) => canMatch(tuple[index], column))) continue;
    const where = { [Op.and]: [table.whereIn(key, [tuple]), ...(onlyReads && conflictWhere ? [conflictWhere] : [])] };
    const met =
      !onlyReads && needsRehearsal(table, key) ? { keys: await rehearse(table, key, values, conflictWhere) } : {};
    const [row] = await table.find({ ...search, ...met, where });
    if (row) return row;
  }
  return undefined;
}
