/** The ways in which a write shows the whole stored row to its validators and before-hooks. */
import { ForbiddenError } from '../../../errors.js';
import { factsOf } from '../../../redact/loaded.js';
import { hasHook, isInstance, type Instance, type Options } from '../../../sequelize/internals.js';
import { schemaOf } from '../../../sequelize/model-schema.js';
import { keyOf } from '../../../stored-rows/keys.js';
import { Table, type StoredRow } from '../../../stored-rows/table.js';
import type { Values } from '../../../stored-rows/values.js';
import { DONE } from '../../../support.js';
import { isJson, mergedForInstance, resolveUpdate, type ResolvedUpdate } from '../collect/against-stored.js';
import { checkWritable } from '../decide/intent.js';
import { lockReachable } from '../decide/stored-rows.js';
import { questionsOf, visibleFieldsOf } from '../redact.js';
import { isLookedAt, missingFrom, wasRedacted, WholeRow } from '../whole-row.js';
import { isAfterWrite, type WriteCall } from '../write-call.js';

type Action = 'update' | 'delete' | 'restore';

export function needsWholeRow({ model, schema, kind, entry, group }: WriteCall, instance: Instance): boolean {
  if (instance.isNewRecord || schema.exempt) return false;
  if (!wasRedacted(instance) && group.view(schema).whole) return false;
  return isLookedAt(model, kind as Action, entry.options) && missingFrom(instance, schema).length > 0;
}

/** What the changes on an instance come to beside its stored row. */
function resolveInstance(
  { group, schema, intents }: WriteCall,
  instance: Instance,
  stored: StoredRow,
  fields?: string[],
): ResolvedUpdate {
  const changed = [...instance._changed].filter((name) => schema.column(name) && (fields?.includes(name) ?? true));
  const values = new Map(changed.map((name) => [name, instance.dataValues[name]]));
  const visibleFields = visibleFieldsOf(group.view(schema), (question) => stored.holds(question));
  return resolveUpdate(schema, { intents, values, instance }, stored.values, visibleFields);
}

async function showing<T>(row: WholeRow, work: () => Promise<T>, isHidden = (): boolean => false): Promise<T> {
  try {
    return await work();
  } catch (error) {
    row.scrub(error);
    throw error;
  } finally {
    row.end(isHidden());
  }
}

/** A checked write of one instance. Must run in a transaction. */
export async function withWholeRow<T>(
  call: WriteCall,
  instance: Instance,
  options: Options,
  work: () => Promise<T>,
): Promise<T> {
  const { group, model, schema } = call;
  const isIdle = call.intents.length === 0;
  const intents = isIdle
    ? await call.settle(() => [{ decision: group.decide('update', schema), changes: [] }])
    : call.intents;
  const search = { key: keyOf(instance), values: true };
  const stored = await lockReachable(group, new Table(model, options), intents, search).catch((error: unknown) => {
    // A save without changes needs no right, but without one it gets no look at the row either.
    if (!isIdle || !(error instanceof ForbiddenError)) throw error;
  });
  if (!stored) return work();

  const resolved = resolveInstance(call, instance, stored, options.fields);
  resolved.intents.forEach(checkWritable);
  const row = new WholeRow(instance, stored.values, resolved.replaced);
  const writtenBack = [...resolved.replaced.keys()].filter((name) => !resolved.values.has(name));
  for (const name of writtenBack) instance._changed.delete(name);
  call.unchanged = [...call.unchanged, ...writtenBack];
  call.intents = resolved.intents;
  call.resolved = true;
  let isHidden = false;
  call.beforeHook = (_, type) => {
    if (isAfterWrite(type) && !isHidden) row.hide();
    isHidden ||= isAfterWrite(type);
    return true;
  };
  return showing(row, work, () => isHidden);
}

/** A write that no rule applies to, on an instance that may have been loaded by a restricted actor. */
export function uncheckedWithWholeRow<T>(
  instance: Instance,
  action: Action,
  options: Options | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if (instance.isNewRecord || !wasRedacted(instance)) return work();
  const model = instance.constructor;
  const schema = schemaOf(model);
  const altered = factsOf(instance)!.altered;
  const writesPartialJson = [...instance._changed].some((name) => altered?.has(name) && isJson(schema, name));
  const isNeeded = isLookedAt(model, action, options ?? {}) && missingFrom(instance, schema).length > 0;
  const hasKey = model.primaryKeyAttributes.some((name) => instance.dataValues[name] !== undefined);
  if (!hasKey || !(writesPartialJson || isNeeded)) return work();
  const search = { questions: [], values: true };
  return new Table(model, options ?? {}).findEach([keyOf(instance)], search).then(([stored]) => {
    if (!stored) return work();
    return showing(new WholeRow(instance, stored.values, mergedForInstance(schema, instance, stored.values)), work);
  });
}

const ROW_HOOKS = ['beforeUpdate', 'beforeDestroy', 'beforeRestore'];

/** With `individualHooks`, each row is whole while its own before-hook runs. Returns what ends that. */
export function showRowsToHooks(call: WriteCall): (instance: Instance) => void {
  const { group, model, schema, entry } = call;
  const view = group.view(schema);
  const shown = new Map<Instance, WholeRow>();
  const waiting: Instance[] = [];
  let loading: Promise<void> | undefined;
  const load = async (): Promise<void> => {
    const instances = waiting.splice(0);
    const search = { questions: questionsOf(view), values: true, lock: true };
    const found = await new Table(model, entry.options).findEach(instances.map(keyOf), search);
    instances.forEach((instance, index) => {
      const stored = found[index];
      const replaced: Values | undefined = stored && resolveInstance(call, instance, stored).replaced;
      if (replaced) shown.set(instance, new WholeRow(instance, stored!.values, replaced));
    });
  };
  call.beforeHook = async (_, type, [instance]) => {
    if (view.whole || !ROW_HOOKS.includes(type) || !hasHook(model, type) || !isInstance(instance)) return true;
    // Sequelize starts the hooks of all rows in one go, so one statement serves them.
    if (waiting.push(instance) === 1) loading = DONE.then(load);
    await loading;
    return true;
  };
  return (instance) => {
    shown.get(instance)?.hide(true);
    shown.delete(instance);
  };
}
