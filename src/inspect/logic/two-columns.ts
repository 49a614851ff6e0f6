import type { Scope } from '../../core/conditions/outer.js';
import type { RowNode } from '../../core/conditions/row-condition.js';
import { isNull, mayBeCollated, subjectOf } from './comparisons.js';
import { all, any, atom, not, type Formula } from './formula.js';
import type { SymbolicRow } from './symbolic-row.js';

/** The row, and those that relation conditions have led to it from, nearest first. */
const rowsOut = (row: SymbolicRow): SymbolicRow[] => [row, ...(row.outer ? rowsOut(row.outer) : [])];

export function scopeOf(row: SymbolicRow): Scope {
  const rows = rowsOut(row);
  const { old } = rows.at(-1)!;
  return { outer: rows.slice(1).map(({ schema }) => schema), old: old && (old === 'missing' ? old : 'stored') };
}

/** A `$col` within one row, an `$outer` or an `$old`. */
export function comparesColumns(
  { name, operator, other, up = 0, old, ignoreCase }: RowNode<'columns'>,
  row: SymbolicRow,
  fallback: boolean,
): Formula {
  const rows = rowsOut(row);
  const otherRow = old ? rows.at(-1)!.old! : rows[up]!;
  if (otherRow === 'missing') return fallback;
  const [left, right] = [subjectOf(row, name), subjectOf(otherRow, other)];
  const keyOf = (relation: string): string => `${left} ${relation} ${right}${ignoreCase ? ' in any case' : ''}`;
  const key = keyOf(operator);
  const filled = [not(isNull(row, name)), not(isNull(otherRow, other))];
  if (!old && (operator === 'lte' || operator === 'gte'))
    return all([...filled, any([atom(keyOf(operator === 'lte' ? 'lt' : 'gt')), atom(key)])]);
  const isCollated = operator === 'eq' && mayBeCollated(row, name, ignoreCase, fallback);
  const isTakenFor = isCollated && atom(`${left} is taken for ${right}`, { opaque: row.written !== undefined });
  if (!old || row.outer || operator !== 'eq' || name !== other) return all([...filled, any([atom(key), isTakenFor])]);

  const isColumn = row.schema?.column(name) !== undefined;
  if (isColumn && left === right) return true;
  if (row.written === name && !ignoreCase) return false;
  // A write to a JSON column may or may not change this path, and no finding may rest on either.
  const unchanged = atom(key, { opaque: row.written !== undefined });
  return any([all([...filled, any([unchanged, isTakenFor])]), all(filled.map(not))]);
}
