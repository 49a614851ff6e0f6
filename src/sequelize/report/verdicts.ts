/**
 * A write under `report`. Its changes are collected as for an enforced one, and each statement is decided just before
 * Sequelize sends it. What enforcing the verdict would have changed becomes a finding.
 */
import isEqual from 'lodash/isEqual.js';
import { and, FALSE, not, or, type Condition } from '../../core/conditions/condition.js';
import { isSameValue } from '../models/same-value.js';
import { isPlainObject, toArray, type Dictionary } from '../../core/support.js';
import { isExpression } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import { Increment } from '../../sql/render.js';
import type { Statement } from '../pipeline/statement.js';
import { identityOf, keyAfter, type Key } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import type { Values } from '../stored-rows/values.js';
import { asJson, isJson, storedJson } from '../write/collect/against-stored.js';
import { checkKeySpellings } from '../write/decide/key-spellings.js';
import type { NewRow } from '../write/decide/new-rows.js';
import type { Batch, Many } from '../write/decide/stored-rows.js';
import type { Write } from '../write/enforce.js';
import { columnsBehindCount } from '../write/send/stored-rows.js';
import { writesOf } from '../write/send/writes.js';
import { requireVerifiable, verifyWritten, type StoredAt } from '../write/verify.js';
import type { WriteCall } from '../write/write-call.js';
import { hasPresets } from '../write/decide/intent.js';
import { actsAsNull, hiddenFields } from './difference.js';
import type { DryRun } from './dry-run.js';
import { restrictedColumns, wordsIn } from './names.js';
import { enforcedWhere, ReachedRows } from './reached-rows.js';
import type { ReturnedRows } from './returned-rows.js';
import { onlyRule } from './rules.js';

const neverSent = (): never => {
  throw new Error('A dry run sends no write.');
};

/** One statement of a reported write. */
export class ReportedStatement {
  /** The rows that the enforced write would have tested once more as they are stored. Their keys may come with the result. */
  readonly #unverified: ((result: unknown) => StoredAt | undefined)[] = [];
  /** Where each record stands in a bulk insert, and so in its result. */
  readonly #indexes: ReadonlyMap<Dictionary, number>;
  /** The count that the enforced update would give, where that is of the matched rows and not the changed ones. */
  #matched: { count: number; hidden: string[] } | undefined;
  #table!: Table;

  constructor(
    private readonly run: DryRun,
    private readonly call: WriteCall,
    private readonly returned: ReturnedRows,
    private readonly statement: Statement,
  ) {
    this.#indexes = new Map(statement.records?.map((record, index) => [record, index]));
  }

