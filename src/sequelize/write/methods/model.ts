import { keyOf } from '../../stored-rows/keys.js';
import { TRUE } from '../../../core/conditions/condition.js';
import { AccessControlError, unsupported } from '../../../core/errors.js';
import { hasGrant, refuse } from '../../../core/policy/decision.js';
import { checkWhere } from '../../rewrite/filters.js';
import { checkPaging, rewriteAdHocScopes } from '../../rewrite/find-options.js';
import { isExpression, isInstance, type Instance, type ModelClass, type Options } from '../../internals/index.js';
import { setPreviousValues, settersOf, timestampsOf } from '../../internals/private-members.js';
import { schemaOf } from '../../models/model-schema.js';
import {
  describeType,
  detached,
  extended,
  isArray,
  isPlainObject,
  put,
  textOf,
  toArray,
  type Dictionary,
} from '../../../core/support.js';
import { fieldChange } from '../collect/changes.js';
import { checkInput, type HookQuery } from '../../hooks/hook-query.js';
import { anonymously, checkWriteOptions, updateIntents } from './instance.js';
import { collectNewRow } from '../collect/nested.js';
import { presetEarly } from '../collect/presets.js';
import { leastIntent } from '../collect/against-stored.js';
import { reachableRows } from '../decide/intent.js';
import { serveIndividualHooks } from './individual-hooks.js';
import { lockBeforeCreateHooks } from '../decide/new-rows.js';
import { refuseIntent } from '../early-refusals.js';
import { snapshot } from '../unredacted-row.js';
import { WriteCall } from '../write-call.js';
import { enterWrite, type WriteEntry } from '../group-call.js';

/** A bulk write sees only readable rows, and its `where` is a read of them. */
function checkTarget(call: WriteCall): void {
  const { group, schema, entry, outer } = call;
  const { options } = entry;
  const reading = group.decide('read', schema);
  if (!hasGrant(reading)) throw refuse(reading, entry.subject);
  const { references } = call;
  checkPaging(options, references);
  // From here on the write runs on `references.root.model`, which has safe copies of the caller's scopes.
  rewriteAdHocScopes(references.root, references);
  if (outer?.type === 'association' && outer.writes(schema)) {
    const [keys, ...others] = Object.values(options.where as Dictionary);
    call.namedRows = isArray(keys) && others.length === 0 ? new Set(keys.map(String)).size : 0;
    // Sequelize forgets this scope here, and would change the links of another owner who has the same key.
    const scope = outer.relation.association.through?.scope;
    if (scope) options.where = { ...(options.where as Dictionary), ...scope };
  } else if (options.where)
    options.where = checkWhere(options.where, { references, node: references.root, early: true });
}

/** Refuses a hook's bulk write that could skip a row, keep hidden parts of JSON, or return a row in part. */
function requireWhole({ group, schema, intents, entry: { options } }: WriteCall, { refuse }: HookQuery): void {
  const view = group.view(schema);
  const reached = [view.rows, ...intents.map((intent) => reachableRows(leastIntent(intent, view)))];
  if (reached.some((rows) => rows !== TRUE)) refuse(schema.name);
  const returned = isArray(options.returning)
    ? options.returning.flatMap((name) => schema.find(String(name)) ?? [])
    : schema.stored();
  const changed = intents.flatMap(({ changes }) => changes).flatMap(({ name }) => schema.column(name) ?? []);
  const needed = [...changed.filter(({ type }) => type.kind === 'json'), ...(options.returning ? returned : [])];
  const hidden = needed.find((column) => view.unmaskedCondition(column) !== TRUE);
  if (hidden) refuse(schema.name, hidden.name);
}

async function runBulk<T>(call: WriteCall, plan: () => void, work: (options: Options) => Promise<T>): Promise<T> {
  const { entry } = call;
  const { options, hookQuery } = entry;
  checkWriteOptions(options);
  const { where } = options;
  const collect = (): void => {
    options.where = where;
    plan();
    if (call.instance) return;
    checkTarget(call);
    if (hookQuery) requireWhole(call, hookQuery);
  };
  const collecting = call.group.decider.settleNow(() => checkInput(entry, collect));
  if (collecting) await collecting;
  if (where === undefined) delete options.where;
  const atomic = call.hasHooks || Boolean(options.individualHooks);
  if (atomic) serveIndividualHooks(call);
  return call.run(atomic, work);
}

