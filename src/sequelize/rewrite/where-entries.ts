/** The objects in a `where`, as Sequelize reads them. */
import { Op } from 'sequelize';
import { isPlainObject, put } from '../../core/support.js';
import type { Position } from './references.js';

export type Entries = Record<string | symbol, unknown>;

export const OPERATORS = new Set<unknown>(Object.values(Op));

export const isJunction = (key: string | symbol): boolean => key === Op.and || key === Op.or || key === Op.not;

/** The entries that Sequelize reads, with the application's operator aliases turned into operators. */
function entriesOf(object: Entries, { node }: Position): [key: string | symbol, value: unknown][] {
  const aliases = node.sql.generator.OperatorsAliasMap || {};
  return Reflect.ownKeys(object)
    .filter((key) => typeof key === 'string' || OPERATORS.has(key))
    .map((key) => [typeof key === 'string' && Object.hasOwn(aliases, key) ? aliases[key]! : key, object[key]]);
}

export function mapEntries(
  object: Entries,
  position: Position,
  map: (key: string | symbol, value: unknown) => unknown,
): Entries {
  const result: Entries = {};
  for (const [key, value] of entriesOf(object, position)) {
    if (typeof key === 'string') put(result, key, map(key, value));
    else result[key] = map(key, value);
  }
  return result;
}

/** The paths inside a JSON column that a test reads. */
export function jsonPaths(test: unknown, path: readonly string[], position: Position): (readonly string[])[] {
  const entries = isPlainObject(test) ? entriesOf(test, position) : [];
  if (entries.length === 0) return [path];
  return entries.flatMap(([key, value]) => {
    if (typeof key !== 'string') return [path];
    const steps = key.split('::')[0]!.split('.');
    // Databases give brackets, quotes and wildcards meanings of their own, so such a key may read anything below.
    return steps.every((step) => /^[\w -]+$/.test(step) && step === step.trim())
      ? jsonPaths(value, [...path, ...steps], position)
      : [path];
  });
}
