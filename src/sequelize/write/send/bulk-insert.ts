import uniqBy from 'lodash/uniqBy.js';
import { convert } from '../../../core/conditions/values.js';
import { AccessControlError, unsupported } from '../../../core/errors.js';
import { schemaOf } from '../../models/model-schema.js';
import { valueOf, type Key } from '../../stored-rows/keys.js';
import { insertAsRange, isNumbered, keyFrom, mayBeRange, serialOf } from '../../stored-rows/new-keys.js';
import { takeReturned } from '../../stored-rows/returning.js';
import type { Table } from '../../stored-rows/table.js';
import { byColumn } from '../../stored-rows/values.js';
import { isArray, type Dictionary } from '../../../core/support.js';
import { requireNotPointedAt } from '../collect/nested.js';
import { decideNewRows, errorOfNewRow, newRows, type NewRow } from '../decide/new-rows.js';
import { sendChecked, type Sending, type Sent, type Verdict, type Write } from '../enforce.js';
import { needsStoredRow } from '../evidence.js';
import type { Evidence } from '../group.js';
import { type StoredAt } from '../verify.js';

import {
  copyToInstance,
  gatherEvidence,
  insertOne,
  insertOptions,
  mayMeetRows,
  requireKnownKeys,
  type EvidenceOf,
} from './insert.js';

/** The rows of a bulk insert, with the instances that Sequelize built for them. */
export function batchOf({ call, statement: { records = [], options } }: Sending): NewRow[] {
  const schema = schemaOf(options.model!);
  const instances = call.batches.get(options);
  if (!instances)
    throw unsupported(
      'Under an actor, the includes of bulkCreate() cannot have hooks: false. Leave it out of the include.',
    );
  // PostgreSQL's bulk INSERT gets the value of an auto-increment column unescaped.
  const serial = serialOf(schema);
  const isWrong = (value: unknown): boolean =>
    value !== undefined && value !== null && convert(value, { kind: 'integer', label: '' }) === undefined;
  if (serial && records.some((record) => isWrong(record[serial.field])))
    throw new AccessControlError(`"${serial.name}" of ${schema.name} must be an integer.`);
  return newRows(call, instances, records, options);
}

/**
 * How the rows of a bulk insert are found again. Sequelize matches returned keys to rows by their order, and outside
 * PostgreSQL it only counts them off from the first.
 */
type Finding = 'not needed' | 'by key' | 'by range' | 'one by one';

function findingOf(table: Table, rows: readonly NewRow[], mayBeAsked: boolean, isNested: boolean): Finding {
  const { ignoreDuplicates } = table.options;
  // Sequelize ties nested rows together by these keys, so a wrong one would tie them to a row of someone else's.
  const needsKeys = isNested || rows.some(({ pending }) => pending.needsVerifying);
  if (table.dialect.returnsRows) return needsKeys && ignoreDuplicates ? 'one by one' : 'by key';
  if (!needsKeys && !mayBeAsked) return 'not needed';
  const hasSerialKey = serialOf(table.schema)?.primary === true;
  const numbered = hasSerialKey ? rows.filter(({ final }) => isNumbered(table, final)).length : 0;
  if (numbered === 0) return needsKeys && ignoreDuplicates ? 'one by one' : 'by key';
  const values = rows.map(({ final }) => final);
  return mayBeRange(table, values) ? 'by range' : 'one by one';
}

/** On PostgreSQL, Sequelize reports an ignored duplicate as an empty result. */
function unlessIgnored(error: unknown): undefined {
  if ((error as Error).name !== 'SequelizeEmptyResultError') throw error;
  return undefined;
}

/** Sends the rows of a bulk insert, and finds their keys. */
class BulkInsert {
  constructor(
    private readonly sending: Sending,
    private readonly table: Table,
    private readonly rows: readonly NewRow[],
    private readonly evidenceOf: EvidenceOf,
  ) {}

