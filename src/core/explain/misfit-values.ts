import { followsCollation, type Condition } from '../conditions/condition.js';
import { evaluate, withValues } from '../conditions/evaluate.js';
import { reachedFrom, type Row } from '../conditions/row.js';
import { showValue } from './text.js';

const isOpen = (condition: Condition, row: Row): boolean => typeof evaluate(condition, row) === 'string';

/** Where a condition has no answer because of a value that the row does have, what is wrong with that value. */
export function misfitIn(condition: Condition, row: Row, path = ''): string | undefined {
  const answer = evaluate(condition, row);
  if (typeof answer !== 'string') return undefined;
  switch (condition.kind) {
    case 'and':
    case 'or': {
      const open = condition.parts.find((part) => isOpen(part, row))!;
      return misfitIn(open, row, path);
    }
    case 'not':
      return misfitIn(condition.part, row, path);
    case 'proposed':
      return misfitIn(condition.condition, withValues(row, condition.values), path);
    case 'related': {
      const rows = row.related(condition.relation)?.rows.map((one) => reachedFrom(row, one));
      const other = rows?.find((one) => isOpen(condition.condition, one));
      const { name, findsDeleted } = condition.relation;
      if (other) return misfitIn(condition.condition, other, `${path}${name}.`);
      return findsDeleted && rows
        ? `the row may lack a soft-deleted ${path}${name}: include it with paranoid: false`
        : undefined;
    }
    case 'in':
    case 'compare':
    case 'contains':
    case 'columns': {
      const value = row.value(answer);
      const column =
        condition.kind === 'columns' && answer === condition.other.name ? condition.other : condition.column;
      if (value === undefined) return undefined;
      if (followsCollation(condition) && typeof value === 'string')
        return `${path}${answer} holds ${showValue(value)}, and only the database knows how its collation compares that`;
      return `${path}${answer} holds ${showValue(value)}, which is no value of its type (${column.type.label})`;
    }
    default:
      return undefined;
  }
}
