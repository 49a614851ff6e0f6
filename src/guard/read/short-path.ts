/**
 * Sends a read whose options are plain, on a model to which Sequelize would add nothing: no scope and no hook. Its SQL
 * is what Sequelize would have written, but the select list is written once for each model, and no options are copied.
 * The policy is added by `select.ts`, as for any read.
 */
import { Op } from 'sequelize';
import { sending } from '../../actors/scope.js';
import { isComparable } from '../../conditions/values.js';
import { Fragment } from '../../rewrite/fragments.js';
import type { QueryNode } from '../../rewrite/query-node.js';
import { treeToCount } from '../../rewrite/tree-count.js';
import {
  baseOf,
  Expressions,
  hasHook,
  inColumns,
  listedAttributes,
  tableKey,
  type ModelClass,
  type Options,
} from '../../sequelize/internals.js';
import type { Method } from '../../sequelize/patch.js';
import { areUnpatched, isUnpatched } from '../../sequelize/shortcuts/unpatched.js';
import type { Page } from '../../sql/place.js';
import { whereAll } from '../../sql/trees/walk.js';
import { extended, remember, type Dictionary } from '../../support.js';
import type { ReadCall } from './read-call.js';
import { runSelect } from './select.js';

const FIND_HOOKS = ['beforeFind', 'beforeFindAfterExpandIncludeAll', 'beforeFindAfterOptions', 'afterFind'];

const SKIPPED_ON_MODEL = ['_injectScope', '_expandAttributes', '_paranoidClause', 'getTableName', 'runHooks'] as const;
const SKIPPED_ON_GENERATOR = [
  'selectQuery',
  'escapeAttributes',
  'selectFromTableFragment',
  'getWhereConditions',
  'whereItemsQuery',
  'getQueryOrders',
  'quote',
] as const;

/** Whether neither the model nor a plugin changes the SQL of a plain read. */
function addsNothing(model: ModelClass): boolean {
  const { queryGenerator } = model.sequelize.getQueryInterface();
  const { minifyAliases, quoteIdentifiers } = model.sequelize.options;
  const deletedAt = model.rawAttributes[model._timestampAttributes.deletedAt ?? ''];
  return (
    model === baseOf(model) &&
    Reflect.ownKeys(model._scope ?? {}).length === 0 &&
    model.primaryKeyAttributes.length > 0 &&
    deletedAt?.defaultValue === undefined &&
    !minifyAliases &&
    quoteIdentifiers !== false &&
    areUnpatched(model, SKIPPED_ON_MODEL) &&
    areUnpatched(queryGenerator, SKIPPED_ON_GENERATOR)
  );
}

export const canFindDirectly = (model: ModelClass, findAll: Method, options: Options): boolean =>
  addsNothing(model) &&
  !model.options.rejectOnEmpty &&
  !options.rejectOnEmpty &&
  !FIND_HOOKS.some((type) => hasHook(model, type)) &&
  isUnpatched('findAll', findAll) &&
  isUnpatched('select', model.sequelize.getQueryInterface().select);

export const canCountDirectly = (model: ModelClass, count: Method): boolean =>
  addsNothing(model) &&
  !hasHook(model, 'beforeCount') &&
  isUnpatched('count', count) &&
  isUnpatched('aggregate', model.aggregate) &&
  isUnpatched('rawSelect', model.sequelize.getQueryInterface().rawSelect);

/** What a model selects unless it is told otherwise. */
interface Columns {
  readonly names: readonly unknown[];
  readonly attributes: readonly unknown[];
  readonly sql: string;
}

/** By a map that Sequelize replaces whenever the model's attributes change. */
const columnsByModel = new WeakMap<object, Columns>();

const selectList = (attributes: readonly unknown[], { sql, alias }: QueryNode): string =>
  sql.generator.escapeAttributes(attributes, {}, sql.quote(alias)).join(', ');

const columnsOf = (root: QueryNode): Columns =>
  remember(columnsByModel, root.model.fieldRawAttributesMap, () => {
    const names = root.model._injectDependentVirtualAttributes(Object.keys(root.model.rawAttributes));
    const attributes = listedAttributes({ include: [] }, root.model);
    return { names, attributes, sql: selectList(attributes, root) };
  });

/** The tests of a plain `where`, and those that the policy has joined to it. */
function testsIn(where: unknown, root: QueryNode): string[] {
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

function statementOf(options: Options, root: QueryNode): string {
  const { sql, model, schema } = root;
  const columns = columnsOf(root);
  const attributes = options.attributes as unknown[];
  const isUsual =
    attributes.length === columns.attributes.length &&
    attributes.every((item, index) => item === columns.attributes[index]);
  const table = sql.quote(root.alias);
  const tests = testsIn(options.where, root);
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
function whereOf({ where, paranoid }: Options, { model, schema }: QueryNode): unknown {
  const tests: Dictionary = {};
  for (const [name, value] of Object.entries(where ?? {})) tests[schema.column(name)!.field] = value;
  const { deletedAt } = model._timestampAttributes;
  return deletedAt && paranoid !== false ? { [Op.and]: [inColumns({ [deletedAt]: null }, model), tests] } : tests;
}

const isCount = (value: unknown): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

/** What lets a tree pick the rows of a page before they are looked up. Rows are looked up in the order of their keys anyway. */
function pageOf(options: Options, root: QueryNode): Page | undefined {
  const { sql, schema, model, view } = root;
  const { where, limit, offset = 0 } = options;
  if (view.rows.kind !== 'recursive' || !sql.dialect.looksUpArrays) return undefined;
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

export function findDirectly(call: ReadCall, given: Options): Promise<unknown> {
  const { root } = call.references;
  const { model } = root;
  const { names, attributes } = columnsOf(root);
  const options = {
    hooks: true,
    type: 'SELECT',
    model,
    tableNames: [tableKey(model)],
    originalAttributes: [...names],
    attributes,
    ...given,
    where: whereOf(given, root),
  };
  root.page = pageOf(given, root);
  return runSelect(call, options, (guarded) => model.sequelize.query(statementOf(guarded, root), guarded));
}

export function countDirectly(call: ReadCall, given: Options): Promise<unknown> {
  const { root } = call.references;
  call.computed = new Expressions.Fn('count', [new Expressions.Col('*')]);
  const options = extended(given, {
    hooks: true,
    type: 'SELECT',
    raw: true,
    plain: true,
    attributes: [[call.computed, 'count']],
    where: whereOf(given, root),
    limit: null,
    offset: null,
  });
  const { sequelize } = root.model;
  const send = (guarded: Options): Promise<unknown> => sequelize.query(statementOf(guarded, root), guarded);
  const tree = treeToCount(options, root);
  const counting = tree
    ? sending(() => sequelize.query(`SELECT count(*) AS ${root.sql.quote('count')} FROM ${tree};`, options))
    : runSelect(call, options, send, 'count');
  return counting.then((row) => Number((row as Dictionary).count));
}
