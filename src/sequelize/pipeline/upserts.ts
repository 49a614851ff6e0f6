/**
 * A native upsert may meet a row that has appeared since we looked, and change it unchecked and unseen. So only records
 * whose rows are locked go into one. The others are inserted, and whoever loses a race to do so looks once more.
 */
import { UniqueConstraintError } from 'sequelize';
import { groupBy, isArray, type Dictionary } from '../../core/support.js';
import type { Options } from '../internals/index.js';
import type { ModelSchema } from '../models/model-schema.js';
import { asInsert, insertsFirst, requireInserted } from '../stored-rows/conflicts.js';
import { identityOf } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import type { Values } from '../stored-rows/values.js';
import type { StatementEffect } from './effect.js';
import { lockRows, type Hit, type LockedWrite } from './locked-rows.js';
import type { Proceed, Statement } from './statement.js';

interface Upsert {
  readonly statement: Statement;
  readonly effect: StatementEffect;
  /** Sends a statement whose rows are locked through the remaining steps. */
  readonly runSteps: (write: LockedWrite) => Promise<unknown>;
  /** Sends an INSERT through all the steps that need rows. */
  readonly insert: Proceed;
}

/** Gives what the INSERT returns, or the error for a key that is taken. The transaction goes on either way. */
async function tryInsert({ statement, effect, insert }: Upsert, changes: Partial<Statement>): Promise<unknown> {
  const table = new Table(effect.model, statement.options);
  const options: Options = asInsert(table, changes.method === 'insert');
  const work = (): Promise<unknown> =>
    insert({ ...statement, values: undefined, ...changes, options }).then((result) => requireInserted(table, result));
  try {
    return await table.inSavepoint(work);
  } catch (error) {
    if (error instanceof UniqueConstraintError) return error;
    throw error;
  }
}

/** The primary key of the row that a record meets, by column. */
const keyOfHit = ({ stored }: Hit, { primaryKey }: ModelSchema): Dictionary =>
  Object.fromEntries(primaryKey.map(({ name, field }) => [field, stored.values[name]]));

/**
 * On MariaDB and MySQL, a record could meet by one key a row that has appeared since we locked another by a second key.
 * The primary key is tried first, so the record gets that of the locked row.
 */
function aimedAt(record: Dictionary, [hit, ...others]: readonly Hit[], { dialect, schema }: Table): Dictionary {
  const isFree = schema.primaryKey.every(({ name, generated }) => !generated && !hit!.values!.has(name));
  if (!dialect.conflictsOnAnyKey || others.length > 0 || !isFree) return record;
  return { ...record, ...keyOfHit(hit!, schema) };
}

/** The hits of each record. A record that may have lost its row to an earlier one, which changes a key of it, is left out. */
function hitsByRecord({ hits, conflictKeys = [] }: LockedWrite): Map<Values, Hit[]> {
  const byRecord = groupBy(hits, (hit) => hit.record!);
  const changesKey = conflictKeys.length > 1 && conflictKeys.flat().some(({ name }) => hits[0]?.values!.has(name));
  const taken = new Set<unknown>();
  for (const [record, own] of changesKey ? byRecord : []) {
    const rows = own.map(({ stored }) => identityOf(stored.key));
    if (rows.some((row) => taken.has(row))) byRecord.delete(record);
    for (const row of rows) taken.add(row);
  }
  return byRecord;
}

export async function upsertOne(upsert: Upsert): Promise<unknown> {
  const { statement, effect, runSteps } = upsert;
  const table = new Table(effect.model, statement.options);
  const update = (write: LockedWrite): Promise<unknown> =>
    runSteps({ ...write, statement: { ...statement, record: aimedAt(statement.record!, write.hits, table) } });
  const first = insertsFirst(table) ? undefined : await lockRows(statement, effect);
  if (first?.hits.length) return update(first);
  const result = await tryInsert(upsert, { method: 'insert', instance: effect.instance });
  if (!(result instanceof UniqueConstraintError)) return [effect.instance, table.dialect.countsChangedRows ?? null];
  const second = await lockRows(statement, effect, true);
  if (second.hits.length === 0) throw result;
  return update(second);
}

export async function upsertMany(upsert: Upsert): Promise<unknown> {
  const { statement, effect, runSteps } = upsert;
  const indexes = new Map(effect.records!.map((record, index) => [record, index]));
  const rowsOf = (records: readonly Values[]): Dictionary[] =>
    records.map((record) => statement.records![indexes.get(record)!]!);
  // Sequelize puts each result on the instance at the same index.
  const results = effect.records!.map((): unknown => ({}));
  const keep = (records: readonly Values[], returned: unknown): void =>
    records.forEach((record, index) => {
      results[indexes.get(record)!] = (isArray(returned) && returned[index]) || {};
    });

  /** Updates the rows that these records meet, and returns the other records. */
  async function update(records: readonly Values[], latest: boolean): Promise<Values[]> {
    const write = await lockRows(statement, { ...effect, records }, latest);
    const { schema, dialect } = write.table;
    const hitsOf = hitsByRecord(write);
    const met = records.filter((record) => hitsOf.has(record));
    if (met.length === 0) return [...records];
    const rows = rowsOf(met).map((row, index) => aimedAt(row, hitsOf.get(met[index]!)!, write.table));
    const hits = [...hitsOf.values()].flat();
    const returned = await runSteps({ ...write, hits, records: met, statement: { ...statement, records: rows } });
    const keys = met.map((record) => keyOfHit(hitsOf.get(record)![0]!, schema));
    keep(met, dialect.returnsRows ? returned : keys);
    return records.filter((record) => !hitsOf.has(record));
  }

  /** Gives the error for a key that is taken. */
  async function insert(records: readonly Values[]): Promise<Error | void> {
    const result = await tryInsert(upsert, { records: rowsOf(records) });
    return result instanceof UniqueConstraintError ? result : keep(records, result);
  }

  const fresh = await update(effect.records!, false);
  if (fresh.length === 0 || !(await insert(fresh))) return results;
  // Someone was faster, or two of the records have one key.
  for (const record of fresh) {
    const taken = await insert([record]);
    if (taken && (await update([record], true)).length > 0) throw taken;
  }
  return results;
}
