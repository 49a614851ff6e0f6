import {
  columnsOf,
  isCorrelated,
  isLargeRelation,
  TRUE,
  type Compare,
  type CompareColumns,
  type Condition,
  type Count,
  type In,
  type OrderOperator,
  type Proposed,
  type Related,
} from '../core/conditions/condition.js';
import { factored } from '../core/conditions/factor.js';
import { hasRecursion } from '../core/conditions/recursion.js';
import type { Column, ColumnType } from '../core/conditions/schema.js';
import { isInfinite, type Value } from '../core/conditions/values.js';
import { wallsFrom, wallText } from '../sequelize/models/clocks.js';
import { isExpression } from '../sequelize/internals/index.js';
import type { ModelColumn, ModelRelation } from '../sequelize/models/model-schema.js';
import { extended } from '../core/support.js';
import { fitsCharset, namedCollatedIn, renderCollatedColumns, renderCollatedIn } from './collated.js';
import { columnSql, indexedEquality, orOtherType, renderContains } from './derived.js';
import { testOfList, type NamedForm } from './named-lists.js';
import { isInNamed, namesOf } from './names.js';
import { placeholderText } from './placeholders.js';
import { onlyCounts, relatedRows } from './related-rows.js';
import { among, sqlContextAt, whereAll, type SqlContext } from './sql-context.js';
import { uncached } from './statement-settings.js';
import { renderClosesNoLoop, renderRecursive, renderTreeRelation, type Narrow } from './trees/render-trees.js';
import { isWritten } from './written.js';

export { sqlContextAt, type SqlContext };

/** A proposed value that adds to the stored one. */
export class Increment {
  constructor(
    readonly amount: unknown,
    readonly sign: '+' | '-',
  ) {}
}

const SIGNS: Record<OrderOperator | 'eq', string> = { eq: '=', gt: '>', gte: '>=', lt: '<', lte: '<=' };

const isOrder = (operator: string): operator is OrderOperator => operator in SIGNS;

const isText = ({ kind }: ColumnType): boolean => kind === 'text' || kind === 'enum';

/** The column in the form that compares as the in-memory test does. */
export function subject(column: Column, context: SqlContext): string {
  const [sql, { dialect }, { type }] = [columnSql(column, context), context.sql, column];
  if (isText(type)) return column.derived?.lowered ? sql : dialect.exact(sql);
  if (type.quirk === 'textual') return `LOWER(${sql})`;
  if (type.quirk === 'inexact') return dialect.asReported(sql);
  return type.kind === 'instant' ? dialect.instantOf(sql, type) : sql;
}

/** Joins as a balanced tree, since SQLite refuses expressions more than 1,000 deep. */
function join(parts: readonly string[], operator: 'AND' | 'OR'): string {
  if (parts.length === 1) return parts[0]!;
  if (parts.length <= 64) return `(${parts.join(` ${operator} `)})`;
  const half = parts.length >> 1;
  return join([join(parts.slice(0, half), operator), join(parts.slice(half), operator)], operator);
}

function renderParts(parts: readonly Condition[], operator: 'AND' | 'OR', context: SqlContext): string {
  const texts = parts.map((part) => render(part, context));
  return join(texts, operator);
}

/** That a column is read as this instant or a later one (`>=`), or as an earlier one (`<`). */
function renderInstant(column: Column, sign: '>=' | '<', instant: number, context: SqlContext): string {
  const { type } = column;
  const comparable = subject(column, context);
  const bounds = type.clock ? wallsFrom(type.clock, instant) : [instant];
  const [first, second, third] = bounds.map((bound) => context.sql.dialect.instant(wallText(bound), type));
  if (third === undefined) return `${comparable} ${sign} ${first}`;
  return sign === '>='
    ? `(${comparable} >= ${first} AND (${comparable} < ${second} OR ${comparable} >= ${third}))`
    : `(${comparable} < ${third} AND (${comparable} < ${first} OR ${comparable} >= ${second}))`;
}

/** No integer column holds more than 64 bits, and in a list MySQL would take a longer number for the nearest that fits. */
const isStorable = (value: unknown): boolean =>
  typeof value !== 'bigint' || (value >= -(2n ** 63n) && value < 2n ** 64n);

