/**
 * A native upsert takes no condition, and its row may appear between a check and the statement. So the row is looked
 * for first, and the write goes on as an update or as an insert.
 */
import once from 'lodash/once.js';
import { UniqueConstraintError } from 'sequelize';
import { TRUE } from '../../../core/conditions/condition.js';
import { convert, toAttributeValue } from '../../../core/conditions/values.js';
import { hasGrant, hasItems, type Applied } from '../../../core/policy/decision.js';
import type { ModelClass } from '../../internals/index.js';
import { timestampsOf } from '../../internals/private-members.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../models/model-schema.js';
import { isSameValue } from '../../models/same-value.js';
import { conflictKeys } from '../../../sql/conflict-keys.js';
import { asInsert, findConflict, insertsFirst, requireInserted, type UniqueKey } from '../../stored-rows/conflicts.js';
import { keyAfter } from '../../stored-rows/keys.js';
import { takeReturned, withReturning } from '../../stored-rows/returning.js';
import { Table, type StoredRow } from '../../stored-rows/table.js';
import { byAttribute, byColumn, defaultOf, type Values } from '../../stored-rows/values.js';
import { fieldChange, type Change } from '../collect/changes.js';
import { likeliestPresets } from '../collect/presets.js';
import { nestedChangesOf } from '../collect/nested.js';
import { undeferred } from '../counts/deferred.js';
import { defersCounts, lockBeforeHooks, withNeededCounts } from '../counts/lock-first.js';
import type { Intent } from '../decide/intent.js';
import { askAhead, type WithAnswers } from '../decide/met-rows.js';
import { decideNewRows, newRow, type NewRow } from '../decide/new-rows.js';
import type { StoredWrite } from '../decide/stored-rows.js';
import { refuseIntent } from '../early-refusals.js';
import { decidedWrite, enforce, sendChecked, type Sending, type Sent, type Verdict, type Write } from '../enforce.js';
import { snapshot } from '../unredacted-row.js';
import type { WriteCall } from '../write-call.js';
import { batchOf } from './bulk-insert.js';
import { copyToInstance, verdictOnNewRow } from './insert.js';
import { lockedWrite, type Outcome } from './stored-rows.js';
import { countInPair } from './update.js';
import { Sql } from '../../../sql/sql.js';

const allowsAnything = (grant: Applied): boolean =>
  grant.where === TRUE && grant.check === TRUE && grant.fields.all && !grant.presets && !hasItems(grant);

/** Whether it makes no difference to the policy which row an upsert meets, or whether it meets one. */
export function isFreeUpsert({ group }: WriteCall, model: ModelClass): boolean {
  const schema = schemaOf(model);
  const view = group.view(schema);
  const actions = ['create', 'update', ...(timestampsOf(model).deletedAt ? ['delete', 'restore'] : [])];
  const isFree = (action: string): boolean => {
    const { grants, denies, stamps } = undeferred(group.decide(action, schema));
    return denies.length === 0 && !stamps && grants.some(allowsAnything);
  };
  return view.showsAllFields && view.rows === TRUE && actions.every(isFree);
}

interface Upsert {
  readonly row: NewRow;
  /** What a stored row gets, and which of that the caller changes. */
  readonly updated: Values;
  readonly changes: readonly Change[];
  /** The keys on which it may conflict, if presets give these columns their values too. */
  keysWith(presetFields: readonly string[]): readonly UniqueKey[];
  /** Decides the new rows of the whole statement, once. */
  decideNewRows(table: Table): Promise<unknown>;
  /** Asks about the stored rows of the whole statement, once. */
  askAhead?(table: Table): Promise<WithAnswers>;
  /** What Sequelize expects of the statement. */
  resultOf(isCreated: boolean): unknown;
}

/** An upsert whose new row has been decided, so that its presets are known. */
interface Offer extends Upsert {
  /** The values by which it finds a stored row. */
  readonly offered: Values;
  readonly keys: readonly UniqueKey[];
}

function offerOf(upsert: Upsert, schema: ModelSchema): Offer {
  const { row, changes } = upsert;
  const isGiven = (name: string): boolean => changes.some((change) => change.name === name);
  // A row that may not be created may still be updated, and is then found by the presets that it would have got.
  const likely = row.pending.refusal && likeliestPresets(row.check.intent.decision);
  const presets = row.check.presets ? [...row.check.presets] : [...(likely ?? [])].filter(([name]) => !isGiven(name));
  const keys = upsert.keysWith(presets.map(([name]) => schema.column(name)!.field));
  const defaults = keys.flat().map((column) => [column.name, defaultOf(column)] as const);
  return { ...upsert, offered: new Map([...defaults, ...row.values, ...presets]), keys };
}

