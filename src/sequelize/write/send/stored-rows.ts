/** UPDATE and DELETE. The check goes into the statement's WHERE where it can; otherwise the rows are locked first. */
import { TRUE, type Condition } from '../../../core/conditions/condition.js';
import { AccessControlError } from '../../../core/errors.js';
import { restrict } from '../../rewrite/fragments.js';
import { unprepared, type Instance, type ModelClass, type Options } from '../../internals/index.js';
import { Sql } from '../../../sql/sql.js';
import { keyAfter, keyOf, type Key } from '../../stored-rows/keys.js';
import { isMysqlFamily } from '../../stored-rows/table-traits.js';
import { Table } from '../../stored-rows/table.js';
import type { Values } from '../../stored-rows/values.js';
import { extended } from '../../../core/support.js';
import { inlineCheck, type InlineCheck } from '../decide/inline-check.js';
import { decideStoredRows, type Batch, type StoredWrite } from '../decide/stored-rows.js';
import { runWrite, sendChecked, type WriteDecision, type Write } from '../pipeline.js';
import type { StoredAt } from '../verify.js';
import type { WriteCall } from '../write-call.js';

/** An UPDATE or a DELETE as Sequelize has prepared it. */
export interface Statement<Result> {
  readonly values: Values;
  readonly where: unknown;
  readonly options: Options;
  /** Sends it as Sequelize would have, with these values and this `where`. */
  send(values: Values, where: unknown, options: Options): Promise<Result>;
  /** How many rows it has changed. */
  count(result: Result): number;
}

interface BatchPlan extends WriteDecision {
  readonly batches: readonly Batch[];
}

interface SentBatch<Result> {
  readonly batch: Batch;
  /** Undefined where nothing was left to write. */
  readonly result: Result | undefined;
}

function sendInline<Result>(
  call: WriteCall,
  table: Table,
  statement: Statement<Result>,
  { clause, proposal }: InlineCheck,
): Promise<Result> {
  const { where, options } = statement;
  return sendChecked(call, table, () =>
    clause
      ? statement.send(proposal.values, restrict(where, clause), unprepared(options, table.model))
      : statement.send(proposal.values, where, options),
  );
}

async function sendBatch<Result>(
  call: WriteCall,
  table: Table,
  statement: Statement<Result>,
  { values, rows }: Batch,
  isOne: boolean,
): Promise<Result> {
  const keys = rows.map(({ stored }) => stored!.key);
  // The `where` of an instance may hold its version. That of a bulk write has done its work.
  const where = restrict(isOne ? statement.where : undefined, table.whereKeys(keys));
  // A limit makes MariaDB and MySQL look the keys up, where they would scan and lock all of a small table.
  const limit = keys.length > 1 && isMysqlFamily(table.sql.database) ? keys.length + 1 : undefined;
  const options = extended(unprepared(table.options, table.model), { limit });
  const result = await sendChecked(call, table, () => statement.send(values, where, options));
  if (statement.count(result) <= keys.length) return result;
  throw new AccessControlError(
    `The primary key of ${table.schema.name} is not unique in its table, so the write reached rows that were not checked. It was undone. Declare the table's real key in the model.`,
    'UNSUPPORTED',
  );
}

/** The long path: lock and decide the rows, then write just those. */
export const lockedWrite = <Result>(
  call: WriteCall,
  model: ModelClass,
  write: StoredWrite,
  statement: Statement<Result>,
): Write<BatchPlan, SentBatch<Result>[]> => ({
  model,
  locksRows: true,
  async decide(table) {
    const batches = await decideStoredRows(call.group, table, write);
    return { batches, rows: batches.flatMap(({ rows }) => rows) };
  },
  async send(table, { batches }) {
    const stored: StoredAt[] = batches.flatMap(({ rows, values }) =>
      rows
        .filter((row) => row.needsVerifying)
        .map((row) => ({ row, key: keyAfter(row.stored!.key, values, table.schema) })),
    );
    const result: SentBatch<Result>[] = [];
    for (const batch of batches) {
      const isEmpty = batch.values.size === 0 && write.values.size > 0;
      const sent = isEmpty ? undefined : await sendBatch(call, table, statement, batch, 'key' in write.target);
      result.push({ batch, result: sent });
    }
    return { result, stored };
  },
});

export interface WrittenOne<Result> {
  readonly result: Result | undefined;
  readonly key: Key;
  readonly values: Values;
  /** See `WrittenRow`. */
  readonly held?: Condition;
  readonly replaced?: Values;
}

/** One row, which must be written or refused. */
export async function writeOne<Result>(
  call: WriteCall,
  instance: Instance,
  statement: Statement<Result>,
  mayBeInline = true,
): Promise<WrittenOne<Result>> {
  const { values, where, options } = statement;
  const table = new Table(call.model, options);
  if (call.schema.exempt) {
    const result = await sendChecked(call, table, () => statement.send(values, where, options));
    return { result, key: [], values };
  }
  const key = keyOf(instance);
  if (call.intents.length === 0) call.intents = await call.settle(() => [call.intend('update', [])]);
  const write = { intents: call.intents, values, instance, target: { key }, resolved: call.resolved };
  const inline = mayBeInline ? inlineCheck(call.group, table, write) : undefined;
  if (inline) {
    const result = await sendInline(call, table, statement, inline);
    // No row may mean missing, forbidden, a stale version or, on MariaDB, nothing new. The long path tells them apart.
    if (statement.count(result) > 0) return { result, key, values: inline.proposal.values, held: inline.condition };
  }
  const [sent] = await runWrite(call, lockedWrite(call, call.model, write, statement), options);
  const { batch, result } = sent!;
  return { result, key: batch.rows[0]!.stored!.key, values: batch.values, replaced: batch.replaced };
}

/** MariaDB counts only the rows that changed, which would tell whether a hidden column held the new value already. */
function countWouldReveal({ group, schema, intents, model }: WriteCall, values: Values): boolean {
  if (!Sql.of(model.sequelize).dialect.countsChangedRows || values.size === 0) return false;
  const view = group.view(schema);
  const grants = intents.flatMap(({ decision }) => decision.grants);
  const presets = grants.flatMap((grant) => [...(grant.presets?.keys() ?? [])]);
  const names = [...values.keys(), ...presets].filter((name) => name !== model._timestampAttributes.updatedAt);
  return names.some((name) => view.unmaskedCondition(schema.column(name)!) !== TRUE);
}

/** The rows that the actor may read and write among those of a `where`. Gives each statement's result, and their count. */
export async function writeMany<Result>(
  call: WriteCall,
  statement: Statement<Result>,
  limit: unknown,
): Promise<{ results: Result[]; count: number }> {
  const { values, where, options } = statement;
  const write = { intents: call.intents, values, target: { where, limit, named: call.namedRows } };
  const table = new Table(call.model, options);
  const countsMatches = countWouldReveal(call, values);
  const inline = countsMatches ? undefined : inlineCheck(call.group, table, write);
  if (inline) {
    const result = await sendInline(call, table, statement, inline);
    return { results: [result], count: statement.count(result) };
  }
  const results: Result[] = [];
  let count = 0;
  for (const { batch, result } of await runWrite(call, lockedWrite(call, call.model, write, statement), options)) {
    if (result === undefined) continue;
    results.push(result);
    count += countsMatches ? batch.rows.length : statement.count(result);
  }
  return { results, count };
}
