/** The ways in which a write of one instance shows the whole stored row to its validators and hooks. */
import { ForbiddenError } from '../../../core/errors.js';
import { redactionOf } from '../../redact/loaded.js';
import type { Instance, Options } from '../../internals/index.js';
import { changedNamesOf, previousValuesOf, versionAttributeOf } from '../../internals/private-members.js';
import { schemaOf } from '../../models/model-schema.js';
import { keyOf } from '../../stored-rows/keys.js';
import { Table, type StoredRow } from '../../stored-rows/table.js';
import { isJson, mergedForInstance, resolveUpdate, type ResolvedUpdate } from '../collect/against-stored.js';
import { lateChangesOf } from '../collect/late-changes.js';
import { checkWritable } from '../decide/intent.js';
import { keepLocked, lockReachable } from '../decide/stored-rows.js';
import { visibleFieldsOf } from '../evidence.js';
import { isUnredactedInHook, missingFrom, wasRedacted, UnredactedRow } from '../unredacted-row.js';
import { isLookedAt } from '../hook-types.js';
import type { WriteCall } from '../write-call.js';

type Action = 'update' | 'delete' | 'restore';

/** Optimistic locking needs the version, whether or not the actor may read it. Returns what takes it off again. */
export function lendVersion(instance: Instance): (() => void) | undefined {
  const name = versionAttributeOf(instance.constructor);
  const handles = name === undefined || name in instance.dataValues ? undefined : redactionOf(instance)?.handles;
  if (!handles?.has(name!)) return undefined;
  instance.dataValues[name!] = handles.get(name!);
  return () => delete instance.dataValues[name!];
}

export function needsUnredactedRow(call: WriteCall, instance: Instance): boolean {
  const { model, schema, kind, entry, group } = call;
  if (instance.isNewRecord || schema.exempt) return false;
  if (!wasRedacted(instance) && group.view(schema).showsAllFields) return false;
  // The hook has the row already, but only the stored JSON tells which paths it has changed.
  if (call.isUnredactedInHook) return [...changedNamesOf(instance)].some((name) => isJson(schema, name));
  return isLookedAt(model, kind, entry.options) && missingFrom(instance, schema).length > 0;
}

/** What the changes on an instance come to beside its stored row. */
export function resolveInstance(
  { group, schema, intents, isUnredactedInHook: isWhole }: WriteCall,
  instance: Instance,
  stored: StoredRow,
  fields?: string[],
): ResolvedUpdate {
  const changed = [...changedNamesOf(instance)].filter(
    (name) => schema.column(name) && (fields?.includes(name) ?? true),
  );
  const values = new Map(changed.map((name) => [name, instance.dataValues[name]]));
  const visibleFields = visibleFieldsOf(group.view(schema), (question) => stored.holds(question));
  return resolveUpdate(schema, { intents, values, instance, isUnredacted: isWhole }, stored.values, visibleFields);
}

/** Leaves the row on its instance until the outermost call ends, since the after-hooks of inner writes wait that long. */
export function showUntilEnd(call: WriteCall, row: UnredactedRow): void {
  const { instance } = row;
  call.group.shown.push({
    instance,
    scrub: (error) => row.scrub(error),
    end: () => row.end(lateChangesOf(call, instance)),
  });
}

/** Prepares a checked write of one instance. Must run in a transaction. */
export async function showUnredactedRow(call: WriteCall, instance: Instance, options: Options): Promise<void> {
  const { group, model, schema } = call;
  const isIdle = call.intents.length === 0;
  const intents = isIdle
    ? await call.settle(() => [{ decision: group.decide('update', schema), changes: [] }])
    : call.intents;
  const search = { instance, values: true };
  const table = new Table(model, options);
  const stored = await lockReachable(group, table, intents, search).catch((error: unknown) => {
    // A save without changes needs no right, but without one it gets no look at the row either.
    if (!isIdle || !(error instanceof ForbiddenError)) throw error;
  });
  if (!stored) return;
  call.lockedRows = keepLocked(group, table, [stored]);

  const resolved = resolveInstance(call, instance, stored, options.fields);
  for (const intent of resolved.intents) checkWritable(intent);
  if (!call.isUnredactedInHook) showUntilEnd(call, new UnredactedRow(instance, stored.values, resolved.replaced));
  const writtenBack = [...resolved.replaced.keys()].filter((name) => !resolved.values.has(name));
  for (const name of writtenBack) changedNamesOf(instance).delete(name);
  call.unchanged = [...call.unchanged, ...writtenBack];
  call.intents = resolved.intents;
  call.resolved = true;
}

/** No redaction follows an unchecked write, so JSON that the instance holds in part does not get what a hook has saved. */
async function showingUnchecked<T>(row: UnredactedRow, work: () => Promise<T>): Promise<T> {
  const { instance } = row;
  try {
    return await work();
  } catch (error) {
    row.scrub(error);
    throw error;
  } finally {
    for (const [name, value] of row.end()) {
      if (isJson(schemaOf(instance.constructor), name) && instance.dataValues[name] !== undefined) continue;
      instance.dataValues[name] = value;
      previousValuesOf(instance)[name] = value;
    }
  }
}

function needsStoredRow(instance: Instance, action: Action, options: Options): boolean {
  const model = instance.constructor;
  if (!model.primaryKeyAttributes.some((name) => instance.dataValues[name] !== undefined)) return false;
  const { altered } = redactionOf(instance)!;
  // Sequelize also writes the unchanged attributes that `fields` lists.
  if ([...changedNamesOf(instance), ...(options.fields ?? [])].some((name) => altered?.has(name))) return true;
  return isLookedAt(model, action, options) && missingFrom(instance, schemaOf(model)).length > 0;
}

type Write = (options?: Options) => Promise<unknown>;

/** A write that no rule applies to, on an instance that may have been loaded by a restricted actor. */
export function uncheckedWrite(instance: Instance, action: Action, write: Write): Write {
  const isWhole = isUnredactedInHook(instance);
  return (options) => {
    const work = (): Promise<unknown> => write.call(instance, options);
    lendVersion(instance);
    if (isWhole || instance.isNewRecord || !wasRedacted(instance)) return work();
    if (!needsStoredRow(instance, action, options ?? {})) return work();
    const model = instance.constructor;
    const search = { questions: [], values: true };
    return new Table(model, options ?? {}).findEach([keyOf(instance)], search).then(([stored]) => {
      if (!stored) return work();
      const replaced = mergedForInstance(schemaOf(model), instance, stored.values);
      return showingUnchecked(new UnredactedRow(instance, stored.values, replaced), work);
    });
  };
}
