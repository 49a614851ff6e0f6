import { sending } from '../../../actors/scope.js';
import { keyOf, proposeRow, Table, withKeyReturned, type Key } from '../../../stored-rows/table.js';
import { and, FALSE, hasSubquery, TRUE, type Condition } from '../../../conditions/condition.js';
import { AccessControlError, ForbiddenError, unsupported } from '../../../errors.js';
import { markRemoved } from '../../../redact/loaded.js';
import { Fragment, restrict } from '../../../rewrite/fragments.js';
import {
  isInstance,
  withoutNulls,
  type Instance,
  type ModelClass,
  type Options,
} from '../../../sequelize/internals.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../../sequelize/model-schema.js';
import { Increment, render } from '../../../sql/render.js';
import { Sql } from '../../../sql/sql.js';
import { isArray, type Dictionary } from '../../../support.js';
import { hasCascadeHooks } from '../methods/instance.js';
import { checkRows, confirmRows, mayEcho, type Batch, type Values, type Write } from '../decide/stored-rows.js';
import { inline } from '../decide/row-check.js';
import { atomically } from '../../../transactions/units.js';
import type { GroupCall, WriteCall } from '../write-call.js';

/** Sends one UPDATE or DELETE as Sequelize would have, with these values and this `where`. */
type Send<T> = (values: Values, where: unknown, options: Options) => Promise<T>;

export function columnOf(schema: ModelSchema, field: string): ModelColumn {
  const column = schema.byField(field);
  if (!column) throw new AccessControlError(`${schema.name} has no column "${field}".`);
  return column;
}

export const isWritten = ({ attribute }: ModelColumn, value: unknown): boolean =>
  value !== undefined && !(value === null && attribute.autoIncrement);

/** The values of a statement by attribute. Sequelize has mapped them to columns, and may drop nulls later still. */
export function byAttribute(
  values: Dictionary,
  schema: ModelSchema,
  omitNull: unknown,
  allowNull?: unknown,
): Map<string, unknown> {
  const kept = omitNull ? withoutNulls(values, allowNull) : values;
  const result = new Map<string, unknown>();
  for (const field in kept) {
    const column = columnOf(schema, field);
    if (isWritten(column, kept[field])) result.set(column.name, kept[field]);
  }
  return result;
}

export function byColumn(values: Values, schema: ModelSchema): Dictionary {
  const result: Dictionary = {};
  values.forEach((value, name) => (result[schema.column(name)!.field] = value));
  return result;
}

/** Runs work in the group's transaction, or in one of its own. */
export function locked<T>(
  { group, entry }: GroupCall,
  options: Options,
  work: (options: Options) => Promise<T>,
): Promise<T> {
  if (group.atomic) return work(options);
  return atomically(entry.installation.database, options, (transaction) => work({ ...options, transaction }));
}

/** The check as SQL for the statement's own WHERE, where that is all there is to it. */
function inlined(
  call: WriteCall,
  table: Table,
  { intents, values, target }: Write,
): { condition: Condition; clause: Fragment | undefined; values: Values } | undefined {
  const view = call.group.view(table.schema);
  const bulk = !('key' in target);
  if (intents.length !== 1 || call.insists || mayEcho(view, { intents, values }).length > 0) return undefined;
  const proposal = proposeRow(values, false);
  const whole = inline(intents[0]!, proposal, bulk);
  if (!whole || (!bulk && whole.condition === FALSE)) return undefined;
  const condition = bulk ? and([view.rows, whole.condition]) : whole.condition;
  const own = render(whole.condition, table.place);
  // One rule often serves both reading and writing, and a database would run its subqueries twice.
  const text = !bulk || render(view.rows, table.place) === own ? own : render(condition, table.place);
  // Sequelize would read a `$` as a bind marker, and MySQL lets no subquery read the table that is being changed.
  if (text.includes('$') || (table.sql.database.getDialect() === 'mysql' && hasSubquery(condition))) return undefined;
  return {
    condition,
    clause: condition === TRUE ? undefined : new Fragment(() => text),
    values: proposal.with(whole.presets).values,
  };
}

/** Puts on the instance what the statement wrote in place of its own values. */
export function mirror(
  instance: Instance,
  before: Values,
  { values, echoed = [], rows = [] }: Partial<Batch> & { values: Values },
): void {
  for (const [name, value] of values)
    if (before.get(name) !== value) instance.dataValues[name] = instance._previousDataValues[name] = value;
  for (const name of echoed) instance.dataValues[name] = rows[0]!.stored!.values[name];
}

interface Statement<T> {
  readonly values: Values;
  readonly where: unknown;
  readonly options: Options;
  readonly send: Send<T>;
  readonly count: (result: T) => number;
  /** The result that reports this many rows. */
  readonly recount?: (count: number) => T;
}

