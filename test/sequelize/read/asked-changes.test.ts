import { DataTypes, fn, literal } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { AccessControl, attributeRules, guard } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { isAllowed } from '../../support/rule-on.js';

const approve = { name: 'approve', action: 'update', changes: Object.freeze({ status: 'approved' }) };
const pay = { name: 'pay', action: 'update', changes: { status: 'paid' } };
const ids = (rows) => rows.map(({ id }) => id).sort();

const APPROVING = {
  attributes: ['status'],
  where: { status: 'sent', ownerId: { $ne: '$.id' } },
  check: { status: 'approved' },
};
const PAYING = { attributes: ['status'], where: { status: 'approved' }, check: { status: 'paid' } };
const DELETING = { action: 'delete', where: { ownerId: '$.id' } };

describe.each(databases)('asking about a change on $name', (database) => {
  const ac = new AccessControl();
  const sql: string[] = [];
  let hooks = 0;
  const { sequelize, close } = connect(database, { logging: (text) => sql.push(text) });
  const Team = sequelize.define('Team', {});
  const Tag = sequelize.define('Tag', {});
  const Expense = sequelize.define('Expense', {
    title: DataTypes.STRING,
    status: DataTypes.STRING,
    kind: { type: DataTypes.ENUM('travel', 'food'), defaultValue: 'travel' },
    ownerId: DataTypes.INTEGER,
    secret: DataTypes.STRING,
    amount: DataTypes.DECIMAL(6, 2),
    number: { type: DataTypes.STRING, readOnly: true },
    meta: DataTypes.JSON,
    verdict: {
      type: DataTypes.VIRTUAL,
      set(value: string) {
        this.setDataValue('status', value.toLowerCase());
      },
    },
    suffix: {
      type: DataTypes.VIRTUAL,
      set(value: string) {
        this.setDataValue('title', this.get('title') + value);
      },
    },
  });
  Team.hasMany(Expense, { as: 'expenses', foreignKey: 'teamId' });
  Expense.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Tag.belongsToMany(Expense, { as: 'expenses', through: 'Tagging' });
  for (const type of ['beforeValidate', 'beforeUpdate', 'beforeSave'] as const)
    Expense.addHook(type, () => void hooks++);
  attributeRules(sequelize);
  guard(sequelize, ac);

  beforeAll(async () => {
    await sequelize.sync();
    await Team.bulkCreate([{ id: 1 }, { id: 2 }, { id: 3 }], root);
    const rows = [
      { id: 1, teamId: 1, status: 'sent', ownerId: 7 },
      { id: 2, teamId: 1, status: 'approved', ownerId: 8 },
      { id: 3, teamId: 2, status: 'sent', ownerId: 8 },
      { id: 4, teamId: 2, status: 'sent', ownerId: 9 },
      { id: 5, teamId: 3, status: 'sent', ownerId: 8, title: 'unseen' },
    ];
    const common = { title: 'Taxi', secret: 'x', number: 'n', meta: { a: 1, b: 1 } };
    await Expense.bulkCreate(
      rows.map((row) => ({ ...common, ...row })),
      root,
    );
    await (await Tag.create({ id: 1 }, root)).addExpenses([1, 2, 3], root);
  });
  afterAll(close);

  function actorWith(...rules: object[]) {
    const reading = [
      { action: 'read', attributes: ['*', '!secret'], where: { title: 'Taxi' } },
      { action: 'read', resource: ['Team', 'Tag', 'Tagging'] },
    ];
    const rows = [...reading, ...rules].map((rule) => ({
      role: 'user',
      action: 'update',
      resource: 'Expense',
      ...rule,
    }));
    return ac.setGrants(rows).can('user').context({ id: 7 });
  }
  const flow = () => actorWith(APPROVING, PAYING, DELETING);

  /** What verify, abilities, can and the write itself say of one row. */
  async function answers(actor, changes, id = 3) {
    const asked = { name: 'it', action: 'update', changes };
    const row = await Expense.findByPk(id, { abilities: [asked], actor });
    const ability = row.$can.it;
    const verified = await (await actor.execute('update').on(Expense)).verify(row, undefined, { changes });
    const listed = (await Expense.count({ where: { id }, can: asked, actor })) === 1;
    const transaction = await sequelize.transaction();
    const written = await isAllowed(row.update(changes, { actor, transaction })).finally(() => transaction.rollback());
    return [verified, ability, listed, written];
  }
  const [YES, NO] = [true, false].map((answer) => Array(4).fill(answer));

  it('tells updates apart in one statement, without a lock or a hook', async () => {
    const actor = flow();
    const permission = await actor.execute('update').on(Expense);
    await Expense.count({ actor });
    [sql.length, hooks] = [0, 0];
    const rows = await Expense.findAll({ abilities: ['delete', approve, pay], order: ['id'], limit: 3, actor });
    expect(rows.map((row) => row.toJSON().$can)).toEqual([
      { delete: true, approve: false, pay: false },
      { delete: false, approve: false, pay: true },
      { delete: false, approve: true, pay: false },
    ]);
    expect(rows[0].$writable).toBeUndefined();
    expect(await permission.verify(rows[2], undefined, { changes: approve.changes })).toBe(true);
    expect(await permission.verify(rows[0], undefined, { changes: approve.changes })).toBe(false);
    expect([rows[2].status, rows[2].changed()]).toEqual(['sent', false]);
    const inbox = await Expense.findAll({ can: approve, order: ['id'], actor });
    expect(inbox.map(({ id, title, secret }) => [id, title, secret])).toEqual([
      [3, 'Taxi', undefined],
      [4, 'Taxi', undefined],
    ]);
    expect([sql.length, hooks]).toEqual([4, 0]);
    expect(sql.join()).not.toMatch(/FOR UPDATE|UPDATE [`"]/);
  });

  it('narrows counts, pages, scopes and getters', async () => {
    const actor = flow();
    expect(await Expense.count({ can: approve, actor })).toBe(2);
    expect(await Expense.sum('ownerId', { can: approve, actor })).toBe(17);
    expect(ids(await Expense.findAll({ can: 'delete', actor }))).toEqual([1]);
    expect(await Expense.findAll({ can: 'refund', actor })).toEqual([]);
    expect(await Expense.findByPk(1, { can: approve, actor })).toBeNull();
    const page = await Expense.findAndCountAll({ can: approve, include: 'team', limit: 1, order: ['id'], actor });
    expect([page.count, ids(page.rows)]).toEqual([2, [3]]);
    Expense.addScope('inbox', { can: approve });
    expect(ids(await Expense.scope('inbox').findAll({ actor }))).toEqual([3, 4]);
    expect(await Expense.scope('inbox').count({ actor })).toBe(2);
    const [team, tag] = [await Team.findByPk(1, { actor }), await Tag.findByPk(1, { actor })];
    expect(ids(await team.getExpenses({ can: pay, actor }))).toEqual([2]);
    expect(await team.countExpenses({ can: pay, actor })).toBe(1);
    expect(ids(await tag.getExpenses({ can: approve, actor }))).toEqual([3]);
    expect(await tag.countExpenses({ can: approve, actor })).toBe(1);
    const query = (await actor.execute('read').on(Expense)).filter({ can: approve }, { query: true });
    expect(ids(await Expense.findAll(query))).toEqual([3, 4]);
  });

  it('narrows includes, under a limit too', async () => {
    const actor = actorWith(APPROVING, { action: 'read' }, { action: 'delete', resource: 'Team', where: { id: 2 } });
    const teams = async (include, options = {}) => {
      const found = await Team.findAll({
        include: { association: 'expenses', ...include },
        order: ['id'],
        actor,
        ...options,
      });
      return Object.fromEntries(found.map(({ id, expenses }) => [id, ids(expenses)]));
    };
    const all = { 1: [], 2: [3, 4], 3: [5] };
    expect(await teams({ can: approve })).toEqual(all);
    expect(await teams({ can: approve }, { limit: 3 })).toEqual(all);
    expect(await teams({ can: approve, separate: true })).toEqual(all);
    expect(await teams({ can: approve, limit: 1, order: ['id'] })).toEqual({ ...all, 2: [3] });
    expect(await teams({ can: approve, required: true }, { limit: 1 })).toEqual({ 2: [3, 4] });
    for (const separate of [false, true])
      expect(await teams({ separate }, { can: 'delete', limit: 1 })).toEqual({ 2: [3, 4] });
    const include = { association: 'expenses', can: approve, required: true };
    expect(await Team.count({ include, distinct: true, actor })).toBe(2);
    expect(ids((await Tag.findOne({ include, actor })).expenses)).toEqual([3]);
    const nested = await Expense.findAll({
      include: { association: 'team', required: true, include },
      limit: 2,
      order: ['id'],
      actor,
    });
    expect(ids(nested)).toEqual([3, 4]);
  });

  it('does not take a narrowed include for all related rows', async () => {
    const actor = actorWith(
      { action: 'read' },
      { action: 'close', resource: 'Team', where: { expenses: { $none: { status: 'sent' } } } },
    );
    const permission = await actor.execute('close').on(Team);
    const load = (can) => Team.findByPk(1, { include: { association: 'expenses', can }, actor });
    expect(permission.allows(await load(undefined))).toBe(false);
    const narrowed = await load('delete');
    expect(() => permission.allows(narrowed)).toThrow(/expenses/);
  });

  it('leaves out a value that the row has, unless that is hidden', async () => {
    expect(await answers(flow(), { id: 3, status: 'approved', title: 'Taxi', number: 'n' })).toEqual(YES);
    expect(await answers(flow(), { status: 'approved', title: 'Bus' })).toEqual(NO);
    for (const secret of ['x', 'y']) expect(await answers(flow(), { status: 'approved', secret })).toEqual(NO);
    expect(await answers(flow(), approve.changes, 2)).toEqual([false, false, false, true]);
  });

  it('leaves out a member of an ENUM that the row has', async () => {
    expect(await answers(flow(), { status: 'approved', kind: 'travel' })).toEqual(YES);
    expect(await answers(flow(), { status: 'approved', kind: 'food' })).toEqual(NO);
  });

  it('runs setters, and refuses one that reads the row', async () => {
    const actor = actorWith({ ...APPROVING, attributes: ['verdict', 'suffix'] });
    expect(await answers(actor, { verdict: 'APPROVED' })).toEqual(YES);
    expect(await answers(actor, { verdict: 'PAID' })).toEqual(NO);
    expect(await answers(actor, { status: 'approved' })).toEqual(NO);
    await expect(answers(actor, { suffix: '!' })).rejects.toThrow(/setter of Expense reads "title"/);
  });

  it('says no to a change of a read-only attribute', async () => {
    const can = (changes) => Expense.count({ can: { action: 'update', changes }, actor: actorWith({}) });
    expect([await can({ number: 'm' }), await can({ title: 'Bus' })]).toEqual([0, 4]);
  });

  it('leaves to verify what needs the stored JSON, or an item function', async () => {
    const partly = actorWith({ attributes: ['meta.a'] });
    expect(await answers(partly, { meta: { a: 2, b: 1 } })).toEqual([true, null, false, true]);
    expect(await answers(partly, { meta: { a: 1, b: 2 } })).toEqual([false, null, false, false]);
    expect(await answers(actorWith({}), { meta: { a: 2 } })).toEqual(YES);
    const asking = actorWith({ item: async ({ row, changes }) => row.secret === 'x' && changes.title === 'Bus' });
    expect(await answers(asking, { title: 'Bus' })).toEqual([true, null, false, true]);
    expect(await answers(asking, { title: 'Car' })).toEqual([false, null, false, false]);
  });

  it('does not vouch for a tested value that the column would round', async () => {
    const actor = actorWith({ check: { amount: { $lt: 2 } } });
    expect(await answers(actor, { amount: '1.99' })).toEqual(YES);
    // SQLite stores all digits.
    expect(await answers(actor, { amount: '1.999' })).toEqual(database.url ? [false, null, false, false] : YES);
  });

  it('waits for async conditions', async () => {
    expect(await answers(actorWith({ ...APPROVING, condition: async () => true }), approve.changes)).toEqual(YES);
    expect(await answers(actorWith({ ...APPROVING, condition: async () => false }), approve.changes)).toEqual(NO);
  });

  it('gives Omnipotent all rows', async () => {
    const rows = await Expense.findAll({ can: approve, abilities: [pay], ...root });
    expect(rows.map(({ $can }) => $can)).toEqual(Array(5).fill({ pay: true }));
  });

  it.each([
    [{ can: ['delete'] }, /can holds .* in place of an action/],
    [{ can: '*' }, /Name each action by itself/],
    [{ can: { action: 'update', change: {} } }, /"change"/],
    [{ can: { action: 'delete', changes: {} } }, /changes go with the action update, not with "delete"/],
    [{ can: { action: 'create', changes: {} } }, /build it/],
    [{ can: { action: 'update', changes: null } }, /changes is an object/],
    [{ can: { action: 'update', changes: { stats: 1 } } }, /"stats", which is no attribute/],
    [{ can: { action: 'update', changes: { title: literal('secret') } } }, /SQL for "title"/],
    [{ can: { action: 'update', changes: { meta: { a: fn('now') } } } }, /SQL for "meta"/],
    [{ abilities: [{ action: 'update', changes: {} }] }, /needs a name/],
    [{ abilities: [approve, { ...pay, name: 'approve' }] }, /two things under the name "approve"/],
  ])('refuses %j', async (options: object, message) => {
    await expect(Expense.findAll({ ...options, actor: flow() })).rejects.toThrow(message);
    await expect(Expense.findAll({ ...options, ...root })).rejects.toThrow(message);
  });

  it('refuses can in a write, and changes beside a field or another action', async () => {
    const actor = flow();
    await expect(Expense.destroy({ where: {}, can: approve, actor })).rejects.toThrow(/belongs to finds/);
    const row = await Expense.findByPk(1, { actor });
    const verify = async (action, field) =>
      (await actor.execute(action).on(Expense)).verify(row, field, { changes: {} });
    await expect(verify('update', 'status')).rejects.toThrow(/not both/);
    await expect(verify('delete', undefined)).rejects.toThrow(/go with the action update/);
  });
});

describe('can in report mode', () => {
  it('keeps all rows, since no write is refused there', async () => {
    const findings = [];
    const { sequelize, close } = connect(databases[0]);
    onTestFinished(close);
    const Expense = sequelize.define('Expense', { status: DataTypes.STRING });
    const ac = new AccessControl();
    ac.grant('user').execute('read').on('Expense');
    ac.grant('user').execute('update').where({ status: 'sent' }).check(true).on('Expense');
    guard(sequelize, ac, { report: true, onReport: (finding) => findings.push(finding) });
    await sequelize.sync();
    await Expense.bulkCreate([{ status: 'sent' }, { status: 'paid' }], root);
    const actor = ac.can('user');
    expect(await Expense.findAll({ can: approve, actor })).toHaveLength(2);
    expect(findings).toEqual([]);
  });
});
