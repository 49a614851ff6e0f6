/** Tells whether a write gives a column the value that it has already. */
import isEqual from 'lodash/isEqual.js';
import { literal } from 'sequelize';
import { documentOf, writtenDocument } from '../../core/conditions/json.js';
import type { ColumnType } from '../../core/conditions/schema.js';
import { convert, convertStored, isComparable, isStoredAsGiven } from '../../core/conditions/values.js';
import { isSameValue } from '../models/same-value.js';
import { Increment } from '../../sql/render.js';
import { isExpression } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import { updatedOnDuplicate } from '../pipeline/effect.js';
import type { LockedWrite } from '../pipeline/locked-rows.js';
import type { Statement } from '../pipeline/statement.js';
import type { StoredValue } from '../stored-rows/keys.js';

/** The name of a column's type. That of an array or a range tells what it holds. */
const typeNameOf = ({ type: { label }, attribute }: ModelColumn): string =>
  label === 'ARRAY' || label === 'RANGE' ? (attribute.type as { toString(): string }).toString() : label;

/** Whether a column holds a JSON document, or an array of them. */
export const holdsJson = (column: ModelColumn): boolean => /^jsonb?\b/i.test(typeNameOf(column));

function isSameDocument(value: unknown, stored: unknown, type: ColumnType): boolean {
  const written = writtenDocument(value, type);
  if (typeof written !== 'object' || written === null) return false;
  // Text that spells an object or a list is a document that the driver has not parsed.
  const held = documentOf(stored, type);
  return isEqual(written, held === undefined ? JSON.parse(stored as string) : held);
}

/** Whether a value is the one that the application reads from the row. The column itself may hold finer digits. */
export function isAsRead(value: unknown, stored: unknown, column: ModelColumn): boolean {
  if (isExpression(value)) return false;
  return isSameValue(value, stored, column.type) || (holdsJson(column) && isSameDocument(value, stored, column.type));
}

/** For a value that is not as it is read: whether it is a change, whatever the database makes of it. */
export function isSurelyChanged(value: unknown, stored: unknown, type: ColumnType): boolean {
  if (value instanceof Increment || value === null || stored === null) return true;
  if (!isComparable(type) || !isStoredAsGiven(value, type)) return false;
  const held = convertStored(stored, type);
  return held !== undefined && held !== convert(value, type);
}

/** The statement, changed so that stored rows keep these columns. Undefined for an upsert that would update nothing. */
export function leavingAlone(write: LockedWrite, columns: readonly ModelColumn[]): Statement | undefined {
  const { statement, table, records, conflictKeys } = write;
  if (columns.length === 0) return statement;
  if (!records) {
    const own = Object.fromEntries(columns.map(({ field }) => [field, literal(table.sql.quote(field))]));
    return { ...statement, values: { ...statement.values, ...own } };
  }
  const { values, options } = statement;
  const updated = values ? Object.keys(values) : updatedOnDuplicate(statement)!;
  const others = updated.filter((field) => !columns.some((column) => column.field === field));
  if (others.length === 0) return undefined;
  if (!values) return { ...statement, options: { ...options, updateOnDuplicate: others } };
  // Sequelize would pick the conflict key anew, by the columns that are left.
  const conflictFields = conflictKeys![0]!.map(({ field }) => field);
  const left = Object.fromEntries(others.map((field) => [field, values[field]]));
  return { ...statement, values: left, options: { ...options, conflictFields } };
}

/** PostgreSQL keeps the zeros that a decimal of no fixed scale ends in, also inside an array or a range. */
const HOLDS_DECIMALS = /^(?:decimal|numeric|num(?:multi)?range)\b/i;

const withoutZeros = (text: string): string => text.replace(/\.0+\b|(\.\d*[1-9])0+\b/g, '$1');

/** Whether a column has the same value after a write as before it. MariaDB spells a value that is too long as NULL. */
export function isUnchanged(before: StoredValue, after: StoredValue | undefined, column: ModelColumn): boolean {
  if (!after || before.sql === 'NULL') return false;
  if (before.sql === after.sql) return true;
  return HOLDS_DECIMALS.test(typeNameOf(column)) && withoutZeros(before.sql) === withoutZeros(after.sql);
}
