/** The one kind of cache for keys that are not bounded by the models and the rules, such as those that a client chooses. */
import { isArray, isPlainObject, remember } from './support.js';

export const MIB = 2 ** 20;

/** About what an object, or an entry of a map, takes besides its contents. */
const OBJECT_BYTES = 64;

/** Roughly how many bytes a value takes. An instance of a class is taken to be shared, and so is not looked into. */
export function sizeOf(value: unknown, depth = 0): number {
  if (typeof value === 'string') return 24 + 2 * value.length;
  const items = isArray(value) ? value : isPlainObject(value) ? Object.values(value) : undefined;
  if (!items || depth > 100) return 8;
  return items.reduce<number>((bytes, item) => bytes + sizeOf(item, depth + 1), OBJECT_BYTES);
}

const ids = new WeakMap<object, number>();
let lastId = 0;

/** A number that stands for an object in a key, and does not keep the object in memory. */
export const idOf = (object: object): number => remember(ids, object, () => ++lastId);

/** Text that two values share only if they are equal. Undefined for one that holds an instance of a class, which may change. */
export function keyOfData(value: unknown): string | undefined {
  const parts: unknown[] = [];
  return spell(value, parts, 0) ? parts.join() : undefined;
}

/** Each value starts with its kind or its length, so that no text can pass for structure. */
function spell(value: unknown, parts: unknown[], depth: number): boolean {
  if (typeof value === 'string') parts.push(value.length, value);
  else if (typeof value === 'function') parts.push('function', idOf(value));
  else if (typeof value === 'symbol') {
    // Sequelize's operators are registered symbols. No other symbol is told by its name.
    const name = Symbol.keyFor(value);
    parts.push('symbol');
    return name !== undefined && spell(name, parts, depth);
  } else if (typeof value !== 'object' || value === null) parts.push(typeof value, value);
  else if (value instanceof Date) parts.push('date', value.getTime());
  else if (depth > 100) return false;
  else if (isArray(value)) {
    parts.push('list', value.length);
    for (const item of value) if (!spell(item, parts, depth + 1)) return false;
  } else if (isPlainObject(value)) {
    const keys = Reflect.ownKeys(value);
    parts.push('keys', keys.length);
    for (const key of keys)
      if (!spell(key, parts, depth) || !spell(value[key as string], parts, depth + 1)) return false;
  } else return false;
  return true;
}

/** A cache that is bounded by what its entries hold. When it is full it is emptied, and what is still in use comes back. */
export class Cache<Value> {
  readonly #entries = new Map<string, Value>();
  #bytes = 0;

  constructor(
    private readonly mostBytes = MIB,
    private readonly measure: (value: Value) => number = sizeOf,
  ) {}

  get(key: string): Value | undefined {
    return this.#entries.get(key);
  }

  set(key: string, value: Value): void {
    const bytes = OBJECT_BYTES + sizeOf(key) + this.measure(value);
    if (bytes > this.mostBytes) return;
    this.grow(bytes);
    this.#entries.set(key, value);
  }

  /** Counts what an entry has gained since it was set. */
  grow(bytes: number): void {
    this.#bytes += bytes;
    if (this.#bytes <= this.mostBytes) return;
    this.#entries.clear();
    this.#bytes = bytes;
  }
}
