/**
 * A write under `report`. Its changes are collected as for an enforced one. Each statement is then decided just before
 * Sequelize sends it, so with all that the hooks have done to it.
 */
import { Op } from 'sequelize';
import { SYSTEM } from '../../runtime/actor.js';
import { not, type Condition } from '../../core/conditions/condition.js';
import { isSameValue } from '../../core/conditions/values.js';
import { Fragment } from '../rewrite/fragments.js';
import { Template } from '../templates/template.js';
import { inColumns, isExpression, type Instance, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { findConflict } from '../stored-rows/conflicts.js';
import { keyAfter, keyOf, type Key } from '../stored-rows/keys.js';
import { Table } from '../stored-rows/table.js';
import type { Values } from '../stored-rows/values.js';
import { isArray, isPlainObject, toArray, type Dictionary } from '../../core/support.js';
import { inlineCheck } from '../write/decide/inline-check.js';
import { decideNewRows, newRow, throwIfRefused, type NewRow } from '../write/decide/new-rows.js';
import { decideStoredRows, type Batch, type StoredWrite } from '../write/decide/stored-rows.js';
import { checkTruncate } from '../write/decide/truncate.js';
import { batchOf } from '../write/send/insert.js';
import { incrementedValues, instanceValues, valuesOf } from '../write/send/update.js';
import { isFreeUpsert, updateOfMet, upsertOf, upsertsOf, type Upsert } from '../write/send/upsert.js';
import { requireVerifiable, verifyRows, type StoredAt } from '../write/verify.js';
import type { WriteCall } from '../write/write-call.js';
import type { DryRun } from './dry-run.js';
import type { ReturnedRows } from './returned-rows.js';

/** Whether the guard has put SQL of its own into a `where`. */
function isRewritten(where: unknown): boolean {
  if (where instanceof Fragment || where instanceof Template) return true;
  const isWalked = isArray(where) || isPlainObject(where) || isExpression(where);
  return isWalked && Reflect.ownKeys(where).some((key) => isRewritten(Reflect.get(where, key)));
}

/** One statement of a reported write. */
export class DryStatement {
  /** The rows that the enforced write would have tested once more as they are stored. Their keys may come with the result. */
  readonly #unverified: ((result: unknown) => StoredAt | undefined)[] = [];
  readonly #table: Table;

  constructor(
    private readonly run: DryRun,
    private readonly call: WriteCall,
    private readonly returned: ReturnedRows,
    private readonly options: Options,
  ) {
    const { transaction } = call.entry.options;
    const model = call.kind === 'create' ? (options.model ?? call.model) : call.model;
    this.#table = new Table(schemaOf(model) === call.schema || call.batches.has(options) ? model : call.model, {
      transaction,
      ...options,
    });
  }

  /** Throws what the enforced write would have thrown. `name` is the method of the query interface. */
  async decide(name: string, args: readonly unknown[]): Promise<void> {
    const { call, options } = this;
    switch (name) {
      case 'insert':
        return this.#insert([newRow(call, args[0] as Instance, args[2] as Dictionary, options)]);
      case 'bulkInsert': {
        const rows = batchOf(call, args[1] as Dictionary[], options);
        const updates = options.updateOnDuplicate && !isFreeUpsert(call, this.#table.schema);
        return updates ? this.#upsert(upsertsOf(this.#table.model, rows, options)) : this.#insert(rows);
      }
      case 'upsert':
        if (isFreeUpsert(call, call.schema)) return;
        return this.#upsert([upsertOf(call, args[1] as Dictionary, args[2] as Dictionary, options)]);
      case 'update': {
        const values = instanceValues(call, args[0] as Instance, args[2] as Dictionary, options);
        return values.size === 0 ? undefined : this.#one(args[0] as Instance, values);
      }
      case 'delete':
        return this.#one(args[0] as Instance, new Map());
      case 'bulkUpdate':
        return this.#many(valuesOf(args[1] as Dictionary, options, call), args[2], Boolean(options.returning));
      case 'bulkDelete':
        return options.truncate === true ? checkTruncate(call, this.#table) : this.#many(new Map(), args[1], false);
      default: {
        const values = incrementedValues(
          call,
          name === 'increment' ? '+' : '-',
          args[3] as Dictionary,
          args[4] as Dictionary,
        );
        return call.instance
          ? this.#one(call.instance, values)
          : this.#many(values, args[2], options.returning !== false);
      }
    }
  }

  get needsVerifying(): boolean {
    return this.#unverified.length > 0;
  }

  /** Once the real statement has been sent. */
  async verify(result: unknown): Promise<void> {
    await requireVerifiable(this.#table);
    await verifyRows(
      this.#table,
      this.#unverified.flatMap((locate) => locate(result) ?? []),
    );
  }

  /** The enforced write would have stored other values than the real one does. */
  #noteReplaced(action: string, enforced: Values, real: (name: string) => unknown): void {
    const { schema } = this.#table;
    const differs = ([name, value]: [string, unknown]): boolean =>
      value !== real(name) && !isSameValue(value, real(name), schema.column(name)!.type);
    const fields = [...enforced].filter(differs).map(([name]) => name);
    if (fields.length > 0) this.run.add({ kind: 'fields-withheld', action, resource: schema.name, fields });
  }

  #noteNewRow(row: NewRow, index: number): void {
    const { instance, pending, check } = row;
    const { primaryKey } = this.#table.schema;
    throwIfRefused(this.call, pending);
    if (check.presets) this.#noteReplaced('create', check.presets, (name) => row.values.get(name));
    this.returned.add(instance);
    if (!pending.needsVerifying) return;
    this.#unverified.push((result) => {
      const reported = toArray(result)[index];
      const key = primaryKey.map(
        ({ name, field }) => instance.dataValues[name] ?? (isPlainObject(reported) ? reported[field] : undefined),
      );
      return key.includes(undefined) ? undefined : { row: pending, key };
    });
  }

  async #insert(rows: readonly NewRow[]): Promise<void> {
    await decideNewRows(this.call, this.#table, rows);
    rows.forEach((row, index) => this.#noteNewRow(row, index));
  }

  async #upsert(upserts: readonly Upsert[]): Promise<void> {
    const { call, options } = this;
    const table = this.#table;
    await decideNewRows(
      call,
      table,
      upserts.map(({ row }) => row),
    );
    for (const [index, upsert] of upserts.entries()) {
      const { row, keys } = upsert;
      const met = await findConflict(
        table,
        { values: row.final, keys, conflictWhere: options.conflictWhere, onlyReads: true },
        false,
      );
      if (!met) {
        this.#noteNewRow(row, index);
        continue;
      }
      await this.#stored(updateOfMet(call, table.schema, upsert, met));
      this.returned.add(row.instance, met.key);
    }
  }

  async #stored(write: StoredWrite): Promise<Key[]> {
    const table = this.#table;
    const batches = await decideStoredRows(this.call.group, table, write, false);
    for (const batch of batches) await this.#noteBatch(batch, write);
    return batches.flatMap(({ rows, values }) => rows.map(({ stored }) => keyAfter(stored!.key, values, table.schema)));
  }

  async #noteBatch({ rows, values, presets, replaced }: Batch, write: StoredWrite): Promise<void> {
    const table = this.#table;
    for (const row of rows.filter(({ needsVerifying }) => needsVerifying))
      this.#unverified.push(() => ({ row, key: keyAfter(row.stored!.key, write.values, table.schema) }));
    const forced = new Map(
      [...replaced, ...(presets ?? [])].map(([name, value]) => [name, values.has(name) ? values.get(name) : value]),
    );
    if (forced.size === 0) return;
    const keys = rows.map(({ stored }) => stored!.key);
    for (const stored of await table.find({ keys, questions: [], values: true }))
      this.#noteReplaced('update', forced, (name) =>
        write.values.has(name) ? write.values.get(name) : stored.values[name],
      );
  }

  async #one(instance: Instance, values: Values): Promise<void> {
    const { call } = this;
    if (call.schema.exempt) return;
    if (call.intents.length === 0) call.intents = await call.settle(() => [call.intend('update', [])]);
    const [key] = await this.#stored({ intents: call.intents, values, instance, target: { key: keyOf(instance) } });
    if (values.size > 0) this.returned.add(instance, key);
  }

  /** How many rows the real statement will reach, with `rows` among them. */
  async #countReached(where: unknown, limit: unknown, rows?: Condition): Promise<number> {
    const search = { where, limit, questions: [], ...(rows && { rows }) };
    return (await SYSTEM.run(() => this.#table.find(search))).length;
  }

  async #many(values: Values, where: unknown, returnsRows: boolean): Promise<void> {
    const { call, options } = this;
    const table = this.#table;
    const isPostgres = table.sql.database.getDialect() === 'postgres';
    const limit = (isPostgres && values.size > 0 ? undefined : options.limit) || undefined;
    const checked = call.entry.options.where;
    const narrowed = isRewritten(checked)
      ? { [Op.and]: [where, isPlainObject(checked) ? inColumns(checked, call.model) : checked] }
      : where;
    const write = { intents: call.intents, values, target: { where: narrowed, limit, named: call.namedRows } };
    const showsRows = (returnsRows && isPostgres) || Boolean(options.individualHooks && call.kind === 'update');
    const inline = narrowed === where && !limit && !showsRows ? inlineCheck(call.group, table, write) : undefined;
    let skipsRows: boolean;
    if (inline && !call.intents.some(({ decision }) => decision.grants.some(({ presets }) => presets))) {
      skipsRows = inline.clause !== undefined && (await this.#countReached(where, 1, not(inline.condition))) > 0;
    } else {
      const keys = await this.#stored(write);
      if (showsRows) this.returned.addStored(table.model, keys);
      skipsRows = (await this.#countReached(where, limit ?? keys.length + 1)) > keys.length;
    }
    if (skipsRows) this.run.add({ kind: 'rows-withheld', action: call.kind, resource: call.schema.name });
  }
}
