import type { Fields } from '../policy/fields.js';
import { isArray, isPlainObject, put, type Dictionary } from '../support.js';

/** Turns an instance that is met inside a value into plain data. Undefined leaves it out. */
export type Unwrap<Instance> = (instance: Instance) => unknown;

/** How to treat the instances of models that a value may hold. */
interface Instances<Instance> {
  readonly isInstance: (value: unknown) => value is Instance;
  /** For a caller who gives no `unwrap`. */
  readonly toJson: Unwrap<Instance>;
  /** Unwraps an instance so that its keys are spelled as in a field list. */
  readonly withOwnKeys: (instance: Instance, unwrap: Unwrap<Instance>) => unknown;
}

interface Trimmer<Instance> {
  /** A deep copy that shares nothing mutable with the original, apart from objects of unknown classes. */
  readonly copy: (value: unknown, unwrap?: Unwrap<Instance>) => unknown;
  /** A copy of what `fields` holds of the value. Undefined when that is nothing. */
  readonly trim: (value: unknown, fields: Fields, unwrap?: Unwrap<Instance>) => unknown;
}

/** A key with dots, as in a raw row or a JSON path update, stands for a path. */
export function childOf(fields: Fields, key: string): Fields {
  if (!key.includes('.')) return fields.child(key);
  return key.split('.').reduce((below, step) => below.child(step), fields);
}

/** An object of another library keeps its fields where only its own toJSON finds them. */
export const hasOwnJson = (value: object): value is { toJSON(): unknown } =>
  !isPlainObject(value) && 'toJSON' in value && typeof value.toJSON === 'function';

/** A container that is there only to hold allowed fields is left out when it holds none. */
const hasContent = (value: unknown): boolean =>
  isArray(value) || (isPlainObject(value) && Object.keys(value).length > 0);

export function trimmerFor<Instance>({ isInstance, toJson, withOwnKeys }: Instances<Instance>): Trimmer<Instance> {
  function copy(value: unknown, unwrap = toJson): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (value instanceof Date) return new Date(value.getTime());
    if (isArray(value)) return copyList(value, unwrap);
    if (isInstance(value)) return unwrap(value) ?? null;
    // The `slice` of Node's Buffer would share its bytes.
    if (value instanceof Uint8Array) return Uint8Array.prototype.slice.call(value);
    if (!isPlainObject(value)) return value;
    const result: Dictionary = {};
    for (const key of Object.keys(value)) put(result, key, copy(value[key], unwrap));
    return result;
  }

  function copyList(list: readonly unknown[], unwrap: Unwrap<Instance>): unknown[] {
    const result: unknown[] = [];
    for (const item of list) {
      const copied = copy(item, unwrap);
      if (copied !== null || !isInstance(item)) result.push(copied);
    }
    return result;
  }

  function trim(value: unknown, fields: Fields, unwrap = toJson): unknown {
    if (fields.all) return copy(value, unwrap);
    if (!fields.any) return undefined;
    if (isInstance(value)) return trim(withOwnKeys(value, unwrap), fields, unwrap);
    if (isArray(value)) return value.map((item) => trim(item, fields, unwrap)).filter((item) => item !== undefined);
    if (typeof value !== 'object' || value === null || value instanceof Date || ArrayBuffer.isView(value))
      return fields.self || value === null ? copy(value) : undefined;
    if (hasOwnJson(value)) return trim(value.toJSON(), fields, unwrap);
    const result: Dictionary = {};
    for (const key of Object.keys(value)) {
      const below = childOf(fields, key);
      const trimmed = trim((value as Dictionary)[key], below, unwrap);
      if (trimmed !== undefined && (below.self || hasContent(trimmed))) put(result, key, trimmed);
    }
    return result;
  }

  return { copy, trim };
}
