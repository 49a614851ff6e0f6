/** The rows that have a counted association are locked before any other, so that two writes never wait for each other. */
import { and } from '../../../core/conditions/condition.js';
import { forcedNames, type Decision } from '../../../core/policy/decision.js';
import { groupBy } from '../../../core/support.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../../models/model-schema.js';
import { canMatch } from '../../stored-rows/conflicts.js';
import { isComputed } from '../../stored-rows/keys.js';
import type { Search, StoredRow, Table } from '../../stored-rows/table.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';
import { leastIntent } from '../collect/against-stored.js';
import { mayChangeCount } from '../decide/at-risk.js';
import { reachableRows, type Intent } from '../decide/intent.js';
import { OwnWrites, type OwnCall } from '../decide/own-writes.js';
import { withSureStamps } from '../decide/stamped-row.js';
import type { WriteGroup } from '../group.js';
import { deferredIn, undeferred } from './deferred.js';
import { isSoleKey } from './related-rows.js';
import { StatementCounts } from './statement-counts.js';

export const defersCounts = (intents: readonly Intent[]): boolean =>
  intents.some(({ decision }) => deferredIn(decision));

export const mayChangeCounts = (decision: Decision, writes: OwnWrites): boolean =>
  [...(deferredIn(decision)?.counts ?? [])].some((count) => mayChangeCount(count, writes));

/** The intents of a write that sets these attributes. Where it can change no count, they are tested like any other condition. */
export function withNeededCounts(
  group: OwnCall,
  schema: ModelSchema,
  intents: readonly Intent[],
  names: Iterable<string>,
): readonly Intent[] {
  if (!defersCounts(intents) || intents.some(({ decision }) => decision.action !== 'update')) return intents;
  const presets = intents.flatMap(({ decision }) => forcedNames(decision));
  const fields = [...names, ...presets].flatMap((name) => schema.column(name)?.field ?? []);
  const writes = new OwnWrites(group, schema, { isOneRow: () => false, write: () => ({ schema, fields }) });
  if (intents.some(({ decision }) => mayChangeCounts(decision, writes))) return intents;
  return intents.map((intent) => ({ ...intent, decision: undeferred(intent.decision) }));
}

/** Locks what the stored rows of a write lead to, before and after it. They are read without a lock, and followed again under one. */
export async function lockForStoredRows(
  group: WriteGroup,
  table: Table,
  { intents, values }: { readonly intents: readonly Intent[]; readonly values: Values },
  target: Pick<Search, 'keys' | 'where' | 'limit'>,
): Promise<StatementCounts> {
  const counts = new StatementCounts(group, table);
  await counts.begin();
  if (group.isDry || table.dialect.hasOneWriter) return counts;
  const view = group.view(table.schema);
  const reachable = intents.map((intent) => reachableRows(leastIntent(intent, view)));
  const rows = and(target.keys ? reachable : [view.rows, ...reachable]);
  const find = (): Promise<StoredRow[]> => table.find({ ...target, rows, questions: [], values: true });
  const proposal = proposeUpdate(values);
  for (const { values: stored } of await (table.readsUnderLocks ? table.andUndo(find) : find())) {
    for (const { decision } of intents.filter(({ decision }) => deferredIn(decision))) {
      for (const presets of new Set(decision.grants.map(({ presets }) => presets)))
        counts.expect([...decision.grants, ...decision.denies], {
          decision,
          stored,
          proposal: withSureStamps(decision, proposal.with(presets)),
        });
    }
  }
  await counts.lock();
  return counts;
}

/** The same before rows are locked for their hooks, where only the caller's own values are known. */
export async function lockBeforeHooks(
  group: WriteGroup,
  table: Table,
  {
    intents,
    given = {},
  }: { readonly intents: readonly Intent[]; readonly given?: Record<string, unknown> | undefined },
  target: Pick<Search, 'keys' | 'where' | 'limit'>,
): Promise<void> {
  const names = intents.flatMap(({ changes }) => changes.map(({ name }) => name));
  if (!defersCounts(withNeededCounts(group, table.schema, intents, names))) return;
  const plain = names.filter((name) => given[name] !== undefined && !isComputed(given[name]));
  await lockForStoredRows(group, table, { intents, values: new Map(plain.map((name) => [name, given[name]])) }, target);
}

const lockedGroups = new WeakMap<WriteGroup, Promise<void>>();

/** The attributes of a model that point at the primary key of another. */
function keysTo(parent: ModelSchema, child: ModelSchema): string[] {
  const up = child.relations().filter((relation) => relation.isBelongsTo && relation.target === parent);
  const down = parent.relations().filter((relation) => !relation.leadsToParents && relation.target === child);
  return [
    ...up.filter(({ targetKey }) => isSoleKey(targetKey, parent)).map(({ key }) => key.name),
    ...down.filter(({ key }) => isSoleKey(key, parent)).map(({ targetKey }) => targetKey.name),
  ];
}

/** Locks the rows that these new rows point to, if they have a counted association. */
export async function lockParents(group: WriteGroup, table: Table, created = [...group.changes.keys()]): Promise<void> {
  const rows = groupBy(created, (instance) => schemaOf(instance.constructor));
  const counted = group.decisions().flatMap((decision) => [...(deferredIn(decision)?.counts ?? [])]);
  const parents = [...new Set(counted.map(({ relation }) => (relation as ModelRelation).source))];
  const counts = new StatementCounts(group, table);
  for (const parent of parents.sort((a, b) => (a.name < b.name ? -1 : 1))) {
    const values = [...rows].flatMap(([schema, instances]) =>
      keysTo(parent, schema).flatMap((name) => instances.map(({ dataValues }) => dataValues[name])),
    );
    const keys = [...new Set(values)].filter((value) => !isComputed(value)).map((value) => [value]);
    const known = keys.filter((key) => canMatch(key, parent.primaryKey));
    if (known.length === 0) continue;
    await counts.begin();
    await counts.tableOf(parent.model).find({ keys: known, questions: [], lock: true, ordered: true });
  }
}

/**
 * For a create of several statements. Locks that came one by one would be in no order. On MariaDB and MySQL, an earlier
 * INSERT would also have taken a shared lock through its foreign key, which two calls could not both raise.
 */
export function lockParentsOfCall(group: WriteGroup, table: Table): Promise<void> | undefined {
  if (group.isDry || table.dialect.hasOneWriter || !group.decisions().some(deferredIn)) return undefined;
  if (!lockedGroups.has(group)) lockedGroups.set(group, lockParents(group, table));
  return lockedGroups.get(group);
}
