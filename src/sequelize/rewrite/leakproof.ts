/**
 * A database may test a row against the caller's filter before it tests it against the policy, so an error could tell
 * of a row that the actor may not read. This file lists the tests that cannot fail on any stored value. Only those run
 * beside the policy, where they can use an index.
 */
import { Op } from 'sequelize';
import type { ColumnType } from '../../core/conditions/schema.js';
import { convert, isComparable } from '../../core/conditions/values.js';
import { Expressions, isExpression } from '../internals/index.js';
import { isArray, isPlainObject, textOf, toArray } from '../../core/support.js';
import type { Dialect } from '../../sql/dialects.js';

/** Where a test runs. */
export interface Setting {
  readonly dialect: Dialect;
  /** The statement is an UPDATE or a DELETE. */
  readonly isWrite: boolean;
  /** The type of the column that a name means, if it means one. */
  typeOfColumn(name: unknown): ColumnType | undefined;
}

export const TEXT: ColumnType = { kind: 'text', label: 'TEXT' };
export const INTEGER: ColumnType = { kind: 'integer', label: 'INTEGER' };
const INSTANT: ColumnType = { kind: 'instant', label: 'DATE' };
const TEXT_QUERY: ColumnType = { kind: 'opaque', label: 'TSQUERY' };

const COMPARISONS = new Set<unknown>([Op.eq, Op.ne, Op.gt, Op.gte, Op.lt, Op.lte, Op.is, Op.not]);
const LISTS = new Set<unknown>([Op.in, Op.notIn, Op.between, Op.notBetween, Op.any, Op.all]);
const PATTERNS = new Set<unknown>([Op.like, Op.notLike, Op.iLike, Op.notILike]);
const AFFIXES = new Set<unknown>([Op.startsWith, Op.endsWith, Op.substring]);

/** PostgreSQL's operators on arrays, ranges and JSONB. */
const CONTAINMENT = new Set<unknown>([
  Op.contains,
  Op.contained,
  Op.overlap,
  Op.adjacent,
  Op.strictLeft,
  Op.strictRight,
  Op.noExtendLeft,
  Op.noExtendRight,
]);

/** What `where(a, '=', b)` may have in place of an operator. All comparisons and all patterns are alike here. */
const SPELLED: readonly [RegExp, symbol][] = [
  [/^(=|!=|<>|<=?|>=?|<=>|IS( NOT)?)$/i, Op.eq],
  [/^(NOT )?(IN|BETWEEN)$/i, Op.in],
  [/^(NOT )?I?LIKE$/i, Op.like],
];

/** Matching recurses at each wildcard, and SQLite refuses a long pattern only once it meets a row. */
const PATTERN_LENGTH = 500;

/** The list in `{ [Op.any]: list }` or `{ [Op.all]: list }`. */
const quantified = (operand: unknown): unknown =>
  isPlainObject(operand) ? (Reflect.get(operand, Op.any) ?? Reflect.get(operand, Op.all)) : undefined;

/** The type of an expression that cannot fail. Undefined for any other. */
export function leakproofType(expression: unknown, setting: Setting): ColumnType | undefined {
  if (typeof expression === 'string') return TEXT;
  if (expression instanceof Expressions.Col) return setting.typeOfColumn(expression.col);
  if (expression instanceof Expressions.Json) return setting.dialect.jsonPathsCannotFail ? TEXT : undefined;
  if (!(expression instanceof Expressions.Fn)) return undefined;
  const { args } = expression;
  const name = String(expression.fn).toLowerCase();
  if (name === 'now' && args.length === 0) return INSTANT;
  // PostgreSQL works out a query of constants when it plans the statement.
  if (/^(plain|phrase|websearch_)?to_tsquery$/.test(name))
    return args.every((argument) => typeof argument === 'string') ? TEXT_QUERY : undefined;
  if (args.length !== 1 || leakproofType(args[0], setting)?.kind !== 'text') return undefined;
  if (/^(lower|upper|lcase|ucase|[lr]?trim|unaccent)$/.test(name)) return TEXT;
  return /^(char_)?length$/.test(name) ? INTEGER : undefined;
}

function isData(value: unknown): boolean {
  if (isArray(value)) return value.every(isData);
  if (!isPlainObject(value)) return !isExpression(value);
  return Reflect.ownKeys(value).every((key) => typeof key === 'string' && isData(value[key]));
}

