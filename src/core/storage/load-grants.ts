import { invalidRule, located } from '../errors.js';
import type { Functions } from '../policy/functions.js';
import { RuleStore } from '../policy/rule-store.js';
import { EVERYONE, ruleHeading, type Locate, type Rule } from '../policy/rule.js';
import { parseRoles, parseRules, refuseDenyForPattern } from '../policy/parse-rule.js';
import type { Mistake } from '../policy/validate.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, isPlainObject, put, type Dictionary } from '../support.js';
import { escapeTags, invalidGrants } from './tagged-json.js';
import { cleanRow } from './grant-row.js';

interface Listed {
  readonly heading: string;
  readonly row: unknown;
}

export function expectObject(value: unknown, what: string, keys?: readonly string[]): Dictionary {
  if (!isPlainObject(value)) throw invalidGrants(`${what} must be an object, not ${describeType(value)}.`);
  const stray = keys && Object.keys(value).find((key) => !keys.includes(key));
  if (stray) throw invalidGrants(`${what} has the unknown key "${stray}".${suggestSpelling(stray, keys)}`);
  return value;
}

function rowsOfRole(role: string, entry: unknown, ignore: readonly string[]): Listed[] {
  const keys = ['grants', '$extend', 'score', ...ignore];
  const { grants = [], $extend = {} } = expectObject(entry, `The role "${role}"`, keys);
  if (!isArray(grants)) throw invalidGrants(`The grants of "${role}" must be a list, not ${describeType(grants)}.`);
  const own = grants.map((grant, index): Listed => {
    const heading = `Grant ${index + 1} of "${role}"`;
    const values = expectObject(grant, heading);
    if ('role' in values && values.role !== role) throw invalidGrants(`${heading} names another role.`);
    return { heading, row: { ...values, role: [role] } };
  });
  const inherited = Object.entries(expectObject($extend, `The $extend of "${role}"`)).map(([extend, options]) => {
    const heading = `The extension of "${role}" by "${extend}"`;
    return { heading, row: { ...expectObject(options, heading, ['condition']), role: [role], extend: [extend] } };
  });
  return [...own, ...inherited];
}

export interface Loading {
  readonly functions: Functions;
  readonly ignore?: readonly string[] | undefined;
  /** Roles that exist even if no row mentions them. */
  readonly roles?: readonly string[];
  /** The call that loads the list. */
  readonly locate: Locate;
  /** Finds a rule that is well formed, and yet must not be put to use. */
  readonly findMistake?: (store: RuleStore) => Mistake | undefined;
}

const locateRow =
  (locate: Locate, row: string): Locate =>
  () => {
    const origin = locate();
    return origin && { ...origin, row };
  };

/** Reads a list of rows, or role-acl's object keyed by role. */
export function loadGrants(grants: unknown, loading: Loading): RuleStore {
  const { functions, ignore = [], locate } = loading;
  let { roles = [] } = loading;
  if (!Array.isArray(ignore)) throw invalidGrants(`ignore is a list of keys, not ${describeType(ignore)}.`);
  const store = new RuleStore();
  let listed: Listed[];
  if (isArray(grants)) listed = grants.map((row, index) => ({ heading: `Grant ${index + 1}`, row }));
  else if (isPlainObject(grants)) {
    if (typeof grants.version === 'number')
      throw invalidGrants('This is what toJSON() wrote. Read it with AccessControl.fromJSON().');
    listed = Object.entries(grants).flatMap(([role, entry]) => rowsOfRole(role, entry, ignore));
    roles = Object.keys(grants);
  } else {
    const hint = typeof grants === 'string' ? ' For JSON text, use AccessControl.fromJSON().' : '';
    throw invalidGrants(`Grants are a list or an object keyed by role, not ${describeType(grants)}.${hint}`);
  }
  const addRoles = (source: unknown): void => {
    for (const role of parseRoles(source)) if (role !== EVERYONE) store.addRole(role);
  };
  const at = (heading: string, work: () => void): void => {
    try {
      work();
    } catch (error) {
      // A row's number tells a client nothing, but the heading of a grant under a role names that role.
      throw located(error, heading, isArray(grants));
    }
  };

  for (const role of roles) at('The list of roles', () => addRoles([role]));
  const headings = new Map<Rule, string>();
  // Extensions come last, so that the order of the rows does not matter.
  const extensions: (() => void)[] = [];
  for (const { heading, row } of listed) {
    at(heading, () => {
      const { role, extend, ...source } = cleanRow(row, ignore);
      if (extend === undefined) {
        const rules = parseRules(role, source, functions, locateRow(locate, heading));
        for (const rule of rules) headings.set(rule, heading);
        store.add(rules);
      } else {
        addRoles(role);
        extensions.push(() => at(heading, () => store.extend(role, extend, source.condition, functions)));
      }
    });
  }
  for (const extend of extensions) extend();

  const known = new Set([...store.establishedRoles(), ...(loading.roles ?? [])]);
  for (const [rule, heading] of headings) at(heading, () => refuseDenyForPattern(rule, known));
  const mistake = loading.findMistake?.(store);
  if (!mistake) return store;
  const error = located(invalidRule(mistake.message), ruleHeading(mistake.rule.label));
  throw located(error, headings.get(mistake.rule)!, isArray(grants));
}

/** role-acl's object keyed by role. It is a copy: changing it changes no rule. */
export function grantsByRole(store: RuleStore): Dictionary {
  const result: Dictionary = {};
  const entryOf = (role: string): { grants: unknown[]; $extend?: Dictionary } => {
    if (!Object.hasOwn(result, role)) put(result, role, { grants: [] });
    return result[role] as { grants: unknown[] };
  };
  for (const [role, extensions] of store.roles) {
    const entry = entryOf(role);
    for (const [parent, { source }] of extensions) {
      entry.$extend ??= {};
      put(entry.$extend, parent, escapeTags({ condition: source }));
    }
  }
  for (const { role, source } of store.rules) entryOf(role).grants.push(escapeTags(source));
  return result;
}
