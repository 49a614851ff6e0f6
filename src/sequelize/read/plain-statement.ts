/** The options and the SQL of a plain read, as Sequelize would have made them. The select list is written once for each model. */
import { Op } from 'sequelize';
import { isComparable } from '../../core/conditions/values.js';
import { Fragment } from '../rewrite/fragments.js';
import type { QueryNode } from '../rewrite/query-node.js';
import { Expressions, inColumns, listedAttributes, tableKey, type Options } from '../internals/index.js';
import type { Page } from '../../sql/place.js';
import { whereAll } from '../../sql/trees/walk.js';
import { remember, type Dictionary } from '../../core/support.js';

/** The table that a statement reads. */
export type Table = Pick<QueryNode, 'sql' | 'model' | 'schema' | 'alias' | 'isRestricted'>;

/** What a model selects unless it is told otherwise. */
interface Columns {
  readonly names: readonly unknown[];
  readonly attributes: readonly unknown[];
  readonly sql: string;
}

/** By a map that Sequelize replaces whenever the model's attributes change. */
const columnsByModel = new WeakMap<object, Columns>();

const selectList = (attributes: readonly unknown[], { sql, alias }: Table): string =>
  sql.generator.escapeAttributes(attributes, {}, sql.quote(alias)).join(', ');

const columnsOf = (root: Table): Columns =>
  remember(columnsByModel, root.model.fieldRawAttributesMap, () => {
    const names = root.model._injectDependentVirtualAttributes(Object.keys(root.model.rawAttributes));
    const attributes = listedAttributes({ include: [] }, root.model);
    return { names, attributes, sql: selectList(attributes, root) };
  });

/** The tests of a plain `where`, and those that the policy has joined to it. */
function testsIn(where: unknown, root: Table): string[] {
  if (where instanceof Fragment) return [where.write(root.alias)];
  const parts = (where as Record<symbol, unknown[] | undefined>)[Op.and];
  if (parts) return parts.flatMap((part) => testsIn(part, root));
  const { sql, model, alias } = root;
  const context = { model, prefix: sql.quote(alias) };
  return Object.entries(where as Dictionary).map(([field, value]) =>
    sql.generator.whereItemQuery(field, value, context),
  );
}

/** A plain `order`. Each direction is empty or starts with a space. */
const orderOf = ({ order = [] }: Options): { name: string; direction: string }[] =>
  (order as (string | [string, string])[]).map((item) =>
    typeof item === 'string' ? { name: item, direction: '' } : { name: item[0], direction: ` ${item[1]}` },
  );

/** `policy` is the test of the rows, unless that is in the `where`. */
export function statementOf(options: Options, root: Table, policy?: string): string {
  const { sql, model, schema } = root;
  const columns = columnsOf(root);
  const attributes = options.attributes as unknown[];
  const isUsual =
    attributes.length === columns.attributes.length &&
    attributes.every((item, index) => item === columns.attributes[index]);
  const table = sql.quote(root.alias);
  const tests = testsIn(options.where, root);
  if (policy) tests.push(policy);
  const sortedBy = (name: string): string =>
    schema.column(name)!.field === name ? `${table}.${sql.quote(name)}` : sql.quote(name);
  const order = orderOf(options).map(({ name, direction }) => sortedBy(name) + direction);
  let text = `SELECT ${isUsual ? columns.sql : selectList(attributes, root)}`;
  text += ` FROM ${sql.generator.quoteTable(model.getTableName())} AS ${table}`;
  if (tests.length > 0) text += root.isRestricted ? ` WHERE (${tests.join(' AND ')})` : ` WHERE ${tests.join(' AND ')}`;
  if (order.length > 0) text += ` ORDER BY ${order.join(', ')}`;
  return `${text}${sql.generator.addLimitAndOffset(options, model)};`;
}

/** The caller's `where` by column names, for the rows that are not soft-deleted. */
function whereOf({ where, paranoid }: Options, { model, schema }: Table): unknown {
  const tests: Dictionary = {};
  for (const [name, value] of Object.entries(where ?? {})) tests[schema.column(name)!.field] = value;
  const { deletedAt } = model._timestampAttributes;
  return deletedAt && paranoid !== false ? { [Op.and]: [inColumns({ [deletedAt]: null }, model), tests] } : tests;
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

/** What lets a tree pick the rows of a page before they are looked up. Rows are looked up in the order of their keys anyway. */
export function pageOf(options: Options, root: QueryNode): Page | undefined {
  const { sql, schema, model } = root;
  const { where, limit, offset = 0 } = options;
  if (!sql.dialect.looksUpArrays || !root.isTree) return undefined;
  if (!isCount(limit) || limit === 0 || !isCount(offset)) return undefined;
  const order = orderOf(options).map(({ name, direction }) => ({ column: schema.column(name)!, direction }));
  if (order.length === 0 || order[0]!.column.primary) return undefined;
  const tested = [...Object.keys(where ?? {}), model._timestampAttributes.deletedAt ?? []].flat();
  const columns = [...order.map(({ column }) => column), ...tested.map((name) => schema.column(name)!)];
  // A UNION must compare all that it carries.
  if (!columns.every(({ type }) => isComparable(type))) return undefined;
  const alias = sql.quote(root.alias);
  const sorted = order.map(({ column, direction }) => `${alias}.${sql.quote(column.field)}${direction}`);
  const tests = testsIn(whereOf(options, root), root);
  return { columns, alias, clauses: `${whereAll(tests)} ORDER BY ${sorted.join(', ')} LIMIT ${limit + offset}` };
}

/** What `findAll` hands to `sequelize.query()`. */
export function findOptions(given: Options, root: Table): Options {
  const { model } = root;
  const { names, attributes } = columnsOf(root);
  return {
    hooks: true,
    type: 'SELECT',
    model,
    tableNames: [tableKey(model)],
    originalAttributes: [...names],
    attributes,
    ...given,
    where: whereOf(given, root),
  };
}

export const countOfRows = (): object => new Expressions.Fn('count', [new Expressions.Col('*')]);

/** What `count` hands to `sequelize.query()`. */
export const countOptions = (given: Options, root: Table, count: object): Options => ({
  hooks: true,
  type: 'SELECT',
  ...given,
  raw: true,
  plain: true,
  attributes: [[count, 'count']],
  where: whereOf(given, root),
  limit: null,
  offset: null,
});

export const treeCountStatement = (tree: string, { sql }: Table): string =>
  `SELECT count(*) AS ${sql.quote('count')} FROM ${tree};`;

export const countIn = (row: unknown): number => Number((row as Dictionary).count);
