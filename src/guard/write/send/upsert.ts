import { Op, UniqueConstraintError } from 'sequelize';
import { sending } from '../../../actors/scope.js';
import { defaultOf, Table, type StoredRow } from '../../../stored-rows/table.js';
import { TRUE } from '../../../conditions/condition.js';
import { convert, isSameValue, toAttributeValue } from '../../../conditions/values.js';
import { hasItems, hasGrant } from '../../../policy/decision.js';
import { restrict } from '../../../rewrite/fragments.js';
import type { ModelClass, Options } from '../../../sequelize/internals.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../../sequelize/model-schema.js';
import { conflictKeys } from '../../../sql/conflict-keys.js';
import { Sql } from '../../../sql/sql.js';
import type { Dictionary } from '../../../support.js';
import { fieldChange, type Change } from '../collect/changes.js';
import { hear } from '../decide/rows.js';
import { insertOne } from './insert.js';
import { hearingsOf, newRow, throwIfRefused, type NewRow } from '../decide/new-rows.js';
import { refuse } from '../../read/finders.js';
import { byAttribute, byColumn, locked, mirror } from './update.js';
import { checkRows, confirmRows, type Batch, type Values } from '../decide/stored-rows.js';
import type { Intent } from '../decide/row-check.js';
import { atomically } from '../../../transactions/units.js';
import type { WriteCall } from '../write-call.js';

/** Whether it makes no difference to the policy which row an upsert hits, or whether it hits one. */
export function isFreeUpsert({ group }: WriteCall, schema: ModelSchema): boolean {
  const view = group.view(schema);
  const actions = ['create', 'update', ...(schema.model._timestampAttributes.deletedAt ? ['delete', 'restore'] : [])];
  return (
    view.whole &&
    view.rows === TRUE &&
    actions.every((action) => {
      const { grants, denies } = group.decide(action, schema);
      return (
        denies.length === 0 &&
        grants.some(
          (grant) =>
            grant.where === TRUE && grant.check === TRUE && grant.fields.all && !grant.presets && !hasItems(grant),
        )
      );
    })
  );
}

interface Upsert {
  readonly row: NewRow;
  readonly updated: Values;
  readonly changes: readonly Change[];
  readonly keys: readonly (readonly ModelColumn[])[];
}

async function updateHit(
  call: WriteCall,
  model: ModelClass,
  { row, updated, changes, keys }: Upsert,
  hit: StoredRow,
  options: Options,
): Promise<void> {
  const { group } = call;
  const schema = schemaOf(model);
  const table = new Table(model, options);
  const same = ({ name, type }: ModelColumn): boolean => {
    const [sent, stored] = [row.final.get(name), hit.values[name]];
    return isSameValue(sent, stored, type);
  };
  // The key that found the row is in the statement only to find it.
  const finders = keys
    .filter((key) => key.every(same))
    .flat()
    .map(({ name }) => name);
  const values = new Map([...updated].filter(([name]) => !finders.includes(name)));
  const real = changes.filter(
    ({ name }) => values.has(name) || schema.column(name)?.type.kind === 'virtual' || !schema.column(name),
  );
  const intents: Intent[] = [{ decision: group.decide('update', schema), changes: real }];
  const { deletedAt } = model._timestampAttributes;
  if (deletedAt && values.has(deletedAt) && (values.get(deletedAt) === null) !== (hit.values[deletedAt] === null)) {
    intents.push({
      decision: group.decide(values.get(deletedAt) === null ? 'restore' : 'delete', schema),
      changes: [],
    });
  }
  for (const { decision } of intents) if (!hasGrant(decision)) throw refuse(decision, call.entry.subject);
  const [batch] = (await checkRows(call, table, { intents, values, target: { key: hit.key } })) as [Batch];

  const { instance } = row;
  schema.primaryKey.forEach(({ name, type }, index) => {
    const value = type.kind === 'integer' ? toAttributeValue(convert(hit.key[index], type)!, type) : hit.key[index];
    instance.dataValues[name] = batch.values.get(name) ?? value;
  });
  const where = restrict(undefined, table.whereKeys([hit.key]));
  const queryInterface = model.sequelize.getQueryInterface();
  call.sent = true;
  if (batch.values.size > 0)
    await sending(() =>
      queryInterface.update(instance, model.getTableName(), byColumn(batch.values, schema), where, options),
    );
  await confirmRows(table, [batch]);
  mirror(instance, values, batch);
  group.written.push({ model, row: instance });
}

