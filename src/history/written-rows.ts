import { Op } from 'sequelize';
import { identityOf, keyAfter, type Key } from '../sequelize/stored-rows/keys.js';
import type { StoredRow } from '../sequelize/stored-rows/table.js';
import { tuplesOf, type RowWrite } from '../sequelize/attributes/row-write.js';
import { Fragment } from '../sequelize/rewrite/fragments.js';
import { isArray, type Dictionary } from '../core/support.js';

/** One row around a statement. A new row has no `before`, and a deleted one no `after`. */
export interface Written {
  readonly before: Dictionary | undefined;
  readonly after: Dictionary | undefined;
}

/** An upsert gets here only with records that all meet a row, or with one that meets none. */
const isUpdate = ({ changes, hits }: RowWrite): boolean => changes !== undefined && hits.length > 0;

/**
 * Outside PostgreSQL, Sequelize counts the generated keys off from the driver's one. That is right only if every record
 * is inserted and gets one. Otherwise the new rows are those above the highest key, which this returns as a `where`.
 */
export async function beyondPresentRows(write: RowWrite): Promise<object | undefined> {
  if (isUpdate(write)) return undefined;
  const { table, records = [], options, model } = write;
  const serial = table.schema.column(model.autoIncrementAttribute ?? '');
  if (!serial || model.sequelize.getDialect() === 'postgres') return undefined;
  const given = tuplesOf(records, [serial]).length;
  if (given === records.length || (given === 0 && !options.ignoreDuplicates && !write.changes)) return undefined;
  const column = table.place.column(serial);
  const highest = `${column} = (SELECT MAX(${table.sql.quote(serial.field)}) FROM ${table.sql.generator.quoteTable(model.getTableName())})`;
  const [last] = await table.find({ where: { [Op.and]: [new Fragment(() => highest)] }, questions: [] });
  return last ? { [serial.field]: { [Op.gt]: last.key[0]!.value } } : {};
}

/** The keys that the database has made, as Sequelize reports them. */
function generatedKeys({ table, instance }: RowWrite, result: unknown): Key[] {
  const { primaryKey } = table.schema;
  const rows = instance ? [instance.dataValues] : isArray(result) ? (result as (Dictionary | undefined)[]) : [];
  const keys = rows.map((row) => primaryKey.map(({ name, field }) => row?.[field] ?? row?.[name]));
  return keys.filter((key) => key.every((part) => part !== undefined && part !== null));
}

async function inserted(write: RowWrite, result: unknown, beyond: object | undefined): Promise<StoredRow[]> {
  const { table, records = [] } = write;
  const { primaryKey } = table.schema;
  const search = { questions: [], values: true };
  // PostgreSQL returns just the rows that it has inserted.
  const isExact = write.model.sequelize.getDialect() === 'postgres' && !write.instance;
  const given = isExact ? [] : tuplesOf(records, primaryKey);
  const made = beyond || given.length === records.length ? [] : generatedKeys(write, result);
  return [
    ...(await table.find({ ...search, keys: [...given, ...made] })),
    ...(beyond ? await table.find({ ...search, where: beyond }) : []),
  ];
}

/** Reads the rows again, since the database may have rounded, defaulted or computed what was sent. */
export async function writtenRows(write: RowWrite, result: unknown, beyond: object | undefined): Promise<Written[]> {
  const { table, hits, records } = write;
  const reached = [...new Map(hits.map((hit) => [identityOf(hit.stored.key), hit])).values()];
  const kept = reached.filter(({ values }) => values !== undefined);
  const keys = kept.map(({ stored, values }) => keyAfter(stored.key, values!, table.schema));
  const found = keys.length > 0 ? await table.findEach(keys, { questions: [], values: true, lock: true }) : [];
  const after = new Map(kept.map((hit, index) => [hit, found[index]?.values]));
  const added = records && !isUpdate(write) ? await inserted(write, result, beyond) : [];
  const fresh = new Map(added.map(({ key, values }) => [identityOf(key), values]));
  for (const row of found) if (row) fresh.delete(identityOf(row.key));
  return [
    ...reached.map((hit) => ({ before: hit.stored.values, after: after.get(hit) })),
    ...[...fresh.values()].map((values) => ({ before: undefined, after: values })),
  ];
}