/** One row, which must be written or refused. */
async function writeOne<T>(
  call: WriteCall,
  instance: Instance,
  { values, where, options, send, count }: Statement<T>,
  quick = true,
): Promise<{ result: T | undefined; written: Values; held?: Condition }> {
  if (call.schema.exempt) {
    call.sent = true;
    return { result: await sending(() => send(values, where, options)), written: values };
  }
  if (call.intents.length === 0) call.intents = await call.settle(() => [call.intend('update', [])]);
  const write = { intents: call.intents, values, target: { key: keyOf(instance) } };
  const short = quick ? inlined(call, new Table(call.model, options), write) : undefined;
  if (short) {
    call.sent = true;
    const result = await sending(() =>
      send(short.values, short.clause ? restrict(where, short.clause) : where, options),
    );
    // No row may mean missing, forbidden, a stale version or, on MariaDB, nothing new. The long way tells them apart.
    if (count(result) > 0)
      return (mirror(instance, values, short), { result, written: short.values, held: short.condition });
  }
  return locked(call, options, async (inside) => {
    const table = new Table(call.model, inside);
    const [batch] = (await checkRows(call, table, write)) as [Batch];
    call.sent = true;
    const empty = batch.values.size === 0 && values.size > 0;
    const result = empty ? undefined : await sending(() => send(batch.values, where, inside));
    await confirmRows(table, [batch]);
    mirror(instance, values, batch);
    return { result, written: batch.values };
  });
}

/** MariaDB counts only the rows that changed, which would tell whether a hidden column held the new value already. */
function countTells({ group, schema, intents, model }: WriteCall, values: Values): boolean {
  if (!Sql.of(model.sequelize).dialect.countsChangedRows) return false;
  const view = group.view(schema);
  const presets = intents.flatMap(({ decision }) =>
    decision.grants.flatMap((grant) => [...(grant.presets?.keys() ?? [])]),
  );
  const names = [...values.keys(), ...presets].filter((name) => name !== model._timestampAttributes.updatedAt);
  return values.size > 0 && names.some((name) => view.plainWhen(schema.column(name)!) !== TRUE);
}

/** The rows that the actor may read and write among those of a `where`. */
async function writeMany<T>(
  call: WriteCall,
  { values, where, options, send, recount }: Statement<T>,
  limit: unknown,
): Promise<T[]> {
  const write = { intents: call.intents, values, target: { where, limit } };
  const telling = countTells(call, values);
  const short = telling ? undefined : inlined(call, new Table(call.model, options), write);
  if (short)
    return [await sending(() => send(short.values, short.clause ? restrict(where, short.clause) : where, options))];
  return locked(call, options, async (inside) => {
    const table = new Table(call.model, inside);
    const batches = (await checkRows(call, table, write)).filter((batch) => batch.values.size > 0 || values.size === 0);
    const results: T[] = [];
    for (const batch of batches) {
      const keys: Key[] = batch.rows.map(({ stored }) => stored!.key);
      const result = await sending(() =>
        send(batch.values, restrict(undefined, table.whereKeys(keys)), { ...inside, limit: undefined }),
      );
      results.push(telling ? recount!(keys.length) : result);
    }
    await confirmRows(table, batches);
    return results;
  });
}

const omitsNull = (options: Options, { sequelize }: ModelClass): unknown =>
  options.omitNull ?? sequelize.options.omitNull;

export async function runUpdate(
  call: WriteCall,
  instance: Instance,
  given: Dictionary,
  where: unknown,
  options: Options,
  send: (values: Dictionary, where: unknown, options: Options) => Promise<unknown>,
): Promise<unknown> {
  const { schema, model, group } = call;
  const values = byAttribute(given, schema, omitsNull(options, model), options.allowNull);
  for (const name of call.unchanged)
    if (!instance._changed.has(name) || schema.column(name)?.primary) values.delete(name);
  if (values.size === 0) return [instance, 0];
  const statement: Statement<[Instance, number]> = {
    values,
    where,
    options: { ...options, omitNull: false },
    send: (written, ...rest) => send(byColumn(written, schema), ...rest) as Promise<[Instance, number]>,
    count: ([, count]) => count,
  };
  const { result, written, held } = await writeOne(call, instance, statement);
  const known = options.returning ? undefined : proposeRow(written, false);
  group.written.push({ model, row: instance, known, held: call.outer ? undefined : held });
  return result ?? [instance, 0];
}

