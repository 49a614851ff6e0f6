/**
 * A write under `report`. Its changes are collected as for an enforced one, and each statement is decided just before
 * Sequelize sends it. What enforcing the verdict would have changed becomes a finding.
 */
import { Op } from 'sequelize';
import { SYSTEM } from '../../runtime/actor.js';
import { not, type Condition } from '../../core/conditions/condition.js';
import { isSameValue } from '../../core/conditions/values.js';
import { isArray, isPlainObject, toArray, type Dictionary } from '../../core/support.js';
import { inColumns, isExpression } from '../internals/index.js';
import type { Statement } from '../pipeline/statement.js';
import { Fragment } from '../rewrite/fragments.js';
import { keyAfter, type Key } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import type { Values } from '../stored-rows/values.js';
import { Template } from '../templates/template.js';
import type { NewRow } from '../write/decide/new-rows.js';
import type { Batch, Many } from '../write/decide/stored-rows.js';
import type { Write } from '../write/enforce.js';
import { writesOf } from '../write/send/writes.js';
import { requireVerifiable, verifyRows, type StoredAt } from '../write/verify.js';
import type { WriteCall } from '../write/write-call.js';
import type { DryRun } from './dry-run.js';
import type { ReturnedRows } from './returned-rows.js';
import { hasPresets } from '../write/decide/intent.js';

/** Whether the guard has put SQL of its own into a `where`. */
function isRewritten(where: unknown): boolean {
  if (where instanceof Fragment || where instanceof Template) return true;
  const isWalked = isArray(where) || isPlainObject(where) || isExpression(where);
  return isWalked && Reflect.ownKeys(where).some((key) => isRewritten(Reflect.get(where, key)));
}

/** The real statement has the caller's own `where`, and the enforced one would have had the checked one. */
function asEnforced(statement: Statement, { entry, instance, model }: WriteCall): Statement {
  const checked = entry.options.where;
  if (instance || !isRewritten(checked)) return statement;
  const where = { [Op.and]: [statement.where, isPlainObject(checked) ? inColumns(checked, model) : checked] };
  return { ...statement, where };
}

const neverSent = (): never => {
  throw new Error('A dry run sends no write.');
};

/** One statement of a reported write. */
export class ReportedStatement {
  /** The rows that the enforced write would have tested once more as they are stored. Their keys may come with the result. */
  readonly #unverified: ((result: unknown) => StoredAt | undefined)[] = [];
  /** Where each record stands in a bulk insert, and so in its result. */
  readonly #indexes: ReadonlyMap<Dictionary, number>;
  #table!: Table;

  constructor(
    private readonly run: DryRun,
    private readonly call: WriteCall,
    private readonly returned: ReturnedRows,
    private readonly statement: Statement,
  ) {
    this.#indexes = new Map(statement.records?.map((record, index) => [record, index]));
  }

  /** Throws what the enforced write would have thrown. */
  async decide(): Promise<void> {
    const { call } = this;
    const enforced = asEnforced(this.statement, call);
    for (const write of writesOf({ call, statement: enforced, proceed: neverSent })) {
      this.#table = new Table(write.model, { transaction: call.entry.options.transaction, ...write.options });
      // An upsert's look for a missing row would lock a gap there, on which two of the real writes could deadlock.
      if (write.locksRows && !write.change && this.#table.readsUnderLocks) return this.run.giveUp();
      const target = write.change?.target;
      if (target && !('key' in target)) await this.#judgeMany(write, target);
      else await this.#judge(write);
    }
  }

  get needsVerifying(): boolean {
    return this.#unverified.length > 0;
  }

  /** Tests the rows as they are stored, once the real statement has been sent. */
  async verify(result: unknown): Promise<void> {
    await requireVerifiable(this.#table);
    await verifyRows(
      this.#table,
      this.#unverified.flatMap((locate) => locate(result) ?? []),
    );
  }

  /** Gives the keys of the stored rows that the enforced write would have changed. */
  async #judge(write: Write): Promise<Key[]> {
    const { newRows = [], batches = [], instance } = await write.decide(this.#table);
    newRows.forEach((row) => this.#noteNewRow(row));
    const keys: Key[][] = [];
    for (const batch of batches) keys.push(await this.#noteBatch(batch));
    if (instance) this.returned.add(instance, keys[0]![0]);
    return keys.flat();
  }

  /** The enforced write would have stored other values than the real one does. */
  #noteReplaced(action: string, enforced: Values, real: (name: string) => unknown): void {
    const { schema } = this.#table;
    const differs = ([name, value]: [string, unknown]): boolean =>
      value !== real(name) && !isSameValue(value, real(name), schema.column(name)!.type);
    const fields = [...enforced].filter(differs).map(([name]) => name);
    if (fields.length > 0) this.run.add({ kind: 'fields-withheld', action, resource: schema.name, fields });
  }

  #noteNewRow(row: NewRow): void {
    const { instance, record, pending, check } = row;
    const { primaryKey } = this.#table.schema;
    if (check.presets) this.#noteReplaced('create', check.presets, (name) => row.values.get(name));
    this.returned.add(instance);
    if (!pending.needsVerifying) return;
    this.#unverified.push((result) => {
      const reported = toArray(result)[this.#indexes.get(record) ?? 0];
      const key = primaryKey.map(
        ({ name, field }) => instance.dataValues[name] ?? (isPlainObject(reported) ? reported[field] : undefined),
      );
      return key.includes(undefined) ? undefined : { row: pending, key };
    });
  }

  async #noteBatch({ rows, values, given, presets, replaced }: Batch): Promise<Key[]> {
    const table = this.#table;
    const keys = rows.map(({ stored }) => stored!.key);
    for (const row of rows.filter(({ needsVerifying }) => needsVerifying))
      this.#unverified.push(() => ({ row, key: keyAfter(row.stored!.key, given, table.schema) }));
    const forced = new Map(
      [...replaced, ...(presets ?? [])].map(([name, value]) => [name, values.has(name) ? values.get(name) : value]),
    );
    const found = forced.size > 0 ? await table.find({ keys, questions: [], values: true }) : [];
    for (const stored of found)
      this.#noteReplaced('update', forced, (name) => (given.has(name) ? given.get(name) : stored.values[name]));
    return keys.map((key) => keyAfter(key, values, table.schema));
  }

  /** How many rows the real statement will reach, with `rows` among them. */
  async #countReached(limit: unknown, rows?: Condition): Promise<number> {
    const table = this.#table;
    const search = { where: this.statement.where, limit, questions: [], rows, lock: table.readsUnderLocks };
    return (await SYSTEM.run(() => table.find(search))).length;
  }

  async #judgeMany(write: Write, { where, limit }: Many): Promise<void> {
    const { call, statement } = this;
    const showsRows = write.returnsRows || Boolean(statement.options.individualHooks && call.kind === 'update');
    const needsRows = showsRows || limit || call.intents.some(({ decision }) => hasPresets(decision));
    const check = where === statement.where && !needsRows ? write.inline?.check : undefined;
    let skipsRows: boolean;
    if (check) {
      skipsRows = check.clause !== undefined && (await this.#countReached(1, not(check.condition))) > 0;
    } else {
      const keys = await this.#judge(write);
      if (showsRows) this.returned.addStored(write.model, keys);
      skipsRows = (await this.#countReached(limit ?? keys.length + 1)) > keys.length;
    }
    if (skipsRows) this.run.add({ kind: 'rows-withheld', action: call.kind, resource: call.schema.name });
  }
}