/** The attributes among the keys of the caller's values, under whichever name. Sequelize ignores the other keys. */
function fieldsIn(call: WriteCall, values: Dictionary, { fields, silent }: Options, checked: Dictionary): string[] {
  const { schema, model } = call;
  const names = Object.keys(values).flatMap((key) => {
    if (values[key] === undefined) return [];
    const column = schema.column(key) ?? (fields?.includes(key) ? schema.byField(key) : undefined);
    const name = column?.name ?? (key in settersOf(model.prototype) ? key : undefined);
    const json = name === undefined && key.includes('.') ? schema.column(key.split('.')[0]!) : undefined;
    put(checked, key, name === undefined ? values[key] : call.checkValue(name, values[key]));
    if (call.kind === 'update' && fields && !fields.includes(key)) return [];
    return name ?? (json?.type.kind === 'json' ? json.name : []);
  });
  return [...new Set(names)].filter((name) => silent || name !== timestampsOf(model).updatedAt);
}

function valuesOf(values: unknown): Dictionary {
  if (typeof values !== 'object' || values === null)
    throw new AccessControlError(`Values are an object, not ${describeType(values)}.`);
  const copy: Dictionary = {};
  for (const key in values) put(copy, key, (values as Dictionary)[key]);
  return copy;
}

type WithValues = (this: ModelClass, values: unknown, options?: Options) => Promise<unknown>;
type WithOptions = (this: ModelClass, options?: Options) => Promise<unknown>;

export const guardUpdate = (original: WithValues): WithValues =>
  function update(values, given) {
    const copy = detached(values);
    const checked = async (entry: WriteEntry): Promise<unknown> => {
      const call = new WriteCall(entry, this, 'update');
      const sent: Dictionary = {};
      const plan = (): void => {
        const fields = fieldsIn(call, valuesOf(copy), entry.options, sent);
        const marker = call.schema.column(timestampsOf(this).deletedAt ?? '');
        call.intents = updateIntents(call, fields, marker && (sent[marker.name] ?? sent[marker.field] ?? null));
      };
      return runBulk(call, plan, (options) => original.call(call.references.root.model, sent, options));
    };
    return enterWrite(this, given, {
      action: 'update',
      unchecked: (options) => original.call(this, values, options),
      checked,
    });
  };

export const guardBulkRemoval =
  (action: 'delete' | 'restore') =>
  (original: WithOptions): WithOptions =>
    function remove(given) {
      const checked = async (entry: WriteEntry): Promise<unknown> => {
        const call = new WriteCall(entry, this, action);
        const plan = (): void => {
          call.intents = [call.intend(action, [])];
        };
        return runBulk(call, plan, (options) => original.call(call.references.root.model, options));
      };
      return enterWrite(this, given, { action, unchecked: (options) => original.call(this, options), checked });
    };

export const guardIncrement = (original: WithValues): WithValues =>
  function increment(fields, given) {
    const checked = async (entry: WriteEntry): Promise<unknown> => {
      const { instance, where, by = 1 } = entry.options;
      const own = isInstance(instance) && schemaOf(instance.constructor) === schemaOf(this) ? instance : undefined;
      // The write of one instance is carried out or refused, and never narrowed.
      const call = new WriteCall(own ? extended(entry, { hookQuery: undefined }) : entry, this, 'update');
      const amounts: Dictionary = {};
      const plan = (): void => {
        call.instance = own;
        if (own) {
          keyOf(own);
          entry.options.instance = own;
          // An instance adds its key to the caller's where, and may be written without being readable.
          const rest = Object.fromEntries(
            Reflect.ownKeys(where as Options)
              .filter((key) => !(key in own.where()))
              .map((key) => [key, (where as Options)[key]]),
          );
          const position = { references: call.references, node: call.references.root, early: true, fallible: true };
          entry.options.where = { ...(checkWhere(rest, position) as Options), ...own.where() };
          rewriteAdHocScopes(call.references.root, call.references);
        }
        const entries = isPlainObject(fields)
          ? Object.entries(fields)
          : toArray(fields).map((name) => [name, by] as const);
        for (const [name, amount] of entries) {
          const column = typeof name === 'string' ? call.schema.find(name) : undefined;
          if (!column)
            throw new AccessControlError(`${call.schema.name} has no column "${String(name)}" to increment.`);
          if (!isExpression(amount) && !/^-?\d+(\.\d+)?(e[-+]?\d+)?$/.test(textOf(amount) ?? '')) {
            throw new AccessControlError(
              `"${column.name}" can be incremented by a number, and the amount is no finite one.`,
            );
          }
          amounts[column.name] = call.checkValue(column.name, amount);
        }
        call.intents = updateIntents(call, Object.keys(amounts), undefined);
        call.group.view(call.schema);
      };
      return runBulk(call, plan, (options) => original.call(call.references.root.model, amounts, options));
    };
    return enterWrite(this, given, {
      action: 'update',
      unchecked: (options) => original.call(this, fields, options),
      checked,
    });
  };

