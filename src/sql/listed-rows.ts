/** Many rows of literals as a table, so that a test is written and planned once for all of them. */
import chunk from 'lodash/chunk.js';
import type { Condition, Test } from '../core/conditions/condition.js';
import { hasRecursion } from '../core/conditions/recursion.js';
import type { ModelColumn } from '../sequelize/models/model-schema.js';
import { render } from './render.js';
import { sqlContextAt, tableOf, type KeyConstraint, type SqlContext } from './sql-context.js';

/** It bounds the memory that a database needs for one list, and the cost that PostgreSQL expects of looking its rows up. */
export const ROWS_PER_LIST = 10_000;

/** MySQL runs out of stack on a long UNION. */
const PARTS_PER_UNION = 500;

/** PostgreSQL and SQLite give these names to the columns of a VALUES. */
const nameAt = (index: number): string => `column${index + 1}`;

/**
 * A query that gives these rows of literals, each followed by its number. A literal has no type and no collation of its
 * own, and takes on those of the model's column by standing below it. That may add a row of NULLs.
 */
function listedRows(columns: readonly ModelColumn[], rows: readonly string[], context: SqlContext): string {
  const { sql, model } = context;
  const table = `FROM ${sql.generator.quoteTable(tableOf(model, context), '_c')} WHERE 0 = 1`;
  const typed = columns.map((column) => sqlContextAt(sql, model, '_c').column(column));
  const values = (some: readonly string[]): string => `VALUES (${some.join('), (')})`;
  if (sql.dialect.typesValuesAlone) {
    const nulls = [...typed.map((column) => `(SELECT ${column} ${table})`), 'NULL'];
    return values([nulls.join(', '), ...rows]);
  }
  const noRow = `SELECT ${[...typed, 0].map((column, index) => `${column} AS ${nameAt(index)}`).join(', ')} ${table}`;
  // The fence keeps the database from moving a test into the UNION, where it would meet the bare literals.
  if (!sql.dialect.lacksValues) return `${noRow} UNION ALL SELECT * FROM (${values(rows)}) ${sql.dialect.fence}`;
  const unions = chunk(rows, PARTS_PER_UNION).map((some) => [noRow, ...some].join(' UNION ALL SELECT '));
  return unions.length === 1
    ? unions[0]!
    : unions.map((union) => `SELECT * FROM (${union}) AS _part`).join(' UNION ALL ');
}

/** The literals of one row, and the number by which it is known. */
export interface NumberedRow {
  readonly number: number;
  readonly literals: readonly string[];
}

const numbered = ({ literals, number }: NumberedRow): string => `${literals.join(', ')}, ${number}`;

/** That the row of this context holds one of these tuples. A database joins them, as it would a table. */
export function joinList(
  columns: readonly ModelColumn[],
  tuples: readonly (readonly string[])[],
  context: SqlContext,
): string {
  const rows = tuples.map((literals, number) => numbered({ literals, number }));
  const listed = columns.map((_, index) => nameAt(index)).join(', ');
  const own = columns.map((column) => context.column(column)).join(', ');
  return `(${own}) IN (SELECT ${listed} FROM (${listedRows(columns, rows, context)}) AS _listed)`;
}

/**
 * The same for rows that other tests find. Where those are expected to find one row, PostgreSQL's join would scan the
 * list for each. A subquery that is not joined gets hashed, if it fits into memory.
 */
export function filterByList(
  columns: readonly ModelColumn[],
  tuples: readonly (readonly string[])[],
  context: SqlContext,
): string {
  const lists = chunk(tuples, ROWS_PER_LIST).map((some) => joinList(columns, some, context));
  return `(${lists.join(' OR ')}) IS TRUE`;
}

/** A relation on proposed values is looked up row by row, where a database might else collect all related rows first. */
const asLookUp = (condition: Test): Condition => ({ kind: 'proposed', values: new Map(), condition });

/** Selects the numbers of the rows on which a test holds. It may read only the given columns. */
export function selectHolding(
  test: Test,
  columns: readonly ModelColumn[],
  rows: readonly NumberedRow[],
  context: SqlContext,
): string {
  const indexOf = ({ name }: Pick<ModelColumn, 'name'>): number => columns.findIndex((other) => other.name === name);
  const constraint = (): KeyConstraint | undefined => {
    const index = test.kind === 'related' ? indexOf(test.relation.key!) : -1;
    if (index === -1) return undefined;
    const keys = new Set(rows.map(({ literals }) => literals[index]));
    return { column: columns[index]!, values: [...keys].join(', '), isEnforced: true };
  };
  const row: SqlContext = { ...context, column: (column) => `_listed.${nameAt(indexOf(column))}`, constraint };
  const holds = render(hasRecursion(test) ? test : asLookUp(test), row);
  const from = `(${listedRows(columns, rows.map(numbered), context)}) AS _listed`;
  return `SELECT _listed.${nameAt(columns.length)} AS n FROM ${from} WHERE ${holds}`;
}
