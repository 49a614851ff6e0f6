import { identityOf, keyAfter, type Key } from '../sequelize/stored-rows/keys.js';
import { isExpression } from '../sequelize/internals/index.js';
import { isTruncate, type Proceed } from '../sequelize/pipeline/statement.js';
import type { Values } from '../sequelize/stored-rows/values.js';
import { tuplesOf, type LockedWrite } from '../sequelize/pipeline/locked-rows.js';
import { toArray, type Dictionary } from '../core/support.js';

/** One row around a statement. A new row has no `before`, and a deleted one no `after`. */
export interface Written {
  readonly before: Dictionary | undefined;
  readonly after: Dictionary | undefined;
}

/**
 * Without RETURNING, Sequelize counts the generated keys off from the driver's one. That is right only if every record is
 * inserted and gets one. Otherwise each record is sent alone.
 */
export async function sendReportingKeys(write: LockedWrite, proceed: Proceed): Promise<unknown> {
  const { statement, table, records = [], changes, model } = write;
  const serial = table.schema.column(model.autoIncrementAttribute ?? '');
  if (!serial?.primary || !statement.records || changes || table.dialect.returnsRows) return proceed(statement);
  const given = tuplesOf(records, [serial]).length;
  if (given === records.length || (given === 0 && !statement.options.ignoreDuplicates)) return proceed(statement);
  const results: unknown[] = [];
  for (const record of statement.records) {
    const [result = {}] = toArray(await proceed({ ...statement, records: [record] }));
    results.push(result);
  }
  return results;
}

/** The keys of the new rows: as Sequelize reports them, or else as they were given. */
function insertedKeys({ table, instance, records = [] }: LockedWrite, result: unknown): Key[] {
  const { primaryKey } = table.schema;
  const results = toArray(result) as (Dictionary | undefined)[];
  // An ignored duplicate has no row.
  if (instance && (results[1] as unknown) === 0) return [];
  const keyOf = (record: Values, index: number): Key => {
    const reported = instance ? instance.dataValues : results[index];
    // PostgreSQL returns just the rows that it has inserted.
    const given = table.dialect.returnsRows && !instance ? undefined : record;
    return primaryKey.map(({ name, field }) => {
      const part = given?.get(name);
      return part === undefined || part === null || isExpression(part) ? (reported?.[field] ?? reported?.[name]) : part;
    });
  };
  return records.map(keyOf).filter((key) => key.every((part) => part !== undefined && part !== null));
}

/** Reads the rows again, since the database may have rounded, defaulted or computed what was sent. */
export async function writtenRows(write: LockedWrite, result: unknown): Promise<Written[]> {
  const { table, hits, records, changes } = write;
  if (result === 0 && !changes && !isTruncate(write.statement)) return [];
  const reached = [...new Map(hits.map((hit) => [identityOf(hit.stored.key), hit])).values()];
  const updated = reached.filter(({ values }) => values !== undefined);
  const keys = updated.map(({ stored, values }) => keyAfter(stored.key, values!, table.schema));
  // A row that the statement has left as it was would otherwise be read from an older snapshot.
  const lock = table.dialect.takesSnapshotAtFirstRead;
  const found = keys.length > 0 ? await table.findEach(keys, { questions: [], values: true, lock }) : [];
  const after = new Map(updated.map((hit, index) => [hit, found[index]?.values]));
  // An upsert gets here only with records that all meet a row.
  const newKeys = records && !changes ? insertedKeys(write, result) : [];
  const added = newKeys.length > 0 ? await table.find({ keys: newKeys, questions: [], values: true }) : [];
  const fresh = new Map(added.map(({ key, values }) => [identityOf(key), values]));
  for (const row of found) if (row) fresh.delete(identityOf(row.key));
  return [
    ...reached.map((hit) => ({ before: hit.stored.values, after: after.get(hit) })),
    ...[...fresh.values()].map((values) => ({ before: undefined, after: values })),
  ];
}
