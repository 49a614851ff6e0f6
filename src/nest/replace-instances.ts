import { installationOf } from '../guard/installation.js';
import { isInstance, type Instance } from '../sequelize/internals.js';
import { isArray, isPlainObject, remember } from '../support.js';

export const isGuarded = (value: unknown): value is Instance =>
  isInstance(value) && installationOf(value.constructor.sequelize) !== undefined;

/** Streams and instances lead to all the rest of the process, and are not followed. */
function contentsOf(value: object): unknown[] {
  if (isInstance(value) || ArrayBuffer.isView(value) || Symbol.asyncIterator in value) return [];
  return value instanceof Map || value instanceof Set ? [...value.values()] : Object.values(value);
}

interface Search {
  readonly isWanted?: (instance: Instance) => boolean;
  /** Is applied to the value of each promise in a list or a plain object. Without it, promises stay as they are. */
  readonly whenResolved?: (value: unknown) => unknown;
}

/** The objects from which one of the wanted instances or promises can be reached, and those themselves. */
function holdersIn(root: unknown, { isWanted = () => true, whenResolved }: Search): Set<unknown> {
  const parents = new Map<unknown, unknown[]>([[root, []]]);
  const holders = new Set<unknown>();
  for (const value of parents.keys()) {
    if (typeof value !== 'object' || value === null) continue;
    if (isGuarded(value) && isWanted(value)) holders.add(value);
    for (const item of contentsOf(value)) {
      if (typeof item === 'object') remember(parents, item, () => []).push(value);
      if (whenResolved && item instanceof Promise && (isArray(value) || isPlainObject(value))) holders.add(item);
    }
  }
  for (const holder of holders) for (const parent of parents.get(holder)!) holders.add(parent);
  return holders;
}

function emptyLike(value: object): object {
  if (isArray(value)) return [];
  if (value instanceof Map) return new Map();
  return value instanceof Set ? new Set() : (Object.create(Object.getPrototypeOf(value) as object | null) as object);
}

function chained(promise: Promise<unknown>, { whenResolved }: Search): Promise<unknown> {
  const next = promise.then(whenResolved);
  // Nobody awaits the promise of a field that the query does not select.
  next.catch(() => undefined);
  return next;
}

/** Replaces the guarded instances in a value. What holds one is copied, and all else keeps its identity. */
export function replaceInstances(
  root: unknown,
  replace: (instance: Instance) => unknown,
  search: Search = {},
): unknown {
  const holders = holdersIn(root, search);
  const copies = new Map<unknown, unknown>();
  function visit(value: unknown): unknown {
    if (!holders.has(value)) return value;
    if (isInstance(value)) return remember(copies, value, () => replace(value));
    if (value instanceof Promise) return remember(copies, value, () => chained(value, search));
    if (copies.has(value)) return copies.get(value);
    const copy = emptyLike(value as object);
    copies.set(value, copy);
    if (copy instanceof Map) for (const [key, item] of value as typeof copy) copy.set(key, visit(item));
    else if (copy instanceof Set) for (const item of value as typeof copy) copy.add(visit(item));
    else {
      for (const [key, property] of Object.entries(Object.getOwnPropertyDescriptors(value))) {
        const item = visit(Reflect.get(value as object, key));
        Object.defineProperty(copy, key, { value: item, enumerable: property.enumerable, writable: true });
      }
    }
    return copy;
  }
  return visit(root);
}
