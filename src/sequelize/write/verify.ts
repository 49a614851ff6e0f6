/**
 * Tests stored rows, where a decision rested on values that the database may have rounded, cut or computed, or on
 * related rows that the same call writes.
 */
import type { Condition } from '../../core/conditions/condition.js';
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
  'the database may store a value that a rule tests otherwise than it is given, or fill it in, or a deny or a negated test may see the rows of this write';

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

async function verifyRows(table: Table, stored: readonly StoredAt[]): Promise<void> {
  const open = stored.filter(({ row }) => row.needsVerifying);
  if (open.length === 0) return;
  const asked = open.map(({ key, row }) => ({ key, questions: row.verifications.map(({ condition }) => condition) }));
  const found = await askEach(table, asked);
  for (const [index, stored] of open.entries()) {
    // Of a row that is gone, it is the grants that cannot be shown to hold.
    const failed = found[index]
      ? stored.row.verifications.find(({ condition }) => !found[index]!(condition))
      : stored.row.verifications.at(-1);
    if (failed) throw await failed.explain((questions) => askWritten(table, stored, questions));
  }
}

/** Verifies the rows of a statement now, and those that a later one may turn a deny against once the last has been sent. */
export function verifyWritten(group: WriteGroup, table: Table, stored: readonly StoredAt[]): Promise<void> {
  const waiting = stored.filter(({ row }) => row.awaitsCall);
  if (waiting.length > 0) group.verifications.push(() => verifyRows(table, waiting));
  // Later statements must not get to vouch for a value that was stored otherwise.
  const due = stored.filter(({ row }) => !row.awaitsCall || row.checks.some(({ final }) => final.uncertain));
  return verifyRows(table, due);
}
