/** Equality of text as the column itself compares it, which is how the application's own `where` finds a row. */
import type { CompareColumns, In } from '../core/conditions/condition.js';
import { isOld, sourceOf } from '../core/conditions/derived.js';
import type { Column, ColumnType } from '../core/conditions/schema.js';
import { schemaOf, type ModelColumn } from '../sequelize/models/model-schema.js';
import type { NamedForm } from './named-lists.js';
import { among, sqlContextAt, tableOf, type SqlContext } from './sql-context.js';

const UP_TO_FFFF = /^[\0-\uFFFF]*$/u;

/** The characters that a character set of MySQL is known to have. Every other one has at least those of ASCII. */
const REPERTOIRES: Partial<Record<string, RegExp>> = {
  latin1: /^[\0-\x7f\xa0-\xff€‚ƒ„…†‡ˆ‰Š‹ŒŽ‘’“”•–—˜™š›œžŸ]*$/,
  utf8: UP_TO_FFFF,
  utf8mb3: UP_TO_FFFF,
  ucs2: UP_TO_FFFF,
  utf16: /^/,
  utf16le: /^/,
  utf32: /^/,
};

/** MySQL fails on a direct comparison with a character that the column's character set lacks. */
export const fitsCharset = (text: string, { narrow }: ColumnType): boolean =>
  narrow === undefined || (REPERTOIRES[narrow] ?? /^\p{ASCII}*$/u).test(text);

/**
 * A test of the column with its own collation. A proposed value has none, and takes on the column's by standing beside
 * it. Undefined for a value that can only be tested once it is stored.
 */
function onCollated(
  column: Column,
  context: SqlContext,
  alias: string,
  test: (sql: string) => string | undefined,
): string | undefined {
  const source = sourceOf(column) as ModelColumn;
  if (isOld(column)) return test((context.stored ?? context).column(source));
  if (!context.proposed?.has(source.name)) return test(context.column(source));
  const value = context.proposed.get(source.name);
  if (typeof value !== 'string' || !fitsCharset(value, source.type)) return undefined;
  const { sql } = context;
  const table = sql.generator.quoteTable(tableOf(context.table ?? context.model, context), '_c');
  const noRow = `SELECT ${sql.quote('_c')}.${sql.quote(source.field)} AS v FROM ${table} WHERE 0 = 1`;
  const literal = context.column(source);
  if (!sql.dialect.collatesOnlyColumns) return test(`COALESCE((${noRow}), ${literal})`);
  // The LIMIT keeps the database from moving the test inside.
  const inner = test(`${alias}.v`);
  return inner && `EXISTS (SELECT 1 FROM (${noRow} UNION ALL SELECT ${literal} LIMIT 1) AS ${alias} WHERE ${inner})`;
}

/** `exact` is the same test without regard to the collation. */
export function renderCollatedIn({ column, collated }: In, context: SqlContext, exact: () => string): string {
  const { type } = sourceOf(column);
  const literals = (fits: boolean): string[] =>
    collated!.filter((text) => fitsCharset(text, type) === fits).map((text) => context.sql.dialect.text(text));
  const [fitting, others] = [literals(true), literals(false)];
  // The nearest that can be asked of the other values is how utf8mb4 compares them.
  const converted = others.length > 0 && type.collation?.mayEqual !== undefined;
  const test = onCollated(column, context, '_left', (sql) => {
    const parts = [
      ...(fitting.length > 0 ? [among(sql, fitting)] : []),
      ...(converted ? [among(`RTRIM(CONVERT(${sql} USING utf8mb4))`, others)] : []),
    ];
    return parts.length > 1 ? `(${parts.join(' OR ')})` : parts[0];
  });
  if (test === undefined) return exact();
  // What is exactly equal is equal in every collation.
  return others.length === 0 && !column.derived ? test : `(${test} OR ${exact()})`;
}

/**
 * The same test of a named list, which takes on the column's type and collation from a first row that is NULL.
 * Undefined where that would not be the whole test.
 */
export function namedCollatedIn({ column, collated }: In, context: SqlContext): NamedForm | undefined {
  const { sql, model, table = model } = context;
  const isStored = schemaOf(table).column(column.name) === column && !context.proposed?.has(column.name);
  if (!isStored || !collated!.every((text) => fitsCharset(text, column.type))) return undefined;
  const own = sqlContextAt(sql, table, '_c').column(column as ModelColumn);
  // MariaDB and MySQL would not index a list of the type TEXT.
  const typed = sql.dialect.hasCharsets ? `LEFT(${own}, 0)` : own;
  const from = sql.generator.quoteTable(tableOf(table, context), '_c');
  // SQLite goes by the left side of an IN.
  const first = sql.dialect.collatesOnlyColumns ? 'NULL' : `(SELECT ${typed} FROM ${from} WHERE 0 = 1)`;
  return {
    spelling: first,
    rows: () => [first, ...collated!.map((text) => sql.dialect.text(text))],
    byName: (isListed) => isListed(context.column(column as ModelColumn)),
  };
}

/** `outer` is the context of the other column, and `exact` the same test without regard to the collations. */
export function renderCollatedColumns(
  { column, other }: CompareColumns,
  context: SqlContext,
  outer: SqlContext,
  exact: string,
): string {
  const test = onCollated(column, context, '_left', (a) =>
    onCollated(other, outer, '_right', (b) => context.sql.dialect.collatedEquality(a, b)),
  );
  return test === undefined ? exact : `(${exact} OR ${test})`;
}
