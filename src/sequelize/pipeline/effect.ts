import { isArray, type Dictionary } from '../../core/support.js';
import { conflictKeys } from '../../sql/conflict-keys.js';
import { Increment } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { withoutNulls, type Instance, type ModelClass } from '../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../models/model-schema.js';
import type { Values } from '../stored-rows/values.js';
import { isTruncate, type Statement } from './statement.js';

/** What a statement is about to do, with attribute names. */
export interface StatementEffect {
  readonly model: ModelClass;
  readonly instance?: Instance | undefined;
  /** The rows that an INSERT offers. */
  readonly records?: readonly Values[];
  /** The unique keys on which they may meet stored rows. */
  readonly conflictKeys?: readonly (readonly ModelColumn[])[];
  /** What is written to a stored row: by an upsert, to the one that this record meets. Absent for a DELETE. */
  readonly changes?: ((record?: Values) => Values) | undefined;
  /** The rows of an UPDATE or a DELETE. */
  readonly target?: { readonly where: unknown; readonly limit?: unknown };
}

/** A direct call of the query interface may name columns that the model lacks. */
function byAttribute(values: Dictionary | undefined, schema: ModelSchema): Map<string, unknown> {
  const entries = Object.entries(values ?? {}).filter(([, value]) => value !== undefined);
  return new Map(
    entries.map(([field, value]) => [(schema.byField(field) ?? schema.loosely(field))?.name ?? field, value]),
  );
}

export const updatedOnDuplicate = ({ options }: Statement): string[] | undefined =>
  isArray(options.updateOnDuplicate) ? (options.updateOnDuplicate as string[]) : undefined;

/** The limit that the database will apply. Sequelize drops any other without a word. */
export function limitOf({ method, options }: Statement, { sequelize }: ModelClass): unknown {
  const limits = method === 'bulkDelete' || (method === 'bulkUpdate' && !Sql.of(sequelize).dialect.lacksUpdateLimit);
  return (limits && options.limit) || undefined;
}

/** What an UPDATE or an upsert gives to the stored rows. */
export function changesOf({ method, values, amounts, options }: Statement, model: ModelClass): Values {
  const schema = schemaOf(model);
  const isUpdate = method === 'update' || method === 'bulkUpdate';
  const omitsNull = isUpdate && (options.omitNull ?? model.sequelize.options.omitNull);
  const changes = byAttribute(values && omitsNull ? withoutNulls(values, options.allowNull) : values, schema);
  for (const [name, amount] of byAttribute(amounts, schema))
    changes.set(name, new Increment(amount, method === 'increment' ? '+' : '-'));
  return changes;
}

export function effectOf(statement: Statement, model: ModelClass): StatementEffect {
  const { method, record, values, where, options } = statement;
  const schema = schemaOf(model);
  const instance = statement.instance ?? options.instance;
  const records = (statement.records ?? (record && [record]))?.map((row) => byAttribute(row, schema));
  const written = changesOf(statement, model);
  if (!records) {
    const target = isTruncate(statement) ? { where: {} } : { where: where ?? {}, limit: limitOf(statement, model) };
    return { model, instance, target, changes: values && (() => written) };
  }
  const updated = values ? Object.keys(values) : updatedOnDuplicate(statement);
  if (!updated || method === 'insert') return { model, instance, records };
  const names = updated.map((field) => schema.find(field)!.name);
  const changes = (row?: Values): Values =>
    values ? written : new Map(names.map((name) => [name, row!.get(name) ?? null]));
  const chosen = values ? options.conflictFields : options.upsertKeys;
  return { model, instance, records, changes, conflictKeys: conflictKeys(schema, updated, chosen) };
}
