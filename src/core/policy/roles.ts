/** Lists of roles. A role's name may come from a customer, so an item of a list is never split, trimmed or matched. */
import { invalidRule } from '../errors.js';
import { describeType, isArray } from '../support.js';
import { parseList } from './names.js';

/** The names in an array, each as it stands, or in text with commas or semicolons. */
export function parseRoleNames(source: unknown, what: string): string[] {
  if (!isArray(source)) return parseList(source, what);
  return Array.from(source, (item) => {
    if (typeof item !== 'string') throw invalidRule(`${what} holds ${describeType(item)} in place of a name.`);
    if (item === '') throw invalidRule(`${what} holds an empty name.`);
    return item;
  });
}

const SEPARATOR_OR_ESCAPE = /[,%]/;

export const keyOfRole = (name: string): string =>
  SEPARATOR_OR_ESCAPE.test(name) ? name.replace(/[,%]/g, encodeURIComponent) : name;

/** One text for a set of roles, which caches are keyed by. `rolesIn` gives the names back. */
export const keyOfRoles = (names: readonly string[]): string => [...new Set(names)].sort().map(keyOfRole).join();

/** The names behind `Subject.roles`. */
export const rolesIn = (key: string | undefined): string[] => (key ? key.split(',').map(decodeURIComponent) : []);
