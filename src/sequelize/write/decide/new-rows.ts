import { columnsOf, testsIn } from '../../../core/conditions/condition.js';
import { hasGrant, hasItems, type Decision } from '../../../core/policy/decision.js';
import type { Instance, ModelClass, Options } from '../../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../models/model-schema.js';
import { Sql } from '../../../sql/sql.js';
import type { Table } from '../../stored-rows/table.js';
import { byAttribute, columnOf, isWritten, proposeInsert, type Values } from '../../stored-rows/values.js';
import { remember, type Dictionary } from '../../../core/support.js';
import type { Change } from '../collect/changes.js';
import { deferredIn, undeferred } from '../counts/deferred.js';
import { lockParents, lockParentsOfCall, mayChangeCounts } from '../counts/lock-first.js';
import { StatementCounts } from '../counts/statement-counts.js';
import { checkIntent, refuseIntent } from '../early-refusals.js';
import type { OwnWrite } from '../group.js';
import type { WriteCall } from '../write-call.js';
import { hasPresets } from './intent.js';
import { mergedRules, type MergedRules } from './merged-rules.js';
import { forReader } from './messages.js';
import { OwnWrites } from './own-writes.js';
import { decideRows, explainRefusal, PendingRow } from './pending-rows.js';
import { Restrictions, worstRestrictions } from './restrictions.js';
import { RowCheck } from './row-check.js';
import { withSureStamps } from './stamped-row.js';

/** A row about to be inserted. Rows that are alike to the policy share their `pending`, and are decided once. */
export class NewRow {
  #values: Values | undefined;

  /** `record` has column names, as Sequelize hands it to the query interface. */
  constructor(
    readonly instance: Instance,
    readonly record: Dictionary,
    readonly pending: PendingRow,
    values?: Values,
  ) {
    this.#values = values;
  }

  get check(): RowCheck {
    return this.pending.checks[0]!;
  }

  get values(): Values {
    this.#values ??= byAttribute(this.record, schemaOf(this.instance.constructor), false);
    return this.#values;
  }

  /** With the presets and stamps that were chosen. */
  get final(): Values {
    const { presets } = this.check;
    return presets ? new Map([...this.values, ...presets]) : this.values;
  }
}

/** INSERT IGNORE also ignores that a value does not fit. */
const altersValues = (model: ModelClass, { ignoreDuplicates }: Options): boolean =>
  Boolean(ignoreDuplicates) && Sql.of(model.sequelize).dialect.coercesInserts === true;

/** A node of a trie over the changes of new rows, and then over their decisive values. */
interface Branch {
  next?: Map<unknown, Branch>;
  decision?: Decision;
  rules?: () => MergedRules;
  pending?: PendingRow;
}

function follow(branch: Branch, key: unknown): Branch {
  branch.next ??= new Map();
  return remember(branch.next, key, () => ({}));
}

/** A row that a hook put into the batch has no changes: it is the application's own. */
const changesOf = ({ group }: WriteCall, instance: Instance): readonly Change[] => group.changes.get(instance) ?? [];

/** Counts that the call cannot change are tested like any other condition. An association's `create` may link its row later. */
function createDecision({ group, outer }: WriteCall, schema: ModelSchema): Decision {
  const decision = group.decide('create', schema);
  const deferred = deferredIn(decision);
  const isFixed =
    deferred && outer?.type !== 'association' && !mayChangeCounts(decision, worstRestrictions(group, schema).writes);
  return isFixed ? deferred.asWritten : decision;
}

/** Rows that have the same changes share their `branch`, and with it the merged rules. */
function pendingInsert(
  call: WriteCall,
  model: ModelClass,
  row: { readonly values: Values; readonly changes: readonly Change[] },
  options: Options,
  branch: Branch = {},
): PendingRow {
  const schema = schemaOf(model);
  branch.decision ??= createDecision(call, schema);
  const intent = { decision: branch.decision, changes: row.changes };
  branch.rules ??= mergedRules(intent, { restrictions: worstRestrictions(call.group, schema) });
  return new PendingRow([new RowCheck(intent, proposeInsert(row.values, altersValues(model, options)), branch.rules)]);
}

/** The row of a single INSERT, from which the `omitNull` option drops the nulls. */
export function newRow(
  call: WriteCall,
  instance: Instance,
  record: Dictionary,
  options: Options,
  changes = changesOf(call, instance),
): NewRow {
  const values = byAttribute(record, call.schema, call.model.sequelize.options.omitNull);
  return new NewRow(instance, record, pendingInsert(call, instance.constructor, { values, changes }, options), values);
}

/** The columns on which it depends whether a new row may be created and read. Undefined where it may be any. */
function decisiveColumns({ group }: WriteCall, schema: ModelSchema): ModelColumn[] | undefined {
  const { grants, denies, stamps = [] } = undeferred(group.decide('create', schema));
  const rules = [...grants, ...denies, ...stamps, ...stamps.map((stamp) => ({ ...stamp, ...stamp.possibly }))];
  if (rules.some(hasItems) || group.parents.size > 0) return undefined;
  const { rows, questions } = group.view(schema);
  const conditions = [rows, ...questions, ...rules.flatMap(({ where, check }) => [where, check])];
  return [...new Set(conditions.flatMap(testsIn).flatMap(columnsOf))] as ModelColumn[];
}

