import { and, partsOf, TRUE, type Condition, type Recursive, type Related } from '../../core/conditions/condition.js';
import { cycleOf, hasRecursion, recursionOf } from '../../core/conditions/recursion.js';
import { whereAll, type SqlContext } from '../sql-context.js';
import { wantedTests, type Walk, type Branch, type Stop, type Wanted } from './walk.js';

const MOST_ALTERNATIVES = 16;

/** Each alternative gets a SELECT of its own, since under an OR no index serves a subquery. */
function alternativesOf(condition: Condition): readonly Condition[] {
  if (condition.kind !== 'and' && condition.kind !== 'or') return [condition];
  const parts = condition.parts.map(alternativesOf);
  const forking = parts.findIndex((alternatives) => alternatives.length > 1);
  const replaced = (alternative: Condition): Condition =>
    and(condition.parts.map((part, index) => (index === forking ? alternative : part)));
  const alternatives = condition.kind === 'or' ? parts.flat() : (parts[forking]?.map(replaced) ?? [condition]);
  return alternatives.length > MOST_ALTERNATIVES ? [condition] : alternatives;
}

const reversed = (stops: readonly Stop[]): Stop[] =>
  stops.map((stop) => ({ ...stop, back: stop.forth, forth: stop.back })).reverse();

/** `late` is tested on the rows that the rest of the branch has found. */
type LateBranch = Branch & { readonly late: Condition };

/** To keep rows out of another tree, PostgreSQL would test the whole table first, and join it afterwards. */
function byTime(condition: Condition, { sql }: SqlContext): { early: Condition; late: Condition } {
  if (!sql.dialect.filtersBeforeJoining) return { early: condition, late: TRUE };
  const isLate = (part: Condition): boolean => part.kind === 'not' && hasRecursion(part);
  const parts = partsOf('and', condition);
  return { early: and(parts.filter((part) => !isLate(part))), late: and(parts.filter(isLate)) };
}

function selectOf(branch: LateBranch, walk: Walk): string {
  const { owner, row, from, tests, late } = branch;
  if (late === TRUE) return walk.write(branch);
  const values = walk.row(owner, row);
  const names = values.map((_, index) => `c${index}`).join(', ');
  // An OFFSET keeps the planner from moving the test back inside.
  const found = `SELECT ${[...values, ...walk.tests(late, row)].join(', ')} FROM ${from}${whereAll(tests)} OFFSET 0`;
  return `SELECT ${names} FROM (${found}) AS _found (${names}, passes) WHERE passes`;
}

/** Keeps all rows, but the planner cannot foresee that, and expects a tenth of them. */
const NO_LIMIT = 'LIMIT (SELECT CAST(NULL AS bigint))';

/**
 * PostgreSQL expects each start to lead to hundreds of rows. It makes room for them all, and on a large table compiles
 * the statement first, which takes ten times as long as a small tree does. So it is told of a hundredth of the starts.
 */
function underestimated(starts: readonly string[], { sql }: SqlContext): string {
  if (!sql.dialect.overestimatesRecursions) return starts.join(' UNION ');
  return `(SELECT * FROM (${starts.join(' UNION ALL ')} ${NO_LIMIT}) AS _starts ${NO_LIMIT})`;
}

/** A row may be found twice, as the UNION drops it. So a relation is joined, which is planned faster than a subquery. */
function joinedStart(owner: Recursive, hop: Related, walk: Walk): LateBranch {
  const stops = walk.stops({ owner, condition: TRUE, hops: [hop], to: owner });
  return { owner, row: stops[0]!.source, late: TRUE, ...walk.joinTables(stops) };
}

/**
 * Selects some columns of all the rows on which a test holds. It goes from the starts, against the steps:
 *
 *     WITH RECURSIVE tree (id) AS (
 *       SELECT id FROM folders WHERE <start>
 *       UNION SELECT f.id FROM tree INNER JOIN folders f ON f.parentId = tree.id WHERE <step>
 *     ) SELECT id FROM tree
 */
export function unfold(walk: Walk, wanted: Wanted): string {
  const { test, context } = walk;
  const results = wanted.columns.map((column) => walk.slot(test, column, (row) => wantedTests(wanted, row)));
  const steps = walk.steps.map((step): LateBranch => {
    const { early, late } = byTime(step.condition, context);
    const stops = walk.stops({ ...step, condition: early });
    return { owner: step.owner, row: stops[0]!.source, late, ...walk.join(step.to, reversed(stops)) };
  });
  const starts = cycleOf(test).flatMap((owner) => {
    const row = walk.rowOf(owner);
    const alternatives = recursionOf(owner).starts.flatMap(alternativesOf);
    return alternatives.map((start): LateBranch => {
      if (start.kind === 'related' && !start.count && !hasRecursion(start)) return joinedStart(owner, start, walk);
      const { early, late } = byTime(start, context);
      return { owner, row, late, from: walk.from(row), tests: walk.tests(early, row) };
    });
  });
  const write = (branch: LateBranch): string => selectOf(branch, walk);
  const last = walk.select(results, walk.tables.size > 1 ? [`${results[0]} IS NOT NULL`] : []);
  return walk.query([], underestimated(starts.map(write), context), steps.map(write), last);
}
