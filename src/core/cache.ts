/** The one kind of cache for keys that are not bounded by the models and the rules, such as those that a client chooses. */
import { ownKeys } from './own-keys.js';
import { isArray, isPlainObject, remember, type Dictionary } from './support.js';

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
export const keyOfData = (value: unknown): string | undefined => spell(value, 0);

/** Each value starts with its kind, its length or a bracket, so that no text can pass for structure. */
function spell(value: unknown, depth: number): string | undefined {
  if (typeof value === 'string') return `${value.length},${value}`;
  if (typeof value === 'function') return `function ${idOf(value)},`;
  if (typeof value === 'symbol') {
    // Sequelize's operators are registered symbols. No other symbol is told by its name.
    const name = Symbol.keyFor(value);
    return name === undefined ? undefined : `symbol ${spell(name, depth)}`;
  }
  if (typeof value !== 'object' || value === null) return `${typeof value} ${value as number},`;
  if (value instanceof Date) return `date ${value.getTime()},`;
  if (depth > 100) return undefined;
  if (isArray(value)) return spellList(value, depth + 1);
  return isPlainObject(value) ? spellObject(value, depth + 1) : undefined;
}

function spellList(list: readonly unknown[], depth: number): string | undefined {
  let text = '[';
  for (const item of list) {
    const spelt = spell(item, depth);
    if (spelt === undefined) return undefined;
    text += spelt;
  }
  return `${text}]`;
}

function spellObject(object: Dictionary, depth: number): string | undefined {
  let text = '{';
  for (const key of ownKeys(object)) {
    const name = spell(key, depth);
    const spelt = spell(object[key as string], depth);
    if (name === undefined || spelt === undefined) return undefined;
    text += name + spelt;
  }
  return `${text}}`;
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
