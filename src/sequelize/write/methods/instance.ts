import isEqual from 'lodash/isEqual.js';
import { AccessControlError, ForbiddenError, unsupported } from '../../../core/errors.js';
import { isAltered, redactionOf } from '../../redact/loaded.js';
import { checkCommonOptions } from '../../rewrite/find-options.js';
import { hasCascadeHooks, type Instance, type Options } from '../../internals/index.js';
import { buildOptionsOf, changedNamesOf, timestampsOf, versionAttributeOf } from '../../internals/private-members.js';
import { keyOf } from '../../stored-rows/keys.js';
import { isArray } from '../../../core/support.js';
import { inUnitOfWork } from '../../transactions/unit-of-work.js';
import type { Installation } from '../../guard/installation.js';
import { changedFields, changesOf, fieldChange } from '../collect/changes.js';
import { isAlwaysWritable, lateChangesOf, noteOverlap, watchForLateChanges } from '../collect/late-changes.js';
import { collectNewRow } from '../collect/nested.js';
import { presetEarly, rethrowForFindOrCreate } from '../collect/presets.js';
import { hasPresets, type Intent } from '../decide/intent.js';
import { lockBeforeCreateHooks } from '../decide/new-rows.js';
import { keepLocked, lockReachable } from '../decide/stored-rows.js';
import { isUnredactedInHook, snapshot } from '../unredacted-row.js';
import { WriteCall } from '../write-call.js';
import { enterWrite, type WriteEntry } from '../group-call.js';
import { lendVersion, needsUnredactedRow, showUnredactedRow, uncheckedWrite } from './with-unredacted-row.js';

type Write = (this: Instance, options?: Options) => Promise<unknown>;

export function checkWriteOptions(options: Options): void {
  checkCommonOptions(options);
  if (options.can !== undefined)
    throw unsupported('The option can belongs to finds and counts. Find the rows with it, and then write them.');
  for (const key of ['model', 'instance']) if (key in options) delete options[key];
  if (options.fields && !isArray(options.fields))
    throw new AccessControlError('The fields option is a list of attributes.');
}

/** Writing `deletedAt` deletes or restores the row, by whichever method. */
export function updateIntents(
  call: WriteCall,
  fields: readonly string[],
  deletedAt: unknown,
  changes = fields.map((name) => fieldChange(call.schema, name)),
): Intent[] {
  const marker = timestampsOf(call.model).deletedAt;
  const intents = [call.intend('update', changes)];
  if (marker === undefined || !fields.includes(marker)) return intents;
  const live = call.model.rawAttributes[marker]!.defaultValue ?? null;
  return [...intents, call.intend(isEqual(deletedAt, live) ? 'restore' : 'delete', [])];
}

/** The changes of a stored instance. Sequelize also writes the unchanged attributes that `fields` lists. */
function pendingFields(call: WriteCall, instance: Instance): string[] {
  const { options } = call.entry;
  const unknown = options.fields?.find((name) => !call.schema.column(name) && instance.dataValues[name] !== undefined);
  if (unknown)
    throw new AccessControlError(`The fields option lists "${unknown}", which is no attribute of ${call.schema.name}.`);
  // A save finds its row by the key that it writes, so the key of an instance built as stored is no change.
  const isKey = (name: string): boolean => call.schema.column(name)!.primary === true;
  // A model may report changes of its own, such as to JSON that was changed in place. Sequelize would write those too.
  for (const name of instance.changed() || []) changedNamesOf(instance).add(name);
  const changed = changedFields(instance, options);
  const fields = changed.filter((name) => !isKey(name));
  for (const name of fields) instance.dataValues[name] = call.checkValue(name, instance.dataValues[name]);
  const timestamps = timestampsOf(call.model);
  const version = versionAttributeOf(call.model);
  const listed = (options.fields ?? [])
    .filter((name) => !changedNamesOf(instance).has(name) && name !== timestamps.updatedAt && name !== version)
    .concat(changed.filter(isKey));
  if (listed.length === 0) return fields;
  const isFree = (name: string): boolean => {
    const standsIn = isAltered(redactionOf(instance), name, instance.dataValues[name]) || name === timestamps.deletedAt;
    return isAlwaysWritable(call, 'update', name) && !standsIn;
  };
  call.unchanged = listed.filter((name) => !isFree(name));
  return fields;
}

interface InstanceWrite {
  /** Sequelize makes several statements of it. */
  readonly atomic: boolean;
  collect(): void;
  work(options: Options): Promise<unknown>;
}

