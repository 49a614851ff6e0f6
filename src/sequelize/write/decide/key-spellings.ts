/** Refuses a statement that would store a UUID in another case than the row that it names. See `misspelled-keys.ts`. */
import { FALSE, type Condition } from '../../../core/conditions/condition.js';
import type { Dictionary } from '../../../core/support.js';
import { effectOf, type StatementEffect } from '../../pipeline/effect.js';
import type { Statement } from '../../pipeline/statement.js';
import type { ModelColumn } from '../../models/model-schema.js';
import { isMisspelled, isTextualUuid, ownersOf } from '../../stored-rows/misspelled-keys.js';
import { traitsOf } from '../../stored-rows/table-traits.js';
import type { Table } from '../../stored-rows/table.js';
import { fieldChange, isGenerated } from '../collect/changes.js';
import type { WriteCall } from '../write-call.js';
import { forbid } from './refusals.js';

/** That the values of a column are spelled otherwise than one of its owners has them. */
interface LookUp {
  readonly column: ModelColumn;
  readonly test: Condition;
}

/** The errors of MariaDB and MySQL for a missing database, a table without the right to read it, and a missing table. */
const NO_TABLE: unknown[] = [1049, 1142, 1146];

function lacksTable(error: unknown): boolean {
  const { errno, message } = Object((error as Dictionary).parent) as Dictionary;
  return NO_TABLE.includes(errno) || String(message).includes('no such table');
}

/** A parent's table may be missing, as one that tenants share is under `Model.schema()`. Then no rule can ask it either. */
async function misspelledAmong(lookUps: readonly LookUp[], call: WriteCall, table: Table): Promise<ModelColumn[]> {
  try {
    const tests = lookUps.map(({ test }) => test);
    const holds = await call.group.answers.ask(table, tests);
    return lookUps.filter(({ test }) => holds(test)).map(({ column }) => column);
  } catch (error) {
    if (!lacksTable(error)) throw error;
    const found: ModelColumn[] = [];
    if (lookUps.length > 1) for (const one of lookUps) found.push(...(await misspelledAmong([one], call, table)));
    return found;
  }
}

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
  const lookUps: LookUp[] = [];
  for (const column of columns) {
    const values = valuesOf(call, effect, column);
    if (values.length === 0) continue;
    const { own, parents } = ownersOf(schema, column);
    const owners = (await hasForeignKey(table, column)) ? own : [...own, ...parents];
    const tests = owners.map((owner) => isMisspelled(column, values, [owner]));
    for (const test of tests) if (test !== FALSE) lookUps.push({ column, test });
  }
  if (lookUps.length === 0) return;
  if (!group.isDry) await table.takeWriteLock();
  const misspelled = new Set(await misspelledAmong(lookUps, call, table));
  const changes = [...misspelled].map(({ name }) => fieldChange(schema, name));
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
