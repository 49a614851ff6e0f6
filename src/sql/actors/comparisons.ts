/** Compares a column of a row with one of the actor, as `core/conditions/fold-values.ts` does with a value of the context. */
import { pairsOf } from '../../core/conditions/column-pairs.js';
import {
  FALSE,
  not,
  TRUE,
  type Condition,
  type OrderOperator,
  type TextOperator,
} from '../../core/conditions/condition.js';
import { inLowerCase, ofJsonType, sourceOf, trimmed } from '../../core/conditions/derived.js';
import { usable } from '../../core/conditions/fold-values.js';
import { JSON_TYPES, typesOtherThan, type JsonType } from '../../core/conditions/json.js';
import type { Column, ColumnType } from '../../core/conditions/schema.js';
import { unsupported } from '../../core/errors.js';
import { columnSql, renderSomeItem } from '../derived.js';
import { render, subject } from '../render.js';
import { writtenColumn } from '../written.js';
import type { PairTest } from './actor-row.js';

export type Operator = OrderOperator | TextOperator | 'eq';

export interface Comparison {
  /** It is false where the actor's value is NULL, or does not fit. */
  readonly holds: PairTest;
  /** That the actor's value can be compared, as a condition on the row that has it. */
  readonly fits: Condition;
  readonly lookups: readonly PairTest[];
}

/** How a rule asks. */
export interface Asking {
  readonly operator: Operator;
  readonly restricts: boolean;
  /** An equality also holds for what the row's collation takes for equal. */
  readonly isCollated?: boolean;
  /** Trailing spaces in JSON do not count. */
  readonly trims?: boolean;
}

export const isPresent = (column: Column): Condition => (column.primary ? TRUE : not({ kind: 'null', column }));

/** That a column holds exactly one of these values. */
export function holdsOneOf(column: Column, given: readonly unknown[]): Condition {
  const values = given.map((value) => usable(value, column)).filter((value) => value !== undefined);
  return values.length === 0 ? FALSE : { kind: 'in', column, values, fallback: false };
}

const isText = ({ type }: Column): boolean => type.kind === 'text' || type.kind === 'enum';

/** A text, or an integer or a UUID as JavaScript would spell it. */
export const asText = (column: Column): Column =>
  isText(column) ? column : writtenColumn(JSON_TYPES.string, (row) => `CAST(${columnSql(column, row)} AS CHAR(40))`);

/** For each kind of column, the kinds of the actor's columns whose every value converts to it. */
const CONVERTS: Partial<Record<ColumnType['kind'], readonly ColumnType['kind'][]>> = {
  text: ['text', 'enum', 'uuid', 'integer'],
  enum: ['text', 'enum'],
  integer: ['integer'],
  decimal: ['decimal', 'integer'],
  float: ['float', 'integer'],
  uuid: ['uuid'],
  boolean: ['boolean'],
  instant: ['instant'],
  day: ['day'],
};

/** The type that JavaScript gives the values of a column. */
export function scriptTypeOf({ type }: Column): JsonType | 'object' | undefined {
  if (['text', 'enum', 'uuid'].includes(type.kind)) return 'string';
  if (type.kind === 'integer' || type.kind === 'float') return 'number';
  if (type.kind === 'instant') return 'object';
  return type.kind === 'boolean' ? 'boolean' : undefined;
}

export const cannotCompare = (what: string, other: Column): Error =>
  unsupported(
    `whoCan cannot compare ${what} with the actor's "${other.name}", which is ${other.type.label}. Describe the value by a column of the same type.`,
  );

const describe = ({ name, type }: Column): string => `"${name}", which is ${type.label},`;

const TEXT_TESTS: Record<TextOperator, (text: string, part: string) => string> = {
  startsWith: (text, part) => `SUBSTR(${text}, 1, LENGTH(${part})) = ${part}`,
  endsWith: (text, part) => `SUBSTR(${text}, LENGTH(${text}) - LENGTH(${part}) + 1) = ${part}`,
  substring: (text, part) =>
    `(LENGTH(REPLACE(${text}, ${part}, '')) < LENGTH(${text}) OR LENGTH(${text}) + LENGTH(${part}) = LENGTH(${text}))`,
};

/** Compares two columns of one type. */
export function compared(column: Column, operator: Operator, other: Column): PairTest {
  if (Object.hasOwn(TEXT_TESTS, operator))
    return (row, holder) => TEXT_TESTS[operator as TextOperator](subject(column, row), subject(other, holder));
  const test = { kind: 'columns', column, operator: operator as OrderOperator, other, up: 1, fallback: false } as const;
  return (row, holder) => render(test, { ...row, outer: holder });
}

