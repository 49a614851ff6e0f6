/** Tests that compare a column with values: literals, those of the context, and `$now`. */
import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, itemsOf, remember, textOf } from '../support.js';
import { and, constant, FALSE, isLong, or, TRUE, type Condition, type In } from './condition.js';
import { lowerText, ofJsonType, trimmed, withoutPadding } from './derived.js';
import { JSON_TYPE_NAMES, toJsonScalar, type JsonType } from './json.js';
import { instantFor } from './now.js';
import type { Operand, RowNode } from './row-condition.js';
import type { PathReader } from './path.js';
import { cannotAgree, isCollated, resolverOf, withCase } from './resolve.js';
import type { Column, ColumnType, Schema } from './schema.js';
import { convert, isOrdered } from './values.js';

export interface OperandSource {
  /** The value at a path of the context. */
  read(path: PathReader): unknown;
  /** The application's clock in milliseconds, which stands still during a call. */
  now(): number;
  longLists?(): LongLists;
}

/** The long lists that have been converted to each type, so that the rules which read one share the result. */
export type LongLists = Map<ColumnType, { items: readonly unknown[]; lowered: boolean | undefined; found: Found }[]>;

/** A test, or where it has a value from the context or the clock, the way to get it. */
type Folding = Condition | ((source: OperandSource) => Condition);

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

/** The values of a list of operands. */
interface Found {
  /** The usable ones, in the column's type. The rule's own literals come first. */
  readonly values: readonly unknown[];
  /** The same values before `$ignoreCase` lowered them. */
  readonly given: readonly unknown[];
  readonly literalCount: number;
  /** Every value was usable. */
  readonly isComplete: boolean;
}

const itemsOrSelf = (value: unknown): readonly unknown[] => itemsOf(value) ?? [value];

/** Goes by the items, since a path may build its list anew for each rule, and a list may change between two decisions. */
function convertedOnce(items: readonly unknown[], column: Column, lists: LongLists, convertAll: () => Found): Found {
  const lowered = column.derived?.lowered;
  const known = remember(lists, column.type, () => []);
  const isSameItem = (item: unknown, index: number): boolean => item === items[index] && typeof item !== 'object';
  const same = known.find(
    (list) => list.lowered === lowered && list.items.length === items.length && list.items.every(isSameItem),
  );
  if (same) return same.found;
  const found = convertAll();
  if (items.every(isSameItem)) known.push({ items: [...items], lowered, found });
  return found;
}

function withValues(operands: readonly Operand[], column: Column, make: (found: Found) => Condition): Folding {
  const written = operands.filter((operand) => operand.kind === 'literal').map(({ value }) => value);
  const literals = written.map((value) => convertLiteral(value, column));
  const variables = operands.filter((operand) => operand.kind !== 'literal');
  const among = (lists: readonly (readonly unknown[])[]): Found => {
    const [values, given] = [[...literals], [...written]];
    let isComplete = true;
    for (const items of lists) {
      checkLimit('list length', values.length + items.length);
      for (const item of items) {
        const value = usable(item, column);
        isComplete &&= value !== undefined;
        if (value === undefined) continue;
        values.push(value);
        given.push(item);
      }
    }
    return { values, given, literalCount: literals.length, isComplete };
  };
  const variable = variables[0];
  if (!variable) return make({ values: literals, given: written, literalCount: literals.length, isComplete: true });
  if (operands.length > 1)
    return (source) => make(among(variables.map((operand) => itemsOrSelf(readOperand(operand, column, source)))));
  return (source) => {
    const found = readOperand(variable, column, source);
    const value = usable(found, column);
    if (value !== undefined) return make({ values: [value], given: [found], literalCount: 0, isComplete: true });
    const items = itemsOrSelf(found);
    const lists = isLong(items) && source.longLists?.();
    return make(lists ? convertedOnce(items, column, lists, () => among([items])) : among([items]));
  };
}

const asTexts = (values: readonly unknown[]): readonly string[] =>
  values.every((value) => typeof value === 'string') ? values : values.map(String);

/** For a test in JSON, the `givenTypes` of these values from the context. */
function typesOf(fromContext: readonly unknown[], fallback: boolean): { givenTypes: JsonType[] } | undefined {
  const givenTypes = fallback
    ? JSON_TYPE_NAMES.filter((type) => fromContext.some((value) => typeof value === type))
    : [];
  return givenTypes.length > 0 ? { givenTypes } : undefined;
}

