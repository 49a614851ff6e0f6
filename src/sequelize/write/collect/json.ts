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

const keysOf = (a: object, b: object): string[] =>
  Object.keys(a).concat(Object.keys(b).filter((key) => !Object.hasOwn(a, key)));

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
  let shown: unknown;
  const merged: Dictionary = {};
  for (const key of keysOf(stored, given)) {
    const below = childOf(visible, key);
    const before = own(stored, key);
    let value = own(given, key);
    if (value !== undefined) value = keepHidden(before, value, below);
    else if (!below.any) value = before;
    else {
      shown ??= trim(stored, visible);
      value = own(shown, key) === undefined ? before : hiddenPart(before, below);
    }
    if (value !== undefined) put(merged, key, value);
  }
  return merged;
}

/** The same text for equal values, in whatever order their keys are. */
function spell(value: unknown): string | undefined {
  if (isArray(value)) return `[${value.map(spell).join()}]`;
  if (!isPlainObject(value)) return JSON.stringify(value);
  let text = '{';
  for (const key of Object.keys(value).sort()) text += `${key.length}:${key}${spell(value[key])},`;
  return `${text}}`;
}

/** For each given text, the index of an equal stored one: that in the same place, or else the first that is left. */
function matchTexts(stored: readonly unknown[], given: readonly unknown[]): (number | undefined)[] {
  const left = new Map<unknown, number[]>();
  for (let index = stored.length - 1; index >= 0; index--)
    if (stored[index] !== given[index]) remember(left, stored[index], () => []).push(index);
  return given.map((text, index) => (index < stored.length && stored[index] === text ? index : left.get(text)?.pop()));
}

/** Items have no names, so a given one stands for the stored one that looks the same, else for the one in its place. */
function mergeLists(stored: readonly unknown[], given: readonly unknown[], visible: Fields): unknown[] {
  const visibleText = (item: unknown): string | undefined => spell(trim(item, visible));
  const texts = stored.map(visibleText);
  const isShown = (_: unknown, index: number): boolean => texts[index] !== undefined;
  const shown = stored.filter(isShown);
  const matches = matchTexts(texts.filter(isShown), given.map(visibleText));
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
  const placed = stored.map((item, index) => (isShown(item, index) ? merged[next++] : item));
  return placed.filter((item) => item !== undefined).concat(merged.slice(next));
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

type Path = readonly string[];

/** Tells `note` of the shortest paths under which two values are wholly different, and returns whether there is one. */
function findChanges(before: unknown, after: unknown, path: Path, note: (path: Path) => void): boolean {
  if (before === after) return false;
  if (isArray(before) && isArray(after) && before.length === after.length)
    return before.map((item, index) => findChanges(item, after[index], path, note)).includes(true);
  const isObject = (value: unknown): boolean => isPlainObject(value) || value === undefined;
  const keys = isObject(before ?? undefined) && isObject(after) ? keysOf(before ?? {}, after ?? {}) : [];
  const below = keys.map((key) => findChanges(own(before, key), own(after, key), [...path, key], note));
  if (below.includes(true)) return true;
  if (isEqual(before, after)) return false;
  note(path);
  return true;
}

/** The paths at which the values of some pair differ, each once. Lists are transparent, as in an attribute list. */
export function changedPaths(...pairs: readonly (readonly [before: unknown, after: unknown])[]): Path[] {
  const paths = new Map<string, Path>();
  for (const [before, after] of pairs) findChanges(before, after, [], (path) => paths.set(JSON.stringify(path), path));
  return [...paths.values()];
}
