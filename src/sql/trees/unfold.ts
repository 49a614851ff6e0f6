import { and, type Condition, type Recursive } from '../../conditions/condition.js';
import { recursionOf } from '../../conditions/recursion.js';
import type { ModelColumn } from '../../sequelize/model-schema.js';
import type { Place, Render } from '../place.js';
import { Walk, whereAll, type Stop } from './walk.js';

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

/**
 * Selects some columns of all the rows on which a test holds. It goes from the starts, against the steps:
 *
 *     WITH RECURSIVE tree (id) AS (
 *       SELECT id FROM folders WHERE <start>
 *       UNION SELECT f.id FROM tree INNER JOIN folders f ON f.parentId = tree.id WHERE <step>
 *     ) SELECT id FROM tree
 */
export function unfold(test: Recursive, columns: readonly ModelColumn[], place: Place, render: Render): string {
  const walk = new Walk(test, place, render);
  const results = columns.map((column) => walk.slot(test, column));
  const members = [...walk.tables.keys()];
  const joins = members.flatMap((owner) =>
    recursionOf(owner).steps.map((step) => {
      const stops = walk.stops(owner, step);
      return { owner, row: stops[0]!.source, ...walk.join(step.to, reversed(stops)) };
    }),
  );
  const first = [...walk.tables].flatMap(([owner, table]) => {
    const row = walk.source(table, 0);
    const select = `SELECT ${walk.row(owner, row).join(', ')} FROM ${walk.from(row)}`;
    const starts = recursionOf(owner).starts.flatMap(alternativesOf);
    return starts.map((start) => select + whereAll(walk.tests(start, row)));
  });
  const next = joins.map(
    ({ owner, row, from, tests }) => `SELECT ${walk.row(owner, row).join(', ')} FROM ${from}${whereAll(tests)}`,
  );
  return walk.query([], first, next, walk.select(results, members.length > 1 ? [`${results[0]} IS NOT NULL`] : []));
}
