/**
 * A write takes its counts over the rows that it leaves. A permission writes nothing, and so reckons with the one row that it
 * is asked about. It can where a count is of that row and its siblings, as in `{ org: { tasks: { $count } } }` on a task.
 */
import {
  and,
  FALSE,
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
import type { Column } from './schema.js';
import { convert } from './values.js';

/** The test that this many more rows would meet. */
function shifted(test: Related, plus: 1 | -1): Condition {
  const count = { ...(test.count ?? { least: 1 }), plus };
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

/** The rows on which a count gains or loses one. They do not overlap. */
type Shifts = readonly (readonly [when: Condition, plus: 1 | -1])[];

const findsSiblings = (test: Test, parent: Related): test is Related =>
  test.kind === 'related' && test.relation.leadsBackFrom?.(parent.relation) === true;

/** Whether the row in question, or its joining row, can be set beside what a test asks of its siblings. */
const canMatch = (test: Related): boolean =>
  test.relation.link ? test.condition === TRUE : !isCorrelated({ ...test, count: { least: 1 } });

/** The row is counted if it meets a count's own condition, so there is a case for each of those. */
function recounted(
  parent: Related,
  takesRowIn: (test: Test, plus: 1 | -1) => test is Related,
  shiftsOf: (matches: Condition) => Shifts,
  place: (parent: Related) => Condition = (test) => test,
): Condition {
  const cases = (inner: Condition, [matches, ...rest]: readonly Condition[]): Condition => {
    if (!matches) return place(inner === parent.condition ? parent : { ...parent, condition: inner });
    const counted = (plus: 1 | -1): Condition =>
      mapTests(inner, (test) => (takesRowIn(test, plus) && test.condition === matches ? shifted(test, plus) : test));
    const shifts = shiftsOf(matches).filter(([when, plus]) => when !== FALSE && counted(plus) !== inner);
    return or([
      ...shifts.map(([when, plus]) => and([when, cases(counted(plus), rest)])),
      and([not(or(shifts.map(([when]) => when))), cases(inner, rest)]),
    ]);
  };
  const counts = testsIn(parent.condition).filter((test) => takesRowIn(test, 1) || takesRowIn(test, -1));
  const conditions = [...new Set(counts.map((count) => count.condition))];
  return conditions.length > MOST_WHERES ? place(parent) : cases(parent.condition, conditions);
}

/** A grant's minimum must be met without the row as well. */
const vouches = (test: Related, plus: 1 | -1, isGrant: boolean): boolean => plus > 0 && isGrant && !test.fallback;

export function withOwnRowCounted(condition: Condition, action: string, isGrant: boolean): Condition {
  const plus = Object.hasOwn(CHANGES, action) && CHANGES[action];
  if (!plus) return condition;
  return mapTests(condition, (parent) => {
    if (parent.kind !== 'related') return parent;
    const takesRowIn = (test: Test): test is Related => {
      if (!findsSiblings(test, parent) || !test.count || vouches(test, plus, isGrant)) return false;
      const isCountedAnyway = !test.relation.link && action !== 'create' && test.relation.findsDeleted === true;
      return !isCountedAnyway && canMatch(test);
    };
    return recounted(parent, takesRowIn, (matches) => [[matches, plus]]);
  });
}

/** What an update makes of a row, in conditions on the stored one. */
export interface RowUpdate {
  onNewRow(condition: Condition): Condition;
  /** That the row keeps the value of a key. */
  keeps(key: Column): Condition;
}

/**
 * A rule's `where`, or with `isOnNewRow` its `check`, as a condition on the stored row. A `where` leads to the parent that the
 * row has, and a `check` to the one that it gets. A check for some sibling is a count of one, which can only turn against the write.
 */
export function withOwnRowUpdated(
  condition: Condition,
  update: RowUpdate,
  { isGrant, isOnNewRow }: { readonly isGrant: boolean; readonly isOnNewRow: boolean },
): Condition {
  const place = (test: Test): Condition => (isOnNewRow ? update.onNewRow(test) : test);
  return mapTests(condition, (parent) => {
    if (parent.kind !== 'related') return place(parent);
    const takesRowIn = (test: Test, plus: 1 | -1): test is Related => {
      if (!findsSiblings(test, parent) || !canMatch(test)) return false;
      if (test.count) return !vouches(test, plus, isGrant);
      const restricts = !isGrant || parent.fallback;
      return isOnNewRow && (plus > 0 ? test.fallback : !test.fallback && restricts);
    };
    const shiftsOf = (matches: Condition): Shifts => {
      const [stays, willMatch] = [update.keeps(parent.relation.key!), update.onNewRow(matches)];
      if (stays === TRUE && willMatch === matches) return [];
      const was = isOnNewRow ? and([stays, matches]) : matches;
      const will = isOnNewRow ? willMatch : and([stays, willMatch]);
      return [
        [and([will, not(was)]), 1],
        [and([was, not(will)]), -1],
      ];
    };
    return recounted(parent, takesRowIn, shiftsOf, place);
  });
}
