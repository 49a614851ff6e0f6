import { isArray, isPlainObject } from './support.js';

/**
 * Whether two trees of lists, plain objects, dates and bytes hold the same. Any other object equals only itself, and so does the
 * value of a key in `byIdentity`.
 */
export function isSameData(a: unknown, b: unknown, byIdentity: readonly string[] = []): boolean {
  if (a === b) return true;
  if (a instanceof Date) return b instanceof Date && a.getTime() === b.getTime();
  if (a instanceof Uint8Array) return b instanceof Uint8Array && isSameData([...a], [...b]);
  if (isArray(a))
    return isArray(b) && a.length === b.length && a.every((item, index) => isSameData(item, b[index], byIdentity));
  if (!isPlainObject(a) || !isPlainObject(b)) return Object.is(a, b);
  const keys = Object.keys(a);
  const isSameAt = (key: string): boolean =>
    byIdentity.includes(key) ? a[key] === b[key] : isSameData(a[key], b[key], byIdentity);
  return keys.length === Object.keys(b).length && keys.every((key) => Object.hasOwn(b, key) && isSameAt(key));
}
