/**
 * What a test compares need not be a column as it is stored. It may be a path inside one, its text in lower case, or
 * its value before a write. Each of these is a `Column` too, so the same tests serve them all.
 */
import { isArray, remember } from '../support.js';
import { documentOf, JSON_TYPES, serialized, valueAt, type JsonType } from './json.js';
import type { Column, ColumnType, Derivation } from './schema.js';
import { convertStored } from './values.js';

const TEXT: ColumnType = { kind: 'text', label: 'text' };

/** The column of the table that a column is read from. */
export const sourceOf = (column: Column): Column => column.derived?.source ?? column;

export const isOld = (column: Column): boolean => column.derived?.old === true;

const derivations = new WeakMap<Column, Map<string, Column>>();

/** Tests are compared by the identity of their columns, so these are made once. */
function derive(column: Column, type: ColumnType, change: Partial<Derivation>): Column {
  const known = remember(derivations, column, () => new Map<string, Column>());
  return remember(known, `${type.kind} ${Object.keys(change).join()}`, () => ({
    name: column.name,
    type,
    derived: { source: column, ...column.derived, ...change },
  }));
}

/** Whatever JSON holds under these keys. */
export const atPath = (source: Column, path: readonly string[]): Column => ({
  name: [source.name, ...path].join('.'),
  type: source.type,
  derived: { source, path },
});

/** A path in JSON where it holds a value of one type. Elsewhere it is NULL. */
export const ofJsonType = (column: Column, type: JsonType): Column => derive(column, JSON_TYPES[type], {});

export const beforeWrite = (column: Column): Column => derive(column, column.type, { old: true });

export const lowerAscii = (text: string): string => text.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());

export const lowerText = (value: unknown): unknown => (typeof value === 'string' ? lowerAscii(value) : value);

function loweredType(type: ColumnType): ColumnType {
  if (type.element) return { ...type, element: loweredType(type.element) };
  if (type.kind === 'enum') return { kind: 'enum', label: type.label, values: type.values!.map(lowerAscii) };
  return type.kind === 'text' || type.kind === 'uuid' ? { ...TEXT, label: type.label } : type;
}

export const inLowerCase = (column: Column): Column => derive(column, loweredType(column.type), { lowered: true });

export function withoutPadding(text: string): string {
  let end = text.length;
  while (text[end - 1] === ' ') end--;
  return text.slice(0, end);
}

export const trimmed = (column: Column): Column => derive(column, column.type, { trimmed: true });

function insideJson(stored: unknown, { source, path = [] }: Derivation, type: ColumnType): unknown {
  const document = documentOf(stored, source.type);
  if (document === undefined) return undefined;
  const value = valueAt(document, path, source.type);
  if (type.kind === 'untyped') return value;
  const json = serialized(value);
  if (type.kind === 'json') return json;
  return JSON_TYPES[typeof json as JsonType]?.kind === type.kind ? json : null;
}

/** A derived column's value, given that of its source. Undefined when it is not known. */
export function derivedValue(stored: unknown, { derived, type }: Column): unknown {
  if (!derived || stored === undefined || stored === null) return stored;
  const { source, path, lowered } = derived;
  const found = path ? insideJson(stored, derived, type) : stored;
  const value = derived.trimmed && typeof found === 'string' ? withoutPadding(found) : found;
  if (!lowered) return value;
  if (isArray(value)) return source.type.element ? value.flat(Infinity).map(lowerText) : value.map(lowerText);
  return lowerText(source.type.quirk === 'padded' ? convertStored(value, source.type) : value);
}
