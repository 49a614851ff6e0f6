import { Utils } from 'sequelize';
import { setups } from '../sequelize/attributes/rules.js';
import { restyle } from '../sequelize/redact/format.js';
import type { ModelClass } from '../sequelize/internals/index.js';

const snakeCased = (name: string): string => Utils.underscoredIf(name, true);

const folded = (name: string): string => name.toLowerCase().replaceAll('_', '');

/** Whether two names differ only as camel and snake case do. `toJSON` may have renamed the keys that a client saw. */
export const isSameName = (a: string, b: string): boolean => a === b || folded(a) === folded(b);

/** A name or a path as the keys of the model's JSON spell it. */
export function shownName(model: ModelClass, path: string): string {
  const format = setups.get(model.sequelize)?.format;
  if (!format?.case) return path;
  return path.replace(/[^.]+/g, (name) => Object.keys(restyle({ [name]: true }, format, model.name))[0]!);
}

/** The one item with this name, else the only one that has it in another case. */
export function findNamed<T>(items: readonly T[], name: string, nameOf: (item: T) => string): T | undefined {
  const exact = items.find((item) => nameOf(item) === name);
  if (exact) return exact;
  const alike = items.filter((item) => isSameName(nameOf(item), name));
  return alike.length === 1 ? alike[0] : undefined;
}

/** A name as it stands in the paths that the API lists. */
export const pathName = (name: string, snakeCase: boolean): string =>
  snakeCase ? snakeCased(name) : name.charAt(0).toLowerCase() + name.slice(1);

/** The path segments that mean one of these names, in lower case. */
export const spellings = (names: readonly string[], snakeCase: boolean): string[] => [
  ...new Set(names.flatMap((name) => [name, ...(snakeCase ? [snakeCased(name)] : [])]).map((n) => n.toLowerCase())),
];
