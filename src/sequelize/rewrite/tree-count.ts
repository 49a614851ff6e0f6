import type { Recursive } from '../../core/conditions/condition.js';
import { Expressions, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { placeAt, type Render } from '../../sql/place.js';
import { render } from '../../sql/render.js';
import { rowsOf } from '../../sql/trees/render-trees.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import { Fragment } from './fragments.js';
import type { QueryNode } from './query-node.js';

/** Options that could change which rows are counted, or how. */
const NARROWING = ['where', 'include', 'group', 'having', 'limit', 'offset', 'order', 'groupedLimit', 'lock'];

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

/** The rows of a tree as a table. Looking each of them up again would take as long once more. */
export const treeAsTable: Render = (rows, place) => {
  const columns = schemaOf(place.model).primaryKey;
  const keys = rowsOf(rows as Recursive, { columns }, { ...place, findsRows: true }, render);
  return `(${keys}) AS ${place.sql.quote('_rows')}`;
};

/** A plain count of a tree needs the recursion alone. */
export function treeToCount(options: Options, root: QueryNode): string | undefined {
  if (root.parent || root.anchor?.extra || !root.isTree) return undefined;
  if (!countsRows(options.attributes)) return undefined;
  if (!NARROWING.every((name) => isEmpty(options[name]))) return undefined;
  return root.writeRows('tree', placeAt(root.sql, root.model, root.alias), treeAsTable);
}

/**
 * The same in a statement that Sequelize writes, which must name the model's table:
 *
 *     SELECT COUNT(*) + (SELECT COUNT(*) FROM (WITH RECURSIVE …) AS _rows) AS count FROM folders WHERE 0 = 1
 */
export function asTreeCount(options: Options, root: QueryNode): Options | undefined {
  const tree = treeToCount(options, root);
  if (!tree) return undefined;
  const count = new Fragment(() => `COUNT(*) + (SELECT COUNT(*) FROM ${tree})`);
  return { ...options, attributes: [[count, 'count']], where: new Fragment(() => '0 = 1') };
}
