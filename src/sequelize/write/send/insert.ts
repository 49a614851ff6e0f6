import { Op } from 'sequelize';
import { isConstant } from '../../../core/conditions/condition.js';
import { convert } from '../../../core/conditions/values.js';
import { AccessControlError, unsupported } from '../../../core/errors.js';
import { keepingNulls, type Instance, type ModelClass, type Options } from '../../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../models/model-schema.js';
import { isComputed, valueOf, type Key } from '../../stored-rows/keys.js';
import { takeReturned, withReturning } from '../../stored-rows/returning.js';
import { isMysqlFamily } from '../../stored-rows/table-traits.js';
import { Table } from '../../stored-rows/table.js';
import { byColumn, type Values } from '../../stored-rows/values.js';
import { isArray, type Dictionary } from '../../../core/support.js';
import { atomically } from '../../transactions/atomically.js';
import { checkLateChanges } from '../collect/late-changes.js';
import { decideNewRows, newRow, newRows, throwIfRefused, type NewRow } from '../decide/new-rows.js';
import { runWrite, sendChecked, type WriteDecision, type Sent, type Write } from '../pipeline.js';
import { questionsOf } from '../redact.js';
import { cannotFindAgain, type StoredAt } from '../verify.js';
import type { WriteCall } from '../write-call.js';

type SendRecords = (records: Dictionary[], options: Options) => Promise<unknown>;

/** A through model keeps the name of its auto-increment attribute after it has lost the attribute. */
const serialOf = (schema: ModelSchema): ModelColumn | undefined =>
  schema.column(schema.model.autoIncrementAttribute ?? '');

const isPostgres = ({ sql }: Table): boolean => sql.database.getDialect() === 'postgres';

export function copyToInstance(instance: Instance, values: Values | undefined): void {
  for (const [name, value] of values ?? []) {
    instance.dataValues[name] = value;
    instance._previousDataValues[name] = value;
  }
}

/** Whether the database numbers this row. MariaDB and MySQL do so for a 0 too. */
function isNumbered({ schema, sql }: Table, values: Values): boolean {
  const serial = serialOf(schema);
  const given = serial && values.get(serial.name);
  return (
    serial !== undefined &&
    (given === undefined || given === null || (isMysqlFamily(sql.database) && Number(given) === 0))
  );
}

/** Outside PostgreSQL a row is found again by the values of its key, and by the number that the driver reports. */
function keyFrom(table: Table, values: Values, number: unknown): Key | undefined {
  const { schema } = table;
  const numbered = isNumbered(table, values) ? serialOf(schema) : undefined;
  const key = schema.primaryKey.map((column) => (column === numbered ? number : values.get(column.name)));
  const isExact = !numbered || convert(number, numbered.type) !== undefined;
  const isKnown = key.every((part) => part !== undefined && part !== null && !isComputed(part));
  return key.length > 0 && isKnown && isExact ? key : undefined;
}

const NO_KEY = 'the database makes its key and does not report it. Give the key a plain value';

function requireKeys(table: Table, rows: readonly NewRow[]): void {
  if (isPostgres(table) || table.schema.primaryKey.length === 0) return;
  if (rows.some(({ pending, final }) => pending.needsVerifying && !keyFrom(table, final, 1)))
    throw cannotFindAgain(table, NO_KEY);
}

/** The key always comes back, as the row may have to be found again. */
const insertOptions = ({ options, schema }: Table): Options => withReturning(options, schema, options.returning || []);

async function insertOne(call: WriteCall, table: Table, row: NewRow): Promise<Sent<[Instance, number]>> {
  const { instance, check, pending, final } = row;
  const { model, schema } = table;
  const serial = serialOf(schema);
  const values = keepingNulls(byColumn(final, schema), model);
  if (serial && !final.has(serial.name)) values[serial.field] = null;
  copyToInstance(instance, check.presets);
  const queryInterface = model.sequelize.getQueryInterface();
  const insert = (): Promise<unknown> =>
    queryInterface.insert(instance, model.getTableName(), values, insertOptions(table));
  const result = (await sendChecked(call, table, insert)) as [Instance, number];
  const isIgnored = result[1] === 0;
  const number = serial && !isIgnored ? instance.dataValues[serial.name] : undefined;
  const key = takeReturned(instance, schema, 'name') ?? keyFrom(table, final, number);
  call.group.written.push({ model, row: instance, key, known: isIgnored ? undefined : check.final });
  if (isIgnored || !pending.needsVerifying) return { result, stored: [] };
  if (!key) throw cannotFindAgain(table, NO_KEY);
  return { result, stored: [{ row: pending, key }] };
}

