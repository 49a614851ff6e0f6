import fc from 'fast-check';
import { DataTypes, fn, col, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { attributeRules } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { json, OWN, root, useShop } from '../../support/shop.js';

const byId = { order: ['id'] };
const answers = (rows) => json(rows).map(({ $can, $writable }) => ({ $can, $writable }));
const can = (rows, action) => rows.map(({ $can }) => $can[action]);

describe.each(databases)('abilities on $name', (database) => {
  const { Order, Line, User, Tag, ac, may, ann, bob, sql, stored } = useShop(database);
  const abilities = ['update', 'delete', 'refund'];

  function ownerRules() {
    may('read').on('Order', ['id', 'note', 'lines', 'customer', 'tags', 'invoice']);
    may('read').on(['Line', 'Tag', 'Invoice']);
    may('read').on('User', ['id', 'name', 'orders']);
    may('update').where(OWN).on('Order', ['note']);
    may('delete')
      .where({ ...OWN, status: 'draft' })
      .on('Order');
    may('refund')
      .where({ status: 'paid', customer: { managerId: 3 } })
      .on('Order');
    may('update').where({ order: OWN }).on('Line', ['quantity']);
    may('update').where({ id: '$.user.id' }).on('User', ['name']);
    may('delete').where({ internal: false }).on('Tag');
  }

  const ANNS = [
    { id: 1, note: 'a', $can: { update: true, delete: true, refund: false }, $writable: ['note'] },
    { id: 2, note: 'b', $can: { update: true, delete: false, refund: true }, $writable: ['note'] },
    { id: 3, note: 'c', $can: { update: false, delete: false, refund: false }, $writable: [] },
    { id: 4, note: 'd', $can: { update: false, delete: false, refund: false }, $writable: [] },
  ];

  it('answers in the same statement, from columns and relations that the actor cannot read', async () => {
    ownerRules();
    const orders = await Order.findAll({ abilities, ...byId, actor: ann });
    expect(sql).toHaveLength(1);
    expect(json(orders)).toEqual(ANNS);
    expect([orders[0].$can, orders[0].$writable]).toEqual([ANNS[0].$can, ['note']]);
    expect(orders[1].get({ plain: true })).toEqual(ANNS[1]);
    expect(await Order.findAll({ abilities, ...byId, raw: true, actor: ann })).toEqual(ANNS);
  });

  it('gives $writable only with update, and nothing unasked', async () => {
    ownerRules();
    const find = async (asked) => json(await Order.findByPk(2, { abilities: asked, actor: ann }));
    expect(await find(['refund', 'unknown'])).toEqual({ id: 2, note: 'b', $can: { refund: true, unknown: false } });
    expect(await find(['UPDATE'])).toEqual({ id: 2, note: 'b', $can: { UPDATE: true }, $writable: ['note'] });
    for (const none of [undefined, []]) expect(await find(none)).toEqual({ id: 2, note: 'b' });
  });

  it('works in findAndCountAll, getters, scopes, reload and filtered queries', async () => {
    ownerRules();
    await ann.run(async () => {
      const { count, rows } = await Order.findAndCountAll({ abilities, ...byId, limit: 2 });
      expect([count, json(rows)]).toEqual([4, ANNS.slice(0, 2)]);
      expect(can(await rows[0].getTags({ abilities: ['delete'], ...byId }), 'delete')).toEqual([true, false]);
      expect(json(await Order.scope({ abilities }).findAll(byId))).toEqual(ANNS);
      expect((await rows[1].reload({ abilities: ['refund'] })).$can).toEqual({ refund: true });
      expect((await rows[1].reload()).$can).toBeUndefined();
      const query = (await ann.execute('read').on('Order')).filter({ abilities, ...byId }, { query: true });
      expect(json(await Order.findAll(query))).toEqual(ANNS);
    });
  });

  describe.each([
    ['an actor', ann, [true, true, false, false], [[true, true], [true], [false], []]],
    ['Omnipotent', root, [true, true, true, true], [[true, true], [true], [true], []]],
  ])('for %s', (_, actor, onOrders, onLines) => {
    it.each([{}, { separate: true }, { limit: 5 }])('answers on a to-many include with %j', async (options) => {
      ownerRules();
      const order = { association: 'order', abilities: ['update'] };
      const include = { association: 'lines', abilities: ['update'], include: [order], ...options };
      for (const paging of [{}, { limit: 4 }]) {
        const orders = json(await Order.findAll({ include, ...byId, ...paging, actor }));
        expect(orders.map(({ lines }) => can(lines, 'update'))).toEqual(onLines);
        expect(orders.slice(0, 3).map(({ lines }) => lines[0].order.$can.update)).toEqual(onOrders.slice(0, 3));
        expect(orders[0]).not.toHaveProperty('$can');
      }
    });

    it.each([{}, { separate: true }])('does not hand the question down to an include with %j', async (options) => {
      ownerRules();
      const include = { association: 'lines', ...options };
      const orders = json(await Order.findAll({ abilities, include, ...byId, limit: 4, actor }));
      expect(can(orders, 'update')).toEqual(onOrders);
      expect(orders[0].lines[0]).not.toHaveProperty('$can');
    });

    it('answers on the includes of raw rows, where the join has found a row', async () => {
      ownerRules();
      const query = { include: { association: 'customer', abilities: ['update'] }, raw: true, ...byId, actor };
      const expected = [{ update: true }, { update: true }, { update: actor === root }, undefined];
      expect((await Order.findAll(query)).map((row) => row['customer.$can'])).toEqual(expected);
      expect((await Order.findAll({ ...query, nest: true })).map((row) => row.customer.$can)).toEqual(expected);
      expect((await Order.findOne({ ...query, nest: true })).customer.$writable).toContain('name');
    });
  });

  it('answers on a required include inside the subquery of a limit, and on a many-to-many include', async () => {
    ownerRules();
    const include = [
      { association: 'customer', required: true, abilities: ['update'] },
      { association: 'tags', abilities: ['delete'] },
    ];
    const orders = json(await Order.findAll({ include, order: ['id', ['tags', 'id']], limit: 3, actor: ann }));
    expect(orders.map(({ customer }) => customer.$can.update)).toEqual([true, true, false]);
    expect(can(orders[0].tags, 'delete')).toEqual([true, false]);
  });

  it('answers for groups that are single rows, and refuses other groups', async () => {
    ownerRules();
    const counted = { attributes: ['id', [fn('COUNT', col('Order.id')), 'n']], abilities, actor: ann };
    const orders = await Order.findAll({ ...counted, group: ['Order.id'], ...byId });
    expect(answers(orders)).toEqual(answers(ANNS));
    await expect(Order.findAll({ ...counted, group: ['note'] })).rejects.toThrow(/Group by the primary key of Order/);
    expect(await Order.max('id', { abilities, actor: ann })).toBe(4);
  });

  it('says null where only an item function could tell, and runs none', async () => {
    const item = () => expect.unreachable();
    may('read').on('Order');
    may('update').where({ id: 1 }).on('Order', ['note']);
    may('update').where(OWN).item(item).on('Order', ['status']);
    may('delete').where(OWN).on('Order');
    ac.deny('user').execute('delete').where({ status: 'paid' }).item(item).on('Order');
    expect(answers(await Order.findAll({ abilities: ['update', 'delete'], ...byId, limit: 3, actor: ann }))).toEqual([
      { $can: { update: true, delete: true }, $writable: ['note'] },
      { $can: { update: null, delete: null }, $writable: [] },
      { $can: { update: false, delete: false }, $writable: [] },
    ]);
  });

  it('keeps more rules apart than one number has bits', async () => {
    may('read').on('Order');
    const actions = Array.from({ length: 64 }, (_, index) => `action${index}`);
    for (const [index, action] of actions.entries())
      may(action)
        .where({ id: (index % 4) + 1 })
        .on('Order');
    const orders = await Order.findAll({ abilities: actions, ...byId, actor: ann });
    for (const order of orders)
      expect(Object.values(order.$can)).toEqual(actions.map((_, index) => (index % 4) + 1 === order.id));
  });

  it('equals verify under random rules', async () => {
    const where = fc.constantFrom<object>(
      OWN,
      { customerId: '$.user.missing' },
      { status: { $ne: 'paid' } },
      { margin: { $gt: 10 } },
      { customer: { salary: { $lt: 200 } } },
      { $not: { lines: { $some: { cost: { $gt: 5 } } } } },
      { customer: { $can: 'read' } },
      { customer: { 'profile.city': 'Oslo' } },
      ...(await withRecursiveQueries([database])).map(() => ({ customer: { manager: { $anyDepth: { name: 'Cy' } } } })),
      { margin: { $lt: { $col: 'customer.salary' } }, createdAt: { $lt: { $now: 0 } } },
      { lines: { $some: { cost: { $gt: { $outer: 'margin' } } } } },
      async ({ user }) => ({ id: { [Op.gt]: user.id } }),
    );
    const actions = ['update', 'delete', 'refund', 'create', 'read'];
    const rule = fc.record({
      effect: fc.constantFrom('grant', 'grant', 'deny'),
      action: fc.subarray(actions.slice(0, 4), { minLength: 1 }),
      attributes: fc.constantFrom(['*'], ['*'], ['note'], ['*', '!margin'], ['status', 'margin']),
      where: fc.option(where, { nil: undefined }),
    });
    const fields = ['customerId', 'status', 'note', 'total', 'margin', 'code', 'editorId'];
    const whole = await Order.findAll({ ...byId, actor: root });
    const seen = new Set();
    const agrees = async (rules) => {
      ac.setGrants(rules.map((row) => ({ ...row, role: 'user', resource: 'Order' })));
      ac.grant('other').execute('refund').on('Order');
      may('read').on('Order', ['id']);
      may('read').where({ id: 2 }).on('User');
      const orders = await Order.findAll({ abilities: actions, ...byId, actor: ann });
      for (const [index, order] of whole.entries()) {
        const verify = async (action, field?) => (await ann.execute(action).on(Order)).verify(order, field);
        const expected = { $can: {}, $writable: [] as string[] };
        for (const action of actions) expected.$can[action] = await verify(action);
        for (const field of fields) if (await verify('update', field)) expected.$writable.push(field);
        expect(answers(orders)[index]).toEqual(expected);
        seen.add(JSON.stringify(expected));
      }
    };
    await fc.assert(fc.asyncProperty(fc.array(rule, { minLength: 1, maxLength: 5 }), agrees), { numRuns: 30, seed: 1 });
    expect(seen.size).toBeGreaterThan(10);
  });

  it('shows the answers only to the actor who asked', async () => {
    ownerRules();
    may('read').on('Order');
    const query = { abilities, include: { association: 'lines', abilities } };
    const count = (value) => JSON.stringify(value).match(/"\$(can|writable)"/g)?.length ?? 0;
    const mine = await Order.findByPk(2, { ...query, actor: ann });
    expect([mine, mine.toJSON({ actor: ann }), ann.run(() => json(mine))].map(count)).toEqual([4, 4, 4]);
    const forOthers = [mine.toJSON({ actor: bob }), mine.toJSON({ actor: root }), bob.run(() => json(mine))];
    expect(forOthers.map(count)).toEqual([0, 0, 0]);

    const systems = await Order.findByPk(2, { ...query, actor: root });
    expect([systems, systems.toJSON({ actor: root }), systems.toJSON({ actor: ann })].map(count)).toEqual([4, 4, 0]);

    const raw = await Order.findByPk(2, { ...query, raw: true, actor: ann });
    const filter = (actor, data) => actor.execute('read').sync().on(Order).filter(data);
    expect([filter(ann, mine), filter(ann, raw)].map((row) => row.$can)).toEqual([ANNS[1].$can, ANNS[1].$can]);
    for (const data of [mine, raw, json(mine)]) expect(JSON.stringify(filter(bob, data))).not.toMatch(/\$/);
  });

  it("hides them from a model's own toJSON when it runs for someone else", async () => {
    ownerRules();
    const user = await User.findByPk(1, { abilities, actor: ann });
    user.toJSON = function () {
      return { direct: this.$can?.update, spread: { ...this.get() }.$writable };
    };
    expect(user.toJSON({ actor: ann })).toEqual({ direct: true, spread: ['name'] });
    expect(user.toJSON({ actor: bob })).toEqual({});
  });

  it('never writes them, and drops them when the row is written', async () => {
    ownerRules();
    may(['update', 'create', 'delete']).where(OWN).on('Order');
    const load = () => Order.findByPk(1, { abilities, actor: ann });
    const { $can, $writable } = json(await load());
    const body = { $can, $writable, note: 'new' };
    const writes = [
      (order) => order.update(body, { actor: ann }),
      (order) => order.update({ note: 'system' }, { actor: root }),
      (order) => order.increment('margin', { actor: ann }),
    ];
    for (const write of writes) {
      const order = await load();
      await write(order);
      expect([order.$can, json(order).$writable]).toEqual([undefined, undefined]);
    }
    await ann.run(async () => {
      await Order.update(body, { where: { id: 2 } });
      expect((await Order.create({ ...body, customerId: 1 })).$can).toBeUndefined();
      await Order.bulkCreate([{ ...body, customerId: 1 }]);
      await Order.upsert({ ...body, id: 1, customerId: 1 });
    });
    expect(await stored(Order, 'note', { customerId: 1, deletedAt: null })).toEqual(['new', 'new', 'new', 'new']);
    expect(sql.join()).not.toMatch(/\$can|\$writable/);
    const permission = await ann.execute('update').on(Order);
    expect(permission.filter(body, { row: { customerId: 1 } })).toEqual({ note: 'new' });
  });

  it.each([
    ['update', /abilities is a list of actions, such as \['update'\], not a string/],
    [[1], /holds a number in place of an action/],
    [['update,delete'], /holds "update,delete". Name each action by itself/],
    [['*'], /holds "\*"/],
    [[''], /holds ""/],
    [Array.from({ length: 65 }, () => 'update'), /number of abilities is over the limit of 64/],
  ])('refuses bad list %#', async (asked, message) => {
    ownerRules();
    for (const actor of [ann, root]) await expect(Line.findAll({ abilities: asked, actor })).rejects.toThrow(message);
  });

  it('refuses them on joining rows', async () => {
    may('read').on('*');
    const include = { association: 'orders', through: { abilities } };
    await expect(Tag.findAll({ include, actor: ann })).rejects.toThrow(/through takes no abilities/);
  });
});

describe('$writable', () => {
  const open = usePolicyOn(sqlite);
  const { STRING, JSON: JSON_TYPE, VIRTUAL } = DataTypes;

  async function openAccounts(options = {}) {
    const setup = open();
    attributeRules(setup.sequelize, options);
    const Account = setup.sequelize.define(
      'Account',
      {
        displayName: STRING,
        slug: { type: STRING, readOnly: true },
        taxId: { type: STRING, noUpdate: true },
        level: { type: STRING, roles: { user: { get: true } } },
        userSettings: JSON_TYPE,
        password: { type: VIRTUAL, set() {} },
        label: { type: VIRTUAL, get: () => 'label' },
      },
      { timestamps: true, version: true },
    );
    await setup.sequelize.sync();
    await Account.bulkCreate([{}, { taxId: 'x' }], { actor: root });
    setup.may('read').on('Account', ['id']);
    const writable = async (by = setup.me) =>
      json(await Account.findAll({ abilities: ['update'], ...byId, ...by })).map(({ $writable }) => $writable);
    return { ...setup, writable };
  }

  it('leaves out what the model lets nobody change', async () => {
    const { may, writable } = await openAccounts();
    may('update').on('Account');
    expect(await writable()).toEqual([
      ['displayName', 'taxId', 'userSettings', 'password'],
      ['displayName', 'userSettings', 'password'],
    ]);
    expect(await writable({ actor: root } as never)).toEqual([
      ['displayName', 'taxId', 'level', 'userSettings', 'password'],
      ['displayName', 'level', 'userSettings', 'password'],
    ]);
  });

  it('lists the granted paths of a JSON column, and follows the case of the JSON', async () => {
    const { may, mayNot, writable } = await openAccounts({ case: 'snake' });
    may('update').on('Account', ['displayName', 'userSettings.darkMode', 'userSettings.plan']);
    mayNot('update').where({ id: 2 }).on('Account', ['userSettings.plan']);
    expect(await writable()).toEqual([
      ['display_name', 'user_settings.darkMode', 'user_settings.plan'],
      ['display_name', 'user_settings.darkMode'],
    ]);
  });
});

describe.each(databases)('abilities on $name, with other options of Sequelize', (database) => {
  const open = usePolicyOn(database);

  it.each([{ minifyAliases: true }, { quoteIdentifiers: false }])('%j', async (options) => {
    const { sequelize, may, me } = open(options);
    const Note = sequelize.define('note', { text: DataTypes.STRING });
    await sequelize.sync();
    await Note.bulkCreate([{ text: 'a' }, { text: 'b' }], { actor: root });
    may('read').on('note');
    may('delete').where({ text: 'b' }).on('note');
    for (const raw of [false, true]) {
      expect(json(await Note.findAll({ abilities: ['delete'], raw, ...byId, ...me }))).toEqual([
        { id: 1, text: 'a', $can: { delete: false } },
        { id: 2, text: 'b', $can: { delete: true } },
      ]);
    }
  });
});
