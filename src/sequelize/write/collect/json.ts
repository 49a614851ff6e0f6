/** Writing a JSON column of which the writer sees only a part, or may change only a part. */
import isEqual from 'lodash/isEqual.js';
import type { Fields } from '../../../core/policy/fields.js';
import { childOf } from '../../../core/permissions/trim.js';
import { trim } from '../../redact/trim.js';
import { isArray, isPlainObject, put, type Dictionary } from '../../../core/support.js';

/** The new value leaves no place for hidden parts of the stored one. */
export class WouldErase extends Error {}

const own = (object: unknown, key: string): unknown =>
  isPlainObject(object) && Object.hasOwn(object, key) ? object[key] : undefined;

/** What must stay of a value that the writer takes away. Undefined when the writer saw all of it. */
function hiddenPart(stored: unknown, visible: Fields): unknown {
  if (visible.all) return undefined;
  if (trim(stored, visible) === undefined) return stored;
  if (isArray(stored)) {
    const parts = stored.map((item) => hiddenPart(item, visible)).filter((part) => part !== undefined);
    return parts.length > 0 ? parts : undefined;
  }
  const rest = isPlainObject(stored) ? mergeObjects(stored, {}, visible) : {};
  return Object.keys(rest).length > 0 ? rest : undefined;
}

function mergeObjects(stored: Dictionary, given: Dictionary, visible: Fields): Dictionary {
  const shown = trim(stored, visible);
  const merged: Dictionary = {};
  for (const key of new Set([...Object.keys(stored), ...Object.keys(given)])) {
    const below = childOf(visible, key);
    const before = own(stored, key);
    let value = own(given, key);
    if (value !== undefined) value = keepHidden(before, value, below);
    else value = own(shown, key) === undefined ? before : hiddenPart(before, below);
    if (value !== undefined) put(merged, key, value);
  }
  return merged;
}

/** Items have no names, so a given one stands for the stored one that looks the same, else for the one in its place. */
function mergeLists(stored: readonly unknown[], given: readonly unknown[], visible: Fields): unknown[] {
  const isShown = (item: unknown): boolean => trim(item, visible) !== undefined;
  const shown = stored.filter(isShown);
  const looks = shown.map((item) => trim(item, visible));
  const unmatched = new Set(shown.keys());
  const take = (candidates: Iterable<number>, item: unknown): number | undefined => {
    const look = trim(item, visible);
    const match = [...candidates].find((index) => unmatched.has(index) && isEqual(looks[index], look));
    if (match !== undefined) unmatched.delete(match);
    return match;
  };
  const inPlace = given.map((item, index) => take([index], item));
  const matches = given.map((item, index) => inPlace[index] ?? take(unmatched, item));
  const isEdit = given.length === shown.length && matches.every((match, index) => (match ?? index) === index);
  if (!isEdit && [...unmatched].some((index) => hiddenPart(shown[index], visible) !== undefined))
    throw new WouldErase();
  const merged = given.map((item, index) => {
    const source = isEdit ? index : matches[index];
    return source === undefined ? item : keepHidden(shown[source], item, visible);
  });
  stored.forEach((item, index) => {
    if (!isShown(item)) merged.splice(index, 0, item);
  });
  return merged;
}

/** The given value, with the parts of the stored one that are not `visible`. A part that it names itself is replaced. */
export function keepHidden(stored: unknown, given: unknown, visible: Fields): unknown {
  if (visible.all || typeof stored !== 'object' || stored === null) return given;
  if (isPlainObject(stored) && isPlainObject(given)) return mergeObjects(stored, given, visible);
  if (!visible.any) return given;
  if (isArray(stored) && isArray(given)) return mergeLists(stored, given, visible);
  const hidden = hiddenPart(stored, visible);
  if (hidden === undefined) return given;
  if (given === null) return hidden;
  throw new WouldErase();
}

/** The shortest paths under which two values are wholly different. Lists are transparent, as in an attribute list. */
export function changedPaths(before: unknown, after: unknown, path: readonly string[] = []): (readonly string[])[] {
  if (isEqual(before, after)) return [];
  if (isArray(before) && isArray(after) && before.length === after.length)
    return before.flatMap((item, index) => changedPaths(item, after[index], path));
  const isObject = (value: unknown): boolean => isPlainObject(value) || value === undefined;
  if (!isObject(before ?? undefined) || !isObject(after)) return [path];
  const keys = new Set([...Object.keys(before ?? {}), ...Object.keys(after ?? {})]);
  const below = [...keys].flatMap((key) => changedPaths(own(before, key), own(after, key), [...path, key]));
  return below.length > 0 ? below : [path];
}
