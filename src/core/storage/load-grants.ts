import { keyOfData } from '../cache.js';
import { invalidRule, located } from '../errors.js';
import type { Functions } from '../policy/functions.js';
import { RuleStore } from '../policy/rule-store.js';
import { EVERYONE, ruleHeading, type Locate } from '../policy/rule.js';
import { parseRoles, parseRules, refuseDenyForPattern } from '../policy/parse-rule.js';
import type { Mistake } from '../policy/validate.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, isPlainObject, put, type Dictionary } from '../support.js';
import { escapeTags, invalidGrants } from './tagged-json.js';
import { cellsOf, readCells } from './grant-row.js';
import { otherFormatOf } from './other-formats.js';

interface Listed {
  readonly heading: string;
  readonly row: unknown;
}

export function expectObject(value: unknown, what: string, keys?: readonly string[]): Dictionary {
  if (!isPlainObject(value))
    throw invalidGrants(`${what} must be an object, not ${describeType(value)}.${otherFormatOf(value) ?? ''}`);
  const stray = keys && Object.keys(value).find((key) => !keys.includes(key));
  if (stray)
    throw invalidGrants(
      `${what} has the unknown key "${stray}".${otherFormatOf(value) ?? suggestSpelling(stray, keys)}`,
    );
  return value;
}

/** The keys of one role in role-acl's object. */
export const ROLE_KEYS = ['grants', '$extend', 'score'];

function rowsOfRole(role: string, entry: unknown, ignore: readonly string[]): Listed[] {
  const parts = expectObject(entry, `The role "${role}"`, [...ROLE_KEYS, ...ignore]);
  const [grants, $extend] = [parts.grants ?? [], parts.$extend ?? {}];
  if (!isArray(grants)) throw invalidGrants(`The grants of "${role}" must be a list, not ${describeType(grants)}.`);
  if (isArray($extend) && $extend.length > 0)
    throw invalidGrants(`The $extend of "${role}" is a list, as in the format of accesscontrol. Write { name: {} }.`);
  const own = grants.map((grant, index): Listed => {
    const heading = `Grant ${index + 1} of "${role}"`;
    const values = expectObject(grant, heading);
    // As in role-acl, a grant belongs to the role that it stands under. A deny or a stamp might then miss the role that it names.
    const binds = readCells({ effect: values.effect }).effect !== undefined;
    if (binds && 'role' in values && values.role !== role) throw invalidGrants(`${heading} names another role.`);
    return { heading, row: { ...values, role: [role] } };
  });
  const extensions = isArray($extend) ? {} : expectObject($extend, `The $extend of "${role}"`);
  const inherited = Object.entries(extensions).map(([extend, options]) => {
    const heading = `The extension of "${role}" by "${extend}"`;
    const given = options === true ? {} : expectObject(options, heading, ['condition']);
    return { heading, row: { ...given, role: [role], extend: [extend] } };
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
  /** What the last load has parsed. */
  readonly parsedRows?: RuleStore['parsedRows'];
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
    if (isArray(grants.Statement)) throw invalidGrants(`Grants have no "Statement".${otherFormatOf(grants)}`);
    listed = Object.entries(grants).flatMap(([role, entry]) => rowsOfRole(role, entry, ignore));
    roles = Object.keys(grants);
  } else {
    const hint =
      typeof grants === 'string' ? (otherFormatOf(grants) ?? ' For JSON text, use AccessControl.fromJSON().') : '';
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
  /** For each rule of the store, at the same place. */
  const headings: string[] = [];
  // Extensions come last, so that the order of the rows does not matter.
  const extensions: (() => void)[] = [];
  for (const { heading, row } of listed) {
    at(heading, () => {
      const { role, others } = cellsOf(row, ignore);
      const key = keyOfData(others);
      const parsed = key === undefined ? undefined : (store.parsedRows.get(key) ?? loading.parsedRows?.get(key));
      const source: Dictionary = parsed?.source ?? readCells(others);
      const { extend } = source;
      if (extend === undefined) {
        const rules = parseRules(role, source, functions, locateRow(locate, heading), parsed);
        if (key !== undefined) store.parsedRows.set(key, rules[0]!);
        rules.forEach(() => headings.push(heading));
        store.add(rules);
      } else {
        addRoles(role);
        extensions.push(() => at(heading, () => store.extend(role, extend, source.condition, functions)));
      }
    });
  }
  for (const extend of extensions) extend();

  const known = new Set([...store.establishedRoles(), ...(loading.roles ?? [])]);
  store.rules.forEach((rule, place) => {
    if (rule.denies) at(headings[place]!, () => refuseDenyForPattern(rule, known));
  });
  const mistake = loading.findMistake?.(store);
  if (!mistake) return store;
  const error = located(invalidRule(mistake.message), ruleHeading(mistake.rule.label));
  throw located(error, headings[store.rules.indexOf(mistake.rule)]!, isArray(grants));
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
