import { isArray, remember } from '../support.js';
import {
  isCorrelated,
  isLargeRelation,
  type Compare,
  type CompareColumns,
  type Condition,
  type Contains,
  type In,
  type Related,
} from './condition.js';
import { atPath, sourceOf } from './derived.js';
import { serialized, typesOtherThan, type JsonType } from './json.js';
import { counts } from './evaluate-count.js';
import { isItemOf, itemsLike, untypedItemsLike } from './long-lists.js';
import { isFlatKey, nameFrom, OUT, reachedFrom, rowOut, valueOf, type Answer, type Row } from './row.js';
import type { Column, ColumnType } from './schema.js';
import { search } from './search.js';
import { compare, convert, convertStored, inferType, isOrdered, isTooClose, type Value } from './values.js';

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
  if (type.kind === 'untyped')
    return untypedItemsLike(values, stored).some((value) => compareUntyped(stored, 'eq', value, fallback));
  const value = convertStored(stored, type);
  if (value === undefined) return name;
  if (type.quirk === 'rounded' && itemsLike(values, stored, Number).some((other) => isTooClose(stored, other, type)))
    return name;
  // Where UUIDs are text, SQL finds the rows of a grant through the index, in lower and in upper case only.
  if (type.quirk === 'textual' && !fallback && isMixedCase(stored)) return false;
  return isItemOf(values, value);
}

/** The text of a column as its table holds it, whatever the test derives from it. */
function storedText(column: Column, row: Row): string {
  const { name, type } = sourceOf(column);
  return convertStored(row.value(name), type) as string;
}

/** Whether the collation takes the stored text for one of the values, where it equals none of them exactly. */
function isAmongCollated({ column, collated }: In, row: Row): Answer {
  return sourceOf(column).isAmong!(storedText(column, row), collated!, row.inAnyCollation) ?? column.name;
}

/** Whether the JSON holds a value beside which one of the context's has the wrong type. */
function meetsOtherType({ kind, column, givenTypes }: In | Compare | Contains, row: Row): boolean {
  if (!givenTypes || isFlatKey(column, row)) return false;
  const { source, path } = column.derived!;
  const held = valueOf(atPath(source, path!), row);
  const values = kind !== 'contains' ? [held] : isArray(held) ? held : [];
  const others = typesOtherThan(givenTypes);
  return values.some((value) => others.includes(typeof serialized(value) as JsonType));
}

function compares({ column: { name, type }, operator, value, fallback }: Compare, stored: unknown): Answer {
  if (type.kind === 'untyped') return compareUntyped(stored, operator, value, fallback);
  const converted = convertStored(stored, type);
  if (converted === undefined || isTooClose(stored, value, type)) return name;
  return OPERATORS[operator](converted, value as Value, type);
}

/** Without a model, no column has told the types in JSON apart, so that is done here. */
function comparesInJson(test: In | Compare, stored: unknown): Answer {
  const isAlike = (value: unknown): boolean => typeof value === typeof stored;
  if (test.kind === 'in')
    return isIn({ ...test, values: untypedItemsLike(test.values, stored).filter(isAlike) }, stored);
  return isAlike(test.value) && compares(test, stored);
}

function contains({ column: { name, type }, values }: Contains, stored: unknown): Answer {
  const { element } = type;
  if (!element) return isArray(stored) && stored.some((item) => isItemOf(values, serialized(item)));
  if (!isArray(stored)) return name;
  return combine(stored.flat(Infinity), true, (item) => {
    const value = item === null ? null : convertStored(item, element);
    return value === undefined ? name : isItemOf(values, value);
  });
}

/** A number in JSON is a double, and SQL makes one of any number that it is compared with. */
function asDouble(value: unknown, type: ColumnType): number | undefined {
  const converted = convertStored(value, type);
  return converted === undefined ? undefined : Number(converted);
}

/** Whether two different texts are equal by their collation. Where two collations disagree, only the database knows. */
function areEqualCollated({ column, other, up }: CompareColumns, row: Row): Answer {
  const [a, b] = [storedText(column, row), storedText(other, rowOut(row, up))];
  const [first, second] = [column, other].map((side) => sourceOf(side).isAmong!(a, [b], row.inAnyCollation));
  return first === second && first !== undefined ? first : column.name;
}