function renderIn({ column, values, fallback }: In, context: SqlContext): string {
  const { sql } = context;
  const { type } = column;
  const [bare, comparable] = [columnSql(column, context), subject(column, context)];
  const literal = (value: unknown): string => sql.literal(value as Value, type);
  if (type.kind === 'instant') {
    // A column may hold microseconds, which a Date drops.
    const within = (time: unknown): string =>
      isInfinite(time)
        ? `${comparable} = ${literal(time)}`
        : `(${renderInstant(column, '>=', time as number, context)} AND ${renderInstant(column, '<', (time as number) + 1, context)})`;
    return join(values.map(within), 'OR');
  }
  if (type.quirk === 'textual' && !fallback) {
    const spellings = values.flatMap((value) => [literal(value), literal((value as string).toUpperCase())]);
    return among(bare, spellings);
  }
  const literals = values.filter(isStorable).map(literal);
  if (literals.length === 0) return '0 = 1';
  if (type.kind === 'decimal' && sql.dialect.roundsLookups && new Set(literals).size === 1) {
    return `(${bare} >= ${literals[0]} AND ${bare} <= ${literals[0]})`;
  }
  if (!isText(type) || column.derived || !sql.dialect.exactHidesIndex(type)) return among(comparable, literals);
  if (!values.every((value) => fitsCharset(value as string, type))) return among(comparable, literals);
  return `(${among(bare, literals)} AND ${among(comparable, literals)})`;
}

/** The same test of a named list, for the types that long lists have. Text is compared exactly, and so by no index. */
function namedIn({ column, values, fallback }: In, context: SqlContext): NamedForm | undefined {
  const { sql } = context;
  const { type } = column;
  const literals = (): string[] => values.filter(isStorable).map((value) => sql.literal(value as Value, type));
  const typed = (spelling: string, cast: (literal: string) => string, byName: NamedForm['byName']): NamedForm => ({
    spelling,
    rows: () => literals().map((literal, index) => (index === 0 ? cast(literal) : literal)),
    byName,
  });
  const exact = (text: string): string => sql.dialect.exact(text);
  const comparable = subject(column, context);
  const isAmong: NamedForm['byName'] = (isListed) => isListed(comparable);
  if (type.kind === 'integer') return values.some(isStorable) ? typed('integer', String, isAmong) : undefined;
  if (isText(type)) return typed('text', exact, isAmong);
  if (type.kind !== 'uuid') return undefined;
  if (type.quirk !== 'textual') return typed('uuid', (literal) => `CAST(${literal} AS uuid)`, isAmong);
  const bare = columnSql(column, context);
  const isInOneCase = `${exact(bare)} IN (${exact(comparable)}, ${exact(`UPPER(${bare})`)})`;
  return typed('text', exact, (isListed) =>
    fallback ? isListed(exact(comparable)) : `(${isListed(exact(comparable))} AND ${isInOneCase})`,
  );
}

function renderList(test: In, context: SqlContext): string {
  const { collated, values } = test;
  const exactly = (): string => renderIn(test, context);
  if (collated) {
    const inPlace = (): string => renderCollatedIn(test, context, exactly);
    return testOfList(collated, context, inPlace, () => namedCollatedIn(test, context));
  }
  const inPlace = (): string => indexedEquality(test, context) ?? exactly();
  const text = testOfList(values, context, inPlace, () => namedIn(test, context));
  return orOtherType(text, test, context);
}

function renderCompare({ column, operator, value }: Compare, context: SqlContext): string {
  const { sql } = context;
  const comparable = subject(column, context);
  if (!isOrder(operator)) return sql.dialect.matches(comparable, operator, value as string);
  if (column.type.kind === 'instant' && !isInfinite(value)) {
    const bound = (value as number) + (operator === 'gt' || operator === 'lte' ? 1 : 0);
    return renderInstant(column, operator === 'gt' || operator === 'gte' ? '>=' : '<', bound, context);
  }
  return `${comparable} ${SIGNS[operator]} ${sql.literal(value as Value, column.type)}`;
}

const outerContext = (context: SqlContext, up: number): SqlContext =>
  up === 0 ? context : outerContext(context.outer!, up - 1);

