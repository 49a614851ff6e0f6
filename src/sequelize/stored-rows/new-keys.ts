/** The keys of inserted rows, where there is no RETURNING and the driver reports only the first number that it gave out. */
import { Op } from 'sequelize';
import { convert } from '../../core/conditions/values.js';
import type { Dictionary } from '../../core/support.js';
import type { Dialect } from '../../sql/dialects.js';
import type { Instance } from '../internals/index.js';
import type { Method } from '../internals/patch.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { transactionFor } from '../transactions/placement.js';
import { rootOf } from '../transactions/transaction-state.js';
import { isComputed, type Key } from './keys.js';
import { traitsOf } from './table-traits.js';
import type { Table } from './table.js';
import type { Values } from './values.js';

/** A through model keeps the name of its auto-increment attribute after it has lost the attribute. */
export const serialOf = (schema: ModelSchema): ModelColumn | undefined =>
  schema.column(schema.model.autoIncrementAttribute ?? '');

/** Whether the database puts a number of its own in place of this value. MariaDB and MySQL do so for a 0 too. */
export const asksForNumber = (given: unknown, dialect: Dialect): boolean =>
  given === undefined || given === null || (dialect.coercesInserts === true && Number(given) === 0);

export function isNumbered({ schema, dialect }: Table, values: Values): boolean {
  const serial = serialOf(schema);
  return serial !== undefined && (serial.generated === true || asksForNumber(values.get(serial.name), dialect));
}

/** A row is found again by the values of its key, and by the number that the driver reports. */
export function keyFrom(table: Table, values: Values, number: unknown): Key | undefined {
  const { schema } = table;
  const numbered = isNumbered(table, values) ? serialOf(schema) : undefined;
  const key = schema.primaryKey.map((column) => (column === numbered ? number : values.get(column.name)));
  const isExact = !numbered || convert(number, numbered.type) !== undefined;
  const isKnown = key.every((part) => part !== undefined && part !== null && !isComputed(part));
  return key.length > 0 && isKnown && isExact ? key : undefined;
}

/**
 * Sequelize hands the driver's number to an instance through `set()`. That ignores it for a generated attribute, and for
 * a key that has a value, even one that was not written. During this INSERT, the instance takes the number in any case.
 */
export async function takingNumber<T>(instance: Instance, { name }: ModelColumn, insert: () => Promise<T>): Promise<T> {
  const inherited = Reflect.get(instance, 'set') as Method;
  const set = (key: unknown, value: unknown, options: unknown): unknown =>
    key === name
      ? Object.assign(instance.dataValues, { [name]: value })
      : inherited.call(instance, key, value, options);
  Object.defineProperty(instance, 'set', { configurable: true, value: set });
  return insert().finally(() => Reflect.deleteProperty(instance, 'set'));
}

/** Under a lock, a look past our own rows would wait for those of others, and they for ours. */
function looksUnderLock({ readsUnderLocks, dialect, sql, options }: Table): boolean {
  const transaction = transactionFor(sql.database, options.transaction);
  const isSerializable = transaction !== undefined && rootOf(transaction).options.isolationLevel === 'SERIALIZABLE';
  return readsUnderLocks || (isSerializable && dialect.locksScannedRows === true);
}

/** Whether `insertAsRange` may be tried. */
export const mayBeRange = (table: Table, rows: readonly Values[]): boolean =>
  table.schema.primaryKey.length === 1 &&
  serialOf(table.schema)?.primary === true &&
  !table.options.ignoreDuplicates &&
  !looksUnderLock(table) &&
  rows.every((values) => isNumbered(table, values));

class RangeIsShared extends Error {}

/**
 * Sends a bulk insert of numbered rows, and gives their keys, which need not follow each other. All of them are at or above
 * the first number, and all are visible to us. So if no more rows are there than we inserted, they are ours, in our order.
 * Otherwise nothing is stored, and the rows must be sent one by one.
 */
export async function insertAsRange(
  table: Table,
  count: number,
  insert: () => Promise<unknown>,
): Promise<Key[] | undefined> {
  if (table.dialect.hasTableEngines && !(await traitsOf(table.model, table.options)).rollsBack) return undefined;
  const { field } = table.schema.primaryKey[0]!;
  const insertAndFind = async (): Promise<Key[]> => {
    const [first] = (await insert()) as Dictionary[];
    if (!Number.isSafeInteger(first?.[field])) throw new RangeIsShared();
    const where = { [field]: { [Op.gte]: first![field] } };
    const found = await table.find({ where, questions: [], limit: count + 1, ordered: true });
    if (found.length !== count) throw new RangeIsShared();
    return found.map(({ key }) => key);
  };
  try {
    return await table.inSavepoint(insertAndFind);
  } catch (error) {
    if (error instanceof RangeIsShared) return undefined;
    throw error;
  }
}
