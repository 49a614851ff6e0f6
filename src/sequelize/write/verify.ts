/**
 * Tests stored rows, where a decision rested on values that the database may have rounded, cut or computed, or on
 * related rows that the same call writes.
 */
import { isConstant, TRUE, type Condition } from '../../core/conditions/condition.js';
import { unsupported } from '../../core/errors.js';
import type { Key } from '../stored-rows/keys.js';
import { askEach, type Holds } from '../stored-rows/own-questions.js';
import { traitsOf } from '../stored-rows/table-traits.js';
import type { Table } from '../stored-rows/table.js';
import type { PendingRow } from './decide/pending-rows.js';
import type { WriteGroup } from './group.js';

export interface StoredAt {
  readonly row: PendingRow;
  readonly key: Key;
}

const MAY_DIFFER =
  'the database may store a value that a rule tests otherwise than it is given, or fill it in, or a deny, a count or a negated test may see the rows of this write';

export async function requireRollback(
  { model, options, dialect }: Table,
  reason: string,
  isNeeded = (): Promise<boolean> => Promise.resolve(true),
): Promise<void> {
  if (!dialect.hasTableEngines || (await traitsOf(model, options)).rollsBack || !(await isNeeded())) return;
  throw unsupported(
    `The table of ${model.name} has an engine that cannot roll back, and this write may have to be undone: ${reason}. Use InnoDB.`,
  );
}

export const cannotFindAgain = ({ model }: Table, why: string): Error =>
  unsupported(
    `This ${model.name} must be tested once it is stored, as ${MAY_DIFFER}. It could not be found again, since ${why}.`,
  );

/** Throws, before anything is sent, where the stored row could not be looked at or taken back. */
export async function requireVerifiable(table: Table): Promise<void> {
  if (table.schema.primaryKey.length === 0)
    throw cannotFindAgain(table, 'it has no primary key. Give each tested column a value that fits it');
  await requireRollback(table, MAY_DIFFER);
}

async function askWritten(table: Table, { key, row }: StoredAt, questions: readonly Condition[]): Promise<Holds> {
  const asked = new Map(questions.map((question) => [question, row.asVerified(question)]));
  const [holds] = await askEach(table, [{ key, questions: [...asked.values()] }]);
  return (question) => holds?.(asked.get(question)!) === true;
}

const conditionsOf = ({ row }: StoredAt): Condition[] => row.verifications.map(({ condition }) => condition);

/** The rows are those of one statement. With `isFinal`, the call writes nothing more that they depend on. */
async function verifyRows(written: Table, stored: readonly StoredAt[], isFinal: boolean): Promise<void> {
  const rows = stored.filter(({ row }) => row.needsVerifying);
  if (rows.length === 0) return;
  const { counts } = rows[0]!.row;
  const table = counts?.latest(written) ?? written;
  const withCounts = await counts?.settle(rows.flatMap(conditionsOf), isFinal);
  const asked = rows.map((at) => ({
    at,
    key: at.key,
    questions: conditionsOf(at).map((one) => withCounts?.(one) ?? one),
  }));
  // What the counts have settled needs no row, and a deleted one could not be asked.
  const open = asked.filter(({ questions }) => !questions.every(isConstant));
  const found = new Map((await askEach(table, open)).map((holds, index) => [open[index]!.at, holds]));
  for (const { at, questions } of asked) {
    const holds = found.has(at) ? found.get(at) : (question: Condition) => question === TRUE;
    // Of a row that is gone, it is the grants that cannot be shown to hold.
    const failed = at.row.verifications.find((_, index) =>
      holds ? !holds(questions[index]!) : index === questions.length - 1,
    );
    if (failed) throw await failed.explain((questions) => askWritten(table, at, questions));
  }
}

/** Verifies the rows of a statement now, and those that a later one may turn a deny against once the last has been sent. */
export function verifyWritten(group: WriteGroup, table: Table, stored: readonly StoredAt[]): Promise<void> {
  const waiting = stored.filter(({ row }) => row.awaitsCall);
  if (waiting.length > 0) group.verifications.push(() => verifyRows(table, waiting, true));
  // Later statements must not get to vouch for a value that was stored otherwise.
  const uncertain = waiting.filter(({ row }) => row.checks.some(({ final }) => final.uncertain));
  const due = stored.filter(({ row }) => !row.awaitsCall);
  return verifyRows(table, due, true).then(() => verifyRows(table, uncertain, false));
}
