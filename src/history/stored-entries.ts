/** Reads entries as they come back from wherever the application has stored them. */
import mapValues from 'lodash/mapValues.js';
import { convert, convertStored, isComparable, toAttributeValue } from '../core/conditions/values.js';
import { AccessControlError } from '../core/errors.js';
import { describeType, isArray, isPlainObject, readKey, textOf, type Dictionary } from '../core/support.js';
import { isInstance, type Database } from '../sequelize/internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../sequelize/models/model-schema.js';
import type { Key } from '../sequelize/stored-rows/keys.js';

/** An entry that names a row of a model which exists. */
export interface StoredEntry {
  /** All that was stored with it. */
  readonly record: Dictionary;
  readonly schema: ModelSchema;
  readonly key: Key;
  readonly before: Dictionary;
  readonly after: Dictionary;
}

/** JSON may come as text or as bytes, and text that was stored in a JSON column is encoded twice. */
function parsed(value: unknown): unknown {
  if (typeof value !== 'string' && !Buffer.isBuffer(value)) return value;
  try {
    return parsed(JSON.parse(value.toString()));
  } catch {
    return value;
  }
}

/** One of the given entries as a plain object. It may share values with the original. */
export function recordOf(entry: unknown, index: number): Dictionary {
  const record = isInstance(entry) ? { ...entry.get(), data: entry.get('data') } : entry;
  if (typeof record !== 'object' || record === null)
    throw new AccessControlError(`Entry ${index} is ${describeType(entry)}, not an entry of the history.`);
  const { data, actor } = record as Dictionary;
  if (data === undefined) throw new AccessControlError(`Entry ${index} has no data. Load the entries with their data.`);
  return { ...record, data: parsed(data), ...(actor !== undefined && { actor: parsed(actor) }) };
}

const isBytesAsJson = (value: unknown): value is { data: number[] } =>
  isPlainObject(value) && value.type === 'Buffer' && isArray(value.data);

const INSTANT_AS_JSON = /^\d{4}-\d\d-\d\dT[\d:.]{12}Z$/;

/** The bytes and the dates in a value of any other type, such as a BLOB, an array or a range. */
function reviveParts(value: unknown, holdsDates: boolean): unknown {
  if (isBytesAsJson(value)) return Buffer.from(value.data);
  if (isArray(value)) return value.map((item) => reviveParts(item, holdsDates));
  if (isPlainObject(value)) return mapValues(value, (part) => reviveParts(part, holdsDates));
  return holdsDates && typeof value === 'string' && INSTANT_AS_JSON.test(value) ? new Date(value) : value;
}

/** A value as the driver would give it, which masks and getters expect. Undefined if it does not fit the column any more. */
function revive(value: unknown, { type, attribute }: ModelColumn): unknown {
  if (value === null || value === undefined || type.kind === 'json') return value;
  if (!isComparable(type)) {
    const items = readKey(attribute.type, 'type') ?? readKey(readKey(attribute.type, 'options'), 'subtype');
    return reviveParts(value, readKey(items, 'key') === 'DATE');
  }
  if (type.kind === 'text' && (isBytesAsJson(value) || Buffer.isBuffer(value))) return reviveParts(value, false);
  if (typeof value === 'number' && ['integer', 'decimal'].includes(type.kind)) return value;
  const converted = convertStored(value, type);
  if (converted === undefined) return undefined;
  if (type.kind === 'text') return textOf(value);
  return ['instant', 'day', 'boolean'].includes(type.kind) ? toAttributeValue(converted, type) : value;
}

/** The values of the columns that the model still has, by attribute. */
export function valuesIn(fields: Dictionary, schema: ModelSchema): Dictionary {
  const values: Dictionary = {};
  for (const name of Object.keys(fields)) {
    const column = schema.find(name);
    if (!column || column.type.kind === 'virtual') continue;
    if (name !== column.name && (Object.hasOwn(fields, column.name) || schema.relation(name))) continue;
    const value = revive(fields[name], column);
    if (value !== undefined) values[column.name] = value;
  }
  return values;
}

/** Whether a value names one row. An integer that JavaScript has rounded may name the next. */
const isKeyPart = (value: unknown, { type }: ModelColumn): boolean =>
  Buffer.isBuffer(value) || (isComparable(type) ? convert(value, type) !== undefined : typeof value === 'string');

/** The primary key among the values of a row, if all of it is there. */
export function keyIn(values: Dictionary, { primaryKey }: ModelSchema): Key | undefined {
  const isWhole = primaryKey.length > 0 && primaryKey.every((column) => isKeyPart(values[column.name], column));
  return isWhole ? primaryKey.map(({ name }) => values[name]) : undefined;
}

/** Undefined for an entry that does not tell which row of today's models it is about. */
export function storedEntry(record: Dictionary, { models }: Database): StoredEntry | undefined {
  if (!isPlainObject(record.data)) return undefined;
  const { id, type, before, after } = record.data;
  if (typeof type !== 'string' || !Object.hasOwn(models, type)) return undefined;
  if (!isPlainObject(before) || !isPlainObject(after)) return undefined;
  const schema = schemaOf(models[type]!);
  const [first, second] = schema.primaryKey;
  const parts = first && !second ? { [first.name]: id } : id;
  const key = isPlainObject(parts) ? keyIn(valuesIn(parts, schema), schema) : undefined;
  return key && { record, schema, key, before, after };
}
