/**
 * Each comparison of a `$count` is written with tests that more rows can only make true: "more than" and "at least".
 * So the negations around one tell, as they do around a `$some`, whether a related row counts for the actor or against.
 */
import { invalidRule } from '../errors.js';
import { isArray, isPlainObject } from '../support.js';
import type { OrderOperator } from './condition.js';
import { mapSingleTests } from './modifiers.js';
import type { Bound, RowCondition } from './row-condition.js';

const notABound = (name: string): Error =>
  invalidRule(
    `$count on "${name}" is compared with a whole number, a path, or a $col of the row that has the association. It takes $eq, $ne, $gt, $gte, $lt, $lte, $between, $in and $notIn.`,
  );

function compared(name: string, condition: RowCondition, operator: OrderOperator | 'eq', bound: Bound): RowCondition {
  const reaches = (order: 'gt' | 'gte'): RowCondition => ({
    kind: 'related',
    name,
    many: true,
    condition,
    count: { operator: order, bound },
  });
  if (operator === 'gt' || operator === 'gte') return reaches(operator);
  const staysBelow: RowCondition = { kind: 'not', part: reaches(operator === 'lt' ? 'gte' : 'gt') };
  if (operator === 'eq') return { kind: 'and', parts: [reaches('gte'), staysBelow] };
  if (bound.kind !== 'column') return staysBelow;
  // A comparison with NULL is false, and the negation alone would hold there.
  const operand = { kind: 'literal', value: 0 } as const;
  return { kind: 'and', parts: [staysBelow, { kind: 'compare', name: bound.name, operator: 'gte', operand }] };
}

/** The number of tests must be known before the context is. */
export function requireWrittenLists(name: string, source: unknown): void {
  if (!isPlainObject(source) && !isArray(source)) return;
  for (const [key, value] of Object.entries(source)) {
    if ((key === '$in' || key === '$notIn') && typeof value === 'string')
      throw invalidRule(`${key} in the $count on "${name}" takes a written list, whose items may be paths.`);
    requireWrittenLists(name, value);
  }
}

/** `comparisons` are those of the `$count`, parsed as if the association were a column. */
export const asCounts = (name: string, condition: RowCondition, comparisons: RowCondition): RowCondition =>
  mapSingleTests(comparisons, (test) => {
    const withValue = (operator: OrderOperator | 'eq', bound: Bound): RowCondition => {
      const isCount = bound.kind === 'literal' && Number.isSafeInteger(bound.value) && (bound.value as number) >= 0;
      if (!isCount && bound.kind !== 'context') throw notABound(name);
      return compared(name, condition, operator, bound);
    };
    if ('ignoreCase' in test) throw notABound(name);
    if (test.kind === 'in') return { kind: 'or', parts: test.operands.map((operand) => withValue('eq', operand)) };
    if (test.kind === 'columns' && !test.up && !test.old)
      return compared(name, condition, test.operator, { kind: 'column', name: test.other });
    if (test.kind === 'compare' && /^[gl]te?$/.test(test.operator))
      return withValue(test.operator as OrderOperator, test.operand);
    throw notABound(name);
  });
