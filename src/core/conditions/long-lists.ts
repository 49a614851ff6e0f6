/** Narrows a long list of values down to the few that may match, so that testing many rows does not search it for each. */
import { groupBy, remember } from '../support.js';
import { convert, convertStored, inferType } from './values.js';

type Groups<Item> = ReadonlyMap<unknown, readonly Item[]>;

/** Searching a list of this length is as quick as looking a key up. */
const SHORT = 16;

/** The groups of each list, by the way of grouping. Null stands for a list that has been searched only once that way. */
const groupings = new WeakMap<object, WeakMap<object, Groups<unknown> | null>>();

/** The items by their keys. Undefined where that would not pay: for a short list, and for the first search. */
function cachedGroups<Item>(
  list: readonly Item[],
  keyOf: (item: Item) => unknown,
  way: object,
): Groups<Item> | undefined {
  if (list.length <= SHORT) return undefined;
  const known = remember(groupings, list, () => new WeakMap<object, Groups<unknown> | null>());
  if (known.get(way) === null) known.set(way, groupBy(list, keyOf));
  else if (!known.has(way)) known.set(way, null);
  return (known.get(way) ?? undefined) as Groups<Item> | undefined;
}

const itself = (item: unknown): unknown => item;

/** All the items that have a key, and perhaps others. `way` stands for `keyOf` where that is made anew for each call. */
export function itemsLike<Item>(
  list: readonly Item[],
  key: unknown,
  keyOf: (item: Item) => unknown = itself,
  way: object = keyOf,
): readonly Item[] {
  const groups = cachedGroups(list, keyOf, way);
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