function renderColumns(condition: CompareColumns, context: SqlContext): string {
  const { column, operator, other, up, isCollated } = condition;
  const { dialect } = context.sql;
  const mixed = !column.type.clock !== !other.type.clock;
  const side = (part: Column, at: SqlContext): string => {
    const comparable = subject(part, at);
    if (part.type.kind !== 'instant') return comparable;
    return dialect.toMilliseconds(mixed && part.type.clock ? dialect.fromUtc(comparable) : comparable);
  };
  const outer = outerContext(context, up);
  const exact = `${side(column, context)} ${SIGNS[operator]} ${side(other, outer)}`;
  const test = isCollated ? renderCollatedColumns(condition, context, outer, exact) : exact;
  return up > 0 && isText(other.type) ? uncached(test, context.sql.database) : test;
}

/** PostgreSQL plans an EXISTS in two ways, and so the time doubles with each one inside another. */
const MOST_LOOKED_UP = 3;

/**
 *     key IN (SELECT r.key FROM target r WHERE …)              databases turn this into a semi-join or an index probe
 *     EXISTS (SELECT 1 FROM target r WHERE r.key = key AND …)  and this, under NOT, into an anti-join
 */
function renderJoin(test: Related, context: SqlContext, correlated: boolean, narrow?: Narrow): string {
  const { relation, condition } = test;
  const { sql, model: queried, depth, usesIndexes } = context;
  const looksUp = context.looksUp && depth + 1 < MOST_LOOKED_UP && !isLargeRelation(test);
  const { target, from, innerKey, own, tests } = relatedRows(relation as ModelRelation, context, looksUp);
  const select = (more: readonly string[]): string =>
    `${sql.subselect} ${innerKey} FROM ${from}${whereAll([...tests, ...more])}`;
  const inPlace = (more: readonly string[]): string =>
    correlated
      ? sql.exists(`${from}${whereAll([`${innerKey} = ${own}`, ...tests, ...more])}`)
      : `${own} IN (${select(more)})`;
  if (narrow) return inPlace(narrow(target));
  if (sql.remembersSubqueries && onlyCounts(test))
    return `((SELECT 1 FROM ${from}${whereAll([`${innerKey} = ${own}`, ...tests, render(condition, target)])} LIMIT 1) IS NOT NULL)`;
  const names = isLargeRelation(test) && !isCorrelated(test) ? namesOf(sql) : undefined;
  if (!names) return inPlace(condition === TRUE ? [] : [render(condition, target)]);

  const subquery = [names.numberOf(condition), names.numberOf(queried), usesIndexes, select([])];
  return names.mark({
    part: names.part(subquery.join(' '), () => ({
      // In its place, the first subquery from a row can be looked up by that row's key. A named one is worked out whole.
      mostInPlace: depth === 0 ? 4 : 1,
      inner: () => render(condition, target),
      define: (inner: string) => select([inner]),
    })),
    inPlace: (inner) => inPlace([inner]),
    // A correlated test may be negated, and so must not be NULL.
    byName: (name) => (correlated ? `((${isInNamed(own, name, sql)}) IS TRUE)` : isInNamed(own, name, sql)),
  });
}

/**
 *     (SELECT 1 FROM target r WHERE r.key = key AND … LIMIT 1 OFFSET 4) IS NOT NULL    stops at the fifth row
 *     (SELECT COUNT(*) FROM target r WHERE r.key = key AND …) > bound                  only PostgreSQL takes a column in a LIMIT
 */
function renderCount({ relation, condition }: Related, count: Count, context: SqlContext): string {
  const { link, targetKey } = relation as ModelRelation;
  const { target, from, innerKey, own, tests } = relatedRows(relation as ModelRelation, context);
  const matches = condition === TRUE ? [] : [render(condition, extended(target, { inner: context.inner }))];
  const rows = `FROM ${from}${whereAll([`${innerKey} = ${own}`, ...tests, ...matches])}`;
  // Two joining rows may lead to one target.
  const distinct = link && target.column(targetKey);
  const { plus = 0 } = count;
  if ('least' in count)
    return `((SELECT 1 ${rows}${distinct ? ` GROUP BY ${distinct}` : ''} LIMIT 1 OFFSET ${count.least - plus - 1}) IS NOT NULL)`;
  const number = `(SELECT NULLIF(COUNT(${distinct ? `DISTINCT ${distinct}` : '*'}), 0)${plus ? ` + ${plus}` : ''} ${rows})`;
  return `((${number} ${SIGNS[count.operator]} ${subject(count.column, context)}) IS TRUE)`;
}

