/** The bound of a `$count`: a number, a value of the context, or a column of the row that has the association. */
import { constant, FALSE, or, TRUE, type Condition, type Count } from './condition.js';
import { compileCompare, readOperand, usable, type OperandSource } from './fold-values.js';
import { resolverOf } from './resolve.js';
import type { RowNode } from './row-condition.js';
import type { Column, Schema } from './schema.js';

/** What a value of the context must fit to be compared with a count. */
export const COUNT: Column = { name: '$count', type: { kind: 'integer', label: 'a whole number' } };

/** Makes the whole test, given the one that counts. That never holds without rows, and a bound of 0 needs none. */
export type Counting = (counts: (count: Count) => Condition, source: OperandSource) => Condition;

export function compileCount(
  { operator, bound }: NonNullable<RowNode<'related'>['count']>,
  schema: Schema | undefined,
  fallback: boolean,
): Counting {
  if (bound.kind === 'column') {
    const column = resolverOf(schema).countBound(bound.name);
    const operand = { kind: 'literal', value: 0 } as const;
    const mirrored = {
      kind: 'compare',
      name: bound.name,
      operator: operator === 'gt' ? 'lt' : 'lte',
      operand,
    } as const;
    const needsNoRows = compileCompare(mirrored, schema, fallback) as Condition;
    return (counts) => or([needsNoRows, counts({ operator, column })]);
  }
  return (counts, source) => {
    const value = usable(bound.kind === 'literal' ? bound.value : readOperand(bound, COUNT, source), COUNT);
    if (value === undefined) return constant(fallback);
    const least = Number(value) + (operator === 'gt' ? 1 : 0);
    if (least <= 0) return TRUE;
    return Number.isSafeInteger(least) ? counts({ least }) : FALSE;
  };
}
