/** UPDATE and DELETE. The check goes into the statement's WHERE where it can; otherwise the rows are locked first. */
import sum from 'lodash/sum.js';
import { TRUE } from '../../../core/conditions/condition.js';
import { AccessControlError } from '../../../core/errors.js';
import { forcedNames } from '../../../core/policy/decision.js';
import { extended } from '../../../core/support.js';
import { unprepared, type Instance, type ModelClass, type Options } from '../../internals/index.js';
import { timestampsOf } from '../../internals/private-members.js';
import { limitOf } from '../../pipeline/effect.js';
import type { Statement } from '../../pipeline/statement.js';
import { restrict } from '../../rewrite/fragments.js';
import { keyAfter, keyOf, type Key } from '../../stored-rows/keys.js';
import { Table } from '../../stored-rows/table.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';
import { withNeededCounts } from '../counts/lock-first.js';
import { inlineCheck } from '../decide/inline-check.js';
import { decideStoredRows, type Batch, type StoredWrite } from '../decide/stored-rows.js';
import { decidedWrite, sendChecked, type InlineWrite, type Sending, type Sent, type Write } from '../enforce.js';
import { needsStoredRow } from '../evidence.js';
import type { Evidence } from '../group.js';
import type { WriteCall } from '../write-call.js';

/** What one statement has done. */
export interface Outcome {
  /** Undefined where nothing was left to write. */
  readonly result: unknown;
  readonly count: number;
  /** With the presets. */
  readonly values: Values;
  /** Undefined where the statement's own WHERE has checked the rows. */
  readonly batch?: Batch;
  readonly evidence: Evidence;
}

/** What differs between the methods that change stored rows. */
export interface Form {
  readonly values: Values;
  readonly options: Options;
  /** Whether the caller gets the rows back: those that it has loaded, or those that the database has `returned`. */
  readonly rows?: 'loaded' | 'returned' | undefined;
  /** The instance that gets the row, where that is not the call's own. */
  readonly instance?: Instance;
  /** Set where the count of one statement cannot tell whether it was allowed. */
  readonly locksFirst?: boolean;
  /** The arguments with which the query interface writes these values. */
  argumentsFor(values: Values): Partial<Statement>;
  count(result: unknown): number;
  /** Gives what Sequelize expects. There is one outcome for each set of values. */
  finish(outcomes: readonly Outcome[]): unknown;
}

function inlineWrite(sending: Sending, change: StoredWrite, form: Form): InlineWrite | undefined {
  const { call, statement } = sending;
  const { group, model, instance } = call;
  const check = inlineCheck(group, new Table(model, form.options), change);
  if (!check) return undefined;
  const { clause, proposal, condition } = check;
  const { values } = proposal;
  const locked = call.lockedRows?.();
  const evidence: Evidence = {
    known: proposeUpdate(values),
    held: call.outer ? undefined : condition,
    answerTo: locked?.[0]!.answerTo,
    isAsLoaded: form.rows === 'loaded',
  };
  const send = async (table: Table): Promise<Sent | undefined> => {
    const result = await sendChecked(sending, table, {
      ...form.argumentsFor(values),
      where: clause ? restrict(statement.where, clause) : statement.where,
      options: clause ? unprepared(table.options, model) : table.options,
      lockedRows: locked,
    });
    const count = form.count(result);
    // No row may mean missing, forbidden, a stale version or, on MariaDB, nothing new. Locking it tells them apart.
    if (count === 0 && 'key' in change.target) return undefined;
    return { result: form.finish([{ result, count, values, evidence }]) };
  };
  return { check, send, needsTransaction: form.rows !== undefined && needsStoredRow(group, model, instance, evidence) };
}

async function sendBatch(sending: Sending, table: Table, form: Form, batch: Batch, where: unknown): Promise<Outcome> {
  const { values, rows, lockedRows } = batch;
  const keys = rows.map(({ stored }) => stored!.key);
  // A limit makes MariaDB and MySQL look the keys up, where they would scan and lock all of a small table.
  const limit = keys.length > 1 && table.dialect.locksScannedRows ? keys.length + 1 : undefined;
  const result = await sendChecked(sending, table, {
    ...form.argumentsFor(values),
    where: restrict(where, table.whereKeys(keys)),
    options: extended(unprepared(table.options, table.model), { limit }),
    lockedRows: lockedRows(),
  });
  const count = form.count(result);
  const evidence = rows.length === 1 ? { known: proposeUpdate(values), answerTo: lockedRows()?.[0]!.answerTo } : {};
  if (count <= keys.length) return { result, count, values, batch, evidence };
  throw new AccessControlError(
    `The primary key of ${table.schema.name} is not unique in its table, so the write reached rows that were not checked. It was undone. Declare the table's real key in the model.`,
    'UNSUPPORTED',
  );
}