function renderRelated(test: Related, context: SqlContext, correlated: boolean): string {
  if (test.count) return renderCount(test, test.count, context);
  if (!hasRecursion(test.condition)) return renderJoin(test, context, correlated);
  const text = renderTreeRelation(test, context, render, (narrow) =>
    renderJoin(test, context, isCorrelated(test), narrow),
  );
  return correlated ? `((${text}) IS TRUE)` : text;
}

const isLookedUp = (test: Related, { looksUp }: SqlContext): boolean => looksUp === true && !hasRecursion(test);

/** A row that is moved in a tree is tested by its new parent. */
function renderMove(test: Related, value: unknown, proposed: SqlContext, stored: SqlContext): string {
  const relation = test.relation as ModelRelation;
  if (value instanceof Increment || isExpression(value))
    return renderRelated(test, { ...proposed, constraint: undefined }, true);
  const constraint = { column: relation.key, values: proposed.column(relation.key), isEnforced: true };
  const text = renderRelated(test, { ...proposed, constraint: () => constraint }, true);
  const mayLoop = stored.isWritten && relation.isBelongsTo && relation.source === relation.target && !test.fallback;
  return mayLoop ? `(${text} AND ${renderClosesNoLoop(relation, constraint.values, stored)})` : text;
}

function renderProposed({ values, condition }: Proposed, context: SqlContext): string {
  const { sql } = context;
  // Under transform_null_equals, PostgreSQL would read `= NULL` as IS NULL.
  if (condition.kind === 'columns' && columnsOf(condition).some(({ name }) => values.get(name) === null))
    return '0 = 1';
  const column = (target: ModelColumn): string => {
    if (!values.has(target.name)) return context.column(target);
    const value = values.get(target.name);
    if (value instanceof Increment)
      return `(${context.column(target)} ${value.sign} ${sql.generator.escape(value.amount)})`;
    if (isExpression(value)) return `(${sql.generator.escape(value)})`;
    return sql.proposed(value, target);
  };
  const proposed = extended(context, { column, stored: context, proposed: values });
  if (condition.kind === 'related' && hasRecursion(condition) && values.has(condition.relation.key!.name))
    return renderMove(condition, values.get(condition.relation.key!.name), proposed, context);
  return condition.kind === 'related' ? renderRelated(condition, proposed, true) : render(condition, proposed);
}

/**
 * The SQL back end. It must agree with `conditions/evaluate.ts` on every row.
 *
 * The result is true or else false or NULL, which a WHERE treats alike. Only a negation could tell them apart, so that
 * is written as IS NOT TRUE. It binds at least as tightly as AND, and can be joined to other SQL without brackets.
 */
export function render(condition: Condition, context: SqlContext): string {
  switch (condition.kind) {
    case 'constant':
      return condition.value ? '1 = 1' : '0 = 1';
    case 'and':
      return renderParts(condition.parts, 'AND', context);
    case 'or': {
      const shortest = factored(condition);
      return shortest.kind === 'or' ? renderParts(shortest.parts, 'OR', context) : render(shortest, context);
    }
    case 'not': {
      const { part } = condition;
      if (part.kind === 'null') return `${columnSql(part.column, context)} IS NOT NULL`;
      return part.kind === 'related'
        ? `NOT ${renderRelated(part, context, true)}`
        : `(${render(part, context)}) IS NOT TRUE`;
    }
    case 'null':
      return `${columnSql(condition.column, context)} IS NULL`;
    case 'in':
      return renderList(condition, context);
    case 'contains':
      return renderContains(condition, context);
    case 'compare':
      return orOtherType(renderCompare(condition, context), condition, context);
    case 'columns':
      return renderColumns(condition, context);
    case 'related':
      return renderRelated(condition, context, isCorrelated(condition) || isLookedUp(condition, context));
    case 'recursive':
      return renderRecursive(condition, context, render);
    case 'parent':
      return context.parent!(condition.condition, context.looksUp);
    case 'proposed':
      return renderProposed(condition, context);
    case 'placeholder':
      if (isWritten(condition)) return condition.write(context);
      return placeholderText({ kind: 'test', number: condition.number, column: columnSql(condition.column, context) });
  }
}

/**
 * A condition for the select list. There PostgreSQL collects all the rows of a subquery after IN, and scans them for each
 * row if they are too many to hash. Given an EXISTS, it chooses between hashing and looking up, as the others always do.
 */
export const renderSelected = (condition: Condition, context: SqlContext): string =>
  render(condition, context.sql.dialect.hashesFewRows ? extended(context, { looksUp: true }) : context);
