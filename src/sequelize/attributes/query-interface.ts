import { currentScope } from '../../runtime/scope.js';
import { returningKey } from '../stored-rows/returning.js';
import type { Values } from '../stored-rows/values.js';
import { restrict } from '../rewrite/fragments.js';
import { isInstance, isModel, unprepared, withoutNulls, type ModelClass, type Options } from '../internals/index.js';
import type { ModelSchema } from '../models/model-schema.js';
import { conflictKeys, uniqueKeysOf } from '../../sql/conflict-keys.js';
import { Increment } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { isArray, promised, type Dictionary } from '../../core/support.js';
import { atomically } from '../transactions/atomically.js';
import { retrying } from '../transactions/retry.js';
import { lockRows, type StatementEffect, type RowWrite, type Statement } from './row-write.js';
import { rulesOf, type Rules } from './rules.js';
import type { Setup } from './setup.js';
import { upsertMany, upsertOne } from './upserts.js';
import { breach, checkLocks } from './write-once.js';

/** The arguments of the query interface's writes. `values` go to stored rows, and `record` to a new one. */
const SIGNATURES = {
  insert: ['instance', 'table', 'record', 'options'],
  bulkInsert: ['table', 'records', 'options', 'attributes'],
  upsert: ['table', 'record', 'values', 'key', 'options'],
  update: ['instance', 'table', 'values', 'where', 'options'],
  bulkUpdate: ['table', 'values', 'where', 'options', 'attributes'],
  increment: ['model', 'table', 'where', 'amounts', 'values', 'options'],
  decrement: ['model', 'table', 'where', 'amounts', 'values', 'options'],
  delete: ['instance', 'table', 'where', 'options'],
  bulkDelete: ['table', 'where', 'options', 'model'],
} as const;

export type Method = keyof typeof SIGNATURES;

export const METHODS = Object.keys(SIGNATURES) as Method[];

function byAttribute(values: Dictionary | undefined, schema: ModelSchema): Map<string, unknown> {
  const entries = Object.entries(values ?? {}).filter(([, value]) => value !== undefined);
  return new Map(
    entries.map(([field, value]) => [(schema.byField(field) ?? schema.loosely(field))?.name ?? field, value]),
  );
}

const updatedOnDuplicate = ({ options }: Statement): string[] | undefined =>
  isArray(options.updateOnDuplicate) ? (options.updateOnDuplicate as string[]) : undefined;

function dropGenerated(statement: Statement, { generated, schema }: Rules): void {
  const fields = generated.map(({ field }) => field);
  const { record, records, values, amounts, instance } = statement;
  const added = generated.filter(({ field }) => amounts && field in amounts);
  if (added.length > 0)
    throw breach(
      schema.name,
      added.map((column) => [column, 'generated', null]),
      instance,
    );
  const without = (row: Dictionary): Dictionary =>
    Object.fromEntries(Object.entries(row).filter(([field]) => !fields.includes(field)));
  if (record) statement.record = without(record);
  if (records) statement.records = records.map(without);
  if (values) statement.values = without(values);
  const updated = updatedOnDuplicate(statement)?.filter((field) => !fields.includes(field));
  if (updated) statement.options = { ...statement.options, updateOnDuplicate: updated };
}

function planOf(method: Method, statement: Statement, model: ModelClass, schema: ModelSchema): StatementEffect {
  const { record, values, amounts, where, options } = statement;
  const instance = statement.instance ?? options.instance;
  const records = (statement.records ?? (record && [record]))?.map((row) => byAttribute(row, schema));
  const omitsNull = method !== 'upsert' && (options.omitNull ?? model.sequelize.options.omitNull);
  const written = byAttribute(values && omitsNull ? withoutNulls(values, options.allowNull) : values, schema);
  if (!records) {
    for (const [name, amount] of byAttribute(amounts, schema))
      written.set(name, new Increment(amount, method === 'increment' ? '+' : '-'));
    // PostgreSQL has no LIMIT on an UPDATE, and Sequelize drops it without a word.
    const limits = method === 'bulkDelete' || (method === 'bulkUpdate' && model.sequelize.getDialect() !== 'postgres');
    const target = isTruncate(method, options)
      ? { where: {} }
      : { where: where ?? {}, limit: (limits && options.limit) || undefined };
    return { model, instance, target, changes: values && (() => written) };
  }
  const updated = values ? Object.keys(values) : updatedOnDuplicate(statement);
  if (!updated) {
    const keys = options.ignoreDuplicates ? uniqueKeysOf(schema) : [];
    return {
      model,
      instance,
      records,
      conflictKeys: keys.map((key) => key.flatMap((field) => schema.find(field) ?? [])),
    };
  }
  const names = updated.map((field) => schema.find(field)!.name);
  const changes = (row?: Values): Values =>
    values ? written : new Map(names.map((name) => [name, row!.get(name) ?? null]));
  const chosen = values ? options.conflictFields : options.upsertKeys;
  return { model, instance, records, changes, conflictKeys: conflictKeys(schema, updated, chosen) };
}

