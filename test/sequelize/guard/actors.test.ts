import { DataTypes, literal, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, AccessControlError, guard, MissingActorError, trusted } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('actors on $name', (database) => {
  const { Order, Line, sequelize, ac, may, ann, bob, stored } = useShop(database);

  it('are needed for every call', async () => {
    may('*').on('*');
    const order = await Order.findByPk(1, { actor: ann });
    const all = { where: {} };
    const calls = (options) => [
      () => Order.findAll(options),
      () => Order.count(options),
      () => Order.max('id', options),
      () => Order.create({}, options),
      () => Order.bulkCreate([{}], options),
      () => Order.upsert({ id: 2 }, options),
      () => Order.update({ note: 'x' }, { ...all, ...options }),
      () => Order.increment('margin', { ...all, ...options }),
      () => order.update({ note: 'y' }, options),
      () => order.reload(options),
      () => order.addLine(3, options),
      () => order.setTags([], options),
      () => order.destroy(options),
      () => order.restore(options),
      () => Order.destroy({ ...all, ...options }),
      () => Order.restore({ ...all, ...options }),
      () => Line.truncate(options),
    ];
    for (const call of calls({})) await expect(call()).rejects.toBeInstanceOf(MissingActorError);
    await expect(Order.findAll({ actor: null })).rejects.toBeInstanceOf(MissingActorError);
    for (const call of calls({ actor: ann })) await call();
    expect(await stored(Line)).toEqual([]);
  });

  it('come from the scope, unless a real actor overrides it', async () => {
    may('read').where(OWN).on('Order');
    await ann.run(async () => {
      expect(await new Promise((resolve) => setTimeout(() => resolve(Order.count())))).toBe(2);
      expect([
        await Order.count({ actor: bob }),
        await Order.count({ actor: root }),
        await bob.run(() => Order.count()),
      ]).toEqual([1, 4, 1]);
      for (const actor of ['admin', 2, null, {}, { ...root }])
        await expect(Order.count({ actor })).rejects.toThrow(/only an actor can override/);
    });
  });

  it('read their context at each call, and never skip conditions', async () => {
    may('read')
      .when({ Fn: 'EQUALS', args: { active: true } })
      .where(OWN)
      .on('Order');
    const context = { active: true, user: { id: 1 } };
    const actor = ac.can('user').context(context).skipConditions(true);
    expect(await Order.count({ actor })).toBe(2);
    context.user.id = 2;
    expect(await Order.count({ actor })).toBe(1);
    context.active = false;
    await expect(Order.count({ actor })).rejects.toMatchObject(FORBIDDEN);
  });

  it('must belong to the policy, and to a role that exists', async () => {
    may('read').on('Order');
    const other = new AccessControl([{ role: 'user', action: '*', resource: '*' }]);
    await expect(Order.count({ actor: other.can('user') })).rejects.toThrow(/another AccessControl/);
    await expect(Order.count({ actor: ac.can('usr') })).rejects.toMatchObject({
      code: 'ROLE_NOT_FOUND',
      message: expect.stringContaining('"user"'),
    });
    await expect(Order.count({ actor: ac.can([]) })).rejects.toMatchObject(FORBIDDEN);
  });

  it('run raw SQL only when it is trusted', async () => {
    may('*').where(OWN).on('Order');
    const RAW = { code: 'RAW_SQL' };
    await ann.run(async () => {
      await expect(sequelize.query('SELECT 1')).rejects.toMatchObject(RAW);
      await expect(sequelize.getQueryInterface().bulkDelete(Order.tableName, {})).rejects.toMatchObject(RAW);
      await expect(Order.drop()).rejects.toMatchObject(RAW);
      await expect(Order.findAll({ where: literal('1 = 1') })).rejects.toMatchObject(RAW);
      await expect(Order.update({ note: literal("'x'") }, { where: {} })).rejects.toMatchObject(RAW);
      await expect(Order.create({ customerId: 1, note: literal("'x'") })).rejects.toMatchObject(RAW);
      expect(await sequelize.query(trusted(literal('SELECT 1 AS one')), { plain: true })).toEqual({ one: 1 });
      expect(await sequelize.query('SELECT 1 AS one', { plain: true, actor: root })).toEqual({ one: 1 });
      expect(ids(await Order.findAll({ where: trusted(literal('1 = 1 OR 1 = 1')) }))).toEqual([1, 2]);
      expect(
        await Order.update(
          { note: trusted(literal("'x'")) },
          { where: [{ id: 0 }, trusted(literal('1 = 1 OR 1 = 1'))] },
        ),
      ).toEqual([0]);
      await sequelize.authenticate();
    });
    await expect(sequelize.query('SELECT 1', { actor: ann })).rejects.toMatchObject(RAW);
    expect(await sequelize.query('SELECT 1 AS one', { plain: true })).toEqual({ one: 1 });
  });

  it("trust a model's own SQL, and exempt its own clauses", async () => {
    may('read').where(OWN).on('Order', ['id']);
    Order.addScope(
      'odd',
      { where: literal('margin = 5 OR margin = 15'), order: [['margin', 'DESC']] },
      { override: true },
    );
    expect(json(await Order.scope('odd').findAll({ actor: ann }))).toEqual([{ id: 1 }]);
    Order.addHook('beforeFind', (options) => void (options.where = { margin: 50 }));
    Order.addHook('beforeCount', (options) => void (options.where = { margin: 50 }));
    expect([json(await Order.findAll({ actor: ann })), await Order.count({ actor: ann })]).toEqual([[{ id: 2 }], 1]);
  });

  it("pass the application's own options through to its hooks", async () => {
    may('read').where(OWN).on('Order');
    may('read').on('Line');
    const seen = [];
    Order.addHook(
      'afterFind',
      async (_, options) =>
        void seen.push(options.tenant, await Line.count({ ...options, where: {}, attributes: undefined })),
    );
    await Order.findAll({ tenant: 'x', actor: ann });
    expect(seen).toEqual(['x', 4]);
  });
});

