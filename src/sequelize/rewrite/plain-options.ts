/**
 * Most calls only compare and sort by columns that the actor can read on every row. Such
 * options are safe as they stand. This file lists them, and all others go through `find-options.ts`.
 */
import { TRUE } from '../../core/conditions/condition.js';
import type { Options } from '../internals/index.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import type { Sql } from '../../sql/sql.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { hasAdHocScopes } from './find-options.js';
import type { QueryNode } from './query-node.js';

/** The options that name no column. */
const NEUTRAL = new Set([
  'abilities',
  'actor',
  'transaction',
  'logging',
  'plain',
  'raw',
  'rejectOnEmpty',
  'paranoid',
  'useMaster',
]);

/** No database can fail on a row when it tests one of these types for equality in a SELECT. */
const EQUATABLE = new Set<unknown>(['integer', 'text', 'uuid', 'enum', 'boolean']);

/** Whether a column is stored under a simple name, and no other column answers to its names. */
function isUnambiguous(column: ModelColumn, schema: ModelSchema): boolean {
  const isAlone = (twin: ModelColumn | undefined): boolean => twin === undefined || twin === column;
  const isSimple = /^\w+$/.test(column.name) && column.type.kind !== 'virtual';
  return isSimple && isAlone(schema.byField(column.name)) && isAlone(schema.column(column.field));
}

/** Whether a test of this column for equality is plain, if every readable row shows it. */
export const isEquatable = (column: ModelColumn, schema: ModelSchema): boolean =>
  EQUATABLE.has(column.type.kind) && isUnambiguous(column, schema);

/** The column of this name, if every readable row shows it. */
function shownColumn(name: unknown, root: QueryNode): ModelColumn | undefined {
  const column = typeof name === 'string' ? root.schema.column(name) : undefined;
  return column && (root.showsAll || root.view.plainWhen(column) === TRUE) ? column : undefined;
}

const isScalar = (value: unknown): boolean =>
  typeof value === 'number' || typeof value === 'string' || typeof value === 'boolean' || value === null;

function isPlainWhere(where: unknown, root: QueryNode): boolean {
  if (!isPlainObject(where)) return false;
  const isPlainTest = (key: string | symbol): boolean => {
    const column = shownColumn(key, root);
    return column !== undefined && isEquatable(column, root.schema) && isScalar(where[key as string]);
  };
  return Reflect.ownKeys(where).every(isPlainTest);
}

function isPlainOrder(order: unknown, root: QueryNode): boolean {
  const isPlainName = (name: unknown): boolean => {
    const column = shownColumn(name, root);
    return column !== undefined && isUnambiguous(column, root.schema) && !root.schema.relation(column.name);
  };
  const isPlainItem = (item: unknown): boolean =>
    isArray(item)
      ? item.length === 2 && (item[1] === 'ASC' || item[1] === 'DESC') && isPlainName(item[0])
      : isPlainName(item);
  return isArray(order) && order.every(isPlainItem);
}

function isPlainOption(key: string, value: unknown, root: QueryNode): boolean {
  if (key === 'where') return isPlainWhere(value, root);
  if (key === 'order') return isPlainOrder(value, root);
  if (key === 'limit' || key === 'offset') return typeof value === 'number';
  return NEUTRAL.has(key);
}

/**
 * Options that name no column, and hold nothing which Sequelize would copy. Only `paranoid` changes the SQL. Another that
 * does must become part of the purpose in `guard/read/kept-statements.ts`.
 */
const FLAT = new Set<unknown>(['actor', 'transaction', 'logging', 'raw', 'paranoid', 'useMaster']);

export const areFlat = (options: unknown): boolean =>
  options === undefined || (isPlainObject(options) && Reflect.ownKeys(options).every((key) => FLAT.has(key)));

/** With these, Sequelize may take the name of a column for an operator. */
export const hasOperatorAliases = ({ generator }: Sql): boolean =>
  Object.keys(generator.OperatorsAliasMap || {}).length > 0;

export function arePlain(options: Options, root: QueryNode): boolean {
  const isPlain = (key: string | symbol): boolean => typeof key === 'string' && isPlainOption(key, options[key], root);
  return !hasOperatorAliases(root.sql) && Reflect.ownKeys(options).every(isPlain) && !hasAdHocScopes(root.model);
}
