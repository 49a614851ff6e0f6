import { isInstance, keepingNulls, type Instance, type ModelClass, type Options } from '../../internals/index.js';
import { Increment } from '../../../sql/render.js';
import { takeReturned, withReturning } from '../../stored-rows/returning.js';
import { byAttribute, byColumn, proposeUpdate, type Values } from '../../stored-rows/values.js';
import { extended, toArray, type Dictionary } from '../../../core/support.js';
import { isJson } from '../collect/against-stored.js';
import { checkLateChanges } from '../collect/late-changes.js';
import type { WriteCall } from '../write-call.js';
import { copyToInstance } from './insert.js';
import { writeMany, writeOne, type Statement, type WrittenOne } from './stored-rows.js';

type SendUpdate = (values: Dictionary, where: unknown, options: Options) => Promise<unknown>;

const isPostgres = ({ sequelize }: ModelClass): boolean => sequelize.getDialect() === 'postgres';

export const valuesOf = (given: Dictionary, options: Options, { schema, model }: WriteCall): Map<string, unknown> =>
  byAttribute(given, schema, options.omitNull ?? model.sequelize.options.omitNull, options.allowNull);

/** What a save writes, without the unchanged attributes that are not the caller's to write. */
export function instanceValues(call: WriteCall, instance: Instance, given: Dictionary, options: Options): Values {
  const values = valuesOf(given, options, call);
  for (const name of call.unchanged)
    if (!instance._changed.has(name) || call.schema.column(name)?.primary) values.delete(name);
  return values;
}

/** Puts on the instance the presets that were written in place of its own values. */
function copyPresets(instance: Instance, given: Values, { values, replaced }: WrittenOne<unknown>): void {
  if (values === given) return;
  const presets = [...values].filter(([name, value]) => value !== given.get(name) && value !== replaced?.get(name));
  copyToInstance(instance, new Map(presets));
}

function empty(row: Instance): void {
  row.dataValues = {};
  row._previousDataValues = {};
}

function noteReturned(call: WriteCall, results: readonly unknown[], by: 'name' | 'field'): (Instance | Dictionary)[] {
  const rows = results.flatMap(toArray).filter(Boolean) as (Instance | Dictionary)[];
  for (const row of rows)
    call.group.written.push({ model: call.model, row, by, key: takeReturned(row, call.schema, by) });
  // The error of an after-hook may carry one of these rows, and a write that was undone hands back nothing.
  if (call.hasHooks) call.group.undo.push(() => rows.filter(isInstance).forEach(empty));
  return rows;
}

export async function runUpdate(
  call: WriteCall,
  instance: Instance,
  given: Dictionary,
  where: unknown,
  options: Options,
  send: SendUpdate,
): Promise<unknown> {
  const { schema, model, group } = call;
  const values = instanceValues(call, instance, given, options);
  if (values.size === 0) return [instance, 0];
  checkLateChanges(call, instance, values);
  const written = await writeOne<[Instance, number]>(call, instance, {
    values,
    where,
    options: withReturning(extended(options, { omitNull: false }), schema),
    send: (final, ...rest) => send(byColumn(final, schema), ...rest) as Promise<[Instance, number]>,
    count: ([, count]) => count,
  });
  if (options.returning) takeReturned(instance, schema, 'name');
  copyPresets(instance, values, written);
  // An instance that was shown its whole row gets its own JSON back before it is redacted.
  const stored = call.resolved
    ? new Map([...written.values].filter(([name]) => isJson(schema, name)))
    : written.replaced;
  const known = options.returning ? undefined : proposeUpdate(written.values);
  group.written.push({
    model,
    row: instance,
    key: written.key,
    known,
    held: call.outer ? undefined : written.held,
    stored,
  });
  return written.result ?? [instance, 0];
}

export async function runBulkUpdate(
  call: WriteCall,
  given: Dictionary,
  where: unknown,
  options: Options,
  send: SendUpdate,
): Promise<unknown> {
  const { schema, model } = call;
  const returns = isPostgres(model) && Boolean(options.returning);
  const statement: Statement<unknown> = {
    values: valuesOf(given, options, call),
    where,
    options: withReturning(extended(options, { omitNull: false }), schema),
    send: (values, ...rest) => send(byColumn(values, schema), ...rest),
    count: (result) => (returns ? toArray(result).length : Number(result)),
  };
  // PostgreSQL has no LIMIT on an UPDATE, and Sequelize drops it without a word.
  const { results, count } = await writeMany(
    call,
    statement,
    isPostgres(model) ? undefined : options.limit || undefined,
  );
  if (!returns) return count;
  const rows = noteReturned(call, results, 'name');
  return options.plain ? (rows[0] ?? null) : rows;
}

type Incremented = [rows: unknown, count: number];

export function incrementedValues(
  { schema }: WriteCall,
  sign: '+' | '-',
  amounts: Dictionary,
  extra: Dictionary,
): Values {
  // Sequelize maps every name here to its column, except that of the version.
  const increments = Object.entries(amounts).map(
    ([name, amount]) => [(schema.byField(name) ?? schema.column(name))!.name, new Increment(amount, sign)] as const,
  );
  return new Map([...increments, ...byAttribute(extra, schema, false)]);
}

export async function runIncrement(
  call: WriteCall,
  sign: '+' | '-',
  { amounts, extra, where, options }: { amounts: Dictionary; extra: Dictionary; where: unknown; options: Options },
  send: (amounts: Dictionary, extra: Dictionary, where: unknown, options: Options) => Promise<unknown>,
): Promise<unknown> {
  const { schema, model, group, instance } = call;
  const values = incrementedValues(call, sign, amounts, extra);
  const statement: Statement<Incremented> = {
    values,
    where,
    options: withReturning(options, schema, options.returning ?? true),
    send(final, ...rest) {
      const added: Dictionary = {};
      const assigned: Dictionary = {};
      for (const [field, value] of Object.entries(byColumn(final, schema))) {
        if (value instanceof Increment) added[field] = value.amount;
        else assigned[field] = value;
      }
      return send(added, keepingNulls(assigned, model), ...rest) as Promise<Incremented>;
    },
    count: ([, count]) => count,
  };
  if (instance) {
    const written = await writeOne(call, instance, statement);
    const key = takeReturned(instance, schema, 'name') ?? written.key;
    copyPresets(instance, values, written);
    group.written.push({ model, row: instance, key });
    return written.result;
  }
  const { results, count } = await writeMany(call, statement, undefined);
  if (!isPostgres(model)) return [undefined, count];
  const returned = results.map(([rows]) => rows);
  const rows = noteReturned(call, returned, 'field');
  return [returned.length === 1 ? returned[0] : rows, count];
}
