import isEqual from 'lodash/isEqual.js';
import mapValues from 'lodash/mapValues.js';
import type { ModelColumn, ModelSchema } from '../sequelize/models/model-schema.js';
import { isInfinite, spellInfinity } from '../core/conditions/values.js';
import { isArray, isPlainObject, textOf, type Dictionary } from '../core/support.js';
import { timestampsOf, versionAttributeOf } from '../sequelize/internals/private-members.js';

/** What happened to one row. */
export interface HistoryEntry {
  /** A create is an UPDATE with an empty `before`. A soft delete is a DELETE. */
  type: 'UPDATE' | 'DELETE';
  /** The model's name and the row's key, as in `project-1`. */
  reference: string;
  /** The row and its change. */
  data: {
    /** The primary key; an object for a composite one. */
    id: unknown;
    /** The model's name. */
    type: string;
    /** The changed fields as they were. Empty for a create. */
    before: Record<string, unknown>;
    /** The changed fields as they are now. Empty for a hard delete. */
    after: Record<string, unknown>;
  };
  /** How long the statement took, in nanoseconds. */
  executionTime: number;
  /** What was done to the row. */
  action: 'create' | 'update' | 'delete' | 'restore';
  /** Null where nobody said who made the call. */
  actor: {
    /** The actor's roles. */
    roles: string[];
    /** The context's `user.id`, or what `identify` returned. */
    id: unknown;
    /** Set if the call ran as `Omnipotent`. */
    omnipotent?: true;
  } | null;
}

/** The part of an entry that the row alone tells. */
export type Event = Pick<HistoryEntry, 'type' | 'reference' | 'data' | 'action'>;

export const isSecret = ({ hidden, roles }: ModelColumn): boolean => hidden === true || roles?.get.length === 0;

/** The stored columns but for the key and what Sequelize keeps up by itself. */
function contentOf(schema: ModelSchema): ModelColumn[] {
  const stamps = timestampsOf(schema.model);
  const version = versionAttributeOf(schema.model);
  return schema
    .stored()
    .filter(({ name, primary }) => !primary && ![stamps.createdAt, stamps.updatedAt, version].includes(name));
}

/** JSON would store an infinite time as null, so an entry has PostgreSQL's word for it, also in an array or a range. */
function spellInfinities(value: unknown): unknown {
  if (isArray(value)) return value.map(spellInfinities);
  if (isPlainObject(value)) return mapValues(value, spellInfinities);
  return isInfinite(value) ? spellInfinity(value) : value;
}

const valueIn = (row: Dictionary, { name, type }: ModelColumn): unknown =>
  type.infinity || type.kind === 'opaque' ? spellInfinities(row[name]) : row[name];

const pick = (row: Dictionary, columns: readonly ModelColumn[]): Dictionary =>
  Object.fromEntries(
    columns.filter((column) => !isSecret(column)).map((column) => [column.name, valueIn(row, column)]),
  );

/** What a row holds, without nulls. */
export const fieldsOf = (row: Dictionary, schema: ModelSchema, left: readonly string[] = []): Dictionary =>
  pick(
    row,
    contentOf(schema).filter(({ name }) => row[name] !== null && !left.includes(name)),
  );

export const keyFieldsOf = (row: Dictionary, schema: ModelSchema): Dictionary => pick(row, schema.primaryKey);

export function isLive(row: Dictionary, { model }: ModelSchema): boolean {
  const { deletedAt } = timestampsOf(model);
  if (deletedAt === undefined) return true;
  const live = model.rawAttributes[deletedAt]!.defaultValue ?? null;
  const stored = row[deletedAt];
  return stored instanceof Date && live !== null
    ? Number(stored) === Number(new Date(live as string))
    : isEqual(stored, live);
}

const spell = (part: unknown): string =>
  textOf(part) ??
  (part instanceof Date ? part.toISOString() : Buffer.isBuffer(part) ? part.toString('hex') : JSON.stringify(part));

export function eventOn(
  schema: ModelSchema,
  row: Dictionary,
  action: Event['action'],
  before: Dictionary,
  after: Dictionary,
): Event {
  const key = schema.primaryKey.map((column) => valueIn(row, column));
  return {
    type: action === 'delete' ? 'DELETE' : 'UPDATE',
    reference: [schema.name, ...key.map(spell)].join('-'),
    data: { id: key.length === 1 ? key[0] : keyFieldsOf(row, schema), type: schema.name, before, after },
    action,
  };
}

/** The event for one written row, or undefined if it is unchanged. A change to hidden columns alone is told without its values. */
export function rowEvent(
  schema: ModelSchema,
  before: Dictionary | undefined,
  after: Dictionary | undefined,
): Event | undefined {
  if (!before) return eventOn(schema, after!, 'create', {}, fieldsOf(after!, schema));
  if (!after) return eventOn(schema, before, 'delete', fieldsOf(before, schema), {});
  const changed = [...schema.primaryKey, ...contentOf(schema)].filter(
    ({ name }) => !isEqual(before[name], after[name]),
  );
  if (changed.length === 0) return undefined;
  const wasLive = isLive(before, schema);
  const softAction = wasLive ? 'delete' : 'restore';
  const action = wasLive === isLive(after, schema) ? 'update' : softAction;
  return eventOn(schema, after, action, pick(before, changed), pick(after, changed));
}
