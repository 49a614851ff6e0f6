/** Tells whose rows a batch has found. The database may take two spellings for one key, and then only it knows. */
import { remember, textOf } from '../../core/support.js';
import type { ModelColumn } from '../models/model-schema.js';
import { isText } from '../stored-rows/keys.js';

/** A key as text, or undefined if it is of a kind for which we cannot say what the database takes it to be equal to. */
export function spell(value: unknown, column: ModelColumn): string | undefined {
  if (column.hasGetter) return undefined;
  if (column.type.kind === 'integer') return /^(?:0|-?[1-9]\d*)$/.exec(textOf(value) ?? '')?.[0];
  return isText(column) && typeof value === 'string' && /^[ -~]*$/.test(value) ? value : undefined;
}

/** What is left of a key where a collation ignores case, punctuation and leading zeros, or a driver rounds a number. */
function loosely(key: string, column: ModelColumn): unknown {
  if (!isText(column)) return Number(key);
  return key.toLowerCase().replace(/[^a-z\d]|(?<!\d)0+/g, '');
}

/** Whether the database is sure to tell these keys apart. Each may be there several times. */
export function areDistinct(keys: readonly string[], column: ModelColumn): boolean {
  return new Set(keys).size === new Set(keys.map((key) => loosely(key, column))).size;
}

/** The rows of each key. Undefined if a row spells its key as none of them does. */
export function rowsByKey<Row>(
  keys: readonly string[],
  rows: readonly Row[],
  keyOf: (row: Row) => string | undefined,
): Row[][] | undefined {
  const groups = new Map<string | undefined, Row[]>(keys.map((key) => [key, []]));
  const { size } = groups;
  for (const row of rows) remember(groups, keyOf(row), () => []).push(row);
  return groups.size === size ? keys.map((key) => groups.get(key)!) : undefined;
}
