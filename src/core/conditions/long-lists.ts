/** Narrows a long list of values down to the few that may match, so that testing many rows does not search it for each. */
import { groupBy, remember } from '../support.js';
import { convert, convertStored, inferType } from './values.js';

type Groups<Item> = ReadonlyMap<unknown, readonly Item[]>;

/** Searching a list of this length is as quick as looking a key up. */
const SHORT = 16;

/** The groups of each list under each grouping. Null stands for a grouping that has been asked for only once. */
const groupings = new WeakMap<object, WeakMap<object, Groups<unknown> | null>>();

/** The items by their keys. Undefined where that would not pay: for a short list, and for the first search. */
function cachedGroups<Item>(
  list: readonly Item[],
  keyOf: (item: Item) => unknown,
  grouping: object,
): Groups<Item> | undefined {
  if (list.length <= SHORT) return undefined;
  const known = remember(groupings, list, () => new WeakMap<object, Groups<unknown> | null>());
  if (known.get(grouping) === null) known.set(grouping, groupBy(list, keyOf));
  else if (!known.has(grouping)) known.set(grouping, null);
  return (known.get(grouping) ?? undefined) as Groups<Item> | undefined;
}

const itself = (item: unknown): unknown => item;

/** All the items that have a key, and perhaps others. The groups are cached under `grouping`, by default `keyOf` itself. */
export function itemsLike<Item>(
  list: readonly Item[],
  key: unknown,
  keyOf: (item: Item) => unknown = itself,
  grouping: object = keyOf,
): readonly Item[] {
  const groups = cachedGroups(list, keyOf, grouping);
  return groups ? (groups.get(key) ?? []) : list;
}

export const isItemOf = (list: readonly unknown[], value: unknown): boolean => itemsLike(list, value).includes(value);

const typeOf = (value: unknown): string => typeof value;

/** Without a model: the values that may equal a stored one, and one of each kind that cannot be compared with it. */
export function untypedItemsLike(list: readonly unknown[], stored: unknown): readonly unknown[] {
  const groups = cachedGroups(list, typeOf, typeOf);
  if (!groups) return list;
  return [...groups].flatMap(([kind, items]) => {
    if (kind === typeof stored && kind !== 'object') return itemsLike(items, stored);
    const type = inferType(stored, items[0]);
    const like = (key: unknown): readonly unknown[] => itemsLike(items, key, (item) => convert(item, type), type);
    const converted = convertStored(stored, type);
    return converted === undefined ? items.slice(0, 1) : [...like(converted), ...like(undefined).slice(0, 1)];
  });
}