const isTruncate = (method: Method, { truncate }: Options): boolean => method === 'bulkDelete' && truncate === true;

function touchesLock({ changes, records }: StatementEffect, { locks }: Rules): boolean {
  const written = changes?.(records?.[0]);
  return [...locks.keys()].some(({ name }) => written?.has(name));
}

type Original = (...args: unknown[]) => Promise<unknown>;

function run(
  method: Method,
  args: unknown[],
  model: ModelClass,
  rules: Rules,
  setup: Setup,
  original: Original,
): Promise<unknown> {
  const names: readonly string[] = SIGNATURES[method];
  const statement = Object.fromEntries(names.map((name, index) => [name, args[index]])) as unknown as Statement;
  statement.options ??= {};
  const send = (changed?: Partial<Statement>): Promise<unknown> =>
    original(...names.map((name) => (({ ...statement, ...changed }) as Dictionary)[name]));
  if (rules.generated.length > 0) dropGenerated(statement, rules);
  const recorder = setup.recorder?.follows(rules.schema) ? setup.recorder : undefined;
  const isInsert = method === 'insert' || (method === 'bulkInsert' && !statement.options.updateOnDuplicate);
  if (!recorder && (isInsert || rules.locks.size === 0)) return send();
  const plan = planOf(method, statement, model, rules.schema);
  if (!recorder && !touchesLock(plan, rules)) return send();

  const { where } = statement;
  const perform = (write: RowWrite, work: () => Promise<unknown>): Promise<unknown> =>
    recorder ? recorder.record(write, work) : work();
  const work = async (options: Options): Promise<unknown> => {
    statement.options = plan.records && recorder ? returningKey(options, rules.schema) : options;
    if (plan.records && plan.changes) {
      const upsert = { plan, rules, statement, perform, send };
      const run = (): Promise<unknown> => (method === 'upsert' ? upsertOne : upsertMany)(upsert);
      return recorder ? recorder.together(options.transaction!, run) : run();
    }
    const write = await lockRows(plan, options);
    await checkLocks(write, rules);
    if (plan.target && !statement.instance && !isTruncate(method, options)) {
      // A row that has come to match since was neither checked nor seen.
      statement.where = restrict(where, write.table.whereKeys(write.hits.map(({ stored }) => stored.key)));
      statement.options = { ...unprepared(options, model), limit: undefined };
    }
    return perform(write, () => send());
  };
  const { options } = statement;
  if (isTruncate(method, options) && Sql.of(model.sequelize).dialect.truncateCommits) return work(options);
  const attempt = (): Promise<unknown> =>
    atomically(model.sequelize, options, (transaction) => work({ ...options, transaction }));
  // Under a guarded call it is the call that is repeated.
  return currentScope().call ? attempt() : retrying(model.sequelize, options, attempt);
}

/** Every write of a model ends in the query interface, whichever method began it and whether or not hooks are on. */
export function rulingStatement(method: Method, setup: Setup, original: Original): Original {
  const names: readonly string[] = SIGNATURES[method];
  const [subjectAt, optionsAt] = [
    names.findIndex((name) => name === 'instance' || name === 'model'),
    names.indexOf('options'),
  ];
  return (...args) => {
    const subject = args[subjectAt] ?? (args[optionsAt] as Options | undefined)?.model;
    const model = isInstance(subject) ? subject.constructor : isModel(subject) ? subject : undefined;
    const rules = model && rulesOf(model);
    const applies =
      rules && (rules.locks.size > 0 || rules.generated.length > 0 || setup.recorder?.follows(rules.schema));
    return applies ? promised(() => run(method, args, model, rules, setup, original)) : original(...args);
  };
}
