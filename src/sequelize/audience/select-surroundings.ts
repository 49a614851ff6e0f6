/**
 * One statement for all the rows that some routes pass. Each of its parts joins the rows of a stop to those of a relation:
 *
 *     SELECT 1 AS part, task.id, member.id, member.userId FROM tasks task
 *     LEFT JOIN members member ON member.teamId = task.teamId AND member.userId IN (1, 2, …) WHERE task.id = 5
 */
import { and, or, type Condition, type In } from '../../core/conditions/condition.js';
import { remember, type Dictionary } from '../../core/support.js';
import { relatedRows } from '../../sql/related-rows.js';
import { render } from '../../sql/render.js';
import { sqlContextAt, tableOf, type SqlContext } from '../../sql/sql-context.js';
import { meetsConstraint } from '../../sql/trees/key-constraints.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../models/model-schema.js';
import { selectExactly, type Key } from '../stored-rows/keys.js';
import type { Table } from '../stored-rows/table.js';
import type { LookUp, LookUps, Routes, Stop } from './routes.js';

/** Beyond this many rows, it is cheaper to put the tests to the database. */
const MOST_ROWS = 20_000;

/** The drivers give these as they do for an instance, without Sequelize's parsing. A date counts only where it comes as one. */
const SELECTED_KINDS = new Set<unknown>(['integer', 'text', 'enum', 'uuid', 'boolean', 'instant']);

/** That a relation leads from one row to another. Rows are known by the exact text of their primary keys. */
export interface Edge {
  readonly relation: ModelRelation;
  readonly source: string;
  /** Undefined where the relation leads to no row that matters. */
  readonly target: string | undefined;
  /** What is known of the target's columns. */
  readonly valueOf: (name: string) => unknown;
}

/** Holds for each row that matters to one of these look-ups. Those on the same columns become one, with longer lists. */
function anyOf(lookUps: readonly LookUp[]): Condition {
  const byColumns = new Map<string, { lists: LookUp; values: Set<unknown>[] }>();
  for (const lists of lookUps) {
    const names = lists.map(({ column }) => column.name).join();
    const { values } = remember(byColumns, names, () => ({ lists, values: lists.map(() => new Set()) }));
    lists.forEach((list, index) => list.values.forEach((value) => values[index]!.add(value)));
  }
  const widened = ({ column }: In, values: Set<unknown>): In => ({
    kind: 'in',
    column,
    values: [...values],
    fallback: true,
  });
  return or(
    [...byColumns.values()].map(({ lists, values }) => and(lists.map((list, index) => widened(list, values[index]!)))),
  );
}

/** The result columns that all parts share: a row's key, a related row's key, and one for each tested column. */
class Layout {
  readonly #keyLength: number;
  readonly #columns: { readonly schema: ModelSchema; readonly column: ModelColumn }[];
  readonly #aliases = new Map<ModelSchema, Map<string, string>>();

