import type { Recursive } from '../../core/conditions/condition.js';
import { isTree } from '../../core/conditions/recursion.js';
import { Expressions, type Options } from '../internals/index.js';
import { sqlContextAt } from '../../sql/sql-context.js';
import { render } from '../../sql/render.js';
import { rowsOf } from '../../sql/trees/render-trees.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import { Fragment } from './fragments.js';
import type { QueryNode } from './query-node.js';

/** Options that could change which rows are counted, or how. */
const NARROWING = ['where', 'include', 'group', 'having', 'limit', 'offset', 'order', 'groupedLimit', 'lock', 'can'];

const isEmpty = (value: unknown): boolean =>
  value === undefined ||
  value === null ||
  (isArray(value) && value.length === 0) ||
  (isPlainObject(value) && Reflect.ownKeys(value).length === 0);

function countsRows(attributes: unknown): boolean {
  const [only, ...others] = toArray(attributes);
  const [call] = toArray(only);
  if (others.length > 0 || !(call instanceof Expressions.Fn) || call.fn !== 'count') return false;
  return call.args.every((argument) => argument instanceof Expressions.Col && argument.col === '*');
}

/**
 * A count of all the rows of a tree needs the recursion alone, and looking each row up again would take as long once
 * more. The statement is still Sequelize's, and so must name the model's table:
 *
 *     SELECT COUNT(*) + (SELECT COUNT(*) FROM (WITH RECURSIVE …) AS _rows) AS count FROM folders WHERE 0 = 1
 */
export function asTreeCount(options: Options, root: QueryNode): Options | undefined {
  const { view, sql, model, schema } = root;
  if (!isTree(view.rows) || root.parent || root.anchor?.extra) return undefined;
  if (!countsRows(options.attributes) || !NARROWING.every((name) => isEmpty(options[name]))) return undefined;
  const sqlContext = { ...sqlContextAt(sql, model, root.alias), findsRows: true };
  const keys = rowsOf(view.rows as Recursive, { columns: schema.primaryKey }, sqlContext, render);
  const count = new Fragment(() => `COUNT(*) + (SELECT COUNT(*) FROM (${keys}) AS ${sql.quote('_rows')})`);
  return { ...options, attributes: [[count, 'count']], where: new Fragment(() => '0 = 1') };
}