export async function runDelete(
  call: WriteCall,
  instance: Instance,
  where: unknown,
  options: Options,
  send: (where: unknown, options: Options) => Promise<unknown>,
): Promise<unknown> {
  // With cascade hooks Sequelize deletes the children first, and passes them the options.
  const cascades = hasCascadeHooks(instance);
  const counting = cascades ? options : { ...options, type: 'BULKDELETE' };
  const { result } = await writeOne(
    call,
    instance,
    { values: new Map(), where, options: counting, send: (_, ...rest) => send(...rest), count: Number },
    !cascades,
  );
  markRemoved(instance);
  if (cascades) return result;
  return call.model.sequelize.getDialect() === 'postgres' ? [] : instance;
}

export async function runBulkUpdate(
  call: WriteCall,
  given: Dictionary,
  where: unknown,
  options: Options,
  send: (values: Dictionary, where: unknown, options: Options) => Promise<unknown>,
): Promise<unknown> {
  const { schema, model, group } = call;
  const postgres = model.sequelize.getDialect() === 'postgres';
  const statement: Statement<unknown> = {
    values: byAttribute(given, schema, omitsNull(options, model), options.allowNull),
    where,
    options: withKeyReturned({ ...options, omitNull: false }, schema),
    send: (values, ...rest) => send(byColumn(values, schema), ...rest),
    count: Number,
    recount: Number,
  };
  // PostgreSQL has no LIMIT on an UPDATE, and Sequelize drops it without a word.
  const results = await writeMany(call, statement, postgres ? undefined : options.limit || undefined);
  if (!(postgres && options.returning)) return results.reduce((sum: number, count) => sum + Number(count), 0);
  const rows = results.flat().filter(Boolean) as (Instance | Dictionary)[];
  for (const row of rows) group.written.push({ model, row });
  return options.plain ? (rows[0] ?? null) : rows;
}

function checkTruncate({ intents, group, schema }: WriteCall, { cascade }: Options): void {
  if (cascade) throw unsupported('truncate with cascade empties other tables past the policy. Run it as Omnipotent.');
  if (inline(intents[0]!, proposeRow(new Map(), false), true)?.condition === TRUE && group.view(schema).rows === TRUE)
    return;
  throw new ForbiddenError('truncate takes every row, and the rules allow only some. Use destroy({ where: {} }).', {
    action: 'delete',
    resource: schema.name,
  });
}

export async function runBulkDelete(
  call: WriteCall,
  where: unknown,
  options: Options,
  send: (where: unknown, options: Options) => Promise<unknown>,
): Promise<unknown> {
  if (options.truncate === true) {
    checkTruncate(call, options);
    return sending(() => send(where, options));
  }
  const statement: Statement<unknown> = {
    values: new Map(),
    where,
    options,
    send: (_, ...rest) => send(...rest),
    count: Number,
  };
  return (await writeMany(call, statement, options.limit || undefined)).reduce(
    (sum: number, count) => sum + Number(count),
    0,
  );
}

type Incremented = [rows: unknown, count: number];

export async function runIncrement(
  call: WriteCall,
  sign: '+' | '-',
  parts: { amounts: Dictionary; extra: Dictionary; where: unknown; options: Options },
  send: (amounts: Dictionary, extra: Dictionary, where: unknown, options: Options) => Promise<unknown>,
): Promise<unknown> {
  const { schema, model, group, instance } = call;
  // Sequelize maps every name here to its column, except that of the version.
  const amounts = Object.entries(parts.amounts).map(
    ([name, amount]) => [(schema.byField(name) ?? schema.column(name))!.name, new Increment(amount, sign)] as const,
  );
  const statement: Statement<Incremented> = {
    values: new Map([...amounts, ...byAttribute(parts.extra, schemaOf(model), false)]),
    where: parts.where,
    options: withKeyReturned(parts.options, schema),
    send(values, where, options) {
      const added = [...values].flatMap(([name, value]) =>
        value instanceof Increment ? [[name, value.amount] as const] : [],
      );
      const assigned = [...values].filter(([, value]) => !(value instanceof Increment));
      return send(
        byColumn(new Map(added), schema),
        byColumn(new Map(assigned), schema),
        where,
        options,
      ) as Promise<Incremented>;
    },
    count: ([, count]) => count,
    recount: (count) => [undefined, count],
  };
  if (instance) {
    const { result } = await writeOne(call, instance, statement);
    group.written.push({ model, row: instance });
    return result;
  }
  const results = await writeMany(call, statement, undefined);
  const rows = results.flatMap(([returned]) =>
    isArray(returned) ? returned : returned ? [returned] : [],
  ) as Dictionary[];
  for (const row of rows) if (!isInstance(row)) group.written.push({ model, row });
  if (results.length === 1) return results[0];
  return [
    model.sequelize.getDialect() === 'postgres' ? rows : undefined,
    results.reduce((sum, [, count]) => sum + count, 0),
  ];
}
