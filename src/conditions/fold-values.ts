/** Tests that compare a column with values: literals, those of the context, and `$now`. */
import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, textOf } from '../support.js';
import { and, constant, FALSE, or, TRUE, type Condition } from './condition.js';
import { lowerText, ofJsonType } from './derived.js';
import { JSON_TYPES, toJsonScalar, type JsonType } from './json.js';
import { instantFor } from './now.js';
import type { Operand, RowCondition } from './parse-row.js';
import type { PathReader } from './path.js';
import { asList, cannotAgree, comparable, resolveName, withCase } from './resolve.js';
import type { Column, Schema } from './schema.js';
import { convert, isOrdered } from './values.js';

export interface OperandSource {
  /** The value at a path of the context. */
  read(path: PathReader): unknown;
  /** The application's clock in milliseconds, which stands still during a call. */
  now(): number;
}

type Node<Kind> = Extract<RowCondition, { kind: Kind }>;

/** A test that has a value from the context or the clock. */
export type VariableTest = (source: OperandSource) => Condition;
export type Folding = Condition | VariableTest;

const TEXT_OPERATORS = new Set(['startsWith', 'endsWith', 'substring']);

/** The value in the column's type; undefined when it is missing or does not fit. */
export function usable(given: unknown, { type, derived }: Column): unknown {
  const value = derived?.lowered ? lowerText(given) : given;
  if (type.kind === 'json') return toJsonScalar(value);
  if (type.kind !== 'untyped') return convert(value, type);
  const scalar = typeof value === 'object' ? value instanceof Date : typeof value !== 'function';
  return scalar && !Number.isNaN(value) ? value : undefined;
}

export function convertLiteral(value: unknown, column: Column): unknown {
  const { name, type } = column;
  const converted = type.kind === 'text' && typeof value !== 'string' ? undefined : usable(value, column);
  if (converted !== undefined) return converted;
  const shown = textOf(value) === undefined ? describeType(value) : JSON.stringify(textOf(value));
  const hint = type.values && typeof value === 'string' ? suggestSpelling(value, type.values) : '';
  throw invalidRule(`"${name}" is ${type.label}, and ${shown} (${typeof value}) is not a value of that type.${hint}`);
}

/** The value of an operand that may differ from call to call. */
export function readOperand(
  operand: Exclude<Operand, { kind: 'literal' }>,
  column: Column | undefined,
  source: OperandSource,
): unknown {
  return operand.kind === 'now' ? instantFor(operand, column, source.now()) : source.read(operand.read);
}

/** Gives `make` the usable values of a list of operands, and whether those are all of them. */
function withValues(
  operands: readonly Operand[],
  column: Column,
  make: (values: unknown[], isComplete: boolean) => Condition,
): Folding {
  const literals = operands.flatMap((operand) =>
    operand.kind === 'literal' ? [convertLiteral(operand.value, column)] : [],
  );
  const variables = operands.filter((operand) => operand.kind !== 'literal');
  const among = (found: readonly unknown[]): Condition => {
    const values = [...literals];
    let isComplete = true;
    for (const list of found) {
      const items = isArray(list) ? list : list instanceof Set ? [...(list as Set<unknown>)] : [list];
      checkLimit('list length', values.length + items.length);
      for (const item of items) {
        const value = usable(item, column);
        if (value === undefined) isComplete = false;
        else values.push(value);
      }
    }
    return make(values, isComplete);
  };
  const [variable] = variables;
  if (!variable) return among([]);
  if (operands.length > 1) return (source) => among(variables.map((operand) => readOperand(operand, column, source)));
  return (source) => {
    const found = readOperand(variable, column, source);
    const value = usable(found, column);
    return value === undefined ? among([found]) : make([value], true);
  };
}

/** A path in JSON is tested once for each type that the values have. */
function isAmongJson(column: Column, values: readonly unknown[], fallback: boolean): Condition {
  const tests = (Object.keys(JSON_TYPES) as JsonType[]).map((type): Condition => {
    const alike = values.filter((value) => typeof value === type);
    return alike.length === 0 ? FALSE : { kind: 'in', column: ofJsonType(column, type), values: alike, fallback };
  });
  return or(tests);
}

export function compileIn(node: Node<'in'>, schema: Schema | undefined, fallback: boolean): Folding {
  const column = withCase(comparable(resolveName(node.name, schema)), node.ignoreCase);
  return withValues(node.operands, column, (values, isComplete) => {
    if (fallback && !isComplete) return TRUE;
    if (column.type.kind === 'json') return isAmongJson(column, values, fallback);
    return values.length === 0 ? FALSE : { kind: 'in', column, values, fallback };
  });
}

/** The column that gives the type of a list's items. */
export const itemOf = (list: Column): Column => ({
  ...list,
  type: list.type.element ?? { kind: 'json', label: 'a list in JSON' },
});

export function compileContains(node: Node<'contains'>, schema: Schema | undefined, fallback: boolean): Folding {
  const column = withCase(asList(resolveName(node.name, schema)), node.ignoreCase);
  const holdsOne = (values: readonly unknown[]): Condition =>
    values.length === 0 ? FALSE : { kind: 'contains', column, values, fallback };
  return withValues(node.operands, itemOf(column), (values, isComplete) => {
    if (!node.all) return fallback && !isComplete ? TRUE : holdsOne(values);
    // Every list holds all of no values, which is seldom what a rule means.
    const isKnown = isComplete && values.length > 0;
    return and([constant(isKnown || fallback), ...[...new Set(values)].map((value) => holdsOne([value]))]);
  });
}

const takes = (operator: string, { type }: Column): boolean =>
  type.kind === 'untyped' ||
  operator === 'eq' ||
  (TEXT_OPERATORS.has(operator) ? type.kind === 'text' : isOrdered(type));

export function checkOperator(operator: string, column: Column): void {
  if (!takes(operator, column)) throw cannotAgree(column, `$${operator}`);
}

export function compileCompare(node: Node<'compare'>, schema: Schema | undefined, fallback: boolean): Folding {
  const { operator, operand } = node;
  const whole = withCase(comparable(resolveName(node.name, schema)), node.ignoreCase);
  const isJson = whole.type.kind === 'json';
  if (!isJson) checkOperator(operator, whole);
  const columnFor = (value: unknown): Column => (isJson ? ofJsonType(whole, typeof value as JsonType) : whole);
  const test = (value: unknown): Condition => {
    if (value === undefined) return constant(fallback);
    const column = columnFor(value);
    return isJson && !takes(operator, column)
      ? constant(fallback)
      : { kind: 'compare', column, operator, value, fallback };
  };
  if (operand.kind !== 'literal') return (source) => test(usable(readOperand(operand, whole, source), whole));
  const literal = convertLiteral(operand.value, whole);
  checkOperator(operator, columnFor(literal));
  return test(literal);
}