  constructor({ stops, columns }: Routes) {
    this.#keyLength = Math.max(...stops.map(({ schema }) => schema.primaryKey.length));
    this.#columns = [...new Set(stops.map(({ schema }) => schema))].flatMap((schema) =>
      schema
        .stored()
        .filter((column) => columns.has(column) && SELECTED_KINDS.has(column.type.kind))
        .map((column) => ({ schema, column })),
    );
    this.#columns.forEach(({ schema, column }, index) =>
      remember(this.#aliases, schema, () => new Map()).set(column.name, `value${index}`),
    );
  }

  /** The select list of a part. `found` is 1 where it has found a related row. `valueAt` gives the SQL of a tested column. */
  select(
    part: number,
    found: string,
    keys: Record<'source' | 'target', readonly string[]>,
    valueAt: (schema: ModelSchema, column: ModelColumn) => string,
  ): string {
    const key = (side: 'source' | 'target'): string[] =>
      Array.from({ length: this.#keyLength }, (_, index) => `${keys[side][index] ?? 'NULL'} AS ${side}${index}`);
    const values = this.#columns.map(({ schema, column }, index) => `${valueAt(schema, column)} AS value${index}`);
    return `SELECT ${[`${part} AS part`, `${found} AS found`, ...key('source'), ...key('target'), ...values].join(', ')}`;
  }

  keyIn(row: Dictionary, side: 'source' | 'target'): string {
    if (this.#keyLength === 1) return row[side === 'source' ? 'source0' : 'target0'] as string;
    return JSON.stringify(Array.from({ length: this.#keyLength }, (_, index) => row[side + index]));
  }

  valueIn(row: Dictionary, schema: ModelSchema, name: string): unknown {
    const alias = this.#aliases.get(schema)?.get(name);
    const value = alias && row[alias];
    const isUnparsed = typeof value === 'string' && schema.column(name)!.type.kind === 'instant';
    return isUnparsed ? undefined : value;
  }
}

const exactKey = ({ primaryKey }: ModelSchema, context: SqlContext): string[] =>
  primaryKey.map((column) => selectExactly(context.column(column), column, context.sql));

/** It gives the row's own key. A UNION takes its types from its first part, so this one has a NULL of each column's type. */
function selectRow({ schema, sql, model, sqlContext }: Table, key: Key, layout: Layout): string {
  const nullOf = (owner: ModelSchema, column: ModelColumn): string => {
    const from = sql.generator.quoteTable(tableOf(owner.model, sqlContext), '_c');
    return `(SELECT ${sqlContextAt(sql, model, '_c').column(column)} FROM ${from} WHERE 0 = 1)`;
  };
  const own = sqlContextAt(sql, model, '_r0');
  const select = layout.select(0, '0', { source: exactKey(schema, own), target: [] }, nullOf);
  return `${select} FROM ${sql.generator.quoteTable(model.getTableName(), '_r0')} WHERE ${sql.keyIn(schema.primaryKey, [key], (column) => own.column(column))}`;
}

/** By an outer join, so that a row without related rows is told from one that was not looked at. */
function selectEdges(part: number, stop: Stop, relation: ModelRelation, matters: Condition, layout: Layout): string {
  const { sql, model, table = model } = stop.context;
  const source = sqlContextAt(sql, model, '_r0');
  const { target, from, innerKey, own, tests } = relatedRows(relation, source);
  const keys = { source: exactKey(stop.schema, source), target: exactKey(relation.target, target) };
  const found = `CASE WHEN ${innerKey} IS NULL THEN 0 ELSE 1 END`;
  const select = layout.select(part, found, keys, (schema, column) =>
    schema === relation.target ? target.column(column) : 'NULL',
  );
  const on = [`${innerKey} = ${own}`, ...tests, render(matters, target)].join(' AND ');
  const joined = `${sql.generator.quoteTable(tableOf(table, source), '_r0')} LEFT JOIN ${relation.link ? `(${from})` : from}`;
  return `${select} FROM ${joined} ON ${on} WHERE ${meetsConstraint(stop.constraint, source)}`;
}

/** The key of the row itself, and the edges of all routes. Undefined if they are too many, or if the row is gone. */
export async function selectSurroundings(
  table: Table,
  key: Key,
  routes: Routes,
  lookUps: readonly LookUps[],
): Promise<{ own: string; edges: Edge[] } | undefined> {
  const parts = routes.stops
    .flatMap((stop) => [...stop.next.keys()].map((relation) => ({ stop, relation })))
    .filter(({ stop, relation }) => stop.schema.primaryKey.length > 0 && relation.target.primaryKey.length > 0);
  if (parts.length === 0 || routes.isTooLarge) return undefined;

  const layout = new Layout(routes);
  const filters = new Map<ModelRelation, Condition>();
  const selects = parts.map(({ stop, relation }, index) => {
    const matters = remember(filters, relation, () => anyOf(lookUps.flatMap((some) => some.get(relation) ?? [])));
    return selectEdges(index + 1, stop, relation, matters, layout);
  });
  const rows = await table.rowsOf(
    `${[selectRow(table, key, layout), ...selects].join(' UNION ALL ')} LIMIT ${MOST_ROWS}`,
  );
  if (rows.length === MOST_ROWS) return undefined;

  let own: string | undefined;
  const edges: Edge[] = [];
  for (const row of rows) {
    const source = layout.keyIn(row, 'source');
    const target = Number(row.found) === 1 ? layout.keyIn(row, 'target') : undefined;
    // SQLite lets a primary key be NULL, and such rows could not be told apart.
    if (target?.includes('NULL')) return undefined;
    const relation = parts[Number(row.part) - 1]?.relation;
    if (!relation) own = source;
    else
      edges.push({
        relation,
        source,
        target,
        valueOf: (name) => layout.valueIn(row, relation.target, name),
      });
  }
  return own === undefined ? undefined : { own, edges };
}
