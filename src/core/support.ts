export type Dictionary = Record<string, unknown>;

export function isPlainObject(value: unknown): value is Dictionary {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // The last test admits literals from another realm, such as a test runner's sandbox.
  return prototype === Object.prototype || prototype === null || Object.getPrototypeOf(prototype) === null;
}

export const isArray = (value: unknown): value is readonly unknown[] => Array.isArray(value);

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';

/** Turns a throw into a rejection. An async function would too, at the price of more promises for AsyncLocalStorage to follow. */
export function promised<T>(work: () => Promise<T>): Promise<T> {
  try {
    return work();
  } catch (error) {
    // eslint-disable-next-line @typescript-eslint/prefer-promise-reject-errors -- passed on as it was thrown
    return Promise.reject(error);
  }
}

/** Goes on at once with a value, or later with what a promise gives. */
export function andThen<T, Next>(value: T | Promise<T>, next: (value: T) => Next): Next | Promise<Awaited<Next>> {
  return value instanceof Promise ? (value.then(next) as Promise<Awaited<Next>>) : next(value);
}

export const DONE: Promise<void> = Promise.resolve();

export const toArray = (value: unknown): readonly unknown[] => (isArray(value) ? value : [value]);

/** The items of a list or a set. Undefined for any other value. */
export const itemsOf = (value: unknown): readonly unknown[] | undefined =>
  isArray(value) ? value : value instanceof Set ? [...(value as Set<unknown>)] : undefined;

/** Reads a key of the application's data. Getters count, so that a Sequelize instance can be a context. Methods do not. */
export function readKey(source: unknown, key: string): unknown {
  if (source === null || source === undefined) return undefined;
  const value = (source as Record<string, unknown>)[key];
  return typeof value === 'function' || key === '__proto__' ? undefined : value;
}

/** Assigns a key that may come from outside, where `__proto__` must be a key like any other. */
export function put(target: Dictionary, key: string, value: unknown): void {
  if (key !== '__proto__') target[key] = value;
  else Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true });
}

const NOTHING = {};

/**
 * `{ ...base, ...more }`, for code that runs in every call. If an object that starts with a spread gains a key, Node 20
 * gives it a hidden class of its own. That takes a microsecond for each key, and slows all code that reads the object.
 */
export const extended = <Base extends object, More extends object>(base: Base | undefined, more: More): Base & More =>
  ({ ...NOTHING, ...base, ...more }) as Base & More;

/** A copy that is cheap to add keys to. See `extended`. */
export const copyOf = <T extends object>(base: T | undefined): T => ({ ...NOTHING, ...base }) as T;

/** A copy of the lists, plain objects and dates in a value that the application may go on changing. */
export function detached<T>(value: T, ancestors: readonly unknown[] = []): T {
  if (typeof value !== 'object' || ancestors.length > 100 || ancestors.includes(value)) return value;
  if (value instanceof Date) return new Date(value.getTime()) as T;
  const path = [...ancestors, value];
  if (isArray(value)) return value.map((item) => detached(item, path)) as T;
  if (!isPlainObject(value)) return value;
  const copy: Record<string | symbol, unknown> = { ...value };
  for (const key of Reflect.ownKeys(copy)) if (typeof copy[key] === 'object') copy[key] = detached(copy[key], path);
  return copy as T;
}

interface Store<K, V> {
  get(key: K): V | undefined;
  set(key: K, value: V): unknown;
}

export function remember<K, V>(store: Store<K, V>, key: K, create: () => V): V {
  const known = store.get(key);
  if (known !== undefined) return known;
  const value = create();
  store.set(key, value);
  return value;
}

/** The items by their keys, in the order in which they came. */
export function groupBy<Item, Key>(items: Iterable<Item>, keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) remember(groups, keyOf(item), () => []).push(item);
  return groups;
}

/** Text, a number or a boolean as text; undefined for anything else. */
export function textOf(value: unknown): string | undefined {
  const simple =
    typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint' || typeof value === 'boolean';
  return simple ? String(value) : undefined;
}

/** Names a value's type for a message, without revealing the value. */
export function describeType(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (isArray(value)) return 'a list';
  if (typeof value !== 'object') return `a ${typeof value}`;
  if (isPlainObject(value)) return 'an object';
  if (isThenable(value)) return 'a promise';
  const name: unknown = (Object.getPrototypeOf(value) as { constructor?: { name?: unknown } }).constructor?.name;
  return typeof name === 'string' && name !== '' ? `an instance of ${name}` : 'an instance of a class';
}
