import chunk from 'lodash/chunk.js';
import { literal, Op } from 'sequelize';
import { isComparable, isOrdered } from '../../core/conditions/values.js';
import { trusted } from '../../sequelize/rewrite/fragments.js';
import type { Options } from '../../sequelize/internals/index.js';
import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import { Sql } from '../../sql/sql.js';
import { suggest } from '../../core/suggest.js';
import { isArray, isPlainObject, textOf, toArray, type Dictionary } from '../../core/support.js';
import { badParameter, type HttpError } from '../errors.js';
import type { ExposedModel } from '../exposed-model.js';
import { expected, readBoolean, readOperand } from '../values.js';
import { compareInstant, spanOf, type Span } from './instants.js';
import { atJsonPath, followedPath, type JsonPath } from './json-paths.js';
import { flawIn, parseJsonParameter, withLists } from './query-string.js';

/** One parameter that tests one column. */
interface Filter {
  readonly parameter: string;
  readonly column: ModelColumn;
  readonly exposed: ExposedModel;
  /** The rows are to be deleted or unlinked, so a test that is no test is refused. */
  readonly strict: boolean;
}

type Operator = (given: unknown, filter: Filter) => Options;

function valueOf(given: unknown, filter: Filter): unknown {
  const { parameter, column } = filter;
  const value = readOperand(given, column.type);
  if (value === undefined) throw badParameter(parameter, `must be ${expected(column.type)}.`);
  const hasWholeSeconds = column.type.label === 'TIME' && Sql.of(filter.exposed.model.sequelize).dialect.hasNarrowTypes;
  return hasWholeSeconds ? (value as string).replace(/\..*/, '') : value;
}

const meansNull = (given: unknown, { column: { type } }: Filter): boolean =>
  type.kind !== 'text' && typeof given === 'string' && /^null$/i.test(given) && !type.values?.includes(given);

const isSpan = (given: unknown, filter: Filter): boolean =>
  filter.column.type.kind === 'instant' && !meansNull(given, filter) && valueOf(given, filter) instanceof Date;

const isSingleValue = (given: unknown, filter: Filter): boolean => !meansNull(given, filter) && !isSpan(given, filter);

const bound =
  (usual: symbol, forSpan: symbol, edge: keyof Span): Operator =>
  (given, filter) => {
    const value = valueOf(given, filter);
    if (!isSpan(given, filter)) return { [usual]: value };
    const span = spanOf(String(given), value as Date, filter.column);
    return compareInstant(forSpan, span[edge], filter.column);
  };

const gt = bound(Op.gt, Op.gte, 'end');
const gte = bound(Op.gte, Op.gte, 'start');
const lt = bound(Op.lt, Op.lt, 'start');
const lte = bound(Op.lte, Op.lt, 'end');

const within = (from: unknown, to: unknown, filter: Filter): Options => ({
  [Op.and]: [gte(from, filter), lte(to, filter)],
});

/** SQLite parses a chain of tests as a tree, and allows it a depth of 1,000. */
const joined = (operator: symbol, tests: readonly Options[]): Options =>
  tests.length === 1 ? tests[0]! : { [operator]: chunk(tests, 100).map((part) => ({ [operator]: part })) };

const oneOf: Operator = (given, filter) => {
  const items = toArray(given);
  const values = items.filter((item) => isSingleValue(item, filter));
  return joined(Op.or, [
    ...(values.length > 0 ? [{ [Op.in]: values.map((item) => valueOf(item, filter)) }] : []),
    ...(items.some((item) => meansNull(item, filter)) ? [{ [Op.is]: null }] : []),
    ...items.filter((item) => isSpan(item, filter)).map((span) => within(span, span, filter)),
  ]);
};

/** The exact opposite of `oneOf`, so unlike in SQL it keeps the rows that hold NULL. */
const noneOf: Operator = (given, filter) => {
  const items = toArray(given);
  const values = items.filter((item) => isSingleValue(item, filter));
  const spans = items.filter((item) => isSpan(item, filter));
  const differs = joined(Op.and, [
    { [Op.not]: null },
    ...(values.length > 0 ? [{ [Op.notIn]: values.map((item) => valueOf(item, filter)) }] : []),
    ...spans.map((span) => ({ [Op.or]: [lt(span, filter), gt(span, filter)] })),
  ]);
  const keepsNull = !items.some((item) => meansNull(item, filter));
  return keepsNull ? { [Op.or]: [{ [Op.is]: null }, differs] } : differs;
};

const split = (given: unknown): unknown =>
  typeof given === 'string' ? given.split(',').map((item) => item.trim()) : given;

const between: Operator = (given, filter) => {
  const ends = toArray(split(given));
  if (ends.length !== 2) throw badParameter(filter.parameter, 'takes two values, separated by a comma.');
  return within(ends[0], ends[1], filter);
};

const matching =
  (before: string, after: string): Operator =>
  (given, filter) => {
    const text = valueOf(given, filter) as string;
    if (text === '' && filter.strict) throw badParameter(filter.parameter, 'is empty, and would match every row.');
    if (text.length > 1000) throw badParameter(filter.parameter, 'is longer than 1000 characters.');
    const { dialect } = Sql.of(filter.exposed.model.sequelize);
    // SQLite has no default escape character, and Sequelize no way to name one.
    const pattern = dialect.text(before + text.replace(/[!%_]/g, '!$&') + after);
    return { [dialect.hasIlike ? Op.iLike : Op.like]: trusted(literal(`${pattern} ESCAPE '!'`)) };
  };

