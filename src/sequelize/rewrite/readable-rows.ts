/**
 * SQL that tells from one table's own columns whether the actor may read its row. The conditions of a join cannot,
 * since a database may filter a table before it joins it. For rows that only a path opens, the test follows the path:
 *
 *     EXISTS (SELECT 1 FROM orders _s1 WHERE <_s1 is readable> AND comments.aboutId = _s1.id)
 */
import { hasSubquery, testsIn, type Condition } from '../../core/conditions/condition.js';
import { View } from '../../core/policy/view.js';
import { inColumns, type ModelClass } from '../internals/index.js';
import { sqlContextAt, render, type SqlContext } from '../../sql/render.js';
import type { Sql } from '../../sql/sql.js';
import type { Dictionary } from '../../core/support.js';
import type { QueryNode } from './query-node.js';

/** How many includes up a condition looks. */
export const parentDepth = (condition: Condition): number =>
  Math.max(0, ...testsIn(condition).map((test) => (test.kind === 'parent' ? parentDepth(test.condition) + 1 : 0)));

/** Whether only the rows that lead to this node's make them readable. */
const isByPath = ({ view, schema, isLink }: QueryNode): boolean =>
  view.byPath || (isLink && view.decider.rules.isUnnamed(schema));

/** Whether the node's table has rows that the actor may not read. */
export const hidesRows = (node: QueryNode): boolean => node.isRestricted || isByPath(node);

/** Whether a database may decide which rows are readable only after it has joined this table to others. */
export const isDecidedLate = (node: QueryNode): boolean =>
  isByPath(node) || node.anchor?.extra !== undefined || hasSubquery(node.view.rows) || parentDepth(node.view.rows) > 0;

const all = (tests: readonly string[]): string => tests.filter((test) => test !== '1 = 1').join(' AND ') || '1 = 1';

/** A place, with the alias of its table. */
interface Row extends SqlContext {
  readonly alias: string;
}

const rowAt = (sql: Sql, model: ModelClass, alias: string, depth: number): Row => ({
  ...sqlContextAt(sql, model, alias, depth),
  alias,
});

function inScope(scope: Dictionary | undefined, model: ModelClass, { sql, alias }: Row): string[] {
  const test = scope && sql.generator.whereItemsQuery(inColumns(scope, model), { model, prefix: alias });
  return test ? [`(${test})`] : [];
}

/** What an include below this node adds to the test of its row. */
interface Below {
  tests(sqlContext: SqlContext): string[];
  /** How many includes above this node those tests look. */
  readonly depth: number;
  /** Where the joining row is, if the test started from it. */
  readonly link?: Row | undefined;
}

/** That the association leads to this row. `pointsAt` tests the foreign key that must match the including row. */
function linked(node: QueryNode, sqlContext: Row, given: Row | undefined, pointsAt: (key: string) => string): string[] {
  const { sql } = node;
  const { association, link, targetKey } = node.relation!;
  const scoped = node.isLink ? [] : inScope(association.scope, association.target, sqlContext);
  if (!link) return [...scoped, pointsAt(sqlContext.column(targetKey))];
  const { model, scope } = association.through!;
  const alias = `_s${sqlContext.depth + 1}l`;
  const joining = given ?? rowAt(sql, model, alias, sqlContext.depth + 1);
  const tests = [
    pointsAt(joining.column(link.target.column(association.foreignKey)!)),
    ...inScope(scope, model, joining),
  ];
  if (given) return [...scoped, ...tests];
  tests.push(
    `${joining.column(link.targetKey)} = ${sqlContext.column(targetKey)}`,
    render(node.child(link).view.rows, joining),
  );
  return [...scoped, sql.exists(`${sql.generator.quoteTable(model.getTableName(), alias)} WHERE ${all(tests)}`)];
}

function readable(node: QueryNode, at: Row, below: Below): string {
  const { anchor, view, sql } = node;
  if (anchor) {
    const sqlContext: Row = { ...at, parent: (condition) => anchor.parent!(condition, sqlContext) };
    const { pointsAt, extra } = anchor;
    const follows = pointsAt !== undefined && (view.byPath || below.link !== undefined);
    const path = follows ? linked(node, sqlContext, below.link, (key) => pointsAt(key, sql)) : [];
    return all([
      render(view.rows, sqlContext),
      ...(extra ? [extra(sqlContext)] : []),
      ...path,
      ...below.tests(sqlContext),
    ]);
  }
  if (!isByPath(node) && below.depth === 0) {
    // Such a row can be read without the including one.
    const rows = parentDepth(view.rows) > 0 ? View.reading(view.decider, node.schema).rows : view.rows;
    return all([render(rows, at), ...below.tests(at)]);
  }
  const parent = node.parent!;
  const alias = `_s${at.depth + 1}`;
  const tests = (above: SqlContext): string[] => {
    const sqlContext: Row = { ...at, parent: (condition) => render(condition, above) };
    const path = linked(node, sqlContext, below.link, (key) => `${key} = ${above.column(node.relation!.key)}`);
    return [...path, render(view.rows, sqlContext), ...below.tests(sqlContext)];
  };
  const depth = node.isLink ? 1 : Math.max(0, below.depth - 1, parentDepth(view.rows) - 1);
  const link = node.isLink ? at : undefined;
  const where = readable(parent, rowAt(sql, parent.model, alias, at.depth + 1), { tests, depth, link });
  return sql.exists(`${sql.generator.quoteTable(parent.model.getTableName(), alias)} WHERE ${where}`);
}

/** That the actor may read the node's row. `alias` is given from within the node's own `where`. */
export const readableRow = (node: QueryNode, alias?: string): string =>
  readable(node, { ...node.sqlContext(alias), alias: alias ?? node.alias }, { tests: () => [], depth: 0 });

/** That a condition holds for the node's row under some including row that really leads to it. */
export function holdsByPath(node: QueryNode, condition: Condition, alias?: string): string {
  const below = { tests: (sqlContext: SqlContext) => [render(condition, sqlContext)], depth: parentDepth(condition) };
  return readable(node, { ...node.sqlContext(alias), alias: alias ?? node.alias }, below);
}

/** Like `readableRow`, for a table that an outer join may have found no row in. */
export function readableOrAbsent(node: QueryNode): string {
  if (node.anchor) return readableRow(node);
  const { primaryKey } = node.schema;
  const sqlContext = node.sqlContext();
  const absent = (primaryKey.length > 0 ? primaryKey : node.schema.stored()).map(
    (key) => `${sqlContext.column(key)} IS NULL`,
  );
  return `((${absent.join(' AND ')}) OR (${readableRow(node)}))`;
}
