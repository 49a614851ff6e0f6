import { keepingNulls, type Instance, type Options } from '../../internals/index.js';
import { previousValuesOf } from '../../internals/private-members.js';
import { keyFrom, serialOf } from '../../stored-rows/new-keys.js';
import { takeReturned, withReturning } from '../../stored-rows/returning.js';
import type { Table } from '../../stored-rows/table.js';
import { byColumn, type Values } from '../../stored-rows/values.js';
import { extended } from '../../../core/support.js';
import { checkLateChanges } from '../collect/late-changes.js';
import { requireNotPointedAt } from '../collect/nested.js';
import { decideNewRows, errorOfNewRow, newRow, type NewRow } from '../decide/new-rows.js';
import { sendChecked, type Sending, type Sent, type Verdict, type Write } from '../enforce.js';
import { askableBeforeInsert, needsStoredRow } from '../evidence.js';
import type { Evidence } from '../group.js';
import { cannotFindAgain } from '../verify.js';
import type { WriteCall } from '../write-call.js';

export function copyToInstance(instance: Instance, values: Values | undefined): void {
  for (const [name, value] of values ?? []) {
    instance.dataValues[name] = value;
    previousValuesOf(instance)[name] = value;
  }
}

const NO_KEY = 'the database makes its key and does not report it. Give the key a plain value';

export function requireKnownKeys(table: Table, rows: readonly NewRow[]): void {
  if (table.dialect.returnsRows || table.schema.primaryKey.length === 0) return;
  if (rows.some(({ pending, final }) => pending.needsVerifying && !keyFrom(table, final, 1)))
    throw cannotFindAgain(table, NO_KEY);
}

/** Whether a record may meet a stored row, whose values are not those that were sent. */
export const mayMeetRows = ({ options }: Table): boolean =>
  Boolean(options.ignoreDuplicates || options.updateOnDuplicate);

/** The key always comes back, as the row may have to be found again. */
export const insertOptions = ({ options, schema }: Table): Options =>
  withReturning(options, schema, options.returning || []);

export type EvidenceOf = (row: NewRow) => Evidence;

/** Asks before the INSERT what the rows may show, which mostly their check has answered already. */
export async function gatherEvidence(
  { group, entry }: WriteCall,
  table: Table,
  rows: readonly NewRow[],
): Promise<EvidenceOf> {
  const proposals = entry.isDry ? [] : [...new Set(rows.map(({ check }) => check.final))];
  const questions = new Set(proposals.flatMap((proposal) => askableBeforeInsert(group, table.schema, proposal)));
  const holds = questions.size > 0 ? await group.answers.ask(table, [...questions]) : undefined;
  const answerTo: Evidence['answerTo'] = (question) => (questions.has(question) ? holds!(question) : undefined);
  return ({ check }) => ({ known: check.final, answerTo });
}

export async function insertOne(sending: Sending, table: Table, row: NewRow, evidence: Evidence): Promise<Sent> {
  const { instance, check, pending, final } = row;
  const { model, schema } = table;
  const serial = serialOf(schema);
  const record = keepingNulls(byColumn(final, schema), model);
  if (serial && !final.has(serial.name)) record[serial.field] = null;
  copyToInstance(instance, check.presets);
  const single = { method: 'insert', instance, record, records: undefined, values: undefined } as const;
  const result = await sendChecked(sending, table, extended(single, { options: insertOptions(table) }));
  const isIgnored = (result as [Instance, number])[1] === 0;
  if (isIgnored && table.options.ignoreDuplicates) requireNotPointedAt(sending.call, instance);
  const number = serial && !isIgnored ? instance.dataValues[serial.name] : undefined;
  const key = takeReturned(instance, schema, 'name') ?? keyFrom(table, final, number);
  sending.call.group.noteWritten({ model, row: instance, key, evidence: isIgnored ? {} : evidence });
  if (isIgnored || !pending.needsVerifying) return { result };
  if (!key) throw cannotFindAgain(table, NO_KEY);
  return { result, stored: [{ row: pending, key }] };
}

/** The verdict on one new row that has been decided. */
export async function verdictOnNewRow(sending: Sending, table: Table, row: NewRow): Promise<Verdict> {
  const { call } = sending;
  if (row.pending.refusal) throw await errorOfNewRow(call, table, row.pending);
  requireKnownKeys(table, [row]);
  const evidence = (await gatherEvidence(call, table, [row]))(row);
  return {
    newRows: [row],
    needsTransaction: needsStoredRow(call.group, table.model, row.instance, mayMeetRows(table) ? {} : evidence),
    send: (inside) => insertOne(sending, inside, row, evidence),
  };
}

export function insertOf(sending: Sending): Write {
  const { call } = sending;
  const { instance, record, options } = sending.statement;
  const row = newRow(call, instance!, record!, options);
  checkLateChanges(call, instance!, row.values);
  const decide = (table: Table): Promise<Verdict> =>
    decideNewRows(call, table, [row]).then(() => verdictOnNewRow(sending, table, row));
  return { model: call.model, options, decide };
}