/** Runs a write on an instance. After a refusal, or a write that was undone, the instance is as it was. */
async function runOn(call: WriteCall, instance: Instance, write: InstanceWrite): Promise<unknown> {
  const { group, model, schema } = call;
  const restore = snapshot(instance);
  let takeVersionOff: (() => void) | undefined;
  let showsRow = false;
  let stopWatching: (() => void) | undefined;
  noteOverlap(instance);
  try {
    call.instance = instance;
    call.isUnredactedInHook = isUnredactedInHook(instance);
    checkWriteOptions(call.entry.options);
    const collecting = group.decider.settleNow(() => {
      write.collect();
      group.view(schema);
    });
    if (collecting) await collecting;
    stopWatching = watchForLateChanges(call, instance);
    takeVersionOff = lendVersion(instance);
    const hooked = call.hasHooks;
    showsRow = needsUnredactedRow(call, instance);
    if (call.outer) group.undo.push(restore);
    return await call.run(write.atomic || hooked || showsRow, (options) => {
      if (showsRow) return showUnredactedRow(call, instance, options).then(() => write.work(options));
      // A hook may do what no rollback undoes, so it runs only for a row that the actor can reach.
      if (!hooked || schema.exempt || instance.isNewRecord || call.intents.length === 0) return write.work(options);
      const search = { instance, values: false };
      const table = group.table(model, options);
      return lockReachable(group, table, call.intents, search).then((stored) => {
        call.lockedRows = keepLocked(group, table, [stored]);
        return write.work(options);
      });
    });
  } catch (error) {
    const isUndone =
      error instanceof ForbiddenError || call.sent || showsRow || group.hooked || group.unit.mayRetry(error);
    if (isUndone && !call.entry.isDry) restore(lateChangesOf(call, instance));
    throw error;
  } finally {
    stopWatching?.();
    if (!call.sent) takeVersionOff?.();
  }
}

/** Without an actor, an unguarded model's nested rows may still be refused, and then the parent must go too. */
export function anonymously<T>(
  nested: boolean,
  options: Options | undefined,
  work: (options?: Options) => Promise<T>,
): (installation: Installation) => Promise<T> {
  return ({ database, paranoia }) =>
    // Nothing puts the instances back as they were, so the call cannot be repeated.
    nested && paranoia ? inUnitOfWork(database, { ...options, retry: { max: 1 } }, work) : work(options);
}

function create(entry: WriteEntry, instance: Instance, original: Write): Promise<unknown> {
  const call = new WriteCall(entry, instance.constructor, 'create');
  if (entry.options.updateOnDuplicate)
    throw unsupported('updateOnDuplicate belongs to bulkCreate(). For one row, use upsert().');
  return runOn(call, instance, {
    atomic: Boolean(buildOptionsOf(instance).include),
    collect() {
      if (!call.group.changes.has(instance)) collectNewRow(call, instance, entry.options);
    },
    work(options) {
      const send = (): Promise<unknown> => original.call(instance, options);
      const save = (): Promise<unknown> => lockBeforeCreateHooks(call, options)?.then(send) ?? send();
      const decision = call.group.decide('create', call.schema);
      if (!hasPresets(decision)) return save();
      return presetEarly(call, call.model, [instance], options)
        .then(save)
        .catch((error: unknown) => rethrowForFindOrCreate(error, decision, options));
    },
  });
}

function update(entry: WriteEntry, instance: Instance, original: Write): Promise<unknown> {
  const call = new WriteCall(entry, instance.constructor, 'update');
  const { outer } = call;
  if (outer?.type === 'write' && outer.instance === instance && outer.kind !== 'update' && outer.kind !== 'create') {
    // A soft delete and a restore end in a save, which is part of that call.
    return original.call(instance, entry.options);
  }
  const collect = (): void => {
    keyOf(instance);
    if (call.group.changes.has(instance) && outer?.type === 'write' && outer.kind === 'update') {
      call.intents = outer.intents;
      return;
    }
    const fields = pendingFields(call, instance);
    const deletedAt = instance.dataValues[timestampsOf(call.model).deletedAt ?? ''];
    // A save without changes sends nothing, unless a hook changes something, and then it is checked when it is sent.
    if (fields.length > 0) call.intents = updateIntents(call, fields, deletedAt, changesOf(instance, fields));
    else call.group.decide('update', call.schema);
  };
  return runOn(call, instance, {
    atomic: false,
    collect,
    work: (options) => original.call(instance, options),
  });
}

export const guardSave = (original: Write): Write =>
  function save(given, ...rest: unknown[]) {
    if (rest.length > 0) return (original as (...args: unknown[]) => Promise<unknown>).call(this, given, ...rest);
    const unchecked = uncheckedWrite(this, 'update', original);
    const checked = (entry: WriteEntry): Promise<unknown> =>
      (this.isNewRecord ? create : update)(entry, this, original);
    return enterWrite(this.constructor, given, {
      action: this.isNewRecord ? 'create' : 'update',
      instance: this,
      unchecked,
      checked,
      anonymous: anonymously(this.isNewRecord && Boolean(buildOptionsOf(this).include), given, unchecked),
    });
  };

export const guardRemoval =
  (action: 'delete' | 'restore') =>
  (original: Write): Write =>
    function remove(given) {
      const checked = (entry: WriteEntry): Promise<unknown> => {
        const call = new WriteCall(entry, this.constructor, action);
        const { deletedAt } = timestampsOf(call.model);
        const saves = deletedAt !== undefined && (action === 'restore' || (entry.options.force ?? false) === false);
        const collect = (): void => {
          keyOf(this);
          const dirty = saves ? pendingFields(call, this).filter((name) => name !== deletedAt) : [];
          call.unchanged = call.unchanged.filter((name) => name !== deletedAt);
          call.intents = [
            call.intend(action, []),
            ...(dirty.length > 0 ? [call.intend('update', changesOf(this, dirty))] : []),
          ];
        };
        const atomic = !saves && hasCascadeHooks(call.model);
        if (atomic) call.group.laterDecisions ??= () => [];
        return runOn(call, this, { atomic, collect, work: (options) => original.call(this, options) });
      };
      const unchecked = uncheckedWrite(this, action, original);
      return enterWrite(this.constructor, given, { action, instance: this, unchecked, checked });
    };
