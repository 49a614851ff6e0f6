/**
 * Most calls only compare and sort by columns that the actor can read on every row. Such
 * options are safe as they stand. This file lists them, and all others go through `find-options.ts`.
 */
import { TRUE } from '../conditions/condition.js';
import type { Options } from '../sequelize/internals.js';
import type { ModelColumn } from '../sequelize/model-schema.js';
import { isArray, isPlainObject } from '../support.js';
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

/** The column of this name, if every readable row shows it and no other column answers to its names. */
function plainColumn(name: unknown, { schema, view }: QueryNode): ModelColumn | undefined {
  const column = typeof name === 'string' && /^\w+$/.test(name) ? schema.column(name) : undefined;
  if (!column || column.type.kind === 'virtual' || view.plainWhen(column) !== TRUE) return undefined;
  const isAlone = (twin: ModelColumn | undefined): boolean => twin === undefined || twin === column;
  return isAlone(schema.byField(column.name)) && isAlone(schema.column(column.field)) ? column : undefined;
}

const isScalar = (value: unknown): boolean =>
  typeof value === 'number' || typeof value === 'string' || typeof value === 'boolean' || value === null;

function isPlainWhere(where: unknown, root: QueryNode): boolean {
  if (!isPlainObject(where)) return false;
  const isPlainTest = (key: string | symbol): boolean =>
    EQUATABLE.has(plainColumn(key, root)?.type.kind) && isScalar(where[key as string]);
  return Reflect.ownKeys(where).every(isPlainTest);
}

function isPlainOrder(order: unknown, root: QueryNode): boolean {
  const isPlainName = (name: unknown): boolean =>
    plainColumn(name, root) !== undefined && !root.schema.relation(name as string);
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

export function arePlain(options: Options, root: QueryNode): boolean {
  const isPlain = (key: string | symbol): boolean => typeof key === 'string' && isPlainOption(key, options[key], root);
  const hasAliases = Object.keys(root.sql.generator.OperatorsAliasMap || {}).length > 0;
  return !hasAliases && Reflect.ownKeys(options).every(isPlain) && !hasAdHocScopes(root.model);
}