function intentsFor(
  call: WriteCall,
  schema: ModelSchema,
  values: Values,
  changes: readonly Change[],
  met: StoredRow,
): Intent[] {
  const { group } = call;
  const isWritten = ({ name }: Change): boolean =>
    values.has(name) || (schema.column(name)?.type.kind ?? 'virtual') === 'virtual';
  const intents: Intent[] = [{ decision: group.decide('update', schema), changes: changes.filter(isWritten) }];
  const { deletedAt } = timestampsOf(schema.model);
  if (deletedAt && values.has(deletedAt) && (values.get(deletedAt) === null) !== (met.values[deletedAt] === null)) {
    const action = values.get(deletedAt) === null ? 'restore' : 'delete';
    intents.push({ decision: group.decide(action, schema), changes: [] });
  }
  for (const intent of intents) if (!hasGrant(intent.decision)) throw refuseIntent(group.decider, intent, met.key);
  return intents;
}

/** The stored values of the key that has found a row. That key is in the statement only to find the row. */
function matchedKeyOf({ offered, keys }: Offer, met: StoredRow): Values {
  const isSame = ({ name, type }: ModelColumn): boolean => isSameValue(offered.get(name), met.values[name], type);
  const columns = keys.filter((key) => key.every(isSame)).flat();
  return new Map(columns.map(({ name }) => [name, met.values[name]]));
}

/** The update that an upsert comes to where it meets a row. */
function updateOfMet(sending: Sending, table: Table, upsert: Offer, met: StoredRow): Write {
  const { call } = sending;
  const { model, schema } = table;
  const { instance } = upsert.row;
  const matchedKey = matchedKeyOf(upsert, met);
  const changed = new Map([...upsert.updated].filter(([name]) => !matchedKey.has(name)));
  const intents = withNeededCounts(
    call.group,
    schema,
    intentsFor(call, schema, changed, upsert.changes, met),
    changed.keys(),
  );
  const change: StoredWrite = { intents, values: changed, target: { key: met.key }, locked: met };
  const finish = ({ values, batch }: Outcome): unknown => {
    takeReturned(instance, schema, 'name');
    copyToInstance(instance, matchedKey);
    schema.primaryKey.forEach(({ name, type }, index) => {
      const number = type.kind === 'integer' ? convert(met.key[index]!.value, type) : undefined;
      instance.dataValues[name] =
        values.get(name) ?? (number === undefined ? met.values[name] : toAttributeValue(number, type));
    });
    copyToInstance(instance, batch!.presets);
    copyToInstance(instance, batch!.replaced);
    call.group.noteWritten({ model, row: instance, key: keyAfter(met.key, values, schema) });
    return upsert.resultOf(false);
  };
  const update = { method: 'update', instance, record: undefined, records: undefined } as const;
  return lockedWrite(sending, model, change, {
    values: change.values,
    options: withReturning({ ...asInsert(table, false), omitNull: false }, schema),
    rows: 'returned',
    instance,
    argumentsFor: (values) => ({ ...update, values: byColumn(values, schema) }),
    count: countInPair,
    finish: ([outcome]) => finish(outcome!),
  });
}

async function decideUpsert(sending: Sending, table: Table, upsert: Offer): Promise<Verdict> {
  const { call } = sending;
  const { isDry } = call.entry;
  const { row, keys } = upsert;
  const { model, options } = table;
  const { group } = call;
  const intents = [{ decision: group.decide('update', table.schema), changes: upsert.changes }];
  const isCounted = !isDry && defersCounts(withNeededCounts(group, table.schema, intents, upsert.updated.keys()));
  const { conflictWhere } = options;
  const offered = { values: upsert.offered, keys, conflictWhere, onlyReads: isDry, mayTakeSnapshot: isCounted };
  const find = (lock: boolean): Promise<StoredRow | undefined> => findConflict(table, offered, lock);
  const look = async (): Promise<StoredRow | undefined> => {
    if (isDry) return find(false);
    // An INSERT that met the row would lock it before the row that has the count.
    if (!isCounted && insertsFirst(table)) return row.pending.refusal ? find(true) : undefined;
    // Locking a missing key takes a gap lock on MariaDB, and two inserts that hold one each would deadlock.
    const seen = await find(false);
    if (seen && isCounted)
      await lockBeforeHooks(group, table, { intents, given: Object.fromEntries(upsert.updated) }, { keys: [seen.key] });
    return seen && find(true);
  };

  const met = await look();
  if (met) {
    // Under locks, a look at all the keys would lock the gaps of the missing ones.
    const withAnswers = table.readsUnderLocks ? undefined : await upsert.askAhead?.(table);
    const update = updateOfMet(sending, table, upsert, withAnswers?.(met) ?? met);
    const updating = new Table(model, update.options);
    const verdict = await update.decide(updating);
    return { ...verdict, send: () => verdict.send(updating) };
  }
  const inserting = new Table(model, asInsert(table, true));
  const verdict = await verdictOnNewRow(sending, inserting, row);
  const insert = async (): Promise<Sent> => {
    const { result, stored } = await verdict.send(inserting);
    requireInserted(table, result);
    return { result: upsert.resultOf(true), stored };
  };
  // Whoever loses a race to insert the row looks once more.
  const updateWinner = async (error: unknown): Promise<Sent> => {
    const winner = error instanceof UniqueConstraintError ? await find(true) : undefined;
    if (!winner) throw error;
    return { result: await enforce(call, updateOfMet(sending, table, upsert, winner)) };
  };
  return { ...verdict, send: () => table.inSavepoint(insert).catch(updateWinner) };
}

