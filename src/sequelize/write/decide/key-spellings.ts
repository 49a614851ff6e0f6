/** Refuses a statement that would store a UUID in another case than the row that it names. See `misspelled-keys.ts`. */
import { FALSE, type Condition } from '../../../core/conditions/condition.js';
import { effectOf, type StatementEffect } from '../../pipeline/effect.js';
import type { Statement } from '../../pipeline/statement.js';
import type { ModelColumn } from '../../models/model-schema.js';
import { isMisspelled, isTextualUuid, ownKey, parentKeys } from '../../stored-rows/misspelled-keys.js';
import { traitsOf } from '../../stored-rows/table-traits.js';
import type { Table } from '../../stored-rows/table.js';
import { fieldChange, isGenerated } from '../collect/changes.js';
import type { WriteCall } from '../write-call.js';
import { forbid } from './refusals.js';

/** Whether the database itself refuses a key that leads to no row. */
async function hasForeignKey({ model, options, dialect }: Table, { field }: ModelColumn): Promise<boolean> {
  return dialect.hasTableEngines === true && (await traitsOf(model, options)).foreignKeys.includes(field);
}

/** What the statement writes to a column. A UUID that Sequelize has just made cannot be stored yet, and is left out. */
function valuesOf(call: WriteCall, { instance, records, changes }: StatementEffect, { name }: ModelColumn): unknown[] {
  const instances = instance ? [instance] : [...call.batches.values()].flat();
  const generated = new Set(instances.filter((row) => isGenerated(row, name)).map((row) => row.dataValues[name]));
  const rows = records ?? [changes?.()];
  return rows.map((row) => row?.get(name) ?? null).filter((value) => value !== null && !generated.has(value));
}

async function checkColumns(
  call: WriteCall,
  table: Table,
  effect: StatementEffect,
  columns: readonly ModelColumn[],
): Promise<void> {
  const { group } = call;
  const { schema } = table;
  const tests = new Map<ModelColumn, Condition>();
  for (const column of columns) {
    const values = valuesOf(call, effect, column);
    if (values.length === 0) continue;
    const parents = (await hasForeignKey(table, column)) ? [] : parentKeys(schema, column);
    const test = isMisspelled(column, values, [...ownKey(schema, column), ...parents]);
    if (test !== FALSE) tests.set(column, test);
  }
  if (tests.size === 0) return;
  if (!group.isDry) await table.takeWriteLock();
  const holds = await group.answers.ask(table, [...tests.values()]);
  const changes = [...tests].filter(([, test]) => holds(test)).map(([{ name }]) => fieldChange(schema, name));
  if (changes.length === 0) return;
  const reason =
    'the UUID is in mixed case, or is stored in the other case. This database would take the two spellings for different keys. Give it as it is stored.';
  throw forbid(group.decide(effect.records ? 'create' : 'update', schema), () => reason, [], changes);
}

export function checkKeySpellings(call: WriteCall, table: Table, statement: Statement): Promise<void> | undefined {
  const { dialect, schema, model } = table;
  const columns = dialect.hasUuidType || schema.exempt ? [] : schema.columns().filter(isTextualUuid);
  return columns.length > 0 ? checkColumns(call, table, effectOf(statement, model), columns) : undefined;
}