/** In a write under strict mode, MySQL and MariaDB fail on a value that they must convert to compare it. */
function needsNoConversion(value: unknown, type: ColumnType): boolean {
  if (type.kind === 'text' || type.kind === 'enum' || type.kind === 'uuid')
    return typeof value === 'string' || Buffer.isBuffer(value);
  if (isComparable(type)) return convert(value, type) !== undefined;
  return /BLOB|BINARY/i.test(type.label) && (typeof value === 'string' || Buffer.isBuffer(value));
}

function comparesWith(operand: unknown, type: ColumnType, setting: Setting): boolean {
  // Raw SQL has been vouched for.
  if (operand === null || operand === undefined || operand instanceof Expressions.Literal) return true;
  if (isExpression(operand)) return isComparable(type) && leakproofType(operand, setting)?.kind === type.kind;
  const list = quantified(operand);
  if (isArray(list)) return list.every((item) => comparesWith(item, type, setting));
  if (isPlainObject(operand) && Op.col in operand)
    return isComparable(type) && setting.typeOfColumn(operand[Op.col])?.kind === type.kind;
  // PostgreSQL converts a constant before it reads a row, and SQLite compares anything.
  if (!setting.dialect.convertsToCompare) return isData(operand);
  if (setting.isWrite) return needsNoConversion(operand, type);
  return typeof operand !== 'object' || operand instanceof Date || Buffer.isBuffer(operand);
}

function matches(pattern: unknown, type: ColumnType, setting: Setting): boolean {
  const list = quantified(pattern);
  if (isArray(list)) return list.every((item) => matches(item, type, setting));
  if (typeof pattern !== 'string' || pattern.length > PATTERN_LENGTH) return false;
  // PostgreSQL fails on an escape at the end, but only for a row that has matched up to it.
  const endsInEscape = /\\*$/.exec(pattern)![0].length % 2 === 1;
  return !endsInEscape && (type.kind === 'text' || type.kind === 'enum' || type.kind === 'uuid');
}

function isLeakproofOperator(key: string | symbol, operand: unknown, type: ColumnType, setting: Setting): boolean {
  const { dialect } = setting;
  if (typeof key === 'string') {
    // PostgreSQL finds text at a JSON path, which Sequelize casts to compare it with any other value.
    return dialect.jsonPathsCannotFail === true && type.kind === 'json' && isTextTest({ [key]: operand }, setting);
  }
  if (key === Op.and || key === Op.or) return toArray(operand).every((part) => isLeakproof(part, type, setting));
  if (key === Op.col) return comparesWith({ [Op.col]: operand }, type, setting);
  if (COMPARISONS.has(key) || LISTS.has(key))
    return toArray(operand).every((item) => comparesWith(item, type, setting));
  if (PATTERNS.has(key)) return matches(operand, type, setting);
  if (AFFIXES.has(key)) {
    const text = textOf(operand);
    return text !== undefined && matches(key === Op.endsWith ? text : `${text}%`, type, setting);
  }
  if (key === Op.match) return type.label === 'TSVECTOR' && leakproofType(operand, setting) === TEXT_QUERY;
  return dialect.hasContainmentOperators === true && CONTAINMENT.has(key) && isData(operand);
}

function isTextTest(test: unknown, setting: Setting): boolean {
  const isText = (value: unknown): boolean =>
    isArray(value) ? value.every(isText) : value === null || typeof value === 'string';
  if (!isPlainObject(test)) return isText(test);
  return Reflect.ownKeys(test).every((key) => {
    const operand: unknown = Reflect.get(test, key);
    if (typeof key === 'string') return !key.includes('::') && isTextTest(operand, setting);
    return isText(operand) && isLeakproofOperator(key, operand, TEXT, setting);
  });
}

/** Whether what a `where` says of one column, such as `5` or `{ [Op.gt]: 5 }`, cannot fail on any row. */
export function isLeakproof(test: unknown, type: ColumnType, setting: Setting): boolean {
  if (!isPlainObject(test)) return isLeakproofOperator(Op.eq, test, type, setting);
  return Reflect.ownKeys(test).every((key) => isLeakproofOperator(key, Reflect.get(test, key), type, setting));
}

/** The same for `where(subject, comparator, logic)`. */
export function isLeakproofComparison(
  type: ColumnType,
  comparator: unknown,
  logic: unknown,
  setting: Setting,
): boolean {
  if (isPlainObject(logic)) return isLeakproof(logic, type, setting);
  const spelled = typeof comparator === 'string' && SPELLED.find(([pattern]) => pattern.test(comparator.trim()));
  const operator = spelled ? spelled[1] : comparator;
  // Here Sequelize adds no wildcard to a prefix.
  if (typeof operator !== 'symbol' || AFFIXES.has(operator)) return false;
  return isLeakproofOperator(operator, logic, type, setting);
}
