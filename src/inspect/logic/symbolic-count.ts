/** Statements about how many related rows meet a formula. */
import type { RowNode } from '../../core/conditions/row-condition.js';
import { operandWords } from '../../core/explain/row-words.js';
import type { ModelRelation } from '../../sequelize/models/model-schema.js';
import { all, any, atom, atomsIn, keyOf, not, type Formula, type Threshold } from './formula.js';
import { SymbolicColumn } from './symbolic-column.js';
import { symbolicRow, type SymbolicRow } from './symbolic-row.js';

/** That some of a subject's rows meet `inner`: one, or as many as a threshold demands. */
export function some(subject: string, inner: Formula, threshold?: Threshold): Formula {
  const opaque = atomsIn(inner).some((part) => part.opaque);
  const amount = threshold ? `${threshold.scale}+${threshold.least} ` : '';
  const details = { subject, some: inner, opaque, ...(threshold && { threshold }) };
  return inner !== false && atom(`${subject} has ${amount}${keyOf(inner)}`, details);
}

/** That enough of a subject's rows meet a formula. */
export type Some = (subject: string, inner: Formula) => Formula;

/**
 * A write takes some counts before it and some after, so only those of one `moment` are compared. A many-to-many count is of
 * different targets, and not of the joining rows.
 */
export function asMany(threshold: Threshold | undefined, relation: ModelRelation | undefined, moment: string): Some {
  const targets = relation?.link ? ` by ${relation.association.otherKey}` : '';
  const scaled = threshold && { ...threshold, scale: threshold.scale + targets };
  return (subject, inner) => some(subject + moment, inner, scaled);
}

/** A `$count` on a row. `has` says that its related rows reach a threshold, or without one that there is such a row. */
export function reachesCount(
  { operator, bound }: NonNullable<RowNode<'related'>['count']>,
  row: SymbolicRow,
  fallback: boolean,
  has: (threshold?: Threshold) => Formula,
): Formula {
  const beyond = operator === 'gt' ? 1 : 0;
  if (bound.kind === 'literal') {
    const least = Number(bound.value) + beyond;
    return least === 0 || has(least === 1 ? undefined : { scale: '', least });
  }
  // A value of the context is taken as a column of a row of its own, which is NULL where the value is missing or does not fit.
  const isColumn = bound.kind === 'column';
  const [holder, name] = isColumn ? [row, bound.name] : [symbolicRow(undefined, operandWords(bound)), 'count'];
  const limit = new SymbolicColumn(holder, name, fallback);
  const operand = { kind: 'literal', value: 0 } as const;
  const needsNoRows = limit.compares({ kind: 'compare', name, operator: beyond ? 'lt' : 'lte', operand });
  const [head, ...keys] = name.split('.');
  const scale = [holder.subject(head!), ...keys].join('->');
  const isUnknown = !isColumn && fallback && not(limit.hasValue);
  return any([isUnknown, needsNoRows, all([limit.hasValue, has({ scale, least: beyond })])]);
}
