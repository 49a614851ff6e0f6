import { sending } from '../../../actors/scope.js';
import { returningKey, Table, type Key } from '../../../stored-rows/table.js';
import { isConstant } from '../../../conditions/condition.js';
import { convert } from '../../../conditions/values.js';
import { AccessControlError, unsupported } from '../../../errors.js';
import type { Instance, ModelClass, Options } from '../../../sequelize/internals.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../../sequelize/model-schema.js';
import type { Dictionary } from '../../../support.js';
import { hear, needsSecondLook, secondLook, type Case } from '../decide/rows.js';
import { hearingsOf, newRow, newRows, throwIfRefused, type NewRow } from '../decide/new-rows.js';
import { byColumn, locked, mirror } from './update.js';
import type { WriteCall } from '../write-call.js';

/** A through model keeps the name of its auto-increment attribute after it has lost the attribute. */
const serialOf = (schema: ModelSchema): ModelColumn | undefined =>
  schema.column(schema.model.autoIncrementAttribute ?? '');

const keyOn = ({ dataValues }: Instance, { primaryKey }: ModelSchema): Key =>
  primaryKey.map(({ name }) => dataValues[name]);

/** Without a key the written row cannot be found again, and the first look has to do. */
const isToBeLookedAt = (hearing: Case, { model }: ModelSchema): boolean =>
  needsSecondLook(hearing) && model.primaryKeyAttributes.length > 0;

export function insertOne(call: WriteCall, model: ModelClass, row: NewRow, options: Options): Promise<unknown> {
  const { instance, trial, hearing, final } = row;
  const schema = schemaOf(model);
  const queryInterface = model.sequelize.getQueryInterface();
  const serial = serialOf(schema);
  const values = byColumn(final, schema);
  if (serial) values[serial.field] ??= null;
  const looks = isToBeLookedAt(hearing, schema);
  const insert = async (inside: Options): Promise<unknown> => {
    if (trial.presets) mirror(instance, row.values, { values: final });
    call.sent = true;
    const result = (await sending(() =>
      queryInterface.insert(instance, model.getTableName(), values, returningKey(inside, schema)),
    )) as [Instance, number];
    if (result[1] !== 0 && looks)
      await secondLook(new Table(model, inside), [{ row: hearing, key: keyOn(instance, schema) }]);
    call.group.written.push({ model, row: instance, known: result[1] === 0 ? undefined : trial.final });
    return result;
  };
  return looks ? locked(call, options, insert) : insert(options);
}

export async function runInsert(
  call: WriteCall,
  instance: Instance,
  record: Dictionary,
  options: Options,
): Promise<unknown> {
  const { model, group } = call;
  const row = newRow(call, instance, record, model.sequelize.options.omitNull);
  await hear(group.decider, new Table(model, options), [row.hearing]);
  throwIfRefused(call, row.hearing);
  return insertOne(call, model, row, options);
}

/** The rows of a bulk insert, with the instances that Sequelize built for them. */
export function batchOf(call: WriteCall, records: readonly Dictionary[], options: Options): NewRow[] {
  const schema = schemaOf(options.model!);
  const instances = call.batches.get(options);
  if (!instances) throw unsupported('Under an actor, the includes of bulkCreate() cannot have hooks: false.');
  // PostgreSQL's bulk INSERT gets the value of an auto-increment column unescaped.
  const serial = serialOf(schema);
  const isWrong = (value: unknown): boolean =>
    value !== undefined && value !== null && convert(value, { kind: 'integer', label: '' }) === undefined;
  if (serial && records.some((record) => isWrong(record[serial.field])))
    throw new AccessControlError(`"${serial.name}" of ${schema.name} must be an integer.`);
  return newRows(call, schema, instances, records);
}

/** Sequelize matches generated keys to rows by their order, which holds only if every row is inserted and gets one. */
function keepsOrder(rows: readonly NewRow[], { primaryKey }: ModelSchema, { ignoreDuplicates }: Options): boolean {
  const given = rows.filter(({ final }) => primaryKey.every(({ name }) => final.has(name)));
  return !ignoreDuplicates && (given.length === 0 || given.length === rows.length);
}

/** On PostgreSQL, Sequelize reports an ignored duplicate as an empty result. */
function unlessIgnored(error: unknown): void {
  if ((error as Error).name !== 'SequelizeEmptyResultError') throw error;
}

export async function runBulkInsert(
  call: WriteCall,
  rows: readonly NewRow[],
  options: Options,
  send: (records: Dictionary[], options: Options) => Promise<unknown>,
): Promise<unknown> {
  const { group } = call;
  const model = options.model!;
  const schema = schemaOf(model);
  const hearings = hearingsOf(rows);
  await hear(group.decider, new Table(model, options), hearings);
  for (const hearing of hearings) throwIfRefused(call, hearing);

  const looks = hearings.some((hearing) => isToBeLookedAt(hearing, schema));
  const asks = looks || !group.view(schema).questions.concat(group.view(schema).rows).every(isConstant);
  const insert = async (inside: Options): Promise<unknown> => {
    if (looks && !keepsOrder(rows, schema, options)) {
      for (const row of rows) await insertOne(call, model, row, inside).catch(unlessIgnored);
      return [];
    }
    const prepared = rows.map((row) => {
      const { presets } = row.trial;
      if (!presets) return row.record;
      mirror(row.instance, row.values, { values: presets });
      return { ...row.record, ...byColumn(presets, schema) };
    });
    const results = await sending(() => send(prepared, asks ? returningKey(inside, schema) : inside));
    const keyOf = ({ final }: NewRow, index: number): Key =>
      schema.primaryKey.map(({ name, field }) => final.get(name) ?? (results as Dictionary[])[index]?.[field]);
    if (looks)
      await secondLook(
        new Table(model, inside),
        rows.map((row, index) => ({ row: row.hearing, key: keyOf(row, index) })),
      );
    const exact = !options.ignoreDuplicates && !options.updateOnDuplicate;
    for (const { instance, trial } of rows)
      group.written.push({ model, row: instance, known: exact ? trial.final : undefined });
    return results;
  };
  return looks ? locked(call, options, insert) : insert(options);
}
