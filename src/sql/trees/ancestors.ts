/** A climb from one row along to-one steps, which passes so few rows that it is cheaper to test them all afterwards. */
import {
  columnsOf,
  isCorrelated,
  or,
  testsIn,
  type Condition,
  type Recursive,
  type Related,
} from '../../core/conditions/condition.js';
import { cycleOf, hasRecursion, recursionOf, type Step } from '../../core/conditions/recursion.js';
import type { ModelColumn, ModelRelation } from '../../sequelize/models/model-schema.js';
import { targetTests, type KeyConstraint, type SqlContext, type Render } from '../sql-context.js';
import { meetsConstraint } from './key-constraints.js';
import { Walk, whereAll, type Source } from './walk.js';

/** A UNION compares these exactly on every database, and they take little room. */
const CARRIED_KINDS = new Set<unknown>(['integer', 'boolean', 'uuid']);

const isPlainStep = ({ condition, hops }: Step): boolean =>
  !hasRecursion(condition) && hops.every((hop) => !hop.relation.many && !hasRecursion(hop));

/** The columns that the starts read. Undefined where the test needs the general climb. */
function testedColumns(test: Recursive): ModelColumn[] | undefined {
  const { starts, steps } = recursionOf(test);
  if (cycleOf(test).length > 1 || starts.some(hasRecursion) || !steps.every(isPlainStep)) return undefined;
  const columns = [...new Set(starts.flatMap(testsIn).flatMap(columnsOf))] as ModelColumn[];
  return columns.length > 0 && columns.every(({ type }) => CARRIED_KINDS.has(type.kind)) ? columns : undefined;
}

const isJoinable = (start: Condition): start is Related =>
  start.kind === 'related' && !(start.relation as ModelRelation).link && !isCorrelated(start);

/** Selects a 1 if one of the passed rows meets a start. */
function selectStarts(starts: readonly Condition[], passed: SqlContext, walk: Walk, render: Render): string {
  const joined = passed.sql.dialect.buildsTablesForSubqueries ? starts.find(isJoinable) : undefined;
  if (!joined) return walk.select([], [render(or(starts), passed)]);
  const { association, key, targetKey } = joined.relation as ModelRelation;
  const row = walk.source(association.target, 1);
  const on = [
    `${row.column(targetKey)} = ${passed.column(key)}`,
    ...targetTests(joined.relation as ModelRelation, row.alias, row.sql),
    ...walk.tests(joined.condition, row),
  ];
  const tests = starts.map((start) =>
    start === joined ? `${row.column(targetKey)} IS NOT NULL` : render(start, passed),
  );
  return `SELECT 1 FROM ${walk.name} LEFT JOIN ${walk.from(row)} ON ${on.join(' AND ')} WHERE ${tests.join(' OR ')}`;
}

/**
 * Selects a 1 if the test holds on the constrained row:
 *
 *     WITH RECURSIVE tree (ownerId, parentId) AS (
 *       SELECT ownerId, CASE WHEN <step> THEN parentId END FROM folders WHERE id IN (5)
 *       UNION SELECT f.ownerId, CASE … END FROM tree INNER JOIN folders f ON f.id = tree.parentId
 *     ) SELECT 1 FROM tree WHERE <start>
 */
export function searchAncestors(
  test: Recursive,
  constraint: KeyConstraint,
  context: SqlContext,
  render: Render,
): string | undefined {
  const columns = testedColumns(test);
  if (!columns) return undefined;
  const { starts, steps } = recursionOf(test);
  const walk = new Walk(test, context, render);
  const joins = steps.map((step) => {
    const stops = walk.stops(test, step);
    return { row: stops.at(-1)!.source, ...walk.join(test, stops) };
  });
  const select = (row: Source): string =>
    `SELECT ${[...columns.map((column) => row.column(column)), ...walk.row(test, row)].join(', ')}`;
  const start = walk.source(walk.tables.get(test)!, 0);
  const first = `${select(start)} FROM ${walk.from(start)} WHERE ${meetsConstraint(constraint, start)}`;
  const next = joins.map(({ row, from, tests }) => `${select(row)} FROM ${from}${whereAll(tests)}`);
  const names = columns.map((_, index) => `tested${index}`);
  const nameOf = ({ field }: ModelColumn): string => names[columns.findIndex((column) => column.field === field)]!;
  const passed: SqlContext = { ...start, column: (column) => `${walk.name}.${nameOf(column)}` };
  return walk.query(names, [first], next, selectStarts(starts, passed, walk, render));
}