/** The INSERT of one row that is decided already, or about to be. */
export const singleInsert = (
  call: WriteCall,
  model: ModelClass,
  row: NewRow,
  isDecided = false,
): Write<WriteDecision, [Instance, number]> => ({
  model,
  locksRows: false,
  async decide(table) {
    if (!isDecided) await decideNewRows(call, table, [row]);
    throwIfRefused(call, row.pending);
    if (row.pending.needsVerifying) requireKeys(table, [row]);
    return { rows: [row.pending] };
  },
  send: (table) => insertOne(call, table, row),
});

export function runInsert(call: WriteCall, instance: Instance, record: Dictionary, options: Options): Promise<unknown> {
  const row = newRow(call, instance, record, options);
  checkLateChanges(call, instance, row.values);
  return runWrite(call, singleInsert(call, call.model, row), options);
}

/** The rows of a bulk insert, with the instances that Sequelize built for them. */
export function batchOf(call: WriteCall, records: readonly Dictionary[], options: Options): NewRow[] {
  const schema = schemaOf(options.model!);
  const instances = call.batches.get(options);
  if (!instances)
    throw unsupported(
      'Under an actor, the includes of bulkCreate() cannot have hooks: false. Leave it out of the include.',
    );
  // PostgreSQL's bulk INSERT gets the value of an auto-increment column unescaped.
  const serial = serialOf(schema);
  const isWrong = (value: unknown): boolean =>
    value !== undefined && value !== null && convert(value, { kind: 'integer', label: '' }) === undefined;
  if (serial && records.some((record) => isWrong(record[serial.field])))
    throw new AccessControlError(`"${serial.name}" of ${schema.name} must be an integer.`);
  return newRows(call, instances, records, options);
}

/**
 * How the rows of a bulk insert are found again. Sequelize matches returned keys to rows by their order, and outside
 * PostgreSQL it only counts them off from the first.
 */
type Finding = 'not needed' | 'by key' | 'by range' | 'one by one';

/** Whether redacting these rows will need them as they are stored. */
function redactsByStoredRow(
  { group }: WriteCall,
  { schema }: Table,
  rows: readonly NewRow[],
  plan: WriteDecision,
): boolean {
  const questions = questionsOf(group.viewOf(rows[0]?.instance, schema));
  if (questions.every(isConstant)) return false;
  const proposals = plan.rows.map(({ checks }) => checks[0]!.final);
  for (const proposal of proposals) for (const question of questions) proposal.test(question);
  return group.atomic || proposals.some(({ uncertain }) => uncertain);
}

function findingOf(call: WriteCall, table: Table, rows: readonly NewRow[], plan: WriteDecision): Finding {
  const { ignoreDuplicates } = table.options;
  const verifies = plan.rows.some((row) => row.needsVerifying);
  if (isPostgres(table)) return verifies && ignoreDuplicates ? 'one by one' : 'by key';
  if (!verifies && !redactsByStoredRow(call, table, rows, plan)) return 'not needed';
  const hasSerialKey = serialOf(table.schema)?.primary === true;
  const numbered = hasSerialKey ? rows.filter(({ final }) => isNumbered(table, final)).length : 0;
  if (numbered === 0) return verifies && ignoreDuplicates ? 'one by one' : 'by key';
  const isRange = numbered === rows.length && table.schema.primaryKey.length === 1 && !ignoreDuplicates;
  return isRange ? 'by range' : 'one by one';
}

/** On PostgreSQL, Sequelize reports an ignored duplicate as an empty result. */
function unlessIgnored(error: unknown): undefined {
  if ((error as Error).name !== 'SequelizeEmptyResultError') throw error;
  return undefined;
}