describe('the options of guard()', () => {
  describe('actor', () => {
    const { Order, ac, may } = useShop(sqlite, {
      actor: async (id) => (id === 'odd' ? id : ac.can('user').context({ user: { id } })),
    });

    it('turns other values into actors', async () => {
      may('read').where(OWN).on('Order');
      expect([await Order.count({ actor: 1 }), await Order.count({ actor: null })]).toEqual([2, 0]);
      await expect(Order.count({ actor: 'odd' })).rejects.toThrow(/must return an actor/);
    });
  });

  describe('paranoia: false, strict and rawSql', () => {
    const { Order, sequelize, may, ann } = useShop(sqlite, { paranoia: false, strict: true, rawSql: 'trust' });

    it('let a call without an actor through, throw on selection, and allow SQL', async () => {
      may('read').where(OWN).on('Order', ['id']);
      expect([await Order.count(), await Order.count({ actor: ann })]).toEqual([4, 2]);
      await expect(Order.findAll({ attributes: ['note'], actor: ann })).rejects.toMatchObject(FORBIDDEN);
      expect(await Order.findAll({ attributes: ['note'], strict: false, actor: ann })).toHaveLength(2);
      expect(ids(await Order.findAll({ where: literal('1 OR 1'), actor: ann }))).toEqual([1, 2]);
      await ann.run(() => sequelize.query('SELECT 1'));
    });
  });

  describe('except', () => {
    const { Line, Order, may, ann, stored } = useShop(sqlite, { except: ['line'] });

    it('leaves a model open, but not what is included from it', async () => {
      may('read').where(OWN).on('Order', ['id', 'lines']);
      expect([await Line.count(), await Line.count({ actor: ann })]).toEqual([4, 4]);
      await expect(Line.findAll({ include: 'order' })).rejects.toBeInstanceOf(MissingActorError);
      const lines = await Line.findAll({ where: { id: [3, 4] }, attributes: ['id'], include: 'order', actor: ann });
      expect(json(lines)).toEqual([
        { id: 3, order: { id: 2 } },
        { id: 4, order: null },
      ]);
      expect((await Order.findByPk(2, { include: 'lines', actor: ann })).lines[0].cost).toBe(4);
      await Line.create({ product: 'x' });
      await Line.update({ cost: 1 }, { where: { product: 'x' }, actor: ann });
      await expect(Line.bulkCreate([{ product: 'x', order: {} }], { include: ['order'] })).rejects.toBeInstanceOf(
        MissingActorError,
      );
      expect(await stored(Line, 'cost', { product: 'x' })).toEqual([1]);
    });
  });

  it.each([
    [/no option "paranoid"\. Did you mean "paranoia"/, { paranoid: false }],
    [/"paranoia" must be true or false/, { paranoia: 'false' }],
    [/"rawSql" must be/, { rawSql: true }],
    [/"except" must be a list/, { except: 'User' }],
  ])('are checked: %s', (message, options) => {
    expect(() => guard(new Sequelize({ dialect: 'sqlite' }), new AccessControl(), options as never)).toThrow(message);
  });

  it('are followed by errors for a second guard and an exception that is no model', async () => {
    const sequelize = new Sequelize({ dialect: 'sqlite' });
    const ac = new AccessControl([{ role: 'user', action: '*', resource: '*' }]);
    const Note = sequelize.define('Note', { text: DataTypes.TEXT });
    guard(sequelize, ac, { except: ['Notes'] });
    expect(() => guard(sequelize, ac)).toThrow(AccessControlError);
    await expect(Note.count({ actor: ac.can('user') })).rejects.toThrow(/Did you mean "Note"/);
  });
});