  /** Throws what the enforced write would have thrown. `givenWhere` is the caller's own. */
  async decide(givenWhere: unknown): Promise<void> {
    const { call } = this;
    const enforced = { ...this.statement, where: enforcedWhere(this.statement.where, call, givenWhere) };
    const writes = writesOf({ call, statement: enforced, proceed: neverSent });
    for (const write of writes) {
      this.#table = new Table(write.model, { transaction: call.entry.options.transaction, ...write.options });
      // An upsert's look for a missing row would lock a gap there, on which two of the real writes could deadlock.
      if (write.locksRows && !write.change && this.#table.readsUnderLocks) return this.run.giveUp();
      const target = write.change?.target;
      if (target && !('key' in target)) await this.#judgeMany(write, target);
      else await this.#judge(write);
    }
    if (writes.length > 0) await checkKeySpellings(call, this.#table, this.statement);
  }

  get needsVerifying(): boolean {
    return this.#unverified.length > 0;
  }

  /** Tests the rows as they are stored, once the real statement has been sent. */
  async verify(result: unknown): Promise<void> {
    await requireVerifiable(this.#table);
    const stored = this.#unverified.flatMap((locate) => locate(result) ?? []);
    // The parent is not locked, so two counts under locks would each wait for the other's new row.
    if (this.#table.readsUnderLocks && stored.some(({ row }) => row.counts)) return;
    await verifyWritten(this.call.group, this.#table, stored);
  }

  /** Notes whether the enforced update would have given another count than this result. */
  compareCount(result: unknown): void {
    const { count, hidden } = this.#matched ?? {};
    if (!hidden || Number(result) >= count!) return;
    const { schema } = this.call;
    const reason = `This update of ${schema.name} would count the rows that it matches, not those that it changes, since it writes a hidden column.`;
    this.run.add(hiddenFields(schema, hidden, reason));
  }

  /** Gives the stored rows that the enforced write would have changed. */
  async #judge(write: Write): Promise<readonly Batch[]> {
    const { newRows = [], batches = [], instance } = await write.decide(this.#table);
    newRows.forEach((row) => this.#noteNewRow(row));
    for (const batch of batches) await this.#noteBatch(batch);
    if (instance) this.returned.add(instance, this.#keysAfter(batches)[0]);
    return batches;
  }

  #keysAfter(batches: readonly Batch[]): Key[] {
    const { schema } = this.#table;
    return batches.flatMap(({ rows, values }) => rows.map(({ stored }) => keyAfter(stored!.key, values, schema)));
  }

  /**
   * Notes and tells whether the enforced write would have stored other values than the real one does, by a preset or to
   * keep what is hidden. A test of the stored row then says nothing of the enforced write.
   */
  #noteReplaced(action: string, enforced: Values, real: (name: string) => unknown, presets?: Values): boolean {
    const { schema } = this.#table;
    const isSame = (name: string, value: unknown): boolean =>
      isJson(schema, name)
        ? isEqual(asJson(value), asJson(real(name)))
        : isSameValue(value, real(name), schema.column(name)!.type);
    const differing = [...enforced].filter(([name, value]) => value !== real(name) && !isSame(name, value));
    const fields = differing.map(([name]) => name);
    const found = { kind: 'fields-withheld', action, resource: schema.name } as const;
    const forced = fields.filter((name) => presets?.has(name));
    const kept = fields.filter((name) => !presets?.has(name));
    if (kept.length > 0) this.run.add({ ...found, fields: kept, cause: { action: 'read', schema, fields: kept } });
    if (forced.length === 0) return kept.length > 0;
    const { grants, stamps = [] } = this.call.group.decide(action, schema);
    const rule = onlyRule([...grants, ...stamps].filter(({ presets }) => forced.some((name) => presets?.has(name))));
    this.run.add({ ...found, fields: forced, rule });
    return true;
  }

  #noteNewRow(row: NewRow): void {
    const { instance, record, pending, check } = row;
    const { primaryKey } = this.#table.schema;
    const { presets } = check;
    const isReplaced = presets && this.#noteReplaced('create', presets, (name) => row.values.get(name), presets);
    this.returned.add(instance);
    if (isReplaced || !pending.needsVerifying) return;
    this.#unverified.push((result) => {
      const reported = toArray(result)[this.#indexes.get(record) ?? 0];
      const key = primaryKey.map(
        ({ name, field }) => instance.dataValues[name] ?? (isPlainObject(reported) ? reported[field] : undefined),
      );
      return key.includes(undefined) ? undefined : { row: pending, key };
    });
  }

  async #noteBatch({ rows, values, given, presets, replaced }: Batch): Promise<void> {
    const table = this.#table;
    const { schema } = table;
    const keys = rows.map(({ stored }) => stored!.key);
    const forced = new Map(
      [...replaced, ...(presets ?? [])].map(([name, value]) => [name, values.has(name) ? values.get(name) : value]),
    );
    const found = forced.size > 0 ? await table.find({ keys, questions: [], values: true }) : [];
    const differing = new Set<unknown>();
    for (const stored of found) {
      const kept = (name: string): unknown =>
        isJson(schema, name) ? storedJson(stored.values[name], schema) : stored.values[name];
      const real = (name: string): unknown => (given.has(name) ? given.get(name) : kept(name));
      if (this.#noteReplaced('update', forced, real, presets)) differing.add(identityOf(stored.key));
    }
    for (const row of rows) {
      const { key } = row.stored!;
      if (row.needsVerifying && !differing.has(identityOf(key)))
        this.#unverified.push(() => ({ row, key: keyAfter(key, given, schema) }));
    }
    await this.#noteComputed(given, keys);
  }

  /** The columns that SQL among these values reads, and that some row hides. */
  #hiddenInputs(values: Values): ModelColumn[] {
    const words = wordsIn(
      [...values.values()].map((value) => (value instanceof Increment ? value.amount : value)).filter(isExpression),
    );
    return words.size > 0 ? restrictedColumns(this.call.group.view(this.#table.schema), words) : [];
  }

  /** A value that SQL computes from a column takes that for NULL on the rows that hide it. */
  async #noteComputed(values: Values, keys: readonly Key[]): Promise<void> {
    const table = this.#table;
    const columns = this.#hiddenInputs(values);
    if (columns.length === 0) return;
    const view = this.call.group.view(table.schema);
    const questions = columns.map((column): Condition =>
      and([not(view.unmaskedCondition(column) ?? FALSE), not({ kind: 'null', column })]),
    );
    const [row] = await table.find({ keys, rows: or(questions), questions, limit: 1 });
    const fields = columns.filter((_, index) => row?.holds(questions[index]!)).map(({ name }) => name);
    if (fields.length > 0) this.run.add(hiddenFields(table.schema, fields, actsAsNull(table.schema, fields)));
  }

  async #judgeMany(write: Write, { where, limit }: Many): Promise<void> {
    const { call, statement } = this;
    const { values } = write.change!;
    const reached = new ReachedRows(call, this.#table, statement.where);
    const isSameWhere = where === statement.where;
    const showsRows = write.returnsRows || Boolean(statement.options.individualHooks && call.kind === 'update');
    const changesValues =
      call.intents.some(({ decision }) => hasPresets(decision)) || this.#hiddenInputs(values).length > 0;
    const check = isSameWhere && !showsRows && !limit && !changesValues ? write.inline?.check : undefined;
    if (check) {
      for (const difference of check.clause ? await reached.besideCondition(check.condition) : [])
        this.run.add(difference);
      return;
    }
    const batches = await this.#judge(write);
    if (showsRows) this.returned.addStored(write.model, this.#keysAfter(batches));
    const keys = batches.flatMap(({ rows }) => rows.map(({ stored }) => stored!.key));
    const differences = await reached.besideKeys(keys, limit, isSameWhere);
    for (const difference of differences) this.run.add(difference);
    const hidden = columnsBehindCount(call, this.#table, values);
    if (differences.length === 0 && hidden.length > 0 && statement.method === 'bulkUpdate')
      this.#matched = { count: keys.length, hidden };
  }
}
