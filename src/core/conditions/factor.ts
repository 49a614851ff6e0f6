/** An OR in the form that says each thing once. Tests count as equal if they are one object: see `equal-conditions.ts`. */
import { groupBy, remember } from '../support.js';
import {
  and,
  hasSubquery,
  isLong,
  nestedTestsIn,
  not,
  or,
  partsOf,
  type Condition,
  type In,
  type Related,
} from './condition.js';
import { hasRecursion } from './recursion.js';

/** A test that is small and stands no more often than this is left as it is. Each such test may have an index of its own. */
const FEW = 4;

const isLarge = (condition: Condition): boolean =>
  'values' in condition && condition.kind !== 'proposed' ? isLong(condition.values) : hasSubquery(condition);

/** `(a AND b) OR (a AND c)` becomes `a AND (b OR c)`. Each alternative goes with the test whose repeats would cost most. */
function withCommonTests(alternatives: readonly Condition[]): Condition[] {
  const uses = groupBy(
    alternatives.flatMap((alternative) => partsOf('and', alternative)),
    (test) => test,
  );
  const saving = (test: Condition): number => {
    const { length } = uses.get(test)!;
    if (length > 1 && isLarge(test)) return length * alternatives.length;
    return length > FEW ? length : 0;
  };
  // An alternative with nothing to save stands for itself.
  const groups = groupBy(alternatives, (alternative) => {
    const best = partsOf('and', alternative).reduce((most, test) => (saving(test) > saving(most) ? test : most));
    return saving(best) > 0 ? best : alternative;
  });
  return [...groups].map(([common, group]) => {
    if (group.length === 1) return group[0]!;
    const rests = group.map((alternative) => and(partsOf('and', alternative).filter((test) => test !== common)));
    return and([common, or(rests)]);
  });
}

/** The column or the relation of a test that can be joined with others. A long list stays as it is, to be named once. */
function subjectOf(test: Condition): unknown {
  if (test.kind === 'in') return test.givenTypes || isLong(test.values) ? test : test.column;
  return test.kind === 'related' && !test.count && !hasRecursion(test) ? test.relation : test;
}

const variantOf = (test: Condition): string => `${'fallback' in test && test.fallback} ${'collated' in test}`;

function haveLargeTestInCommon(tests: readonly Condition[]): boolean {
  const large = tests.flatMap((test) => nestedTestsIn(test).filter(isLarge));
  return new Set(large).size < large.length;
}

/** `a = 1 OR a = 2` becomes `a IN (1, 2)`, and the tests across one relation become one subquery. */
function joined(tests: readonly Condition[]): Condition | readonly Condition[] {
  const first = tests[0]!;
  if (tests.length === 1 || (tests.length <= FEW && !haveLargeTestInCommon(tests))) return tests;
  if (first.kind === 'related') return { ...first, condition: or((tests as Related[]).map((test) => test.condition)) };
  const lists = tests as In[];
  const values = [...new Set(lists.flatMap((test) => test.values))];
  const collated = [...new Set(lists.flatMap((test) => test.collated ?? []))];
  return { ...lists[0]!, values, ...(collated.length > 0 && { collated }) };
}

const results = new WeakMap<Condition, Condition>();

/** A condition that holds on the same rows as this OR. The ORs inside the result are left for their own turn. */
export function factored(condition: Condition): Condition {
  return remember(results, condition, () => {
    const alternatives = withCommonTests(partsOf('or', condition));
    const groups = [...groupBy(alternatives, subjectOf).values()];
    return or(groups.flatMap((group) => [...groupBy(group, variantOf).values()].flatMap(joined)));
  });
}

const shortened = new WeakMap<Condition, Condition>();

/** The same with each OR factored, at any depth, for a condition whose tests are answered for each of many rows. */
export function withFewTests(condition: Condition): Condition {
  if (!('parts' in condition) && condition.kind !== 'not' && condition.kind !== 'related') return condition;
  return remember(shortened, condition, () => {
    if (condition.kind === 'not') return not(withFewTests(condition.part));
    if (condition.kind === 'related') {
      const inner = hasRecursion(condition) ? condition.condition : withFewTests(condition.condition);
      return inner === condition.condition ? condition : { ...condition, condition: inner };
    }
    const shortest = condition.kind === 'or' ? factored(condition) : condition;
    if (!('parts' in shortest)) return withFewTests(shortest);
    return (shortest.kind === 'or' ? or : and)(shortest.parts.map(withFewTests));
  });
}
