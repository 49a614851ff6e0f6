import isEqual from 'lodash/isEqual.js';
import { keyOf, proposeRow, Table } from '../../../stored-rows/table.js';
import { AccessControlError, ForbiddenError, unsupported } from '../../../errors.js';
import { deniesRows } from '../../../policy/decision.js';
import { factsOf, isAltered } from '../../../redact/loaded.js';
import { checkCommonOptions } from '../../../rewrite/find-options.js';
import type { Instance, Options } from '../../../sequelize/internals.js';
import { isArray } from '../../../support.js';
import { changedFields, changesOf, fieldChange } from '../collect/changes.js';
import { enter, type Entry, type Installation } from '../../installation.js';
import { admit, presetEarly } from '../collect/nested.js';
import { checkReach } from '../decide/stored-rows.js';
import type { Intent } from '../decide/row-check.js';
import { atomically } from '../../../transactions/units.js';
import { WriteCall } from '../write-call.js';

type Write = (this: Instance, options?: Options) => Promise<unknown>;

export function checkWriteOptions(options: Options): void {
  checkCommonOptions(options);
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
  const marker = call.model._timestampAttributes.deletedAt;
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
  const changed = changedFields(instance, options);
  const fields = changed.filter((name) => !isKey(name));
  for (const name of fields) instance.dataValues[name] = call.checkValue(name, instance.dataValues[name]);
  const { _timestampAttributes: timestamps, _versionAttribute: version } = call.model;
  const listed = (options.fields ?? [])
    .filter((name) => !instance._changed.has(name) && name !== timestamps.updatedAt && name !== version)
    .concat(changed.filter(isKey));
  if (listed.length === 0) return fields;
  const { grants, denies } = call.group.decide('update', call.schema);
  const isFree = (name: string): boolean => {
    const change = fieldChange(call.schema, name);
    const denied = denies.some((deny) => !deniesRows(deny) && change.coveredBy(deny));
    const standsIn = isAltered(factsOf(instance), name, instance.dataValues[name]) || name === timestamps.deletedAt;
    return grants.every((grant) => change.listedBy(grant)) && !denied && !standsIn;
  };
  call.unchanged = listed.filter((name) => !isFree(name));
  return fields;
}

function snapshot(instance: Instance): () => void {
  const { dataValues, _previousDataValues, _changed, isNewRecord } = instance;
  const before = {
    dataValues: { ...dataValues },
    _previousDataValues: { ..._previousDataValues },
    _changed: new Set(_changed),
    isNewRecord,
  };
  return () => Object.assign(instance, before);
}

/** Runs a write on an instance. After a refusal, or a write that was undone, the instance is as it was. */
async function runOn(
  call: WriteCall,
  instance: Instance,
  atomic: boolean,
  plan: () => void,
  work: (options: Options) => Promise<unknown>,
): Promise<unknown> {
  const restore = snapshot(instance);
  // Optimistic locking needs the version, whether or not the actor may read it.
  const version = call.model._versionAttribute;
  const lent = version !== undefined && !(version in instance.dataValues) && factsOf(instance)?.handles?.has(version);
  try {
    call.instance = instance;
    checkWriteOptions(call.entry.options);
    await call.settle(() => (plan(), call.group.view(call.schema)));
    if (lent) instance.dataValues[version] = factsOf(instance)!.handles!.get(version);
    const hooked = call.hasHooks;
    return await call.run(atomic || hooked, async (options) => {
      // A hook may do what no rollback undoes, so it runs only for a row that the actor can reach.
      if (hooked && !instance.isNewRecord && call.intents.length > 0) {
        await checkReach(call, new Table(call.model, options), keyOf(instance), proposeRow(new Map(), false));
      }
      return work(options);
    });
  } catch (error) {
    if (error instanceof ForbiddenError || call.sent) restore();
    throw error;
  } finally {
    if (lent && !call.sent) delete instance.dataValues[version];
  }
}