/**
 * A native upsert takes no condition, and its row may appear between a check and the statement. So the row is looked
 * for first, and then updated under a lock or inserted. Whoever loses a race to insert it looks once more.
 */
async function upsertOne(call: WriteCall, model: ModelClass, upsert: Upsert, given: Options): Promise<boolean> {
  const { row, keys } = upsert;
  const { updateOnDuplicate, ignoreDuplicates, upsertKeys, conflictWhere, ...options } = given;
  const table = new Table(model, options);
  const values = row.final;
  const complete = keys.filter((key) => key.every(({ name }) => (values.get(name) ?? null) !== null));
  const matches = complete.map((key) =>
    Object.fromEntries(key.map(({ name, field }) => [field, { [Op.eq]: values.get(name) }])),
  );
  const where = { [Op.and]: [{ [Op.or]: matches }, conflictWhere ?? {}] };
  // Locking a missing key takes a gap lock on MariaDB, and two inserts that hold one each would deadlock.
  const find = async (lock: boolean): Promise<StoredRow | undefined> =>
    matches.length === 0 ? undefined : (await table.find({ where, questions: [], values: true, lock }))[0];

  let hit = (await find(false)) && (await find(true));
  if (!hit) {
    throwIfRefused(call, row.hearing);
    try {
      await atomically(model.sequelize, options, () => insertOne(call, model, row, options));
      return true;
    } catch (error) {
      hit = error instanceof UniqueConstraintError ? await find(true) : undefined;
      if (!hit) throw error;
    }
  }
  await updateHit(call, model, upsert, hit, options);
  return false;
}

export async function runUpsert(
  call: WriteCall,
  inserted: Dictionary,
  updated: Dictionary,
  options: Options,
  send: () => Promise<unknown>,
): Promise<unknown> {
  const { model, schema, group } = call;
  const instance = options.instance!;
  const { changes } = call.intents[0]!;
  if (isFreeUpsert(call, schema)) {
    group.written.push({ model, row: instance });
    return sending(send);
  }
  const { omitNull } = model.sequelize.options;
  const row = newRow(call, instance, inserted, omitNull, changes);
  const keys = conflictKeys(schema, Object.keys(updated), options.conflictFields);
  await hear(group.decider, new Table(model, options), [row.hearing]);
  const created = await locked(call, options, (inside) =>
    upsertOne(call, model, { row, updated: byAttribute(updated, schema, omitNull), changes, keys }, inside),
  );
  return [instance, Sql.of(model.sequelize).dialect.countsChangedRows ? created : null];
}

export async function upsertEach(
  call: WriteCall,
  model: ModelClass,
  rows: readonly NewRow[],
  options: Options,
): Promise<unknown> {
  const schema = schemaOf(model);
  const fields = options.updateOnDuplicate as string[];
  const columns = fields.map((field) => schema.byField(field)!);
  const changes = columns
    .filter(({ name }) => name !== model._timestampAttributes.updatedAt)
    .map(({ name }) => fieldChange(schema, name));
  const keys = conflictKeys(schema, fields, options.upsertKeys);
  await hear(call.group.decider, new Table(model, options), hearingsOf(rows));
  await locked(call, options, async (inside) => {
    for (const row of rows) {
      const given = columns.map(
        (column) =>
          [column.name, row.values.has(column.name) ? row.values.get(column.name) : defaultOf(column)] as const,
      );
      await upsertOne(
        call,
        model,
        { row, updated: new Map(given.filter(([, value]) => value !== undefined)), changes, keys },
        inside,
      );
    }
  });
  return [];
}
