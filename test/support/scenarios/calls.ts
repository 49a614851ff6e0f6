import { sql } from '../../../src/index.js';
import { root } from '../models.js';
import type { Application, Rows } from './application.js';

/** What tells one call from another of its kind. */
export interface Details {
  /** The call has this key and the next one to itself, in every table. */
  id: number;
  /** The policy forbids the last row that the call writes. */
  isForbidden?: boolean;
  individualHooks?: boolean;
}

/** A call, with its rows as they are before it and as they are once it has succeeded. */
export interface Effect {
  before?: Rows;
  after?: Rows;
  send(application: Application, options: object): Promise<unknown>;
}

const ownerOf = ({ isForbidden }: Partial<Details>) => (isForbidden ? 2 : 1);
const inState = (state: string, ...ids: number[]) => ids.map((id) => ({ id, state }));
const stored = (model, id: number) => model.build({ id }, { isNewRecord: false, raw: true });
const entry = (id: number) => ({ Entry: [{ label: `e${id}` }] });
const insertEntry = ({ Entry }: Application, id: number) => `INSERT INTO ${Entry.tableName} (label) VALUES ('e${id}')`;

type Kinds = Record<string, (details: Details) => Effect>;

/** Writes on models with hooks. */
export const HOOKED_WRITES: Kinds = {
  create: ({ id, ...details }) => ({
    after: { Order: inState('new', id) },
    send: ({ Order }, options) => Order.create({ id, state: 'new', ownerId: ownerOf(details) }, options),
  }),
  findOrCreate: ({ id, ...details }) => ({
    after: { Order: inState('new', id) },
    send: ({ Order }, options) =>
      Order.findOrCreate({ where: { id }, defaults: { state: 'new', ownerId: ownerOf(details) }, ...options }),
  }),
  nestedCreate: ({ id, ...details }) => ({
    after: { Order: inState('new', id), Line: [id, id + 1].map((key) => ({ id: key, orderId: id })) },
    send({ Order }, options) {
      const lines = [{ id }, { id: id + 1, ownerId: ownerOf(details) }];
      return Order.create({ id, state: 'new', lines }, { include: 'lines', ...options });
    },
  }),
  bulkCreate: ({ id, individualHooks, ...details }) => ({
    after: { Order: inState('new', id, id + 1) },
    send({ Order }, options) {
      const [first, second] = inState('new', id, id + 1);
      return Order.bulkCreate([first, { ...second, ownerId: ownerOf(details) }], { individualHooks, ...options });
    },
  }),
  save: ({ id, ...details }) => ({
    before: { Order: inState('old', id) },
    after: { Order: inState('new', id) },
    send: ({ Order }, options) =>
      stored(Order, id).update({ state: 'new', serial: 'first', ownerId: ownerOf(details) }, options),
  }),
  bulkUpdate: ({ id, individualHooks, ...details }) => ({
    before: { Order: inState('old', id, id + 1) },
    after: { Order: inState('new', id, id + 1) },
    send({ Order }, options) {
      const where = { id: [id, id + 1] };
      return Order.update({ state: 'new', ownerId: ownerOf(details) }, { where, individualHooks, ...options });
    },
  }),
  upsert: ({ id, ...details }) => ({
    before: { Order: inState('old', id) },
    after: { Order: inState('new', id) },
    send: ({ Order }, options) => Order.upsert({ id, state: 'new', ownerId: ownerOf(details) }, options),
  }),
  bulkUpsert: ({ id, ...details }) => ({
    before: { Order: inState('old', id) },
    after: { Order: inState('new', id, id + 1) },
    send({ Order }, options) {
      const [first, second] = inState('new', id, id + 1);
      const rows = [first, { ...second, ownerId: ownerOf(details) }];
      return Order.bulkCreate(rows, { updateOnDuplicate: ['state'], ...options });
    },
  }),
  destroy: ({ id, ...details }) => ({
    before: { Order: [{ id, state: 'old', ownerId: ownerOf(details) }] },
    send: ({ Order }, options) => stored(Order, id).destroy(options),
  }),
  addLines: ({ id, ...details }) => ({
    before: { Order: inState('old', id), Line: [{ id }, { id: id + 1, ownerId: ownerOf(details) }] },
    after: { Order: inState('old', id), Line: [id, id + 1].map((key) => ({ id: key, orderId: id })) },
    send: ({ Order }, options) => stored(Order, id).addLines([id, id + 1], options),
  }),
  setTags({ id, ...details }) {
    const unchanged = { Order: inState('old', id), Tag: [{ id }, { id: id + 1, ownerId: ownerOf(details) }] };
    return {
      before: { ...unchanged, OrderTag: [{ orderId: id, tagId: id }] },
      after: { ...unchanged, OrderTag: [{ orderId: id, tagId: id + 1 }] },
      send: ({ Order }, options) => stored(Order, id).setTags([id + 1], options),
    };
  },
};