  async send(finding: Finding): Promise<Sent> {
    const { table, rows } = this;
    if (finding === 'one by one') return this.#oneByOne();
    if (finding === 'by range') return this.#asRange();
    const result = await this.#all();
    const returned = (isArray(result) ? result : []) as Dictionary[];
    const keyOf = (row: NewRow, index: number): Key | undefined => {
      if (table.dialect.returnsRows && returned[index])
        return takeReturned(returned[index], table.schema, 'field', 'name');
      return finding === 'by key' || table.options.ignoreDuplicates ? keyFrom(table, row.final, undefined) : undefined;
    };
    return { result, stored: this.#note(rows.map(keyOf)) };
  }

  #all(): Promise<unknown> {
    const { table } = this;
    const records = this.rows.map(({ instance, record, check: { presets } }) => {
      copyToInstance(instance, presets);
      return presets ? { ...record, ...byColumn(presets, table.schema) } : record;
    });
    return sendChecked(this.sending, table, { records, options: insertOptions(table) });
  }

  async #oneByOne(): Promise<Sent> {
    const { sending, table } = this;
    const stored: StoredAt[] = [];
    for (const row of this.rows) {
      const sent = await insertOne(sending, table, row, this.evidenceOf(row)).catch(unlessIgnored);
      if (!sent) requireNotPointedAt(sending.call, row.instance);
      const key = keyFrom(table, row.final, undefined);
      if (sent) stored.push(...(sent.stored ?? []));
      else sending.call.group.noteWritten({ model: table.model, row: row.instance, key });
    }
    return { result: [], stored };
  }

  async #asRange(): Promise<Sent> {
    const { table, rows } = this;
    const keys = await insertAsRange(table, rows.length, () => this.#all());
    if (!keys) return this.#oneByOne();
    // Sequelize would leave an instance a key that it was given, even if that was not written.
    const { name } = serialOf(table.schema)!;
    for (const [index, { instance }] of rows.entries()) instance.dataValues[name] = Number(valueOf(keys[index]![0]));
    return { result: [], stored: this.#note(keys) };
  }

  #note(keys: readonly (Key | undefined)[]): StoredAt[] {
    const { table, sending } = this;
    const isSure = !mayMeetRows(table);
    const stored: StoredAt[] = [];
    this.rows.forEach((row, index) => {
      const key = keys[index];
      const evidence = isSure || !key ? this.evidenceOf(row) : {};
      sending.call.group.noteWritten({ model: table.model, row: row.instance, key, evidence });
      if (row.pending.needsVerifying) stored.push({ row: row.pending, key: key! });
    });
    return stored;
  }
}

export function bulkInsertOf(sending: Sending): Write {
  const { call } = sending;
  const { group } = call;
  const { options } = sending.statement;
  const rows = batchOf(sending);
  const decide = async (table: Table): Promise<Verdict> => {
    const refused = (await decideNewRows(call, table, rows)).find(({ refusal }) => refusal);
    if (refused) throw await errorOfNewRow(call, table, refused);
    requireKnownKeys(table, rows);
    const evidenceOf = await gatherEvidence(call, table, rows);
    const asks = (row: NewRow | undefined, evidence: Evidence): boolean =>
      needsStoredRow(group, table.model, row?.instance, evidence);
    const isAsked = uniqBy(rows, ({ pending }) => pending).some((row) =>
      asks(row, mayMeetRows(table) ? {} : evidenceOf(row)),
    );
    // Once the unit has begun, a hook may send a statement that outdates the evidence.
    const mayBeAsked = isAsked || (group.unit.hasBegun && asks(rows[0], {}));
    const finding = findingOf(table, rows, mayBeAsked, group.parents.size > 0);
    return {
      newRows: rows,
      needsTransaction: isAsked || finding === 'by range' || finding === 'one by one',
      send: (inside) => new BulkInsert(sending, inside, rows, evidenceOf).send(finding),
    };
  };
  return { model: options.model!, options, decide };
}
