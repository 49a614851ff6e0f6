/** Sends an INSERT so that the database says which rows it has added. */
import { unsupported } from '../core/errors.js';
import { toArray, type Dictionary } from '../core/support.js';
import { keepingNulls, type Instance } from '../sequelize/internals/index.js';
import type { ModelSchema } from '../sequelize/models/model-schema.js';
import type { LockedWrite } from '../sequelize/pipeline/locked-rows.js';
import type { Proceed } from '../sequelize/pipeline/statement.js';
import { valueOf, type Key } from '../sequelize/stored-rows/keys.js';
import {
  insertAsRange,
  isNumbered,
  keyFrom,
  mayBeRange,
  serialOf,
  takingNumber,
} from '../sequelize/stored-rows/new-keys.js';
import { returnsAliases, takeReturned, withReturning } from '../sequelize/stored-rows/returning.js';
import type { Values } from '../sequelize/stored-rows/values.js';

export interface Sent {
  /** What Sequelize expects of the statement. */
  readonly result: unknown;
  readonly newKeys: readonly Key[];
}

export const cannotName = ({ name }: ModelSchema): Error =>
  unsupported(
    `The history cannot name this new ${name}, since the database makes or alters its key and does not report it. Give the key a plain value that fits its column.`,
  );

/** An ignored duplicate has no row. */
const isIgnored = (result: unknown): boolean => toArray(result)[1] === 0;

/** PostgreSQL returns just the rows that it has inserted. */
async function sendReturning({ statement, table: { schema } }: LockedWrite, proceed: Proceed): Promise<Sent> {
  const { instance, options } = statement;
  // Where the guard has asked for exact keys, it will also take them out of the rows.
  const isShared = returnsAliases(options);
  const exact = isShared ? options : withReturning(options, schema);
  const result = await proceed(returnsAliases(exact) ? { ...statement, options: exact } : statement);
  const by = instance ? 'name' : 'field';
  const keyOf = (row: Instance | Dictionary): Key => {
    const values = instance ? instance.dataValues : (row as Dictionary);
    const taken = takeReturned(isShared ? { ...values } : row, schema, by, 'name');
    return taken ?? schema.primaryKey.map((column) => values[column[by]]);
  };
  const rows = instance ? (isIgnored(result) ? [] : [instance]) : (toArray(result) as Dictionary[]);
  return { result, newKeys: rows.map(keyOf) };
}

/** Only of a single row does Sequelize pass on whether it was inserted, and under which number. */
async function sendOneByOne({ statement, table, model, records }: LockedWrite, proceed: Proceed): Promise<Sent> {
  const serial = serialOf(table.schema);
  const options = { ...statement.options, bindParam: false };
  const newKeys: Key[] = [];
  const result: Dictionary[] = [];
  for (const [index, values] of records!.entries()) {
    const instance = model.build({}, { raw: true, isNewRecord: false });
    const record = keepingNulls(statement.records![index]!, model);
    const insert = (): Promise<unknown> => proceed({ ...statement, method: 'insert', instance, record, options });
    const isStored = !isIgnored(await (serial ? takingNumber(instance, serial, insert) : insert()));
    const number = serial && instance.dataValues[serial.name];
    if (isStored) newKeys.push(keyFrom(table, values, number) ?? []);
    result.push(isStored && isNumbered(table, values) ? { [serial!.field]: number } : {});
  }
  return { result, newKeys };
}

/** Sequelize counts the numbers of a bulk insert off from the first, which is wrong as soon as they do not follow each other. */
async function sendMany(write: LockedWrite, records: readonly Values[], proceed: Proceed): Promise<Sent> {
  const { statement, table } = write;
  const hasNumberedKey = (values: Values): boolean => isNumbered(table, values) && serialOf(table.schema)!.primary!;
  if (!statement.options.ignoreDuplicates && !records.some(hasNumberedKey))
    return { result: await proceed(statement), newKeys: records.map((values) => keyFrom(table, values, undefined)!) };
  const isRange = records.length > 1 && mayBeRange(table, records);
  const newKeys = isRange ? await insertAsRange(table, records.length, () => proceed(statement)) : undefined;
  if (!newKeys) return sendOneByOne(write, proceed);
  const { field } = table.schema.primaryKey[0]!;
  return { result: newKeys.map(([number]) => ({ [field]: Number(valueOf(number)) })), newKeys };
}

export async function sendFindingKeys(write: LockedWrite, proceed: Proceed): Promise<Sent> {
  const { statement, table, records, changes, instance } = write;
  // An upsert gets here only with records that all meet a row.
  if (!records || changes) return { result: await proceed(statement), newKeys: [] };
  if (table.dialect.returnsRows) return sendReturning(write, proceed);
  const hasKey = table.schema.primaryKey.length > 0;
  if (hasKey && records.some((values) => !keyFrom(table, values, 1))) throw cannotName(table.schema);
  if (statement.method === 'bulkInsert') return sendMany(write, records, proceed);
  const result = await proceed(statement);
  const number = instance?.dataValues[serialOf(table.schema)?.name ?? ''];
  return { result, newKeys: isIgnored(result) ? [] : [keyFrom(table, records[0]!, number) ?? []] };
}