/** The rows of a bulk insert. Those with the same changes, and the same values in the decisive columns, are alike. */
export function newRows(
  call: WriteCall,
  instances: readonly Instance[],
  records: readonly Dictionary[],
  options: Options,
): NewRow[] {
  const schema = schemaOf(options.model!);
  const decisive = decisiveColumns(call, schema);
  const root: Branch = {};
  const byChanges = new Map<readonly Change[], Branch>();
  const known = new Set<string>();
  return records.map((record, index) => {
    const instance = instances[index]!;
    const changes = changesOf(call, instance);
    const alike = remember(byChanges, changes, () => changes.reduce(follow, root));
    const pendingOf = (values: Values): PendingRow =>
      pendingInsert(call, instance.constructor, { values, changes }, options, alike);
    if (!decisive) {
      const values = byAttribute(record, schema, false);
      return new NewRow(instance, record, pendingOf(values), values);
    }
    for (const field in record) if (!known.has(field)) known.add(columnOf(schema, field).field);
    let branch = alike;
    for (const { field } of decisive) branch = follow(branch, record[field]);
    if (!branch.pending) {
      const written = decisive.filter((column) => isWritten(column, record[column.field]));
      const values = new Map(written.map(({ name, field }) => [name, record[field]]));
      branch.pending = pendingOf(values);
    }
    return new NewRow(instance, record, branch.pending);
  });
}

/** What the call will write once these rows are decided, besides rows that it has instances for. */
function expectedWrites({ outer }: WriteCall, { schema, options }: Table, rows: readonly NewRow[]): OwnWrite[] {
  if (options.updateOnDuplicate && rows.length > 1)
    return [{ schema }, { schema, fields: options.updateOnDuplicate as string[] }];
  if (outer?.type !== 'association' || outer.relation.target !== schema) return [];
  // An association's `create` links its new row afterwards.
  const { link, isBelongsTo, source, key } = outer.relation;
  if (link) return [{ schema: link.target }];
  return isBelongsTo ? [{ schema: source, fields: [key.field] }] : [];
}

function restrictionsOn(
  { group }: WriteCall,
  { model, schema, options }: Table,
  rows: readonly NewRow[],
): Restrictions {
  const writes = new OwnWrites(group, schema, {
    isOneRow: () => rows.length === 1,
    instances: () => rows.map(({ instance }) => instance),
    write: () => ({ schema, proposals: rows.map(({ final }) => proposeInsert(final, altersValues(model, options))) }),
  });
  return new Restrictions(writes, 'create');
}

/** Locks the rows whose associations the new ones will be counted in, whichever grant's presets they get. */
async function lockForNewRows(
  { group }: WriteCall,
  table: Table,
  rows: readonly PendingRow[],
): Promise<StatementCounts> {
  const counts = new StatementCounts(group, table);
  await counts.begin();
  for (const { intent, proposal, rules } of rows.flatMap(({ checks }) => checks)) {
    const { grants, denies } = rules();
    for (const presets of new Set(grants.map(({ presets }) => presets)))
      counts.expect([...grants, ...denies], {
        decision: intent.decision,
        stored: undefined,
        proposal: withSureStamps(intent.decision, proposal.with(presets)),
      });
  }
  await counts.lock();
  return counts;
}

/** A hook may insert a row that points to the parent, and two calls could not both raise the shared lock that this takes. */
export function lockBeforeCreateHooks(call: WriteCall, options: Options): Promise<void> | undefined {
  const { group, model, schema, outer, instance } = call;
  if (!Sql.of(model.sequelize).dialect.foreignKeysLockParents || group.isDry || !call.hasHooks) return undefined;
  const decision = createDecision(call, schema);
  if (!deferredIn(decision)) return undefined;
  const table = group.table(model, options);
  if (outer?.type !== 'write') return lockParents(group, table);
  // A row of a larger call gets its presets only now.
  return instance && hasPresets(decision) ? lockParents(group, table, [instance]) : undefined;
}

export async function decideNewRows(call: WriteCall, table: Table, rows: readonly NewRow[]): Promise<PendingRow[]> {
  const distinct = [...new Set(rows.map(({ pending }) => pending))];
  call.group.expected.push(...expectedWrites(call, table, rows));
  const { group } = call;
  const restrictions = restrictionsOn(call, table, rows);
  const locking = group.changes.size > rows.length ? lockParentsOfCall(group, table) : undefined;
  if (locking) await locking;
  const isCounted = distinct.some(({ checks }) => deferredIn(checks[0]!.intent.decision));
  const counts = isCounted ? await lockForNewRows(call, table, distinct) : undefined;
  await decideRows(
    group,
    group.unit.hasBegun ? group.table(table.model, table.options) : table,
    distinct,
    restrictions,
    counts,
  );
  return distinct;
}

/** The error for a row that has been refused. */
export async function errorOfNewRow({ group }: WriteCall, table: Table, row: PendingRow): Promise<Error> {
  const { intent } = row.checks[0]!;
  if (!hasGrant(intent.decision)) return refuseIntent(group.decider, intent);
  checkIntent(group.decider, intent);
  return explainRefusal(group, table, row, forReader(row.refusal!, row.checks));
}