function comparesColumns(test: CompareColumns, row: Row): Answer {
  const { column, operator, other, up, fallback, isCollated } = test;
  const [left, right] = [valueOf(column, row), valueOf(other, rowOut(row, up))];
  const otherName = OUT.repeat(up) + other.name;
  if (left === null || right === null) return false;
  if (left === undefined || right === undefined) return left === undefined ? column.name : otherName;
  if (column.type.kind === 'untyped') return compareUntyped(left, operator, right, fallback);
  const float = [column.type, other.type].find(({ kind }) => kind === 'float');
  // Of the other numbers, only an integer and a decimal can differ in kind.
  const type = float ?? (column.type.kind === 'integer' ? other.type : column.type);
  const a = float ? asDouble(left, column.type) : convertStored(left, type);
  const b = float
    ? asDouble(right, other.type)
    : convertStored(right, other.type.kind === 'integer' ? type : other.type);
  if (a === undefined || b === undefined) return a === undefined ? column.name : otherName;
  if (float) return OPERATORS[operator](a, b, float);
  if (isTooClose(left, b, column.type)) return column.name;
  if (isTooClose(right, a, other.type)) return otherName;
  return OPERATORS[operator](a, b, type) || (isCollated === true && areEqualCollated(test, row));
}

function relates(test: Related, row: Row): Answer {
  const { relation, condition } = test;
  if (relation.key && row.value(relation.key.name) === null) return false;
  if (test.count) return counts(test, row, evaluate);
  const related = row.related(relation);
  if (!related) return relation.name;
  const answer = combine(related.rows, true, (other) => evaluate(condition, reachedFrom(row, other)));
  if (typeof answer === 'string') return nameFrom(`${relation.name}.`, answer);
  return answer || (!related.complete && relation.name);
}

/** The answers for the rows below one related row, by the test and by the row's data. */
const answersBelow = new WeakMap<Row, Map<Related, Map<unknown, Answer>>>();

const firstRelated = (row: Row): Row => (row.outer!.outer ? firstRelated(row.outer!) : row);

/** Many ways may lead through `$can` to one test of one row. */
function relatesOnce(test: Related, row: Row): Answer {
  if (!row.outer || !isLargeRelation(test) || isCorrelated(test)) return relates(test, row);
  const byTest = remember(answersBelow, firstRelated(row), () => new Map<Related, Map<unknown, Answer>>());
  const byData = remember(byTest, test, () => new Map<unknown, Answer>());
  return remember(byData, row.data, () => relates(test, row));
}

/** The in-memory back end. It must agree with `sql/render.ts` on every row. */
export function evaluate(condition: Condition, row: Row): Answer {
  if (row.database) return row.database.answer(condition);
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
    case 'compare':
    case 'contains': {
      const { column } = condition;
      const stored = valueOf(column, row);
      if (stored === undefined) return column.name;
      if (condition.kind !== 'null' && meetsOtherType(condition, row)) return true;
      if (stored === null || condition.kind === 'null') return stored === null && condition.kind === 'null';
      if (condition.kind === 'contains') return contains(condition, stored);
      if (column.derived?.path && column.type.kind === 'untyped' && !isFlatKey(column, row))
        return comparesInJson(condition, stored);
      if (condition.kind === 'compare') return compares(condition, stored);
      return isIn(condition, stored) || (condition.collated !== undefined && isAmongCollated(condition, row));
    }
    case 'columns':
      return comparesColumns(condition, row);
    case 'related':
      return relatesOnce(condition, row);
    case 'recursive':
      return search(condition, row, evaluate).answer;
    case 'parent':
      return row.parent ? evaluate(condition.condition, row.parent) : 'the parent row';
    case 'proposed':
      return evaluate(condition.condition, withValues(row, condition.values));
    case 'placeholder':
      throw new Error('The shape of a decision has no values to test a row by.');
  }
}

/** The row with some values replaced. Relations found by a replaced key are no longer known. */
export function withValues(row: Row | undefined, values: ReadonlyMap<string, unknown>): Row {
  if (row?.database) return row.database.withPresets(values);
  return {
    misfitIn: row?.misfitIn,
    value: (name) => (values.has(name) ? values.get(name) : row?.value(name)),
    related(relation) {
      const key = relation.key?.name;
      return key !== undefined && values.has(key) && values.get(key) !== row?.value(key)
        ? undefined
        : row?.related(relation);
    },
  };
}