export const guardUpsert = (original: WithValues): WithValues =>
  function upsert(values, given) {
    const copy = detached(values);
    const checked = async (entry: WriteEntry): Promise<unknown> => {
      const call = new WriteCall(entry, this, 'upsert');
      const { options } = entry;
      const sent: Dictionary = {};
      checkWriteOptions(options);
      await call.settle(() => {
        const changes = fieldsIn(call, valuesOf(copy), options, sent).map((name) => fieldChange(call.schema, name));
        call.intents = (['create', 'update', 'delete', 'restore'] as const).map((action) => ({
          decision: call.group.decide(action, call.schema),
          changes,
        }));
        if (!call.intents.slice(0, 2).some(({ decision }) => hasGrant(decision)))
          throw refuseIntent(call.group.decider, call.intents[0]!);
        checkConflictOptions(call);
      });
      // Sequelize has built the row by then, so the hook may have the caller's own object, as it does without the guard.
      call.beforeHook = (_, type, args) => {
        if (type === 'beforeUpsert') args[0] = values;
        return true;
      };
      return call.run(call.hasHooks, async (prepared) => {
        const result = (await original.call(this, sent, prepared)) as [Instance, unknown];
        // Sequelize leaves the values marked as unsaved, and unsaved ones are not redacted.
        setPreviousValues(result[0]);
        return result;
      });
    };
    return enterWrite(this, given, {
      action: 'upsert',
      unchecked: (options) => original.call(this, values, options),
      checked,
    });
  };

/** A `conflictWhere` only names a partial index, and is run on no row. So it is checked, and then sent as it is. */
function checkConflictOptions(call: WriteCall): void {
  const { conflictWhere } = call.entry.options;
  if (conflictWhere) checkWhere(conflictWhere, { references: call.references, node: call.references.root });
}

export const guardBulkCreate = (original: WithValues): WithValues =>
  function bulkCreate(records, given) {
    const copies = isArray(records)
      ? records.map((record) => (isPlainObject(record) ? { ...record } : record))
      : records;
    const checked = async (entry: WriteEntry): Promise<unknown> => {
      const call = new WriteCall(entry, this, 'create');
      const { options } = entry;
      checkWriteOptions(options);
      await call.settle(() => checkConflictOptions(call));
      const atomic = call.hasHooks || Boolean(options.include ?? options.individualHooks);
      const silent = options.hooks === false;
      // Sequelize shows the instances that it builds to this hook and to nothing else, so it must come to us.
      call.beforeHook = async (model, type, args) => {
        if (type !== 'beforeBulkCreate') return true;
        const [instances, batch] = args as [Instance[], Options];
        const outermost = call.batches.size === 0;
        call.batches.set(batch, instances);
        if (call.hasHooks) for (const instance of instances) call.group.undo.push(snapshot(instance));
        if (batch.individualHooks && instances.length > 1) call.group.laterDecisions ??= () => [];
        await call.settle(() => {
          const listed = { ...(batch.fields && { fields: batch.fields }), silent: true };
          for (const instance of instances) {
            if (!call.group.changes.has(instance))
              collectNewRow(call, instance, listed, Boolean(batch.updateOnDuplicate));
          }
          for (const action of batch.updateOnDuplicate ? ['update', 'delete', 'restore'] : [])
            call.group.decide(action, schemaOf(model));
          if (!outermost && batch.conflictWhere)
            throw unsupported(
              'An include cannot have a conflictWhere under an actor. Write those rows in a bulkCreate() of their own.',
            );
        });
        if (!batch.individualHooks || batch.validate) await presetEarly(call, model, instances, batch);
        if (outermost) await lockBeforeCreateHooks(call, batch);
        if (outermost && silent) batch.hooks = false;
        return batch.hooks !== false;
      };
      return call.run(atomic, (prepared) => original.call(this, copies, { ...prepared, hooks: true }));
    };
    const unchecked = (options?: Options): Promise<unknown> => original.call(this, records, options);
    return enterWrite(this, given, {
      action: 'create',
      isBatch: true,
      unchecked,
      checked,
      anonymous: anonymously(Boolean(given?.include), given, unchecked),
    });
  };
