/** Reads the rows of a boundary. They may come from a customer, so each is checked, and each error can be shown to them. */
import { Cache, keyOfData, MIB } from '../cache.js';
import { parseContextCondition, type ContextCondition } from '../conditions/context-condition.js';
import { AccessControlError, invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { checkOptionNames } from '../options.js';
import type { RuleCheck } from '../policy/boundary-rule-check.js';
import { Functions } from '../policy/functions.js';
import { KnownNames } from '../policy/known-names.js';
import { parseRule } from '../policy/parse-rule.js';
import type { Policy } from '../policy/policy.js';
import type { RuleSet } from '../policy/rule-set.js';
import type { Rule } from '../policy/rule.js';
import type { Asked } from '../policy/validate.js';
import { cellsOf, readCells } from '../storage/grant-row.js';
import { invalidGrants } from '../storage/tagged-json.js';
import { withoutSuggestion } from '../suggest.js';
import { describeType, detached, isArray, isPlainObject, remember, type Dictionary } from '../support.js';
import { inspectCells, type Contents } from './row-limits.js';

export interface BoundaryOptions {
  /** The paths of the context that the rows may read, such as `'$.user.id'`. Default: none. */
  paths?: readonly string[];
  /** The roles that the rows may extend. Default: all. */
  roles?: readonly string[];
  /** Keys of a row to skip, such as a table's `orgId` column. Any other unknown key is an error. */
  ignore?: readonly string[];
}

/** It stands in the labels of a boundary's rules. */
export const BOUNDARY_ROLE = 'boundary';

export interface Extension {
  readonly roles: readonly string[];
  readonly condition: ContextCondition | undefined;
  readonly source: { readonly condition?: unknown };
}

export interface BoundaryRow extends Contents {
  /** It stands for the row in the keys of caches. */
  readonly id: number;
  readonly rule: Rule | undefined;
  readonly extension: Extension | undefined;
  /** What the rule's `$can` tests ask for. */
  readonly asked: readonly Asked[];
  /** About how many characters it has. */
  readonly length: number;
}

/** About what a parsed row takes in memory. */
export const bytesOf = ({ length, names }: BoundaryRow): number => 1000 + 4 * length + 200 * names;

/** What the rows of boundaries are checked against, until the policy or a model changes. */
interface Checks {
  /** Undefined where there are no models. */
  readonly checkRule: RuleCheck | undefined;
  readonly names: KnownNames;
  /** Most rows come again with each request. One that has come only once is null, as keeping it would cost more than parsing it. */
  readonly rows: Cache<BoundaryRow | null>;
}

const checksByRules = new WeakMap<RuleSet, Checks>();

const checksOf = (policy: Policy, rules: RuleSet): Checks =>
  remember(checksByRules, rules, () => {
    const schemas = policy.catalogs.flatMap((catalog) => catalog.schemas());
    return {
      checkRule: schemas.length > 0 ? policy.adapter.modelEngine().boundaryRuleCheck(schemas) : undefined,
      names: new KnownNames(rules.index, schemas),
      rows: new Cache<BoundaryRow | null>(8 * MIB, (row) => (row ? bytesOf(row) : 0)),
    };
  });

/** Throws unless each name in a rule is one of the models'. Gives what its `$can` tests ask for. */
export const checkModels = (rule: Rule, policy: Policy, rules: RuleSet): readonly Asked[] =>
  checksOf(policy, rules).checkRule?.(rule) ?? [];

class NoFunctions extends Functions {
  override condition(): never {
    throw invalidRule('a boundary can hold no function.');
  }
}

const NO_FUNCTIONS = new NoFunctions();

function parseExtension({ extend, condition }: Dictionary, policy: Policy): Extension {
  const roles = policy.store.namedBy(extend);
  const parsed = condition === undefined ? undefined : parseContextCondition(condition, NO_FUNCTIONS.parseCall);
  return { roles, condition: parsed, source: { condition: detached(condition) } };
}

const NOT_IN_BOUNDARY = ['item', 'set', 'mask'];

let lastId = 0;

function parseRow(written: Dictionary, length: number, policy: Policy): BoundaryRow {
  const cells = readCells(written);
  for (const key of NOT_IN_BOUNDARY) if (key in cells) throw invalidRule(`a boundary can hold no "${key}".`);
  const { paths, names } = inspectCells(cells);
  const extension = cells.extend === undefined ? undefined : parseExtension(cells, policy);
  const rule = extension ? undefined : parseRule(BOUNDARY_ROLE, cells, NO_FUNCTIONS);
  const asked = rule ? checkModels(rule, policy, policy.current()) : [];
  const checks = checksOf(policy, policy.current());
  const mistake = rule && checks.names.unknownIn(rule, asked, checks.checkRule !== undefined);
  if (mistake) throw invalidRule(mistake);
  return { id: ++lastId, rule, extension, asked, paths, names, length };
}

function parsedOnce(cells: Dictionary, policy: Policy): BoundaryRow {
  // A cell may be given as bytes.
  const key = keyOfData(cells) ?? keyOfData(readCells(cells));
  if (key === undefined) throw invalidRule('it holds something that is not plain data, or is nested too deeply.');
  checkLimit('length of a boundary', key.length);
  const { rows } = checksOf(policy, policy.current());
  const known = rows.get(key);
  if (known) return known;
  const row = parseRow(cells, key.length, policy);
  rows.set(key, known === null ? row : null);
  return row;
}

function readRow(row: unknown, policy: Policy, { paths = [], roles, ignore = [] }: BoundaryOptions): BoundaryRow {
  const { role, others } = cellsOf(row, ignore);
  if (role !== undefined)
    throw invalidGrants('a row of a boundary has no "role". To allow what a role may, write "extend".');
  const parsed = parsedOnce(others, policy);
  for (const path of parsed.paths)
    if (!paths.includes(path)) throw invalidRule(`it reads "${path}", which is not among the paths that it may read.`);
  for (const name of parsed.extension?.roles ?? [])
    if (!policy.store.roles.has(name) || roles?.includes(name) === false)
      throw invalidRule(`it extends "${name}", which is not among the roles that it may extend.`);
  return parsed;
}

/** A suggestion could name a hidden column, or a model that the customer has never heard of. */
function forCustomer(error: unknown, row: number): unknown {
  if (!(error instanceof AccessControlError)) return error;
  const message = `Row ${row}: ${withoutSuggestion(error.advice)}`;
  const code = error.code === 'INVALID_GRANTS' || error.code === 'LIMIT_EXCEEDED' ? error.code : 'INVALID_RULE';
  return Object.assign(new AccessControlError(message, code, message), { row });
}

function checkOptions(options: BoundaryOptions): void {
  checkOptionNames(options, ['paths', 'roles', 'ignore'], 'boundary()');
  for (const [name, list] of Object.entries<unknown>({ ...options }))
    if (list !== undefined && !(isArray(list) && list.every((item) => typeof item === 'string')))
      throw new AccessControlError(`The option "${name}" of boundary() is a list of texts.`);
}

export function readBoundary(given: unknown, options: BoundaryOptions, policy: Policy): BoundaryRow[] {
  checkOptions(options);
  // A fault of the policy is not the customer's.
  policy.current();
  if (!isArray(given)) {
    const message = `A boundary is a list of rows, not ${isPlainObject(given) ? 'one row' : describeType(given)}.`;
    throw new AccessControlError(message, 'INVALID_GRANTS', message);
  }
  checkLimit('number of rows in a boundary', given.length);
  const rows: BoundaryRow[] = [];
  const total = { length: 0, names: 0 };
  let place = 0;
  try {
    for (; place < given.length; place++) {
      const row = readRow(given[place], policy, options);
      total.length += row.length;
      total.names += row.names;
      checkLimit('length of a boundary', total.length);
      checkLimit('number of names in a boundary', total.names);
      rows.push(row);
    }
    if (rows.every(({ asked }) => asked.length === 0)) return rows;
    const checkQuestions = policy.adapter.modelEngine().questionChecker(rows);
    for (place = 0; place < rows.length; place++) checkQuestions(rows[place]!);
  } catch (error) {
    throw forCustomer(error, place + 1);
  }
  return rows;
}
