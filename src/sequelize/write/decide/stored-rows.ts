import cloneDeep from 'lodash/cloneDeep.js';
import isEqual from 'lodash/isEqual.js';
import { and, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { readsOld } from '../../../core/conditions/old-values.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { forcedNames, hasItems, type Presets } from '../../../core/policy/decision.js';
import type { View } from '../../../core/policy/view.js';
import type { Instance } from '../../internals/index.js';
import { keyOf, requireKeys, type Key } from '../../stored-rows/keys.js';
import type { StoredRow, Table } from '../../stored-rows/table.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';
import { remember } from '../../../core/support.js';
import { fieldsNeedingRow, isJson, leastIntent, resolveUpdate, type Update } from '../collect/against-stored.js';
import { defersCounts, lockBeforeHooks, lockForStoredRows } from '../counts/lock-first.js';
import type { OwnWrite, WriteGroup } from '../group.js';
import { questionsOf, visibleFieldsOf } from '../evidence.js';
import { checkWritable, reachableRows, type Intent } from './intent.js';
import { mergedRules, type MergedRules } from './merged-rules.js';
import { forReader } from './messages.js';
import { OwnWrites, updateOf } from './own-writes.js';
import { decideRows, explainRefusal, PendingRow } from './pending-rows.js';
import { outOfReach, type Refusal } from './refusals.js';
import { Restrictions, worstRestrictions } from './restrictions.js';
import { RowCheck } from './row-check.js';
import { pipelineOf } from '../../pipeline/pipeline.js';

/** The rows of a bulk write. */
export interface Many {
  readonly where: unknown;
  readonly limit: unknown;
  /** Set where the caller has named the rows, so that none may be skipped: at least how many there are. */
  readonly named?: number | undefined;
}

/** An UPDATE or a DELETE. A DELETE has no values. */
export interface StoredWrite extends Update {
  readonly target: { readonly key: Key } | Many;
  /** The values have been set beside the stored row already. */
  readonly resolved?: boolean;
  /** The one row, if it is locked already. It serves if it knows the answers to all questions. */
  readonly locked?: StoredRow;
}

/** Rows that get the same values, and so one statement. */
export interface Batch {
  readonly values: Values;
  /** The values as the caller gave them. */
  readonly given: Values;
  readonly presets: Presets | undefined;
  /** See `ResolvedUpdate`. */
  readonly replaced: Values;
  readonly rows: PendingRow[];
  /** The stored rows, while they are sure to be as they were locked. */
  readonly lockedRows: () => readonly StoredRow[] | undefined;
}

const NO_VALUES: Values = new Map();

/** The error for a row that is missing. It depends on nothing that is stored. */
const missingRow = ([intent]: readonly Intent[], view: View): Error =>
  outOfReach(intent!.decision, leastIntent(intent!, view).changes);

/** Why a row was refused is told only to one who may read the row. */
async function errorOf(
  group: WriteGroup,
  table: Table,
  intents: readonly Intent[],
  row: PendingRow,
  refusal: Refusal,
  written?: Proposal,
): Promise<Error> {
  const view = group.view(table.schema);
  if (row.stored!.holds(view.rows)) return explainRefusal(group, table, row, forReader(refusal, row.checks, written));
  return refusal.revealing ? missingRow(intents, view) : explainRefusal(group, table, row, refusal);
}

/** The checks that tell from the stored row alone whether it is within reach. */
const reachChecks = (intents: readonly Intent[], view: View): RowCheck[] =>
  intents
    .map((intent) => leastIntent(intent, view))
    .map((intent) => new RowCheck(intent, proposeUpdate(NO_VALUES), mergedRules(intent, { namesRows: true })));

const wheresOf = (checks: readonly RowCheck[]): Condition[] =>
  checks.flatMap(({ rules }) => [...rules().grants, ...rules().denies].map(({ where }) => where));

function reachRefusal(checks: readonly RowCheck[], stored: StoredRow): Refusal | undefined {
  for (const check of checks) {
    const refusal = check.checkReach(stored.holds);
    if (refusal) return refusal;
  }
  return undefined;
}

const laterStepsNeedValues = ({ sql, schema }: Table): boolean => pipelineOf(sql.database).needsStoredValues(schema);

/**
 * Notes rows that were just locked, before a hook or an item function can change their values in place. The result gives
 * them as they were, until the application's own code has sent a statement.
 */
export function keepLocked(
  { unit }: WriteGroup,
  table: Table,
  rows: readonly StoredRow[],
): (some?: readonly StoredRow[]) => readonly StoredRow[] | undefined {
  const { borrowedStatements } = unit;
  const copied = laterStepsNeedValues(table) ? rows : [];
  const copies = new Map(copied.map((row) => [row, { ...row, values: cloneDeep(row.values) }]));
  return (some = rows) =>
    unit.borrowedStatements === borrowedStatements ? some.map((row) => copies.get(row) ?? row) : undefined;
}

/** Locks one row, and throws unless it is within the reach of the intents. */
export async function lockReachable(
  group: WriteGroup,
  table: Table,
  intents: readonly Intent[],
  search: { instance: Instance; values: boolean },
): Promise<StoredRow> {
  const keys = [keyOf(search.instance)];
  if (defersCounts(intents))
    await lockBeforeHooks(group, table, { intents, given: search.instance.dataValues }, { keys });
  const view = group.view(table.schema);
  const checks = reachChecks(intents, view);
  const questions = [...questionsOf(view), ...wheresOf(checks)];
  const values = search.values || laterStepsNeedValues(table);
  const [stored] = await table.findEach(keys, { questions, values, lock: true });
  if (!stored) throw missingRow(intents, view);
  const refusal = reachRefusal(checks, stored);
  if (!refusal) return stored;
  const { dataValues } = search.instance;
  const changed = intents.flatMap(({ changes }) => changes).filter(({ name }) => name in dataValues);
  const written = proposeUpdate(new Map(changed.map(({ name }) => [name, dataValues[name]])));
  throw await errorOf(group, table, intents, new PendingRow(checks, stored), refusal, written);
}

function needsResolving(view: View, table: Table, write: StoredWrite): boolean {
  if (write.resolved) return false;
  const mayBeUnreadable = 'key' in write.target && view.rows !== TRUE;
  const writesJson = [...write.values.keys()].some((name) => isJson(table.schema, name));
  return (mayBeUnreadable && writesJson) || fieldsNeedingRow(view, write).length > 0;
}

function inBatches(rows: ReadonlyMap<PendingRow, Values>): Omit<Batch, 'given' | 'lockedRows'>[] {
  const batches = new Map<string, Omit<Batch, 'given' | 'lockedRows'>[]>();
  for (const [row, replaced] of rows) {
    const { presets } = row;
    const { proposal } = row.checks[0]!;
    const written = [...replaced.keys()].map((name) => [name, proposal.values.get(name)]);
    const alike = remember(batches, JSON.stringify(written), () => []);
    const batch = alike.find((other) => isEqual(other.presets, presets));
    if (batch) batch.rows.push(row);
    else alike.push({ values: proposal.with(presets).values, presets, replaced, rows: [row] });
  }
  return [...batches.values()].flat();
}

/** Made before the rows are looked for, and asked once they are decided. */
function restrictionsOn(
  group: WriteGroup,
  { schema }: Table,
  intents: readonly Intent[],
  rows: ReadonlyMap<PendingRow, Values>,
): Restrictions {
  const checks = (): RowCheck[] => [...rows.keys()].flatMap((row) => row.checks);
  const write = (): OwnWrite =>
    updateOf(
      schema,
      checks().map(({ final }) => final),
    );
  const writes = new OwnWrites(group, schema, { isOneRow: () => rows.size === 1, write });
  return new Restrictions(writes, intents.some(({ decision }) => decision.action === 'restore') ? 'restore' : 'update');
}

function rulesOf(
  group: WriteGroup,
  { schema }: Table,
  write: StoredWrite,
  isUnresolved: boolean,
): (() => MergedRules)[] {
  const { intents, values, target } = write;
  const presets = intents.flatMap(({ decision }) => forcedNames(decision));
  const fields = [...new Set([...values.keys(), ...presets])].flatMap((name) => schema.column(name)?.field ?? []);
  const namesRows = 'key' in target || target.named !== undefined;
  const outlook = { values, isUnresolved, namesRows, restrictions: worstRestrictions(group, schema, fields) };
  return intents.map((intent) => mergedRules(intent, outlook));
}

/** Locks the rows of a write and decides each. Must run in a transaction, which keeps them as they were seen. */
export async function decideStoredRows(
  group: WriteGroup,
  table: Table,
  write: StoredWrite,
  lock = true,
): Promise<Batch[]> {
  const { intents, target } = write;
  const view = group.view(table.schema);
  const resolves = needsResolving(view, table, write);
  const proposal = proposeUpdate(write.values);
  const needed = 'key' in target ? 1 : target.named;
  const merged = rulesOf(group, table, write, resolves);
  const checksOf = (own: readonly Intent[], proposed: Proposal): RowCheck[] =>
    own.map((intent, index) => new RowCheck(intent, proposed, merged[index]!));
  const reach = resolves ? reachChecks(intents, view) : [];
  const asked = [...checksOf(intents, proposal).flatMap((check) => check.questions()), ...wheresOf(reach)];
  const questions = [...(resolves || 'key' in target ? questionsOf(view) : [view.rows]), ...asked];
  const rules = intents.flatMap(({ decision }) => [...decision.grants, ...decision.denies]);
  const stamps = intents.flatMap(({ decision }) => decision.stamps ?? []);
  const given = 'key' in target ? { keys: [target.key] } : target;
  const counts = defersCounts(intents) ? await lockForStoredRows(group, table, write, given) : undefined;
  const values =
    counts !== undefined ||
    resolves ||
    laterStepsNeedValues(table) ||
    stamps.some(({ possibly }) => readsOld(possibly.check)) ||
    rules.some((rule) => hasItems(rule) || readsOld(rule.check));
  const reachable = needed === undefined ? intents.map((intent) => reachableRows(leastIntent(intent, view))) : [];
  const search = 'key' in target ? given : { ...target, rows: and([view.rows, ...reachable]) };
  const rows = new Map<PendingRow, Values>();
  const restrictions = restrictionsOn(group, table, intents, rows);
  const isKnown = write.locked && questions.every((question) => write.locked!.answerTo(question) !== undefined);
  const found = isKnown ? [write.locked] : await table.find({ ...search, questions, values, lock });
  requireKeys(found, table.schema);
  const locked = keepLocked(group, table, found);
  if (found.length < (needed ?? 0)) throw missingRow(intents, view);

  for (const stored of found) {
    const { holds } = stored;
    // An error that depends on the stored values is only for a row that the actor can reach.
    const refusal = reachRefusal(reach, stored);
    if (refusal) throw await errorOf(group, table, intents, new PendingRow(reach, stored), refusal, proposal);
    const own = resolves ? resolveUpdate(table.schema, write, stored.values, visibleFieldsOf(view, holds)) : undefined;
    for (const intent of own?.intents ?? []) checkWritable(intent);
    const proposed = own?.replaced.size ? proposeUpdate(own.values) : proposal;
    const row = new PendingRow(checksOf(own?.intents ?? intents, proposed), stored);
    row.learn(questions, holds);
    for (const check of row.checks) check.isReadable = holds(view.rows);
    rows.set(row, own?.replaced ?? NO_VALUES);
  }
  await decideRows(group, table, [...rows.keys()], restrictions, counts);

  for (const row of rows.keys()) {
    if (row.refusal?.outOfReach && needed === undefined) rows.delete(row);
    else if (row.refusal) throw await errorOf(group, table, intents, row, row.refusal);
  }
  return inBatches(rows).map((batch) => ({
    ...batch,
    given: write.values,
    lockedRows: () => locked(batch.rows.map(({ stored }) => stored!)),
  }));
}
