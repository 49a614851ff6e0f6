import { Proposal } from '../../core/conditions/proposal.js';
import type { Column } from '../../core/conditions/schema.js';
import { AccessControlError } from '../../core/errors.js';
import { isExpression, withoutNulls } from '../internals/index.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { isArray, isPlainObject, type Dictionary } from '../../core/support.js';
import { isComputed } from './keys.js';

/** What a statement writes, by attribute name. */
export type Values = ReadonlyMap<string, unknown>;

export function columnOf(schema: ModelSchema, field: string): ModelColumn {
  const column = schema.byField(field);
  if (!column) throw new AccessControlError(`${schema.name} has no column "${field}".`);
  return column;
}

export const isWritten = ({ attribute }: ModelColumn, value: unknown): boolean =>
  value !== undefined && !(value === null && attribute.autoIncrement);

/** The values of a statement by attribute. Sequelize has mapped them to columns, and may drop nulls later still. */
export function byAttribute(
  values: Dictionary,
  schema: ModelSchema,
  omitNull: unknown,
  allowNull?: unknown,
): Map<string, unknown> {
  const kept = omitNull ? withoutNulls(values, allowNull) : values;
  const result = new Map<string, unknown>();
  for (const field in kept) {
    const column = columnOf(schema, field);
    if (isWritten(column, kept[field])) result.set(column.name, kept[field]);
  }
  return result;
}

export function byColumn(values: Values, schema: ModelSchema): Dictionary {
  const result: Dictionary = {};
  for (const [name, value] of values) result[schema.column(name)!.field] = value;
  return result;
}

/** A column's default where it is a plain value, else NULL; undefined where the database numbers the rows. */
export function defaultOf({ attribute, generated, type }: ModelColumn): unknown {
  if (attribute.autoIncrement || generated) return undefined;
  const value = attribute.defaultValue ?? null;
  if ((type.json ?? type.element) && (isArray(value) || isPlainObject(value))) return value;
  return typeof value === 'function' || (typeof value === 'object' && !(value instanceof Date) && !isExpression(value))
    ? null
    : value;
}

const unwritten = (column: Column): unknown => defaultOf(column as ModelColumn);

export const proposeUpdate = (values: Values): Proposal => new Proposal(values, { isComputed });

/** With `mayBeAltered`, the database stores the nearest value that fits where it would otherwise fail. */
export const proposeInsert = (values: Values, mayBeAltered = false): Proposal =>
  new Proposal(values, { isComputed, unwritten, mayBeAltered });
