import { Op } from 'sequelize';
import { canMatch, needsRehearsal, rehearse, tuplesOf, type UniqueKey } from '../stored-rows/conflicts.js';
import { identityOf, requireKeys, type Key } from '../stored-rows/keys.js';
import { FEW_TUPLES, Table, type StoredRow } from '../stored-rows/table.js';
import type { Values } from '../stored-rows/values.js';
import { isSameValue } from '../models/same-value.js';
import { versionAttributeOf } from '../internals/private-members.js';
import type { StatementEffect } from './effect.js';
import type { Statement } from './statement.js';

/** A stored row that a statement reaches. */
export interface Hit {
  readonly stored: StoredRow;
  readonly values: Values | undefined;
  /** The record that meets it. */
  readonly record?: Values;
}

/** A statement whose rows have been found and locked. */
export interface LockedWrite extends StatementEffect {
  readonly statement: Statement;
  readonly table: Table;
  readonly hits: readonly Hit[];
}

/** The rows that have one of the records' keys, as the database compares them. */
async function rowsUnder(
  table: Table,
  records: readonly Values[],
  keys: readonly UniqueKey[],
  extra?: unknown,
  latest = false,
): Promise<StoredRow[]> {
  const matches = keys.flatMap((key) => {
    const tuples = tuplesOf(records, key).filter((tuple) => !table.dialect.convertsToCompare || canMatch(tuple, key));
    return tuples.length > 0 ? table.whereIn(key, tuples) : [];
  });
  if (matches.length === 0) return [];
  // No index serves a long list under an OR.
  const searches = records.length > FEW_TUPLES ? matches : [{ [Op.or]: matches }];
  const found: Key[] = [];
  for (const search of searches) {
    const where = { [Op.and]: [search, extra ?? {}] };
    // Locking a missing key takes a gap lock on MariaDB, and two inserts that hold one each would deadlock.
    for (const { key } of await table.find({ where, questions: [], lock: latest, mayTakeSnapshot: true }))
      found.push(key);
  }
  // A row may have lost its key before it is locked. Among the rows of several records, the caller sees that by its values.
  const where = records.length === 1 ? { [Op.and]: [...searches, extra ?? {}] } : undefined;
  return found.length === 0 ? [] : table.find({ keys: found, where, questions: [], values: true, lock: true });
}

async function conflicts(
  table: Table,
  { records = [], conflictKeys = [], changes }: StatementEffect,
  extra: unknown,
  latest: boolean,
): Promise<Hit[]> {
  const found = await rowsUnder(table, records, conflictKeys, extra, latest);
  const spell = (key: UniqueKey, value: (name: string) => unknown): string =>
    JSON.stringify(key.map(({ name }) => [name, String(value(name))]));
  const byKey = new Map(
    found.flatMap((row) => conflictKeys.map((key) => [spell(key, (name) => row.values[name]), row] as const)),
  );
  const meets = (record: Values, key: UniqueKey): StoredRow | undefined => {
    const row = tuplesOf([record], key).length > 0 ? byKey.get(spell(key, (name) => record.get(name))) : undefined;
    return row && key.every(({ name, type }) => isSameValue(record.get(name), row.values[name], type))
      ? row
      : undefined;
  };
  const hit = (record: Values, rows: readonly (StoredRow | undefined)[]): Hit[] =>
    [...new Set(rows)].flatMap((stored) => (stored ? { stored, record, values: changes!(record) } : []));
  const rowsMetBy = (record: Values): (StoredRow | undefined)[] => conflictKeys.map((key) => meets(record, key));
  const hits = records.flatMap((record) => hit(record, rowsMetBy(record)));
  if (new Set(hits.map(({ stored }) => stored)).size === found.length) return hits;
  // A collation has matched a key that is spelled otherwise, and only the database knows to which record.
  const exact: Hit[] = [];
  for (const record of records)
    exact.push(...hit(record, await rowsUnder(table, [record], conflictKeys, extra, latest)));
  return exact;
}

/** Under a partial index, a record may have a stored row's key and still not conflict with it. */
async function confirmed(
  table: Table,
  { conflictKeys = [], changes }: StatementEffect,
  candidates: Hit[],
): Promise<Hit[]> {
  const [key] = conflictKeys;
  if (!changes || !key || !needsRehearsal(table, key)) return candidates;
  const hits: Hit[] = [];
  for (const hit of candidates) {
    const met = await rehearse(table, key, hit.record!, table.options.conflictWhere);
    if (met.map(identityOf).includes(identityOf(hit.stored.key))) hits.push(hit);
  }
  return hits;
}

/** Must run in a transaction, which keeps the rows as they were seen. With `latest`, it finds rows newer than its snapshot. */
export async function lockRows(statement: Statement, effect: StatementEffect, latest = false): Promise<LockedWrite> {
  const { options, lockedRows } = statement;
  const table = new Table(effect.model, options);
  if (!effect.target) {
    const candidates = await conflicts(table, effect, options.conflictWhere, latest);
    return { ...effect, statement, table, hits: await confirmed(table, effect, candidates) };
  }
  // Those rows were found by their key, and the statement of an instance may also ask for its version.
  const known = statement.instance && versionAttributeOf(effect.model) ? undefined : lockedRows;
  const found = known ?? (await table.find({ ...effect.target, questions: [], values: true, lock: true }));
  requireKeys(found, table.schema);
  const values = effect.changes?.();
  return { ...effect, statement, table, hits: found.map((stored) => ({ stored, values })) };
}
