/** Writing a JSON column of which the writer sees only a part, or may change only a part. */
import isEqual from 'lodash/isEqual.js';
import type { Fields } from '../../../core/policy/fields.js';
import { childOf } from '../../../core/permissions/trim.js';
import { trim } from '../../redact/trim.js';
import { isArray, isPlainObject, put, remember, type Dictionary } from '../../../core/support.js';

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

const byKey = ([a]: [string, unknown], [b]: [string, unknown]): number => (a < b ? -1 : 1);

/** The same text for equal values, in whatever order their keys are. */
const spell = (value: unknown): string | undefined =>
  JSON.stringify(value, (_, part: unknown) =>
    isPlainObject(part) ? Object.fromEntries(Object.entries(part).sort(byKey)) : part,
  );

/** For each given text, the index of an equal stored one: that in the same place, or else the first that is left. */
function matchTexts(stored: readonly unknown[], given: readonly unknown[]): (number | undefined)[] {
  const left = new Map<unknown, number[]>();
  for (let index = stored.length - 1; index >= 0; index--)
    if (stored[index] !== given[index]) remember(left, stored[index], () => []).push(index);
  return given.map((text, index) => (index < stored.length && stored[index] === text ? index : left.get(text)?.pop()));
}

/** Items have no names, so a given one stands for the stored one that looks the same, else for the one in its place. */
function mergeLists(stored: readonly unknown[], given: readonly unknown[], visible: Fields): unknown[] {
  const isShown = (item: unknown): boolean => trim(item, visible) !== undefined;
  const visibleText = (item: unknown): string | undefined => spell(trim(item, visible));
  const shown = stored.filter(isShown);
  const matches = matchTexts(shown.map(visibleText), given.map(visibleText));
  const isEdit = given.length === shown.length && matches.every((match, index) => (match ?? index) === index);
  const matched = new Set(matches);
  if (!isEdit && shown.some((item, index) => !matched.has(index) && hiddenPart(item, visible) !== undefined))
    throw new WouldErase();
  const merged = given.map((item, index) => {
    const source = isEdit ? index : matches[index];
    return source === undefined ? item : keepHidden(shown[source], item, visible);
  });
  // An item that is wholly hidden keeps its place, as far as the list still reaches.
  let next = 0;
  const placed = stored.flatMap((item) => (isShown(item) ? merged.slice(next, ++next) : [item]));
  return placed.concat(merged.slice(next));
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
