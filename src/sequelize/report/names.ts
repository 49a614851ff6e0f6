/** Finds the columns that a caller may have named. It goes by words, so it can find too many. */
import { TRUE } from '../../core/conditions/condition.js';
import type { Relation } from '../../core/conditions/schema.js';
import type { View } from '../../core/policy/view.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import { isExpression } from '../internals/index.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';

/** The words in an option, among which are the names of its columns. */
export function wordsIn(option: unknown, words = new Set<string>()): Set<string> {
  if (typeof option === 'string') for (const word of option.split(/[^\p{L}\p{N}_]+/u)) words.add(word);
  if (!isArray(option) && !isPlainObject(option) && !isExpression(option)) return words;
  for (const key of Reflect.ownKeys(option)) {
    if (!isArray(option)) wordsIn(key, words);
    wordsIn(Reflect.get(option, key), words);
  }
  return words;
}

/** These options of a call, and those of its includes. */
export function optionsIn(options: unknown, keys: readonly string[]): unknown[] {
  if (!isPlainObject(options)) return [];
  const inner = [options.through, ...toArray(options.include)];
  return [...keys.map((key) => options[key]), ...inner.flatMap((include) => optionsIn(include, keys))];
}

/** The attributes that a call and its includes compute or rename. */
export const computedIn = (options: unknown): unknown[] =>
  optionsIn(options, ['attributes'])
    .flatMap((attributes) => toArray((isPlainObject(attributes) ? attributes.include : attributes) ?? []))
    .filter((item) => typeof item !== 'string');

/** The columns that some row hides or masks. With `words`, only those that are named there. */
export function restrictedColumns(view: View, words?: ReadonlySet<string>): ModelColumn[] {
  const isNamed = ({ name, field }: ModelColumn): boolean => !words || words.has(name) || words.has(field);
  return (view.schema as ModelSchema)
    .stored()
    .filter((column) => isNamed(column) && view.unmaskedCondition(column) !== TRUE);
}

/** Whether a named column is restricted in a view, or by one of its paths in the rows that it includes. */
export function restrictsNamed(view: View, words: ReadonlySet<string>): boolean {
  if (restrictedColumns(view, words).length > 0) return true;
  const limits = view.fieldGrants.flatMap(({ own, limits }) => [own, ...limits]);
  const isNarrowed = (relation: Relation): boolean =>
    limits.some((list) => list.mentions(relation)) || view.fieldDenies.some(({ fields }) => fields.mentions(relation));
  const below = view
    .schema!.relations()
    .filter(isNarrowed)
    .map((relation) => view.child(relation));
  return below.some((child) => child.possible && restrictsNamed(child, words));
}
