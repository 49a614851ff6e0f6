/** A call may take several statements, and a later one may turn a deny against a row that an earlier one wrote. */
import type { Table } from '../stored-rows/table.js';
import type { WriteGroup } from './group.js';
import { verifyRows, type StoredAt } from './verify.js';

export async function verifyWaiting({ verifications }: WriteGroup): Promise<void> {
  for (const verify of verifications) await verify();
}

async function verifyOnce(group: WriteGroup): Promise<void> {
  await verifyWaiting(group);
  group.verifications.length = 0;
}

/** Verifies the rows of a statement now, or those that further statements may concern once the last has been sent. */
export function verifyWritten(group: WriteGroup, table: Table, stored: readonly StoredAt[]): Promise<void> {
  const waiting = stored.filter(({ row }) => row.awaitsCall);
  if (waiting.length > 0) {
    // A call with a transaction of its own runs its waiting hooks before the commit, and before any other after-hook.
    if (group.atomic && group.verifications.length === 0) group.hooks.unshift(() => verifyOnce(group));
    group.verifications.push(() => verifyRows(table, waiting));
  }
  // Later statements must not get to vouch for a value that was stored otherwise.
  const due = stored.filter(({ row }) => !row.awaitsCall || row.checks.some(({ final }) => final.uncertain));
  return verifyRows(table, due);
}
