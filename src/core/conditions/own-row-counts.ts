/**
 * A write takes its counts over the rows that it leaves. A permission writes nothing, and so reckons with the one row that it
 * is asked about. It can where a count is of that row and its siblings, as in `{ org: { tasks: { $count } } }` on a task.
 */
import {
  and,
  isCorrelated,
  mapTests,
  not,
  or,
  testsIn,
  TRUE,
  type Condition,
  type Related,
  type Test,
} from './condition.js';
import { convert } from './values.js';

/** The test that this many more rows would meet. */
function shifted(test: Related, plus: 1 | -1): Condition {
  const count = { ...test.count!, plus };
  if ('least' in count) return count.least - plus < 1 ? TRUE : { ...test, count };
  if (plus < 0) return { ...test, count };
  const { column } = count;
  const operator = count.operator === 'gt' ? 'lt' : 'lte';
  const byItself: Condition = {
    kind: 'compare',
    column,
    operator,
    value: convert(1, column.type),
    fallback: test.fallback,
  };
  return or([byItself, { ...test, count }]);
}

/** Each different `$where` doubles the test. */
const MOST_WHERES = 4;

const CHANGES: Partial<Record<string, 1 | -1>> = { create: 1, restore: 1, delete: -1 };

export function withOwnRowCounted(condition: Condition, action: string, isGrant: boolean): Condition {
  const plus = Object.hasOwn(CHANGES, action) && CHANGES[action];
  if (!plus) return condition;
  return mapTests(condition, (parent) => {
    if (parent.kind !== 'related') return parent;
    const takesRowIn = (test: Test): test is Related => {
      if (test.kind !== 'related' || !test.count || !test.relation.leadsBackFrom?.(parent.relation)) return false;
      // A grant's minimum must be met without the row as well.
      if (plus > 0 && isGrant && !test.fallback) return false;
      if (test.relation.link) return test.condition === TRUE;
      const isCountedAnyway = action !== 'create' && test.relation.findsDeleted === true;
      return !isCountedAnyway && !isCorrelated({ ...test, count: { least: 1 } });
    };
    const counts = testsIn(parent.condition).filter(takesRowIn);
    // The row is counted if it meets the count's own condition, so there is a case for each of those.
    const cases = (inner: Condition, [matches, ...rest]: readonly Condition[]): Condition => {
      if (!matches) return inner === parent.condition ? parent : { ...parent, condition: inner };
      const counted = mapTests(inner, (test) =>
        takesRowIn(test) && test.condition === matches ? shifted(test, plus) : test,
      );
      return or([and([matches, cases(counted, rest)]), and([not(matches), cases(inner, rest)])]);
    };
    const conditions = [...new Set(counts.map((count) => count.condition))];
    return conditions.length > MOST_WHERES ? parent : cases(parent.condition, conditions);
  });
}
