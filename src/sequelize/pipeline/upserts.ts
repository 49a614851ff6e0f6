/**
 * A native upsert may meet a row that has appeared since we looked, and change it unchecked and unseen. So only records
 * whose rows are locked go into one. The others are inserted, and whoever loses a race to do so looks once more.
 */
import { UniqueConstraintError } from 'sequelize';
import { isArray, type Dictionary } from '../../core/support.js';
import type { Options } from '../internals/index.js';
import { asInsert, insertsFirst, requireInserted } from '../stored-rows/conflicts.js';
import { Table } from '../stored-rows/table.js';
import type { Values } from '../stored-rows/values.js';
import type { StatementEffect } from './effect.js';
import { lockRows, type LockedWrite } from './locked-rows.js';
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

export async function upsertOne(upsert: Upsert): Promise<unknown> {
  const { statement, effect, runSteps } = upsert;
  const table = new Table(effect.model, statement.options);
  const first = insertsFirst(table) ? undefined : await lockRows(statement, effect);
  if (first?.hits.length) return runSteps(first);
  const result = await tryInsert(upsert, { method: 'insert', instance: effect.instance });
  if (!(result instanceof UniqueConstraintError)) return [effect.instance, table.dialect.countsChangedRows ?? null];
  const second = await lockRows(statement, effect, true);
  if (second.hits.length === 0) throw result;
  return runSteps(second);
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
    const stored = new Map(write.hits.map((hit) => [hit.record, hit.stored.values]));
    const met = records.filter((record) => stored.has(record));
    if (met.length === 0) return [...records];
    const returned = await runSteps({ ...write, records: met, statement: { ...statement, records: rowsOf(met) } });
    const keys = met.map((record) =>
      Object.fromEntries(schema.primaryKey.map(({ name, field }) => [field, stored.get(record)![name]])),
    );
    keep(met, dialect.returnsRows ? returned : keys);
    return records.filter((record) => !stored.has(record));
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