/** Locks and decides the rows, then writes just those. `where` is tested again beside their keys. */
export function lockedWrite(
  sending: Sending,
  model: ModelClass,
  change: StoredWrite,
  form: Form,
  where?: unknown,
): Write {
  const { group, entry } = sending.call;
  const instance = form.instance ?? sending.call.instance;
  const send = async (table: Table, batches: readonly Batch[]): Promise<Sent> => {
    const stored = batches.flatMap(({ rows, values }) =>
      rows
        .filter((row) => row.needsVerifying)
        .map((row) => ({ row, key: keyAfter(row.stored!.key, values, table.schema) })),
    );
    const outcomes: Outcome[] = [];
    for (const batch of batches) {
      const { values } = batch;
      const isEmpty = values.size === 0 && form.argumentsFor(values).values !== undefined;
      if (isEmpty) outcomes.push({ result: undefined, count: 0, values, batch, evidence: {} });
      else outcomes.push(await sendBatch(sending, table, form, batch, where));
    }
    return { result: form.finish(outcomes), stored };
  };
  return {
    model,
    options: form.options,
    change,
    locksRows: true,
    returnsRows: form.rows === 'returned',
    async decide(table) {
      const batches = await decideStoredRows(group, table, change, !entry.isDry || table.readsUnderLocks);
      return { batches, instance: form.rows && instance, send: (inside) => send(inside, batches) };
    },
  };
}

/** The key by which the row of an instance is found again. */
export const keyWritten = ({ schema, instance }: WriteCall, { batch }: Outcome): Key =>
  batch?.rows[0]!.stored!.key ?? (schema.exempt ? [] : keyOf(instance!));

/** The row of an instance, which must be written or refused. */
export function writeOfOne(sending: Sending, form: Form): Write {
  const { call, statement } = sending;
  const { model, instance, resolved } = call;
  const { values, options } = form;
  if (call.schema.exempt) {
    return decidedWrite(model, options, async (table) => {
      const result = await sendChecked(sending, table, form.argumentsFor(values));
      return { result: form.finish([{ result, count: form.count(result), values, evidence: {} }]) };
    });
  }
  const intents = withNeededCounts(call.group, call.schema, call.intents, values.keys());
  const change = { intents, values, instance, target: { key: keyOf(instance!) }, resolved };
  const inline = form.locksFirst ? undefined : inlineWrite(sending, change, form);
  // The `where` of an instance may hold its version.
  return extended(lockedWrite(sending, model, change, form, statement.where), { inline });
}

/** The hidden columns of an update on MariaDB, whose count of changed rows would tell whether they held the new value already. */
export function columnsBehindCount(
  { group, schema, intents, model }: WriteCall,
  { dialect }: Table,
  values: Values,
): string[] {
  if (!dialect.countsChangedRows || values.size === 0) return [];
  const view = group.view(schema);
  const presets = intents.flatMap(({ decision }) => forcedNames(decision));
  const names = [...values.keys(), ...presets].filter((name) => name !== timestampsOf(model).updatedAt);
  return names.filter((name) => view.unmaskedCondition(schema.column(name)!) !== TRUE);
}

/** The rows that the actor may read and write among those of a `where`. `finish` also gets their count. */
export function writeOfMany(
  sending: Sending,
  given: Omit<Form, 'finish'>,
  finish: (outcomes: readonly Outcome[], count: number) => unknown,
): Write {
  const { call, statement } = sending;
  const { values, options } = given;
  // Where hooks have seen the rows, or a hook makes the call, a count must refuse a row, and not skip it.
  if (!options.individualHooks && !call.entry.hookQuery)
    call.intents = withNeededCounts(call.group, call.schema, call.intents, values.keys());
  const { model, intents, namedRows: named } = call;
  const change = { intents, values, target: { where: statement.where, limit: limitOf(statement, model), named } };
  const countsMatches = columnsBehindCount(call, new Table(model, options), values).length > 0;
  const finishSent = (outcomes: readonly Outcome[]): unknown => {
    const sent = outcomes.filter(({ result }) => result !== undefined);
    const counts = sent.map(({ batch, count }) => (countsMatches ? batch!.rows.length : count));
    return finish(sent, sum(counts));
  };
  const form = extended(given, { finish: finishSent });
  const inline = countsMatches ? undefined : inlineWrite(sending, change, form);
  return extended(lockedWrite(sending, model, change, form), { inline });
}
