import type { Fields } from '../../core/policy/fields.js';
import { isInstance, type Instance } from '../internals/index.js';
import { isArray, isPlainObject, put, type Dictionary } from '../../core/support.js';
import { inFormat, serializing } from './format.js';

/** Turns an instance that is met inside a value into plain data; undefined leaves it out. */
export type Unwrap = (instance: Instance) => unknown;

const ownJson: Unwrap = (instance) => instance.toJSON();

/** A deep copy that shares nothing mutable with the original, apart from objects of unknown classes. */
export function copy(value: unknown, unwrap: Unwrap = ownJson): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Date) return new Date(value.getTime());
  if (isArray(value)) return mapList(value, (item) => copy(item, unwrap));
  if (isInstance(value)) return unwrap(value) ?? null;
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (!isPlainObject(value)) return value;
  const result: Dictionary = {};
  for (const key of Object.keys(value)) put(result, key, copy(value[key], unwrap));
  return result;
}

function mapList(list: readonly unknown[], map: (item: unknown) => unknown): unknown[] {
  const result: unknown[] = [];
  for (const item of list) {
    const mapped = map(item);
    if (mapped !== null || !isInstance(item)) result.push(mapped);
  }
  return result;
}

/** A key with dots, as in a raw row or a JSON path update, stands for a path. */
export function childOf(fields: Fields, key: string): Fields {
  return key.split('.').reduce((below, step) => below.child(step), fields);
}

/** A copy of what `fields` holds of the value; undefined when that is nothing. */
export function trim(value: unknown, fields: Fields, unwrap: Unwrap = ownJson): unknown {
  if (fields.all) return copy(value, unwrap);
  if (!fields.any) return undefined;
  // Paths spell keys as the model does.
  if (isInstance(value))
    return trim(
      inFormat(serializing.format && { ...serializing.format, case: undefined }, () => unwrap(value)),
      fields,
      unwrap,
    );
  if (isArray(value)) return value.map((item) => trim(item, fields, unwrap)).filter((item) => item !== undefined);
  if (typeof value !== 'object' || value === null || value instanceof Date || ArrayBuffer.isView(value)) {
    return fields.self || value === null ? copy(value) : undefined;
  }
  if (!isPlainObject(value) && 'toJSON' in value && typeof value.toJSON === 'function') {
    return trim((value as { toJSON(): unknown }).toJSON(), fields, unwrap);
  }
  const result: Dictionary = {};
  for (const [key, item] of Object.entries(value)) {
    const below = childOf(fields, key);
    const kept = trim(item, below, unwrap);
    if (kept !== undefined && (below.self || hasContent(kept))) put(result, key, kept);
  }
  return result;
}

/** A container that is there only to hold allowed fields is left out when it holds none. */
const hasContent = (value: unknown): boolean =>
  isArray(value) || (isPlainObject(value) && Object.keys(value).length > 0);
