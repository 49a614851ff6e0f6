/** JSON as a condition sees it in memory. */
import { isArray, isPlainObject } from '../support.js';
import type { ColumnType } from './schema.js';
import { convert } from './values.js';

export type JsonScalar = string | number | boolean;

/** The types that a value in JSON is compared under. Each holds only the values that are of that very type. */
export const JSON_TYPES = {
  string: { kind: 'text', label: 'text in JSON' },
  number: { kind: 'float', label: 'a number in JSON' },
  boolean: { kind: 'boolean', label: 'true or false in JSON' },
} as const satisfies Record<string, ColumnType>;

export type JsonType = keyof typeof JSON_TYPES;

export const JSON_TYPE_NAMES = Object.keys(JSON_TYPES) as JsonType[];

/** The types of stored values beside which a value of one of the given types is unknown. */
export const typesOtherThan = (given: readonly JsonType[] = []): JsonType[] =>
  JSON_TYPE_NAMES.filter((type) => given.some((other) => other !== type));

const isJsonType = (name: string): name is JsonType => Object.hasOwn(JSON_TYPES, name);

/** An operand as JSON would hold it. Undefined unless it is text, a finite number, true or false. */
export function toJsonScalar(operand: unknown): JsonScalar | undefined {
  const value = typeof operand === 'bigint' && Number.isSafeInteger(Number(operand)) ? Number(operand) : operand;
  const type = typeof value;
  return isJsonType(type) ? (convert(value, JSON_TYPES[type]) as JsonScalar | undefined) : undefined;
}

function parsed(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** What a row that has not been stored yet will hold, such as text for a `Date`. */
export function serialized(value: unknown): unknown {
  if (typeof value === 'number') return Number.isFinite(value) ? value : null;
  const { toJSON } = Object(value) as { toJSON?: unknown };
  return (typeof toJSON === 'function' ? toJSON.call(value) : value) ?? null;
}

/**
 * The document in a JSON column of a row. Text that spells an object or a list may be a stored string, or a document
 * that the driver has not parsed. It gives undefined, as a value does that is not loaded.
 */
export function documentOf(value: unknown, { json }: ColumnType): unknown {
  if (typeof value !== 'string') return value;
  const document = parsed(value);
  if (json?.isReadAsText) return document;
  return isArray(document) || isPlainObject(document) ? undefined : value;
}

/** The document that writing a value will store. No condition can tell one stored string from another. */
export function writtenDocument(value: unknown, { json }: ColumnType): unknown {
  const document: unknown =
    typeof value === 'string' && json?.isWrittenAsText ? parsed(value) : JSON.parse(JSON.stringify(value) ?? 'null');
  return typeof document === 'string' ? '' : document;
}

/** The value under these keys, or null. A list has no keys. */
export function valueAt(document: unknown, path: readonly string[], { json }: ColumnType): unknown {
  let value = document;
  for (const key of path) {
    // Without a model, an instance of a class may be a related row, and is not known to be JSON.
    if (!json && value instanceof Object && !isPlainObject(value) && !isArray(value)) return undefined;
    const holder = serialized(value);
    const hasKey = typeof holder === 'object' && holder !== null && !isArray(holder) && Object.hasOwn(holder, key);
    value = hasKey ? Reflect.get(holder, key) : null;
  }
  return value ?? null;
}