/** Without an actor, an unguarded model's nested rows may still be refused, and then the parent must go too. */
export function anonymously<T>(
  nested: boolean,
  options: Options | undefined,
  work: (options?: Options) => Promise<T>,
): (installation: Installation) => Promise<T> {
  return ({ database, paranoia }) =>
    nested && paranoia
      ? atomically(database, options ?? {}, (transaction) => work({ ...options, transaction }))
      : work(options);
}

function create(entry: Entry, instance: Instance, original: Write): Promise<unknown> {
  const call = new WriteCall(entry, instance.constructor, 'create');
  if (entry.options.updateOnDuplicate)
    throw unsupported('updateOnDuplicate belongs to bulkCreate(). For one row, use upsert().');
  const plan = (): void => {
    if (!call.group.changes.has(instance)) admit(call, instance, entry.options);
  };
  return runOn(call, instance, Boolean(instance._options.include), plan, async (options) => {
    await presetEarly(call, call.model, [instance], options);
    return original.call(instance, options);
  });
}

function update(entry: Entry, instance: Instance, original: Write): Promise<unknown> {
  const call = new WriteCall(entry, instance.constructor, 'update');
  const { outer } = call;
  if (outer instanceof WriteCall && outer.instance === instance && outer.kind !== 'update' && outer.kind !== 'create') {
    // A soft delete and a restore end in a save, which is part of that call.
    return original.call(instance, entry.options);
  }
  const plan = (): void => {
    keyOf(instance);
    const inherited = call.group.changes.get(instance);
    if (inherited && outer instanceof WriteCall && outer.kind === 'update') {
      call.intents = outer.intents;
      return;
    }
    const fields = pendingFields(call, instance);
    const deletedAt = instance.dataValues[call.model._timestampAttributes.deletedAt ?? ''];
    // A save without changes sends nothing, unless a hook changes something, and then it is checked when it is sent.
    if (fields.length > 0) call.intents = updateIntents(call, fields, deletedAt, changesOf(instance, fields));
  };
  return runOn(call, instance, false, plan, (options) => original.call(instance, options));
}

export const guardSave = (original: Write): Write =>
  function save(given, ...rest: unknown[]) {
    if (rest.length > 0) return (original as (...args: unknown[]) => Promise<unknown>).call(this, given, ...rest);
    const plain = (options?: Options): Promise<unknown> => original.call(this, options);
    const checked = (entry: Entry): Promise<unknown> => (this.isNewRecord ? create : update)(entry, this, original);
    return enter(this.constructor, given, {
      action: this.isNewRecord ? 'create' : 'update',
      plain,
      checked,
      anonymous: anonymously(this.isNewRecord && Boolean(this._options.include), given, plain),
    });
  };

export const hasCascadeHooks = ({ constructor: model }: Instance): boolean =>
  Object.values(model.associations).some(
    ({ options }) => options.useHooks === true && options.onDelete?.toLowerCase() === 'cascade',
  );

export const guardRemoval =
  (action: 'delete' | 'restore') =>
  (original: Write): Write =>
    function remove(given) {
      const checked = (entry: Entry): Promise<unknown> => {
        const call = new WriteCall(entry, this.constructor, action);
        const { deletedAt } = call.model._timestampAttributes;
        const saves = deletedAt !== undefined && (action === 'restore' || (entry.options.force ?? false) === false);
        const plan = (): void => {
          keyOf(this);
          const dirty = saves ? pendingFields(call, this).filter((name) => name !== deletedAt) : [];
          call.unchanged = call.unchanged.filter((name) => name !== deletedAt);
          call.intents = [
            call.intend(action, []),
            ...(dirty.length > 0 ? [call.intend('update', changesOf(this, dirty))] : []),
          ];
        };
        return runOn(call, this, !saves && hasCascadeHooks(this), plan, (options) => original.call(this, options));
      };
      return enter(this.constructor, given, { action, plain: (options) => original.call(this, options), checked });
    };
