/**
 * Recursive queries that start from constrained rows and follow the steps. They name no row of the enclosing statement,
 * which MariaDB would not allow.
 */
import { or, TRUE, type Recursive } from '../../core/conditions/condition.js';
import { recursionOf } from '../../core/conditions/recursion.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import { remember } from '../../core/support.js';
import { whereAll, type KeyConstraint, type SqlContext } from '../sql-context.js';
import { Walk, wantedTests, type Branch, type OwnedStep, type Source, type Wanted } from './walk.js';

const unconditional = (step: OwnedStep): OwnedStep => ({
  ...step,
  condition: TRUE,
  hops: step.hops.map((hop) => ({ ...hop, condition: TRUE })),
});

/** Selects a column of each row of `wanted` that the steps could lead to, and of the constrained rows themselves. */
export function passedRows(
  test: Recursive,
  wanted: Recursive,
  column: ModelColumn,
  constraint: KeyConstraint,
  context: SqlContext,
): string {
  const walk = new Walk(test, context, () => '1 = 1', '_passed');
  const result = walk.slot(wanted, column);
  const steps = walk.steps.map((step) => walk.follow(unconditional(step)));
  const next = steps.map((branch) => walk.write(branch));
  return walk.query([], walk.write(walk.start(constraint)), next, walk.select([result], []));
}

/** The relation of a test's only step, if that takes any row by its primary key. */
function soleParentOf(test: Recursive): ModelRelation | undefined {
  const [step, otherStep] = recursionOf(test).steps;
  if (otherStep || step?.to !== test) return undefined;
  const [hop, otherHop] = step.hops;
  if (otherHop || hop?.condition !== TRUE) return undefined;
  const relation = hop.relation as ModelRelation;
  const { isBelongsTo, association, target, targetKey } = relation;
  const takesAnyRow = !association.scope && !relation.skipsDeleted;
  return isBelongsTo && takesAnyRow && targetKey.primary && target.primaryKey.length === 1 ? relation : undefined;
}

/**
 * Lets the step fetch a constrained row as if it were a parent, so that the starts are written and planned only once. The
 * CASE and the COALESCE change no value. They give a type that the keys of all later levels fit in.
 */
const asOwnParent = ({ key, targetKey }: ModelRelation, row: Source): string =>
  `0, CASE WHEN 1 = 1 THEN COALESCE(${row.column(targetKey)}, ${row.column(key)}) END`;

/** What each row of a climb holds before `found`. */
interface Carried {
  /** The values of a constrained row. */
  first(row: Source): string[];
  /** The values of a row that a step has led to. */
  next(row: Source): string[];
  /** What a constrained row must meet. */
  tests(row: Source): string[];
}

/** The SELECTs of a climb, which goes on from each row until it has found a start. */
function selectsOf(walk: Walk, carried: Carried, constraint: KeyConstraint): [first: string, next: string[]] {
  const { test } = walk;
  // Another recursive test that is asked on the way climbs too.
  const constraints = new Map<Recursive, KeyConstraint>();
  const passedConstraint = (owner: Recursive): KeyConstraint => {
    const column = (owner.schema as ModelSchema).primaryKey[0]!;
    const values = passedRows(test, owner, column, constraint, { ...walk.context, inner: walk.inner });
    return { ...constraint, column, values, isSingle: false, isEnforced: true, isChain: true };
  };
  const constraintOn = (owner: Recursive): KeyConstraint => remember(constraints, owner, () => passedConstraint(owner));
  const steps = walk.steps.map((step) => walk.follow(step, constraintOn));
  const write = (branch: Branch, values: readonly string[], tests: readonly string[]): string => {
    const found = `CASE WHEN ${walk.render(or(recursionOf(branch.owner).starts), branch.row)} THEN 1 ELSE 0 END`;
    return walk.write({ ...branch, tests }, [...values, found]);
  };
  const start = walk.start(constraint);
  const own = carried.first(start.row);
  const tests = [...start.tests, ...carried.tests(start.row)];
  const parent = soleParentOf(test);
  const first = parent
    ? `SELECT ${[...own, asOwnParent(parent, start.row)].join(', ')} FROM ${start.from}${whereAll(tests)}`
    : write(start, own, tests);
  return [first, steps.map((step) => write(step, carried.next(step.row), [`${walk.name}.found = 0`, ...step.tests]))];
}

/**
 * Each constrained row climbs by itself:
 *
 *     WITH RECURSIVE tree (origin, found, parentId) AS (
 *       SELECT id, <start>, CASE WHEN <step> THEN parentId END FROM folders WHERE id IN (5)
 *       UNION SELECT origin, <start>, CASE … END FROM tree INNER JOIN folders f ON f.id = tree.parentId WHERE found = 0
 *     ) SELECT origin FROM tree WHERE found = 1
 */
function climbApart(walk: Walk, wanted: Wanted, constraint: KeyConstraint): string {
  const names = wanted.columns.map((_, index) => `origin${index}`);
  const origin = names.map((name) => `${walk.name}.${name}`);
  const carried: Carried = {
    first: (row) => wanted.columns.map((column) => row.column(column)),
    next: () => origin,
    tests: (row) => wantedTests(wanted, row),
  };
  const [first, next] = selectsOf(walk, carried, constraint);
  return walk.query([...names, 'found'], first, next, walk.select(origin, [`${walk.name}.found = 1`]));
}

/**
 * The rows of a chain would each climb the rest of it, which costs the square of its length. So they climb together and
 * note each step, and a second recursion goes back along those:
 *
 *     WITH RECURSIVE tree (source, target, found, parentId) AS (…), back (id) AS (
 *       SELECT target FROM tree WHERE found = 1
 *       UNION SELECT tree.source FROM back INNER JOIN tree ON tree.target = back.id
 *     ) SELECT id FROM back
 */
function climbTogether(walk: Walk, wanted: Wanted, constraint: KeyConstraint): string {
  const { test, name: tree, secondName: back } = walk;
  const key = (test.schema as ModelSchema).primaryKey[0]!;
  const carried: Carried = {
    first: (row) => [row.column(key), row.column(key)],
    next: (row) => [`${tree}.target`, row.column(key)],
    tests: () => [],
  };
  const [first, next] = selectsOf(walk, carried, constraint);
  const found = `SELECT ${tree}.target FROM ${tree} WHERE ${tree}.found = 1`;
  const below = `SELECT ${tree}.source FROM ${back} INNER JOIN ${tree} ON ${tree}.target = ${back}.id`;
  const row = walk.rowOf(test);
  const last = walk.select(
    wanted.columns.map((column) => row.column(column)),
    wantedTests(wanted, row),
    `${back} INNER JOIN ${walk.from(row)} ON ${row.column(key)} = ${back}.id`,
  );
  return walk.query(['source', 'target', 'found'], first, next, last, `${back} (id) AS (${found} UNION ${below})`);
}

/**
 * Selects some columns of those constrained rows on which a test holds, and perhaps of others on which it does. Where no
 * columns are wanted, it selects a 1 if the test holds on any constrained row.
 */
export function climb(walk: Walk, wanted: Wanted, constraint: KeyConstraint): string {
  const hasOneKey = walk.tables.size === 1 && (walk.test.schema as ModelSchema).primaryKey.length === 1;
  const isTogether = constraint.isChain === true && hasOneKey && wanted.columns.length > 0;
  return (isTogether ? climbTogether : climbApart)(walk, wanted, constraint);
}
