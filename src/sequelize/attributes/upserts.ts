/**
 * A native upsert may meet a row that has appeared since we looked, and change it unchecked and unseen. So only records
 * whose rows are locked go into one. The others are inserted, and whoever loses a race to do so looks once more.
 */
import { UniqueConstraintError } from 'sequelize';
import type { Options } from '../internals/index.js';
import { Sql } from '../../sql/sql.js';
import type { Values } from '../stored-rows/values.js';
import { isArray, type Dictionary } from '../../core/support.js';
import { atomically } from '../transactions/atomically.js';
import { lockRows, type StatementEffect, type RowWrite, type Statement } from './row-write.js';
import type { Rules } from './rules.js';
import { checkLocks } from './write-once.js';

interface Upsert {
  readonly plan: StatementEffect;
  readonly rules: Rules;
  readonly statement: Statement;
  /** Sends the statement, with some of its arguments replaced. */
  readonly send: (changed?: Partial<Statement>) => Promise<unknown>;
  /** Runs a write so that it is recorded. */
  readonly perform: (write: RowWrite, work: () => Promise<unknown>) => Promise<unknown>;
}

const asInsert = ({ updateOnDuplicate, upsertKeys, conflictWhere, type, ...options }: Options): Options => options;

/** Gives what the work returns, or the error for a key that is taken. The transaction goes on either way. */
async function attempt<T>({ plan, statement }: Upsert, work: () => Promise<T>): Promise<T | UniqueConstraintError> {
  try {
    return await atomically(plan.model.sequelize, statement.options, work);
  } catch (error) {
    if (error instanceof UniqueConstraintError) return error;
    throw error;
  }
}

async function insertOne({ plan, statement, perform, send }: Upsert, write: RowWrite): Promise<unknown> {
  const { sequelize } = plan.model;
  if (!Sql.of(sequelize).dialect.conflictsOnAnyKey) {
    await sequelize
      .getQueryInterface()
      .insert(plan.instance!, statement.table, statement.record!, asInsert(statement.options));
    return [plan.instance, null];
  }
  // A failed INSERT leaves a shared lock on MariaDB, on which two losers deadlock. An upsert that updates nothing does not.
  return perform(write, async () => {
    const result = (await send({ values: {} })) as [unknown, boolean];
    if (!result[1]) throw new UniqueConstraintError({});
    return result;
  });
}

export async function upsertOne(upsert: Upsert): Promise<unknown> {
  const { plan, rules, statement, perform, send } = upsert;
  let write = await lockRows(plan, statement.options);
  if (write.hits.length === 0) {
    const result = await attempt(upsert, () => insertOne(upsert, write));
    if (!(result instanceof UniqueConstraintError)) return result;
    write = await lockRows(plan, statement.options, true);
    if (write.hits.length === 0) throw result.errors.length > 0 ? result : unknownKey(rules);
  }
  await checkLocks(write, rules);
  return perform(write, send);
}

const unknownKey = ({ schema }: Rules): Error =>
  new UniqueConstraintError({
    message: `The upsert met a row by a unique key that the model ${schema.name} does not declare. Declare that key in the model.`,
  });

export async function upsertMany(upsert: Upsert): Promise<unknown> {
  const { plan, rules, statement, perform, send } = upsert;
  const { options, table, attributes } = statement;
  const indexes = new Map(plan.records!.map((record, index) => [record, index]));
  const rowsOf = (records: readonly Values[]): Dictionary[] =>
    records.map((record) => statement.records![indexes.get(record)!]!);
  // Sequelize puts each result on the instance at the same index.
  const results = plan.records!.map((): unknown => ({}));
  const keep = (records: readonly Values[], returned: unknown): void =>
    records.forEach((record, index) => {
      results[indexes.get(record)!] = (isArray(returned) && returned[index]) || {};
    });

  /** Updates the rows that these records meet, and returns the other records. */
  async function update(records: readonly Values[], latest: boolean): Promise<Values[]> {
    const write = await lockRows({ ...plan, records }, options, latest);
    const stored = new Map(write.hits.map((hit) => [hit.record, hit.stored.values]));
    const met = records.filter((record) => stored.has(record));
    if (met.length === 0) return [...records];
    await checkLocks(write, rules);
    const returned = await perform({ ...write, records: met }, () => send({ records: rowsOf(met) }));
    const keys = met.map((record) =>
      Object.fromEntries(rules.schema.primaryKey.map(({ name, field }) => [field, stored.get(record)![name]])),
    );
    keep(met, plan.model.sequelize.getDialect() === 'postgres' ? returned : keys);
    return records.filter((record) => !stored.has(record));
  }

  const queryInterface = plan.model.sequelize.getQueryInterface();
  const insert = (records: readonly Values[]): Promise<void | UniqueConstraintError> =>
    attempt(upsert, async () =>
      keep(records, await queryInterface.bulkInsert(table, rowsOf(records), asInsert(options), attributes)),
    );

  const fresh = await update(plan.records!, false);
  if (fresh.length === 0 || !(await insert(fresh))) return results;
  // Someone was faster, or two of the records have one key.
  for (const record of fresh) {
    const taken = await insert([record]);
    if (taken && (await update([record], true)).length > 0) throw taken;
  }
  return results;
}
