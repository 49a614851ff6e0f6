/**
 * A native upsert takes no condition, and its row may appear between a check and the statement. So the row is looked
 * for first, and the write goes on as an update or as an insert.
 */
import { UniqueConstraintError } from 'sequelize';
import { TRUE } from '../../../core/conditions/condition.js';
import { convert, isSameValue, toAttributeValue } from '../../../core/conditions/values.js';
import { hasGrant, hasItems, refuse, type Applied } from '../../../core/policy/decision.js';
import type { Instance, ModelClass, Options } from '../../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../models/model-schema.js';
import { conflictKeys } from '../../../sql/conflict-keys.js';
import { findConflict, type UniqueKey } from '../../stored-rows/conflicts.js';
import { keyAfter } from '../../stored-rows/keys.js';
import { takeReturned, withReturning } from '../../stored-rows/returning.js';
import { Table, type StoredRow } from '../../stored-rows/table.js';
import { byAttribute, byColumn, defaultOf, type Values } from '../../stored-rows/values.js';
import type { Dictionary } from '../../../core/support.js';
import { atomically } from '../../transactions/atomically.js';
import { fieldChange, type Change } from '../collect/changes.js';
import type { Intent } from '../decide/intent.js';
import { decideNewRows, newRow, throwIfRefused, type NewRow } from '../decide/new-rows.js';
import type { StoredWrite } from '../decide/stored-rows.js';
import { inTransaction, runWrite, sendChecked } from '../pipeline.js';
import { snapshot } from '../whole-row.js';
import type { WriteCall } from '../write-call.js';
import { copyToInstance, singleInsert } from './insert.js';
import { lockedWrite, type Statement } from './stored-rows.js';

const allowsAnything = (grant: Applied): boolean =>
  grant.where === TRUE && grant.check === TRUE && grant.fields.all && !grant.presets && !hasItems(grant);

/** Whether it makes no difference to the policy which row an upsert meets, or whether it meets one. */
export function isFreeUpsert({ group }: WriteCall, schema: ModelSchema): boolean {
  const view = group.view(schema);
  const actions = ['create', 'update', ...(schema.model._timestampAttributes.deletedAt ? ['delete', 'restore'] : [])];
  const isFree = (action: string): boolean => {
    const { grants, denies } = group.decide(action, schema);
    return denies.length === 0 && grants.some(allowsAnything);
  };
  return view.showsAllFields && view.rows === TRUE && actions.every(isFree);
}

export interface Upsert {
  readonly row: NewRow;
  /** What a stored row gets, and which of that the caller changes. */
  readonly updated: Values;
  readonly changes: readonly Change[];
  readonly keys: readonly UniqueKey[];
}

function intentsFor(
  call: WriteCall,
  schema: ModelSchema,
  values: Values,
  changes: readonly Change[],
  met: StoredRow,
): Intent[] {
  const { group } = call;
  const isWritten = ({ name }: Change): boolean =>
    values.has(name) || (schema.column(name)?.type.kind ?? 'virtual') === 'virtual';
  const intents: Intent[] = [{ decision: group.decide('update', schema), changes: changes.filter(isWritten) }];
  const { deletedAt } = schema.model._timestampAttributes;
  if (deletedAt && values.has(deletedAt) && (values.get(deletedAt) === null) !== (met.values[deletedAt] === null)) {
    const action = values.get(deletedAt) === null ? 'restore' : 'delete';
    intents.push({ decision: group.decide(action, schema), changes: [] });
  }
  for (const { decision } of intents) if (!hasGrant(decision)) throw refuse(decision, call.entry.subject);
  return intents;
}

/** The update that an upsert comes to where it meets a row. */
export function updateOfMet(call: WriteCall, schema: ModelSchema, upsert: Upsert, met: StoredRow): StoredWrite {
  const { row, updated, changes, keys } = upsert;
  const isSame = ({ name, type }: ModelColumn): boolean => isSameValue(row.final.get(name), met.values[name], type);
  // The key that found the row is in the statement only to find it.
  const finders = keys.filter((key) => key.every(isSame)).flat();
  const values = new Map([...updated].filter(([name]) => !finders.includes(schema.column(name)!)));
  return { intents: intentsFor(call, schema, values, changes, met), values, target: { key: met.key } };
}