/** Writes on a model without hooks, whose rules lead to another table. */
export const UNHOOKED_WRITES: Kinds = {
  createNote: ({ id, ...details }) => ({
    after: { Note: inState('new', id) },
    send: ({ Note }, options) => Note.create({ id, state: 'new', teamId: ownerOf(details) }, options),
  }),
  saveNote: ({ id, ...details }) => ({
    before: { Note: [{ id, state: 'old', teamId: ownerOf(details) }] },
    after: { Note: inState('new', id) },
    send: ({ Note }, options) => stored(Note, id).update({ state: sql`lower(${'NEW'})` }, options),
  }),
};

/** Writes of one statement that no rule forbids. */
export const SIMPLE_WRITES: Kinds = {
  createEntry: ({ id }) => ({
    after: entry(id),
    // Inside a hook this names no actor, so `trustHooks` decides whose write it is.
    send: ({ Entry }, { actor, ...options }) => Entry.create({ label: `e${id}` }, options),
  }),
  rawInsert: ({ id }) => ({
    after: entry(id),
    send: (application, options) => application.sequelize.query(insertEntry(application, id), { ...options, ...root }),
  }),
  insertTypedSelect: ({ id }) => ({
    after: entry(id),
    send: (application, options) =>
      application.sequelize.query(`${insertEntry(application, id)} RETURNING label`, {
        type: 'SELECT',
        ...options,
        ...root,
      }),
  }),
  templateInsert: ({ id }) => ({
    after: entry(id),
    send: ({ sequelize, Entry }, options) =>
      sequelize.query(sql`INSERT INTO ${Entry} (label) VALUES (${`e${id}`})`, { ...options, ...root }),
  }),
};

export const READS: Kinds = {
  findAll: () => ({ send: ({ Order }, options) => Order.findAll({ include: 'lines', ...options }) }),
  count: () => ({ send: ({ Note }, options) => Note.count(options) }),
  lock: ({ id }) => ({
    before: { Order: inState('old', id) },
    after: { Order: inState('old', id) },
    send: ({ Order }, options) => Order.findByPk(id, { lock: true, rejectOnEmpty: true, ...options }),
  }),
  templateSelect: () => ({
    send: ({ sequelize, Order }, options) =>
      sequelize.query(sql`SELECT count(*) AS n FROM ${Order} o`, { type: 'SELECT', ...options }),
  }),
};

/** Calls that succeed in report mode, although the statements that the guard adds to them fail. */
export const UNCHECKABLE: Kinds = {
  findDrafts: () => ({ send: ({ Draft }, options) => Draft.findAll(options) }),
  createDraft: ({ id }) => ({
    after: { Draft: [{ id }] },
    send: ({ Draft }, options) => Draft.create({ id, missingId: 1 }, options),
  }),
};

export const KINDS: Kinds = {
  ...HOOKED_WRITES,
  ...UNHOOKED_WRITES,
  ...SIMPLE_WRITES,
  ...READS,
  ...UNCHECKABLE,
  /** It always fails, since the write-once attribute of its second row has a value. */
  overwriteSerial: ({ id }) => ({
    before: { Order: [...inState('old', id), { id: id + 1, state: 'old', serial: 'first' }] },
    send: ({ Order }, options) =>
      Order.update({ state: 'new', serial: 'second' }, { where: { id: [id, id + 1] }, ...options }),
  }),
  createAudit: ({ id }) => ({
    after: { Audit: [{ label: `a${id}` }] },
    send: ({ Audit }, options) => Audit.create({ label: `a${id}` }, options),
  }),
};
