/** A count in memory. Rows that are missing or in doubt matter only where the others leave the answer open. */
import type { Condition, Related } from './condition.js';
import { nameFrom, reachedFrom, valueOf, type Answer, type Row } from './row.js';
import { identityOf } from './search.js';
import { convertStored, inferType } from './values.js';

/** How many rows must match, or the answer where the bound settles it. */
function leastOf({ count, fallback }: Related, row: Row): number | Answer {
  const { plus = 0 } = count!;
  if ('least' in count!) return count.least - plus;
  const { operator, column } = count!;
  const stored = valueOf(column, row);
  if (stored === undefined || stored === null) return stored === undefined && column.name;
  const isUntyped = column.type.kind === 'untyped';
  const bound = Number(convertStored(stored, isUntyped ? inferType(0.5, 0.5) : column.type));
  if (Number.isNaN(bound)) return isUntyped ? fallback : column.name;
  return Math.max(1, (operator === 'gt' ? Math.floor(bound) + 1 : Math.ceil(bound)) - plus);
}

type Evaluate = (condition: Condition, row: Row) => Answer;

/** Whether each of the related rows is counted. */
export function answersOf(
  { relation, condition }: Related,
  row: Row,
  related: readonly Row[],
  evaluate: Evaluate,
): Answer[] {
  // Two joining rows may lead to one target.
  const rows = relation.link
    ? new Map(related.map((other) => [identityOf(other, relation.target), other])).values()
    : related;
  return [...rows].map((other) => evaluate(condition, reachedFrom(row, other)));
}

export function counts(test: Related, row: Row, evaluate: Evaluate): Answer {
  const { relation } = test;
  const least = leastOf(test, row);
  if (typeof least !== 'number') return least;
  const related = row.related(relation);
  if (!related) return relation.name;
  const answers = answersOf(test, row, related.rows, evaluate);
  const matches = answers.filter((answer) => answer === true).length;
  if (matches >= least) return true;
  const doubts = answers.filter((answer) => typeof answer === 'string');
  if (matches + doubts.length >= least) return nameFrom(`${relation.name}.`, doubts[0]!);
  return !related.complete && relation.name;
}
