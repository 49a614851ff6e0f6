/** A climb from one row along to-one steps, which passes so few rows that it is cheaper to test them all afterwards. */
import { columnsOf, isCorrelated, or, testsIn, type Condition, type Related } from '../../core/conditions/condition.js';
import { hasRecursion, recursionOf, type Step } from '../../core/conditions/recursion.js';
import type { ModelColumn, ModelRelation } from '../../sequelize/models/model-schema.js';
import { targetTests, type KeyConstraint, type SqlContext } from '../sql-context.js';
import type { Branch, Walk } from './walk.js';

/** A UNION compares these exactly on every database, and they take little room. */
export const CARRIED_KINDS = new Set<unknown>(['integer', 'boolean', 'uuid']);

const isToOneStep = ({ condition, hops }: Step): boolean =>
  !hasRecursion(condition) && hops.every((hop) => !hop.relation.many && !hasRecursion(hop));

/** The columns that the starts read. Undefined where the test needs the general climb. */
function testedColumns({ test, steps, tables }: Walk): ModelColumn[] | undefined {
  const { starts } = recursionOf(test);
  if (tables.size > 1 || starts.some(hasRecursion) || !steps.every(isToOneStep)) return undefined;
  const columns = [...new Set(starts.flatMap(testsIn).flatMap(columnsOf))] as ModelColumn[];
  return columns.length > 0 && columns.every(({ type }) => CARRIED_KINDS.has(type.kind)) ? columns : undefined;
}

const isJoinable = (start: Condition): start is Related =>
  start.kind === 'related' && !start.count && !(start.relation as ModelRelation).link && !isCorrelated(start);

/** Selects a 1 if one of the passed rows meets a start. */
function selectStarts(walk: Walk, passed: SqlContext): string {
  const { starts } = recursionOf(walk.test);
  const joined = passed.sql.dialect.buildsTablesForSubqueries ? starts.find(isJoinable) : undefined;
  if (!joined) return walk.select([], [walk.render(or(starts), passed)]);
  const { association, key, targetKey } = joined.relation as ModelRelation;
  const row = walk.source(association.target, 1);
  const on = [
    `${row.column(targetKey)} = ${passed.column(key)}`,
    ...targetTests(joined.relation as ModelRelation, row.alias, row.sql),
    ...walk.tests(joined.condition, row),
  ];
  const tests = starts.map((start) =>
    start === joined ? `${row.column(targetKey)} IS NOT NULL` : walk.render(start, passed),
  );
  return `${row.sql.subselect} 1 FROM ${walk.name} LEFT JOIN ${walk.from(row)} ON ${on.join(' AND ')} WHERE ${tests.join(' OR ')}`;
}

/**
 * Selects a 1 if the test holds on the constrained row:
 *
 *     WITH RECURSIVE tree (ownerId, parentId) AS (
 *       SELECT ownerId, CASE WHEN <step> THEN parentId END FROM folders WHERE id IN (5)
 *       UNION SELECT f.ownerId, CASE … END FROM tree INNER JOIN folders f ON f.id = tree.parentId
 *     ) SELECT 1 FROM tree WHERE <start>
 */
export function searchAncestors(walk: Walk, constraint: KeyConstraint): string | undefined {
  const columns = testedColumns(walk);
  if (!columns) return undefined;
  const steps = walk.steps.map((step) => walk.follow(step));
  const write = (branch: Branch): string => {
    const tested = columns.map((column) => branch.row.column(column));
    return walk.write(branch, tested);
  };
  const names = columns.map((_, index) => `tested${index}`);
  const nameOf = ({ field }: ModelColumn): string => names[columns.findIndex((column) => column.field === field)]!;
  const passed: SqlContext = { ...walk.rowOf(walk.test), column: (column) => `${walk.name}.${nameOf(column)}` };
  return walk.query(names, write(walk.start(constraint)), steps.map(write), selectStarts(walk, passed));
}