const writeOf = (sending: Sending, model: ModelClass, upsert: Upsert): Write => ({
  model,
  options: sending.statement.options,
  locksRows: true,
  decide: (table) =>
    upsert.decideNewRows(table).then(() => decideUpsert(sending, table, offerOf(upsert, table.schema))),
});

export function upsertOf(sending: Sending): Write {
  const { call } = sending;
  const { model, schema, group } = call;
  const { record, values, options } = sending.statement;
  const instance = options.instance!;
  // The error of an after-hook may carry the instance, which has the stored row by then.
  if (call.hasHooks) group.undo.push(snapshot(instance));
  if (isFreeUpsert(call, model)) {
    return decidedWrite(model, withReturning(options, schema), async (table) => {
      const result = await sendChecked(sending, table);
      group.noteWritten({ model, row: instance, key: takeReturned(instance, schema, 'name') });
      return { result };
    });
  }
  const { changes } = call.intents[0]!;
  const row = newRow(call, instance, record!, options, changes);
  const { countsChangedRows } = Sql.of(model.sequelize).dialect;
  return writeOf(sending, model, {
    row,
    updated: byAttribute(values!, schema, model.sequelize.options.omitNull),
    changes,
    keysWith: (presetFields) =>
      conflictKeys(schema, [...Object.keys(values!), ...presetFields], options.conflictFields),
    decideNewRows: (table) => decideNewRows(call, table, [row]),
    resultOf: (isCreated) => [instance, countsChangedRows ? isCreated : null],
  });
}

/** A `bulkCreate` with `updateOnDuplicate`. A later record may meet the row of an earlier one, so each is a write. */
export function bulkUpsertsOf(sending: Sending): Write[] {
  const { call } = sending;
  const { options } = sending.statement;
  const model = options.model!;
  const schema = schemaOf(model);
  const rows = batchOf(sending);
  const fields = options.updateOnDuplicate as string[];
  const columns = fields.map((field) => schema.byField(field)!);
  const updatedBy = ({ values }: NewRow): Values => {
    const given = columns.map(
      (column) => [column.name, values.has(column.name) ? values.get(column.name) : defaultOf(column)] as const,
    );
    return new Map(given.filter(([, value]) => value !== undefined));
  };
  const keys = conflictKeys(schema, fields, options.upsertKeys);
  const fieldChanges = columns
    .filter(({ name }) => name !== timestampsOf(model).updatedAt)
    .map(({ name }) => fieldChange(schema, name));
  const shared = {
    keysWith: () => keys,
    decideNewRows: once((table: Table) => decideNewRows(call, table, rows)),
    resultOf: () => [],
  };
  const upserts = rows.map((row) => {
    const changes = [...fieldChanges, ...nestedChangesOf(call, row.instance)];
    return { ...shared, row, changes, updated: updatedBy(row) };
  });
  if (rows.length === 1) return [writeOf(sending, model, upserts[0]!)];

  call.group.laterDecisions ??= () => [];
  const askOnce = once((table: Table) => {
    const offers = upserts.map((upsert) => offerOf(upsert, schema).offered);
    return askAhead(call.group, table, { keys, offers, updates: upserts.map(({ updated }) => updated) });
  });
  return upserts.map((upsert) => writeOf(sending, model, { ...upsert, askAhead: askOnce }));
}
