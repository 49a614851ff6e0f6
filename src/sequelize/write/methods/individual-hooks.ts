/** A bulk write with `individualHooks`: its hooks get the rows that it writes and no others, and each of them whole. */
import { and } from '../../../core/conditions/condition.js';
import { markRemoved } from '../../redact/loaded.js';
import { Fragment, withClause } from '../../rewrite/fragments.js';
import { QueryNode } from '../../rewrite/query-node.js';
import { References } from '../../rewrite/references.js';
import {
  copyOfOptions,
  hasAnyHook,
  hasHook,
  inColumns,
  isInstance,
  type Instance,
  type Options,
} from '../../internals/index.js';
import { previousValuesOf, scopeOf } from '../../internals/private-members.js';
import { schemaOf } from '../../models/model-schema.js';
import { render } from '../../../sql/render.js';
import { keyOf, type Key } from '../../stored-rows/keys.js';
import { Table, UPDATE_LOCK, type StoredRow } from '../../stored-rows/table.js';
import { DONE } from '../../../core/support.js';
import { CheckedRead } from '../../read/read-call.js';
import { isJson, leastIntent, storedJson } from '../collect/against-stored.js';
import { defersCounts, lockBeforeHooks } from '../counts/lock-first.js';
import { hasPresets, reachableRows } from '../decide/intent.js';
import { questionsOf } from '../evidence.js';
import { UnredactedRow } from '../unredacted-row.js';
import type { WriteCall } from '../write-call.js';
import { resolveInstance, showUntilEnd } from './with-unredacted-row.js';

/** Sequelize starts the hooks of all rows in one go, so one statement finds the stored rows for them all. */
function storedRowFinder({ group, model, schema, entry }: WriteCall): (key: Key) => Promise<StoredRow | undefined> {
  const waiting: Key[] = [];
  let finding: Promise<(StoredRow | undefined)[]>;
  const findWaiting = (): Promise<(StoredRow | undefined)[]> => {
    const search = { questions: questionsOf(group.view(schema)), values: true, lock: true };
    return new Table(model, entry.options).findEach(waiting.splice(0), search);
  };
  return async (key) => {
    const index = waiting.push(key) - 1;
    if (index === 0) finding = DONE.then(findWaiting);
    return (await finding)[index];
  };
}

const loadedKeyOf = (row: Instance): Key =>
  row.constructor.primaryKeyAttributes.map((name) => previousValuesOf(row)[name]);

/** Whether the rows that Sequelize has loaded and changed can differ from the stored ones. */
function mayDiffer({ group, schema, intents }: WriteCall): boolean {
  return intents.some(({ decision }) => hasPresets(decision)) || !group.view(schema).showsAllFields;
}

/**
 * Shows each row whole to its hooks. Returns what hides it after its before-hook, since Sequelize works out what to write
 * by comparing the rows.
 */
function showRowsToHooks(call: WriteCall): (instance: Instance) => void {
  const { model, schema } = call;
  const findStored = storedRowFinder(call);
  const storedBefore = new Map<Instance, StoredRow>();
  const shown = new Map<Instance, UnredactedRow>();

  const showBefore = async (instance: Instance): Promise<void> => {
    const stored = await findStored(loadedKeyOf(instance));
    if (!stored) return;
    storedBefore.set(instance, stored);
    shown.set(instance, new UnredactedRow(instance, stored.values, resolveInstance(call, instance, stored).replaced));
  };
  const showAfter = async (instance: Instance): Promise<void> => {
    const before = storedBefore.get(instance);
    // The rows that PostgreSQL returns are other instances, and whole.
    if (!before) return;
    // As in Sequelize, the hooks of a delete or a restore get the row as it was.
    const after = call.kind === 'update' ? await findStored(keyOf(instance)) : undefined;
    const written = Object.entries(after?.values ?? {}).map(
      ([name, value]) => [name, isJson(schema, name) ? storedJson(value, schema) : value] as const,
    );
    showUntilEnd(call, new UnredactedRow(instance, before.values, new Map(written)));
  };

  call.beforeHook = async (_, type, [instance]) => {
    const [, when, event] = /^(before|after)(Update|Destroy|Restore)$/.exec(type) ?? [];
    if (!when || !isInstance(instance) || !mayDiffer(call)) return true;
    if (when === 'before' && hasAnyHook(model, [type, `after${event}`])) await showBefore(instance);
    if (when === 'after' && hasHook(model, type)) await showAfter(instance);
    return true;
  };
  return (instance) => {
    Object.assign(instance.dataValues, Object.fromEntries(shown.get(instance)?.hide() ?? []));
    shown.delete(instance);
  };
}

/** With `individualHooks`, Sequelize first loads the rows. The hooks must see those that will be written, and no others. */
export function serveIndividualHooks(call: WriteCall): void {
  const { group, schema, entry } = call;
  let narrowed: unknown;
  let asGiven: Options | undefined;
  const narrow = (options: Options): void => {
    if (!options.individualHooks) return;
    const { root } = call.references;
    const intents = call.namedRows === undefined ? call.intents : [];
    const rows = and(intents.map((intent) => reachableRows(leastIntent(intent, root.view))));
    asGiven = options.where as Options | undefined;
    narrowed = withClause(options.where, new Fragment((alias) => render(rows, root.sqlContext(alias))));
    options.where = narrowed;
  };
  if (entry.options.hooks === false && (entry.options.where || call.kind === 'restore')) narrow(entry.options);
  const hideRow = showRowsToHooks(call);
  call.afterHook = (type, [subject]) => {
    if (type.startsWith('beforeBulk')) narrow(subject as Options);
    if (!isInstance(subject)) return;
    hideRow(subject);
    if (type === 'beforeDestroy') markRemoved(subject);
    if (type !== 'beforeUpdate') return;
    group.changes.set(subject, []);
    const key = schema.primaryKey.map(({ name }) => subject.dataValues[name]);
    group.written.push({ model: call.model, row: subject, key: key.length > 0 ? key : undefined, looksUnsaved: true });
  };
  call.checkInnerRead = async (model, { options }) => {
    if (narrowed === undefined || schemaOf(model) !== schema) return undefined;
    narrowed = undefined;
    if (defersCounts(call.intents)) {
      const where = inColumns(copyOfOptions(asGiven ?? {}), model);
      await lockBeforeHooks(group, group.table(model, entry.options), { intents: call.intents }, { where });
    }
    options.lock = !scopeOf(model)?.include && UPDATE_LOCK;
    return new CheckedRead(new References(QueryNode.root(group.view(schema), model), entry.installation.settings));
  };
}