async function insertOneByOne(call: WriteCall, table: Table, rows: readonly NewRow[]): Promise<Sent<unknown>> {
  const stored: StoredAt[] = [];
  for (const row of rows) {
    const sent = await insertOne(call, table, row).catch(unlessIgnored);
    if (sent) stored.push(...sent.stored);
    else call.group.written.push({ model: table.model, row: row.instance, key: keyFrom(table, row.final, undefined) });
  }
  return { result: [], stored };
}

function insertAll(call: WriteCall, table: Table, rows: readonly NewRow[], send: SendRecords): Promise<unknown> {
  const records = rows.map(({ instance, record, check: { presets } }) => {
    copyToInstance(instance, presets);
    return presets ? { ...record, ...byColumn(presets, table.schema) } : record;
  });
  return sendChecked(call, table, () => send(records, insertOptions(table)));
}

class RangeIsShared extends Error {}

/**
 * All of our rows are at or above the first number, and all are visible to us. So if no more rows are there than we
 * inserted, they are ours, in our order. Otherwise the insert is undone, and this gives undefined.
 */
function insertAsRange(
  call: WriteCall,
  outer: Table,
  rows: readonly NewRow[],
  send: SendRecords,
): Promise<Key[] | undefined> {
  const { model, schema, options } = outer;
  const { field } = schema.primaryKey[0]!;
  return atomically(model.sequelize, options, async (transaction) => {
    const table = new Table(model, { ...options, transaction });
    const [first] = (await insertAll(call, table, rows, send)) as Dictionary[];
    if (!Number.isSafeInteger(first?.[field])) throw new RangeIsShared();
    const where = { [field]: { [Op.gte]: first![field] } };
    const found = await table.find({ where, questions: [], limit: rows.length + 1, ordered: true });
    if (found.length !== rows.length) throw new RangeIsShared();
    return found.map(({ key }) => key);
  }).catch((error: unknown) => {
    if (error instanceof RangeIsShared) return undefined;
    throw error;
  });
}

function noteInserted(
  { group }: WriteCall,
  { model, options }: Table,
  rows: readonly NewRow[],
  keys: readonly (Key | undefined)[],
): StoredAt[] {
  const isSure = !options.ignoreDuplicates && !options.updateOnDuplicate;
  const stored: StoredAt[] = [];
  rows.forEach(({ instance, check, pending }, index) => {
    const key = keys[index];
    group.written.push({ model, row: instance, key, known: isSure || !key ? check.final : undefined });
    if (pending.needsVerifying) stored.push({ row: pending, key: key! });
  });
  return stored;
}

export function runBulkInsert(
  call: WriteCall,
  rows: readonly NewRow[],
  options: Options,
  send: SendRecords,
): Promise<unknown> {
  const write: Write<WriteDecision & { finding: Finding }, unknown> = {
    model: options.model!,
    locksRows: false,
    async decide(table) {
      const plan = { rows: await decideNewRows(call, table, rows) };
      for (const row of plan.rows) throwIfRefused(call, row);
      requireKeys(table, rows);
      const finding = findingOf(call, table, rows, plan);
      return { ...plan, finding, needsTransaction: finding === 'by range' || finding === 'one by one' };
    },
    async send(table, { finding }) {
      if (finding === 'one by one') return insertOneByOne(call, table, rows);
      if (finding === 'by range') {
        const keys = await insertAsRange(call, table, rows, send);
        if (!keys) return insertOneByOne(call, table, rows);
        const result = keys.map(([part]) => ({ [table.schema.primaryKey[0]!.field]: Number(valueOf(part)) }));
        return { result, stored: noteInserted(call, table, rows, keys) };
      }
      const result = await insertAll(call, table, rows, send);
      const returned = (isArray(result) ? result : []) as Dictionary[];
      const keyOf = (row: NewRow, index: number): Key | undefined => {
        if (isPostgres(table) && returned[index]) return takeReturned(returned[index], table.schema, 'field', 'name');
        return finding === 'by key' || options.ignoreDuplicates ? keyFrom(table, row.final, undefined) : undefined;
      };
      return { result, stored: noteInserted(call, table, rows, rows.map(keyOf)) };
    },
  };
  return runWrite(call, write, options);
}