async function updateMet(call: WriteCall, table: Table, upsert: Upsert, met: StoredRow): Promise<void> {
  const { model, schema } = table;
  const { instance } = upsert.row;
  const update = updateOfMet(call, schema, upsert, met);
  const queryInterface = model.sequelize.getQueryInterface();
  const statement: Statement<[Instance, number]> = {
    values: update.values,
    where: undefined,
    options: withReturning({ ...table.options, omitNull: false }, schema),
    async send(final, where, options) {
      if (final.size === 0) return [instance, 0];
      return (await queryInterface.update(
        instance,
        model.getTableName(),
        byColumn(final, schema),
        where,
        options,
      )) as never;
    },
    count: ([, count]) => count,
  };
  const write = lockedWrite(call, model, update, statement);
  const [sent] = await runWrite(call, write, statement.options);
  const { batch } = sent!;
  takeReturned(instance, schema, 'name');
  schema.primaryKey.forEach(({ name, type }, index) => {
    const number = type.kind === 'integer' ? convert(met.key[index]!.value, type) : undefined;
    instance.dataValues[name] =
      batch.values.get(name) ?? (number === undefined ? met.values[name] : toAttributeValue(number, type));
  });
  copyToInstance(instance, batch.presets);
  copyToInstance(instance, batch.replaced);
  call.group.written.push({ model, row: instance, key: keyAfter(met.key, batch.values, schema) });
}

/** Gives whether it inserted. Whoever loses a race to insert the row looks once more. */
async function upsertOne(call: WriteCall, given: Table, upsert: Upsert): Promise<boolean> {
  const { row, keys } = upsert;
  const { updateOnDuplicate, ignoreDuplicates, upsertKeys, conflictWhere, ...options } = given.options;
  const table = new Table(given.model, options);
  const find = (lock: boolean): Promise<StoredRow | undefined> =>
    findConflict(table, { values: row.final, keys, conflictWhere }, lock);

  // Locking a missing key takes a gap lock on MariaDB, and two inserts that hold one each would deadlock.
  let met = (await find(false)) && (await find(true));
  if (!met) {
    throwIfRefused(call, row.pending);
    try {
      await atomically(table.model.sequelize, options, () =>
        runWrite(call, singleInsert(call, table.model, row, true), options),
      );
      return true;
    } catch (error) {
      met = error instanceof UniqueConstraintError ? await find(true) : undefined;
      if (!met) throw error;
    }
  }
  await updateMet(call, table, upsert, met);
  return false;
}

export function upsertOf(call: WriteCall, inserted: Dictionary, updated: Dictionary, options: Options): Upsert {
  const { model, schema } = call;
  const { changes } = call.intents[0]!;
  const row = newRow(call, options.instance!, inserted, options, changes);
  const keys = conflictKeys(schema, Object.keys(updated), options.conflictFields);
  return { row, updated: byAttribute(updated, schema, model.sequelize.options.omitNull), changes, keys };
}

export async function runUpsert(
  call: WriteCall,
  inserted: Dictionary,
  updated: Dictionary,
  options: Options,
  send: (options: Options) => Promise<unknown>,
): Promise<unknown> {
  const { model, schema, group } = call;
  const instance = options.instance!;
  const table = new Table(model, options);
  // The error of an after-hook may carry the instance, which has the stored row by then.
  if (call.hasHooks) group.undo.push(snapshot(instance));
  if (isFreeUpsert(call, schema)) {
    const result = await sendChecked(call, table, () => send(withReturning(options, schema)));
    group.written.push({ model, row: instance, key: takeReturned(instance, schema, 'name') });
    return result;
  }
  const upsert = upsertOf(call, inserted, updated, options);
  await decideNewRows(call, table, [upsert.row]);
  const created = await inTransaction(call, table, (inside) => upsertOne(call, inside, upsert));
  return [instance, table.sql.dialect.countsChangedRows ? created : null];
}

export function upsertsOf(model: ModelClass, rows: readonly NewRow[], options: Options): Upsert[] {
  const schema = schemaOf(model);
  const fields = options.updateOnDuplicate as string[];
  const columns = fields.map((field) => schema.byField(field)!);
  const changes = columns
    .filter(({ name }) => name !== model._timestampAttributes.updatedAt)
    .map(({ name }) => fieldChange(schema, name));
  const keys = conflictKeys(schema, fields, options.upsertKeys);
  const updatedBy = ({ values }: NewRow): Values => {
    const given = columns.map(
      (column) => [column.name, values.has(column.name) ? values.get(column.name) : defaultOf(column)] as const,
    );
    return new Map(given.filter(([, value]) => value !== undefined));
  };
  return rows.map((row) => ({ row, updated: updatedBy(row), changes, keys }));
}

/** A `bulkCreate` with `updateOnDuplicate`. */
export async function upsertEach(
  call: WriteCall,
  model: ModelClass,
  rows: readonly NewRow[],
  options: Options,
): Promise<unknown> {
  const table = new Table(model, options);
  if (rows.length > 1) call.group.laterDecisions ??= () => [];
  await decideNewRows(call, table, rows);
  await inTransaction(call, table, async (inside) => {
    for (const upsert of upsertsOf(model, rows, options)) await upsertOne(call, inside, upsert);
  });
  return [];
}
