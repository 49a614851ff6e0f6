import type { Compare, CompareColumns, Condition, In, Related } from './condition.js';
import type { Answer, Row } from './row.js';
import type { ColumnType } from './schema.js';
import { search } from './search.js';
import { compare, convert, convertStored, inferType, isOrdered, isTooClose, type Value } from './values.js';

export type { Answer, Row };

/** Three-valued AND (`decisive` is false) and OR (`decisive` is true). */
function combine<T>(items: readonly T[], decisive: boolean, answer: (item: T) => Answer): Answer {
  let result: Answer = !decisive;
  for (const item of items) {
    const value = answer(item);
    if (value === decisive) return decisive;
    if (typeof value === 'string' && typeof result !== 'string') result = value;
  }
  return result;
}

type Operator = Compare['operator'] | CompareColumns['operator'];

const OPERATORS: Record<Operator, (a: Value, b: Value, type: ColumnType) => boolean> = {
  eq: (a, b) => a === b,
  gt: (a, b, type) => compare(a, b, type) > 0,
  gte: (a, b, type) => compare(a, b, type) >= 0,
  lt: (a, b, type) => compare(a, b, type) < 0,
  lte: (a, b, type) => compare(a, b, type) <= 0,
  startsWith: (a, b) => String(a).startsWith(String(b)),
  endsWith: (a, b) => String(a).endsWith(String(b)),
  substring: (a, b) => String(a).includes(String(b)),
};

function compareUntyped(stored: unknown, operator: Operator, operand: unknown, fallback: boolean): boolean {
  if (operator === 'eq' && typeof stored === typeof operand && typeof stored !== 'object') return stored === operand;
  const textual = operator === 'startsWith' || operator === 'endsWith' || operator === 'substring';
  const type = textual ? inferType('', '') : inferType(stored, operand);
  const [a, b] = [convertStored(stored, type), convert(operand, type)];
  if (a === undefined || b === undefined || (operator !== 'eq' && !isOrdered(type))) return fallback;
  return OPERATORS[operator](a, b, type);
}

const isMixedCase = (text: unknown): boolean =>
  typeof text === 'string' && text !== text.toLowerCase() && text !== text.toUpperCase();

function isIn({ column: { name, type }, values, fallback }: In, stored: unknown): Answer {
  if (type.kind === 'untyped') return values.some((value) => compareUntyped(stored, 'eq', value, fallback));
  const value = convertStored(stored, type);
  if (value === undefined) return name;
  if (type.quirk === 'rounded' && values.some((other) => isTooClose(stored, other, type))) return name;
  // Where UUIDs are text, SQL finds the rows of a grant through the index, in lower and in upper case only.
  if (type.quirk === 'textual' && !fallback && isMixedCase(stored)) return false;
  return values.includes(value);
}

function compares({ column: { name, type }, operator, value, fallback }: Compare, stored: unknown): Answer {
  if (type.kind === 'untyped') return compareUntyped(stored, operator, value, fallback);
  const converted = convertStored(stored, type);
  if (converted === undefined || isTooClose(stored, value, type)) return name;
  return OPERATORS[operator](converted, value as Value, type);
}

function comparesColumns({ column, operator, other, fallback }: CompareColumns, row: Row): Answer {
  const [left, right] = [row.value(column.name), row.value(other.name)];
  if (left === null || right === null) return false;
  if (left === undefined || right === undefined) return left === undefined ? column.name : other.name;
  if (column.type.kind === 'untyped') return compareUntyped(left, operator, right, fallback);
  // Only an integer and a decimal can differ in kind here.
  const type = column.type.kind === 'integer' ? other.type : column.type;
  const a = convertStored(left, type);
  const b = convertStored(right, other.type.kind === 'integer' ? type : other.type);
  if (a === undefined || b === undefined) return a === undefined ? column.name : other.name;
  if (isTooClose(left, b, column.type)) return column.name;
  if (isTooClose(right, a, other.type)) return other.name;
  return OPERATORS[operator](a, b, type);
}

function relates({ relation, condition }: Related, row: Row): Answer {
  if (relation.key && row.value(relation.key.name) === null) return false;
  const related = row.related(relation);
  if (!related) return relation.name;
  const answer = combine(related.rows, true, (other) => evaluate(condition, other));
  if (typeof answer === 'string') return `${relation.name}.${answer}`;
  return answer || (!related.complete && relation.name);
}

/** The in-memory back end. It must agree with `sql/render.ts` on every row. */
export function evaluate(condition: Condition, row: Row): Answer {
  switch (condition.kind) {
    case 'constant':
      return condition.value;
    case 'and':
    case 'or':
      return combine(condition.parts, condition.kind === 'or', (part) => evaluate(part, row));
    case 'not': {
      const answer = evaluate(condition.part, row);
      return typeof answer === 'string' ? answer : !answer;
    }
    case 'null':
    case 'in':
    case 'compare': {
      const stored = row.value(condition.column.name);
      if (stored === undefined) return condition.column.name;
      if (stored === null || condition.kind === 'null') return stored === null && condition.kind === 'null';
      return condition.kind === 'in' ? isIn(condition, stored) : compares(condition, stored);
    }
    case 'columns':
      return comparesColumns(condition, row);
    case 'related':
      return relates(condition, row);
    case 'recursive':
      return search(condition, row, evaluate).answer;
    case 'parent':
      return row.parent ? evaluate(condition.condition, row.parent) : 'the parent row';
    case 'proposed':
      return evaluate(condition.condition, withValues(row, condition.values));
  }
}

/** The row with some values replaced. Relations found by a replaced key are no longer known. */
export function withValues(row: Row | undefined, values: ReadonlyMap<string, unknown>): Row {
  return {
    value: (name) => (values.has(name) ? values.get(name) : row?.value(name)),
    related(relation) {
      const key = relation.key?.name;
      return key !== undefined && values.has(key) && values.get(key) !== row?.value(key)
        ? undefined
        : row?.related(relation);
    },
  };
}
