import { convert } from '../../core/conditions/values.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { isExpression, type Instance } from '../internals/index.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import type { KeyConstraint } from '../../sql/sql-context.js';
import { Increment } from '../../sql/render.js';
import type { Sql } from '../../sql/sql.js';
import { isArray, isPlainObject, textOf } from '../../core/support.js';

/** The parts of a primary key. Each is a `StoredValue`, or a value as an instance holds it. */
export type Key = readonly unknown[];

/** A value as the database has it. JavaScript would drop microseconds and digits, and so name another row. */
export class StoredValue {
  constructor(
    /** As the driver gave it. */
    readonly value: unknown,
    /** A literal that is equal to it, and to nothing else. */
    readonly sql: string,
  ) {}
}

export const valueOf = (part: unknown): unknown => (part instanceof StoredValue ? part.value : part);

export const isText = ({ type }: ModelColumn): boolean => ['text', 'enum', 'uuid'].includes(type.kind);

/** How to get a value out of a database as text, and how to make a literal of that text. */
interface RoundTrip {
  select(expression: string, column: ModelColumn): string;
  literal(text: string, column: ModelColumn, sql: Sql): string;
}

const fromHex = (hex: string): string => Buffer.from(hex, 'hex').toString();

const mysql: RoundTrip = {
  select(expression, column) {
    if (column.type.kind === 'integer') return `CAST(${expression} AS CHAR)`;
    if (isText(column)) return `HEX(CONVERT(${expression} USING utf8mb4))`;
    return `HEX(CONCAT(${expression}${column.type.kind === 'float' ? ' + 0e0' : ''}))`;
  },
  literal(given, column, { dialect }) {
    const { kind } = column.type;
    const text = kind === 'integer' ? given : fromHex(given);
    // Beside text, a number would be compared as a double.
    if (['integer', 'decimal', 'float'].includes(kind) && /^-?[\d.]+(e[-+]?\d+)?$/.test(text)) return text;
    return kind === 'integer' || isText(column) || /^[ -~]*$/.test(text) ? dialect.text(text) : `X'${given}'`;
  },
};

const ROUND_TRIPS: Record<string, RoundTrip> = {
  // A quoted literal takes the type of the column beside it.
  postgres: { select: (expression) => `${expression}::text`, literal: (text, _, { dialect }) => dialect.text(text) },
  mariadb: mysql,
  mysql,
  sqlite: {
    select: (expression) =>
      `CASE typeof(${expression}) WHEN 'text' THEN 't' || hex(${expression}) ELSE quote(${expression}) END`,
    literal: (text, _, { dialect }) => (text.startsWith('t') ? dialect.text(fromHex(text.slice(1))) : text),
  },
};

/** SQL for a value of this column in the form that `storedValue` takes. */
export const selectExactly = (expression: string, column: ModelColumn, sql: Sql): string =>
  ROUND_TRIPS[sql.database.getDialect()]!.select(expression, column);

export function storedValue(selected: unknown, value: unknown, column: ModelColumn, sql: Sql): StoredValue {
  if (selected === null) return new StoredValue(null, 'NULL');
  return new StoredValue(value, ROUND_TRIPS[sql.database.getDialect()]!.literal(textOf(selected)!, column, sql));
}

/** A part of a key as SQL. Beside a number, MariaDB would take all text that starts with no digit for 0. */
export function literalOf(part: unknown, column: ModelColumn, sql: Sql): string {
  if (part instanceof StoredValue) return part.sql;
  return sql.stored(isText(column) ? (textOf(part) ?? part) : part, column);
}

/** The rows that have one of these keys, by their first column. */
export const constraintOfKeys = (column: ModelColumn, keys: readonly Key[], sql: Sql): KeyConstraint => ({
  column,
  values: keys.map(([first]) => literalOf(first, column, sql)).join(', '),
  isSingle: keys.length === 1,
});

/** One spelling for all the ways in which JavaScript may hold a key. */
export function spellKey(key: Key, { primaryKey }: Pick<ModelSchema, 'primaryKey'>): string {
  const spellPart = (part: unknown, index: number): string => {
    const value = convert(valueOf(part), primaryKey[index]!.type) ?? valueOf(part);
    return Buffer.isBuffer(value) ? value.toString('hex') : String(value);
  };
  return key.length === 1 ? spellPart(key[0], 0) : JSON.stringify(key.map(spellPart));
}

/** Tells any two stored rows apart. Undefined for a key that did not come from the database. */
export const identityOf = (key: Key): string | undefined =>
  key.every((part) => part instanceof StoredValue) ? key.map(({ sql }) => sql).join() : undefined;

/** SQLite lets a primary key be NULL. No statement can name such a row by its key, so a write would pass it by. */
export function requireKeys(rows: readonly { readonly key: readonly StoredValue[] }[], { name }: ModelSchema): void {
  if (rows.some(({ key }) => key.some(({ sql }) => sql === 'NULL')))
    throw unsupported(
      `A row of ${name} has NULL for its primary key, so it cannot be checked. Nothing was written. Give the row a key, and declare the key with allowNull: false.`,
    );
}

export const isComputed = (value: unknown): boolean => value instanceof Increment || isExpression(value);

export function keyOf(instance: Instance): Key {
  const { name, primaryKeyAttributes } = instance.constructor;
  const key = primaryKeyAttributes.map((attribute) => instance.dataValues[attribute]);
  const odd = (part: unknown): boolean =>
    part === undefined || isArray(part) || isPlainObject(part) || isExpression(part);
  if (key.length > 0 && !key.some(odd)) return key;
  throw new AccessControlError(`This ${name} has no primary key to find its row by. Load it with one.`);
}

/** The key that a row has once these values are written to it. */
export const keyAfter = (key: Key, values: ReadonlyMap<string, unknown>, { primaryKey }: ModelSchema): Key =>
  primaryKey.map(({ name }, index) => {
    const value = values.has(name) ? values.get(name) : key[index];
    if (isComputed(value))
      throw unsupported(`A computed value for the key "${name}" cannot be checked. Give the key a plain value.`);
    return value;
  });