const isNull: Operator = (given, { parameter }) => {
  const wanted = readBoolean(given);
  if (wanted === undefined) throw badParameter(parameter, 'must be true or false.');
  return { [wanted ? Op.is : Op.not]: null };
};

const EQUALITY: Record<string, Operator> = {
  eq: oneOf,
  ne: noneOf,
  in: (given, filter) => oneOf(split(given), filter),
  notIn: (given, filter) => noneOf(split(given), filter),
};
const ORDER: Record<string, Operator> = { gt, gte, lt, lte, between };
const TEXT: Record<string, Operator> = {
  like: matching('%', '%'),
  startsWith: matching('', '%'),
  endsWith: matching('%', ''),
};

/** The operators that a column takes, by name. */
export function operatorsOf({ type }: ModelColumn): Record<string, Operator> {
  const time = type.label === 'TIME';
  return {
    ...((isComparable(type) || time) && EQUALITY),
    ...((isOrdered(type) || time) && ORDER),
    ...(type.kind === 'text' && TEXT),
    null: isNull,
  };
}

export const hasPaths = ({ type }: ModelColumn): boolean => type.kind === 'json' && type.label !== 'HSTORE';

const notComparable = ({ parameter }: Filter): HttpError =>
  badParameter(parameter, 'cannot be filtered by, as it is not shown as it is stored.');

function applyOperator(name: string, given: unknown, filter: Filter): Options {
  const { parameter, column, exposed } = filter;
  if (!exposed.filters(column)) throw notComparable(filter);
  const operators = operatorsOf(column);
  const known = Object.keys(operators);
  const found = known.find((candidate) => candidate.toLowerCase() === name.toLowerCase());
  if (!found) throw badParameter(parameter, `is no filter for this field, which takes ${known.join(', ')}.`);
  return { [column.name]: operators[found]!(withLists(given), filter) };
}

/** That the column has these values at these paths. In a JSON value a list is data; in a query string, alternatives. */
function jsonTests(given: unknown, path: JsonPath, filter: Filter, isJson: boolean): Options[] {
  const { parameter, column, exposed } = filter;
  if (isPlainObject(given) || (isJson && isArray(given))) {
    const entries = Object.entries(given);
    if (entries.length === 0) throw badParameter(parameter, 'holds an empty object or list, which tests nothing.');
    return entries.flatMap(([key, item]) => {
      const inner = isJson ? filter : { ...filter, parameter: `${parameter}[${key}]` };
      if (!/^[\p{L}\p{N}_][\p{L}\p{N}_-]*$/u.test(key))
        throw badParameter(inner.parameter, 'has a key of other characters than letters, digits, _ and -.');
      if (!isJson && [EQUALITY, ORDER, TEXT].some((operators) => Object.hasOwn(operators, key)))
        throw badParameter(inner.parameter, 'uses an operator, and inside JSON only equality can be tested.');
      return jsonTests(item, [...path, isArray(given) ? Number(key) : key], inner, isJson);
    });
  }
  const texts = toArray(given).map(textOf);
  if (path.length === 0 || !texts.every((text) => text !== undefined) || flawIn(texts, 1))
    throw badParameter(parameter, 'must give text, numbers or booleans at paths inside the field.');
  if (!exposed.filters(column, followedPath(path))) throw notComparable(filter);
  return [atJsonPath(column, path, texts)];
}

function columnTests(asked: unknown, filter: Filter): Options[] {
  const { parameter, column } = filter;
  const given = hasPaths(column) ? asked : withLists(asked);
  if (hasPaths(column) && typeof given === 'string')
    return jsonTests(parseJsonParameter(parameter, given), [], filter, true);
  const isOneValue = typeof given === 'string' && isSingleValue(given, filter);
  // The usual filter, in the form that Sequelize and the guard have least work with.
  if (isOneValue && filter.exposed.sorts(column)) return [{ [column.name]: valueOf(given, filter) }];
  if (!isPlainObject(given))
    return hasPaths(column) ? jsonTests(given, [], filter, false) : [applyOperator('eq', given, filter)];
  return Object.entries(given).flatMap(([key, item]) =>
    hasPaths(column) && key !== 'null'
      ? jsonTests({ [key]: item }, [], filter, false)
      : [applyOperator(key, item, { ...filter, parameter: `${parameter}[${key}]` })],
  );
}

const SUFFIXES: Record<string, string> = { like: 'like', start: 'gte', end: 'lte' };

/**
 * The conditions that the parameters ask for, all of which must hold. `others` are the parameters that the route takes
 * besides, for a hint.
 */
export function readFilters(
  query: Dictionary,
  exposed: ExposedModel,
  others: readonly string[],
  strict = false,
): Options[] {
  const testsOf = (name: string, given: unknown, parameter: string): Options[] => {
    const named = exposed.column(name);
    if (named) return columnTests(given, { parameter, column: named, exposed, strict });
    const [, stem, suffix] = /^(.+)_(like|start|end)$/.exec(name) ?? [];
    const column = stem === undefined ? undefined : exposed.column(stem);
    if (column) return [applyOperator(SUFFIXES[suffix!]!, given, { parameter, column, exposed, strict })];
    const names = [...exposed.columns.map((known) => known.name), ...(name === parameter ? others : [])];
    throw badParameter(parameter, `is no field or parameter here.${suggest(stem ?? name, names)}`);
  };
  return Object.entries(query).flatMap(([name, given]) => {
    if (name !== 'filter') return testsOf(name, given, name);
    if (!isPlainObject(given)) throw badParameter(name, 'is written as filter[field]=value.');
    return Object.entries(given).flatMap(([field, item]) => testsOf(field, item, `filter[${field}]`));
  });
}
