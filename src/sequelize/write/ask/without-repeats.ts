import {
  and,
  constant,
  countTests,
  hasSubquery,
  not,
  or,
  partsOf,
  type Condition,
} from '../../../core/conditions/condition.js';
import { EqualConditions } from '../../../core/conditions/equal-conditions.js';

/** A part of an AND matters only where the parts before it hold, and a part of an OR only where they do not. */
function given(condition: Condition, known: ReadonlyMap<Condition, boolean>): Condition {
  if (known.has(condition)) return constant(known.get(condition)!);
  if (condition.kind === 'not') return not(given(condition.part, known));
  if (condition.kind !== 'and' && condition.kind !== 'or') return condition;
  const isAnd = condition.kind === 'and';
  const before = new Map(known);
  const note = (part: Condition, holds: boolean): void => {
    if (part.kind === 'constant') return;
    if (part.kind === 'not') return note(part.part, !holds);
    before.set(part, holds);
    if ('parts' in part && (part.kind === 'and') === holds) for (const inner of part.parts) note(inner, holds);
  };
  const shortestFirst = partsOf(condition.kind, condition).sort((a, b) => countTests(a) - countTests(b));
  const parts = shortestFirst.map((part) => {
    const left = given(part, before);
    note(part, isAnd);
    note(left, isAnd);
    return left;
  });
  return (isAnd ? and : or)(parts);
}

/** A rule is asked when the grants are chosen and again for the stored row, and a database would run its subqueries each time. */
export const withoutRepeats = (condition: Condition): Condition =>
  hasSubquery(condition) ? given(new EqualConditions().share(condition), new Map()) : condition;