/** A path in JSON is tested once for each type that the values have. */
function isAmongJson(column: Column, { values, literalCount }: Found, fallback: boolean, trims: boolean): Condition {
  const tests = JSON_TYPE_NAMES.map((type): Condition => {
    const isAlike = (value: unknown): boolean => typeof value === type;
    if (!values.some(isAlike)) return FALSE;
    const types = typesOf(values.slice(literalCount).filter(isAlike), fallback);
    const test: In = {
      kind: 'in',
      column: ofJsonType(column, type),
      values: values.filter(isAlike),
      fallback,
      ...types,
    };
    if (!trims || type !== 'string') return test;
    return { ...test, column: trimmed(test.column), values: (test.values as string[]).map(withoutPadding) };
  });
  return or(tests);
}

export function compileIn(node: RowNode<'in'>, schema: Schema | undefined, fallback: boolean): Folding {
  const stored = resolverOf(schema).comparable(node.name);
  const column = withCase(stored, node.ignoreCase);
  const followsColumn = isCollated(stored, node.ignoreCase, fallback);
  const trims = fallback && node.ignoreCase !== false && stored.type.json?.ignoresPadding === true;
  return withValues(node.operands, column, (found) => {
    const { values, given, literalCount, isComplete } = found;
    if (fallback && !isComplete) return TRUE;
    if (column.type.kind === 'json') return isAmongJson(column, found, fallback, trims);
    if (values.length === 0) return FALSE;
    if (followsColumn) return { kind: 'in', column, values, fallback, collated: asTexts(given) };
    // Without a model, a name with dots may be a path in JSON.
    if (column.derived?.path)
      return { kind: 'in', column, values, fallback, ...typesOf(values.slice(literalCount), fallback) };
    return { kind: 'in', column, values, fallback };
  });
}

/** The column that gives the type of a list's items. */
export const itemOf = (list: Column): Column => ({
  ...list,
  type: list.type.element ?? { kind: 'json', label: 'a list in JSON' },
});

export function compileContains(node: RowNode<'contains'>, schema: Schema | undefined, fallback: boolean): Folding {
  const column = withCase(resolverOf(schema).list(node.name), node.ignoreCase);
  return withValues(node.operands, itemOf(column), ({ values, literalCount, isComplete }) => {
    const fromContext = column.type.element ? [] : values.slice(literalCount);
    const holdsOne = (wanted: readonly unknown[], given: readonly unknown[]): Condition =>
      wanted.length === 0 ? FALSE : { kind: 'contains', column, values: wanted, fallback, ...typesOf(given, fallback) };
    if (!node.all) return fallback && !isComplete ? TRUE : holdsOne(values, fromContext);
    // Every list holds all of no values, which is seldom what a rule means.
    const isKnown = isComplete && values.length > 0;
    const written = new Set(values.slice(0, values.length - fromContext.length));
    const tests = [...new Set(values)].map((value) => holdsOne([value], written.has(value) ? [] : [value]));
    return and([constant(isKnown || fallback), ...tests]);
  });
}

const takes = (operator: string, { type }: Column): boolean =>
  type.kind === 'untyped' ||
  operator === 'eq' ||
  (TEXT_OPERATORS.has(operator) ? type.kind === 'text' : isOrdered(type));

export function checkOperator(operator: string, column: Column): void {
  if (!takes(operator, column)) throw cannotAgree(column, `$${operator}`);
}

/** A text match that restricts ignores the case of A to Z where the column does, since the application's LIKE does too. */
export const ignoresCase = (
  { operator, ignoreCase }: RowNode<'compare'>,
  column: Column | undefined,
  restricts: boolean,
): boolean => ignoreCase ?? (restricts && TEXT_OPERATORS.has(operator) && column?.type.collation?.fold('A') === 'a');

export function compileCompare(node: RowNode<'compare'>, schema: Schema | undefined, fallback: boolean): Folding {
  const { operator, operand } = node;
  const stored = resolverOf(schema).comparable(node.name);
  const compared = withCase(stored, ignoresCase(node, stored, fallback));
  const isJson = compared.type.kind === 'json';
  if (!isJson) checkOperator(operator, compared);
  const columnFor = (value: unknown): Column => (isJson ? ofJsonType(compared, typeof value as JsonType) : compared);
  const test = (value: unknown): Condition => {
    if (value === undefined) return constant(fallback);
    const column = columnFor(value);
    if (isJson && !takes(operator, column)) return constant(fallback);
    const types = compared.derived?.path && operand.kind === 'context' ? typesOf([value], fallback) : undefined;
    return { kind: 'compare', column, operator, value, fallback, ...types };
  };
  if (operand.kind !== 'literal') return (source) => test(usable(readOperand(operand, compared, source), compared));
  const literal = convertLiteral(operand.value, compared);
  checkOperator(operator, columnFor(literal));
  return test(literal);
}
