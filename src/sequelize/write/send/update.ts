import { extended, toArray, type Dictionary } from '../../../core/support.js';
import { Increment } from '../../../sql/render.js';
import { Sql } from '../../../sql/sql.js';
import { isInstance, keepingNulls, type Instance } from '../../internals/index.js';
import { changedNamesOf, setPreviousValues } from '../../internals/private-members.js';
import { changesOf } from '../../pipeline/effect.js';
import type { Statement } from '../../pipeline/statement.js';
import { takeReturned, withReturning } from '../../stored-rows/returning.js';
import { byAttribute, byColumn, type Values } from '../../stored-rows/values.js';
import { isJson } from '../collect/against-stored.js';
import { checkLateChanges } from '../collect/late-changes.js';
import { decidedWrite, type Sending, type Write } from '../enforce.js';
import type { WriteCall } from '../write-call.js';
import { copyToInstance } from './insert.js';
import { keyWritten, writeOfMany, writeOfOne, type Outcome } from './stored-rows.js';

const returnsRows = ({ model }: WriteCall): boolean => Sql.of(model.sequelize).dialect.returnsRows === true;

/** The query interface gives an instance's UPDATE and an increment as a pair, whose second part is the count. */
export const countInPair = (result: unknown): number => (result as [unknown, number])[1];

function valuesOf({ call: { schema, model }, statement: { values, options } }: Sending): Map<string, unknown> {
  return byAttribute(values!, schema, options.omitNull ?? model.sequelize.options.omitNull, options.allowNull);
}

/** Puts on the instance the presets that were written in place of its own values. */
function copyPresets(instance: Instance, given: Values, { values, batch }: Outcome): void {
  if (values === given) return;
  const presets = [...values].filter(
    ([name, value]) => value !== given.get(name) && value !== batch?.replaced.get(name),
  );
  copyToInstance(instance, new Map(presets));
}

function empty(row: Instance): void {
  row.dataValues = {};
  setPreviousValues(row, {});
}

/** Notes the rows that a statement has returned, so that they are redacted. */
function noteReturned(call: WriteCall, returned: unknown, { evidence }: Outcome, by: 'name' | 'field'): unknown[] {
  const { group, model, schema } = call;
  const rows = toArray(returned).filter(Boolean) as (Instance | Dictionary)[];
  for (const row of rows) group.noteWritten({ model, row, by, key: takeReturned(row, schema, by), evidence });
  // The error of an after-hook may carry one of these rows, and a write that was undone hands back nothing.
  if (call.hasHooks) group.undo.push(() => rows.filter(isInstance).forEach(empty));
  return rows;
}

export function updateOf(sending: Sending): Write {
  const { call, statement } = sending;
  const { schema, model, group } = call;
  const { options } = statement;
  const instance = statement.instance!;
  const values = valuesOf(sending);
  // Sequelize also writes unchanged attributes, which may not be the caller's to write.
  for (const name of call.unchanged)
    if (!changedNamesOf(instance).has(name) || schema.column(name)?.primary) values.delete(name);
  if (values.size === 0) return decidedWrite(model, options, () => Promise.resolve({ result: [instance, 0] }));
  checkLateChanges(call, instance, values);
  // A save that had no changes of the caller's may have got some from a hook.
  if (call.intents.length === 0 && !schema.exempt) call.intents = [call.intend('update', [])];

  const finish = (outcome: Outcome): unknown => {
    if (options.returning) takeReturned(instance, schema, 'name');
    copyPresets(instance, values, outcome);
    // An instance that was shown its whole row gets its own JSON back before it is redacted.
    const stored = call.resolved
      ? new Map([...outcome.values].filter(([name]) => isJson(schema, name)))
      : outcome.batch?.replaced;
    group.noteWritten({ model, row: instance, key: keyWritten(call, outcome), evidence: outcome.evidence, stored });
    return outcome.result ?? [instance, 0];
  };
  return writeOfOne(sending, {
    values,
    options: withReturning(extended(options, { omitNull: false }), schema),
    rows: options.returning ? 'returned' : 'loaded',
    argumentsFor: (final) => ({ values: byColumn(final, schema) }),
    count: countInPair,
    finish: ([outcome]) => finish(outcome!),
  });
}

export function bulkUpdateOf(sending: Sending): Write {
  const { call } = sending;
  const { schema } = call;
  const { options } = sending.statement;
  const returns = returnsRows(call) && Boolean(options.returning);
  const form = {
    values: valuesOf(sending),
    options: withReturning(extended(options, { omitNull: false }), schema),
    rows: returns ? ('returned' as const) : undefined,
    argumentsFor: (final: Values) => ({ values: byColumn(final, schema) }),
    count: (result: unknown) => (returns ? toArray(result).length : Number(result)),
  };
  return writeOfMany(sending, form, (outcomes, count) => {
    if (!returns) return count;
    const rows = outcomes.flatMap((outcome) => noteReturned(call, outcome.result, outcome, 'name'));
    return options.plain ? (rows[0] ?? null) : rows;
  });
}

function incrementArguments({ schema, model }: WriteCall, values: Values): Partial<Statement> {
  const amounts: Dictionary = {};
  const assigned: Dictionary = {};
  for (const [field, value] of Object.entries(byColumn(values, schema))) {
    if (value instanceof Increment) amounts[field] = value.amount;
    else assigned[field] = value;
  }
  return { amounts, values: keepingNulls(assigned, model) };
}

export function incrementOf(sending: Sending): Write {
  const { call, statement } = sending;
  const { schema, model, group, instance } = call;
  const { options } = statement;
  const values = changesOf(statement, model);
  const returns = returnsRows(call) && options.returning !== false;
  const form = {
    values,
    options: withReturning(options, schema, options.returning ?? true),
    rows: returns ? ('returned' as const) : instance && ('loaded' as const),
    argumentsFor: (final: Values) => incrementArguments(call, final),
    count: countInPair,
  };
  if (!instance) {
    return writeOfMany(sending, form, (outcomes, count) => {
      if (!returnsRows(call)) return [undefined, count];
      const returned = outcomes.map(({ result }) => (result as unknown[])[0]);
      const rows = outcomes.flatMap((outcome, index) => noteReturned(call, returned[index], outcome, 'field'));
      return [returned.length === 1 ? returned[0] : rows, count];
    });
  }
  const finish = ([outcome]: readonly Outcome[]): unknown => {
    const key = takeReturned(instance, schema, 'name') ?? keyWritten(call, outcome!);
    copyPresets(instance, values, outcome!);
    group.noteWritten({ model, row: instance, key, evidence: outcome!.evidence });
    return outcome!.result;
  };
  return writeOfOne(sending, { ...form, finish });
}
