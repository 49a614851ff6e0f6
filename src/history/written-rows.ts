import type { Dictionary } from '../core/support.js';
import type { Hit, LockedWrite } from '../sequelize/pipeline/locked-rows.js';
import { isTruncate } from '../sequelize/pipeline/statement.js';
import { identityOf, keyAfter, type Key } from '../sequelize/stored-rows/keys.js';
import type { StoredRow, Table } from '../sequelize/stored-rows/table.js';
import { cannotName, type Sent } from './new-rows.js';

/** One row around a statement. A new row has no `before`, and a deleted one no `after`. */
export interface Written {
  readonly before: Dictionary | undefined;
  readonly after: Dictionary | undefined;
}

/** Without a lock, a row that the statement has left as it was could be read from an older snapshot. */
const findLatest = async (table: Table, keys: readonly Key[]): Promise<(StoredRow | undefined)[]> =>
  keys.length === 0
    ? []
    : table.findEach(keys, { questions: [], values: true, lock: table.dialect.takesSnapshotAtFirstRead });

async function updatedRows(table: Table, hits: readonly Hit[]): Promise<Written[]> {
  const keys = hits.map(({ stored, values }) => keyAfter(stored.key, values!, table.schema));
  const found = await findLatest(table, keys);
  return hits.map(({ stored }, index) => ({ before: stored.values, after: found[index]?.values }));
}

/** A locked row may yet be spared, by a trigger or by a subquery whose rows have changed. The count tells whether any was. */
async function deletedRows(
  { table, statement }: LockedWrite,
  hits: readonly Hit[],
  count: unknown,
): Promise<Written[]> {
  const areAllGone = count === hits.length || isTruncate(statement);
  const spared = await findLatest(table, areAllGone ? [] : hits.map(({ stored }) => stored.key));
  return hits.filter((_, index) => !spared[index]).map(({ stored }) => ({ before: stored.values, after: undefined }));
}

async function insertedRows(table: Table, keys: readonly Key[]): Promise<Written[]> {
  const found = keys.length > 0 ? await table.find({ keys, questions: [], values: true }) : [];
  if (found.length < keys.length) throw cannotName(table.schema);
  return found.map(({ values }) => ({ before: undefined, after: values }));
}

/** Reads the rows again, since the database may have rounded, defaulted or computed what was sent. */
export function writtenRows(write: LockedWrite, { result, newKeys }: Sent): Promise<Written[]> {
  const { table, hits, records, changes } = write;
  const reached = [...new Map(hits.map((hit) => [identityOf(hit.stored.key), hit])).values()];
  if (changes) return updatedRows(table, reached);
  return records ? insertedRows(table, newKeys) : deletedRows(write, reached, result);
}