const either =
  (tests: readonly PairTest[]): PairTest =>
  (row, holder) =>
    `(${tests.map((test) => test(row, holder)).join(' OR ')})`;

/** That a column of text holds another's text, by its own collation. */
const equalByCollation =
  (column: Column, other: Column): PairTest =>
  (own, others) =>
    `${columnSql(column, own)} = ${own.sql.dialect.asValue(columnSql(other, others), column.type)}`;

function lookupsOf(column: Column, other: Column): PairTest[] {
  if (column.derived?.lowered) return [];
  if (other.type.kind === 'text' && isText(column))
    return [(row, holder) => equalByCollation(other, column)(holder, row)];
  if (other.type.quirk !== 'textual' || column.type.kind !== 'uuid') return [];
  return ['LOWER', 'UPPER'].map(
    (spelling) => (row, holder) => `${columnSql(other, holder)} = ${spelling}(${columnSql(column, row)})`,
  );
}

/** A text that spells no integer or UUID equals none. Only where that restricts must it be told from one that does. */
function comparisonWithSpelling(column: Column, other: Column, { operator, restricts }: Asking): Comparison {
  const { kind } = column.type;
  if ((kind !== 'integer' && kind !== 'uuid') || !isText(other) || operator !== 'eq' || restricts)
    throw cannotCompare(describe(column), other);
  const form = (side: Column): Column => (kind === 'uuid' ? inLowerCase(asText(side)) : asText(side));
  return { holds: compared(form(column), 'eq', form(other)), fits: isPresent(other), lookups: [] };
}

function comparisonOfScalars(column: Column, other: Column, asking: Asking): Comparison {
  const { operator, restricts, isCollated, trims } = asking;
  const { kind, values } = column.type;
  if (!CONVERTS[kind]?.includes(other.type.kind)) return comparisonWithSpelling(column, other, asking);
  if (kind === 'instant') pairsOf(column, other, operator);
  const converted = isText(column) ? asText(other) : other;
  const value = column.derived?.lowered && isText(column) ? inLowerCase(converted) : converted;
  const exactly = trims ? compared(trimmed(column), operator, trimmed(value)) : compared(column, operator, value);
  return {
    holds: isCollated && kind === 'text' ? either([exactly, equalByCollation(sourceOf(column), converted)]) : exactly,
    fits: values ? holdsOneOf(value, values) : isPresent(other),
    lookups: operator === 'eq' && !restricts ? lookupsOf(column, other) : [],
  };
}

/** `ofType` gives the value in JSON where it has a type. Beside a value of another type, the actor's is unknown. */
function comparisonInJson(ofType: (type: JsonType) => Column, other: Column, asking: Asking): Comparison {
  const type = scriptTypeOf(other);
  const isTaken =
    type === 'string' || asking.operator === 'eq' || !(type === 'boolean' || asking.operator in TEXT_TESTS);
  if (!type || type === 'object' || !isTaken) throw cannotCompare('a value in JSON', other);
  const alike = comparisonOfScalars(ofType(type), other, { ...asking, trims: asking.trims && type === 'string' });
  if (!asking.restricts) return alike;
  const misfits = typesOtherThan([type]).map((name) => isPresent(ofType(name)));
  return {
    ...alike,
    holds: either([
      alike.holds,
      ...misfits.map(
        (test): PairTest =>
          (row) =>
            render(test, row),
      ),
    ]),
  };
}

/** `column` is in lower case where the rule ignores case. */
export const comparisonOf = (column: Column, other: Column, asking: Asking): Comparison =>
  column.type.kind === 'json'
    ? comparisonInJson((type) => ofJsonType(column, type), other, asking)
    : comparisonOfScalars(column, other, asking);

/** That the list in a column has the actor's value as an item. */
export function comparisonWithItems(list: Column, other: Column, restricts: boolean): Comparison {
  const { element } = list.type;
  const inCase = (item: Column): Column => (list.derived?.lowered && isText(item) ? inLowerCase(item) : item);
  const withItem = (sqlOf: (type?: JsonType) => string): Comparison => {
    const asking = { operator: 'eq', restricts } as const;
    const ofType = (type: JsonType): Column => inCase(writtenColumn(JSON_TYPES[type], () => sqlOf(type)));
    if (!element) return comparisonInJson(ofType, other, asking);
    return comparisonOfScalars(inCase({ ...writtenColumn(element, () => sqlOf()), name: list.name }), other, asking);
  };
  return {
    holds: (row, holder) => renderSomeItem(list, restricts, row, (sqlOf) => withItem(sqlOf).holds(row, holder)),
    fits: withItem(() => 'NULL').fits,
    lookups: [],
  };
}
