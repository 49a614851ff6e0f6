import { col, fn, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, useShop } from '../../support/shop.js';

describe.each(databases)('includes on $name', (database) => {
  const { User, Order, Line, Team, ac, may, ann, bob } = useShop(database);
  const byId = { order: ['id'], actor: ann };

  it('follow their own rules at any depth, and keep their parents', async () => {
    may('read').on('User', ['id', 'orders']);
    may('read').where(OWN).on('Order', ['id', 'lines']);
    may('read')
      .where({ cost: { $lt: 5 } })
      .on('Line', ['product']);
    const users = await User.findAll({
      include: { association: 'orders', include: ['lines'] },
      order: ['id', ['orders', 'id']],
      actor: ann,
    });
    expect(json(users)).toEqual([
      {
        id: 1,
        orders: [
          { id: 1, lines: [{ product: 'pen' }] },
          { id: 2, lines: [{ product: 'pad' }] },
        ],
      },
      { id: 2, orders: [] },
      { id: 3, orders: [] },
    ]);
  });

  it('give null for an unreadable to-one row, and drop its parent only if required', async () => {
    may('read').on('Line', ['id', 'order']);
    may('read').where(OWN).on('Order', ['id']);
    const options = { where: { id: [3, 4] }, ...byId };
    expect(json(await Line.findAll({ include: 'order', ...options }))).toEqual([
      { id: 3, order: { id: 2 } },
      { id: 4, order: null },
    ]);
    expect(ids(await Line.findAll({ include: { association: 'order', required: true }, ...options }))).toEqual([3]);
  });

  it("need the parent's list to match the association", async () => {
    may('read').on('Order', ['id']);
    may('read').on('Line');
    expect(json(await Order.findByPk(1, { include: 'lines', actor: ann }))).toEqual({ id: 1 });
  });

  it('are only narrowed by a path when their model is named', async () => {
    may('read').on('Order', ['id', 'customer.name', 'customer.ssn']);
    may('read').where({ id: 1 }).on('User', ['name', 'email']);
    const orders = await Order.findAll({ where: { id: [1, 3] }, include: 'customer', ...byId });
    expect(json(orders)).toEqual([
      { id: 1, customer: { name: 'Ann' } },
      { id: 3, customer: null },
    ]);
  });

  it("open an unnamed model through an explicit path, never through the parent's *", async () => {
    may('read').on('Order');
    expect(json(await Order.findByPk(2, { include: 'lines', actor: ann }))).not.toHaveProperty('lines');
    may('read').on('Order', ['Line.product']);
    expect(json(await Order.findByPk(2, { include: 'lines', actor: ann })).lines).toEqual([{ product: 'pad' }]);
    await expect(Line.findAll({ actor: ann })).rejects.toMatchObject(FORBIDDEN);
    ac.grant('clerk').execute('read').on('Line');
    expect(json(await Order.findByPk(2, { include: 'lines', actor: ann }))).not.toHaveProperty('lines');
  });

  it('are subject to denies on every route', async () => {
    may('read').on('Order', ['id', 'lines.*']);
    ac.deny('*').execute('read').where({ product: 'ink' }).on('Line');
    ac.deny('*').execute('read').on('*', ['cost']);
    expect(json(await Order.findByPk(1, { include: 'lines', actor: ann })).lines).toEqual([
      { id: 1, product: 'pen', quantity: 1, orderId: 1 },
    ]);
  });

  it.each([
    ['joined', {}, {}],
    ['under a limit', {}, { limit: 9 }],
    ['separate', { separate: true }, {}],
    ['separate with a limit of its own', { limit: 5 }, {}],
  ])('depend on which grant holds for the parent row: %s', async (_, include, options) => {
    may('read').on('Order', ['id', 'lines.product', 'customer.name']);
    may('read').where(OWN).on('Order', ['lines.cost', 'customer.email']);
    ac.deny('user').execute('read').where({ status: 'paid' }).on('Order', ['lines']);
    const orders = await Order.findAll({
      where: { id: [2, 3] },
      include: [{ association: 'lines', ...include }, 'customer'],
      ...options,
      order: ['id'],
      actor: bob,
    });
    expect(json(orders)).toEqual([
      { id: 2, lines: [], customer: { name: 'Ann' } },
      { id: 3, lines: [{ product: 'gem', cost: 99 }], customer: { name: 'Bob', email: 'bob@x.io' } },
    ]);
    const costly = { association: 'lines', where: { cost: { [Op.gt]: 0 } } };
    expect(ids(await Order.findAll({ include: costly, ...options, actor: bob }))).toEqual([3]);
  });

  it('keep the shape of a limited query when a list is dropped', async () => {
    may('read').on('Order', ['id', 'customer']);
    may('read').on('User', ['name']);
    const customer = { association: 'customer', subQuery: true };
    const query = {
      order: [
        ['id', 'ASC'],
        ['customer', 'name', 'ASC'],
      ],
      limit: 1,
      actor: ann,
    };
    for (const include of [[customer, 'lines'], { ...customer, include: { association: 'manager', include: 'teams' } }])
      expect(json(await Order.findAll({ ...query, include }))).toEqual([{ id: 1, customer: { name: 'Ann' } }]);
  });

  it('never drop an include that filters', async () => {
    may('read').on('Order');
    await ann.run(async () => {
      await expect(Order.findAll({ include: { association: 'lines', required: true } })).rejects.toMatchObject(
        FORBIDDEN,
      );
      await expect(
        Order.findAll({ include: { association: 'customer', where: { name: 'Bob' } } }),
      ).rejects.toMatchObject(FORBIDDEN);
      const orders = await Order.findAll({
        attributes: ['id'],
        include: { association: 'customer', where: { id: 2 } },
      });
      expect(json(orders)).toEqual([{ id: 3 }]);
    });
    ac.deny('user').execute('read').on('Order', ['customerId']);
    await expect(
      Order.findAll({ include: { association: 'customer', where: { id: 2 } }, actor: ann }),
    ).rejects.toMatchObject(FORBIDDEN);
  });

  it('page correctly when a required include is filtered by the policy', async () => {
    may('read').on('Order');
    may('read')
      .where({ quantity: { $gt: 2 } })
      .on('Line');
    may('read').where({ internal: false }).on('Tag');
    const page = await Order.findAndCountAll({
      include: { association: 'lines', required: true },
      distinct: true,
      limit: 1,
      ...byId,
    });
    expect([page.count, ids(page.rows)]).toEqual([2, [2]]);
    expect(
      await Order.findAll({ include: { association: 'tags', where: { name: 'fraud' } }, limit: 1, actor: ann }),
    ).toEqual([]);
    expect(
      ids(
        await Order.findAll({
          include: { association: 'tags', where: { name: 'gift' } },
          limit: 1,
          offset: 1,
          ...byId,
        }),
      ),
    ).toEqual([3]);
  });

  it('check $a.b$ keys and orders through associations', async () => {
    may('read').on('Order');
    may('read').on('User', ['id', 'name']);
    may('read').where({ id: '$.user.id' }).on('User', ['salary']);
    const options = { include: 'customer', actor: ann };
    expect(ids(await Order.findAll({ where: { '$customer.name$': 'Bob' }, ...options }))).toEqual([3]);
    expect(ids(await Order.findAll({ where: { '$customer.salary$': { [Op.gt]: 0 } }, ...options }))).toEqual([1, 2]);
    await expect(Order.findAll({ where: { '$customer.ssn_col$': '1' }, ...options })).rejects.toMatchObject(FORBIDDEN);
    for (const step of ['customer', Order.associations.customer, { model: User, as: 'customer' }]) {
      await expect(Order.findAll({ order: [[step, 'ssn']], ...options })).rejects.toMatchObject(FORBIDDEN);
      const sorted = await Order.findAll({ where: { id: [1, 3] }, order: [[step, 'name', 'DESC']], ...options });
      expect(sorted.map(({ id }) => id)).toEqual([3, 1]);
    }
  });

  it('redact raw rows, flat and nested', async () => {
    may('read').on('Order', ['note', 'customer']);
    may('read').mask({ email: 'email' }).on('User', ['email']);
    may('read').where({ id: 2 }).on('User', ['salary']);
    const options = { where: { id: [1, 3] }, include: 'customer', order: ['note'], raw: true, actor: ann };
    expect(await Order.findAll(options)).toEqual([
      { note: 'a', 'customer.email': 'a***@x.io' },
      { note: 'c', 'customer.email': 'b***@x.io', 'customer.salary': 300 },
    ]);
    expect((await Order.findAll({ ...options, nest: true }))[0]).toEqual({
      note: 'a',
      customer: { email: 'a***@x.io' },
    });
  });

  it('load separate rows by keys that stay hidden', async () => {
    may('read').on('Order', ['note', 'lines']);
    may('read').on('Line', ['product']);
    const order = await Order.findByPk(1, {
      include: { association: 'lines', separate: true, order: ['product'] },
      actor: ann,
    });
    expect(json(order)).toEqual({ note: 'a', lines: [{ product: 'ink' }, { product: 'pen' }] });
    expect(order.lines[0].orderId).toBeUndefined();
    const sorted = { association: 'lines', separate: true, order: ['cost'] };
    await expect(Order.findAll({ include: sorted, actor: ann })).rejects.toMatchObject(FORBIDDEN);
  });

  it('keep the policy where Sequelize would drop the whole WHERE', async () => {
    may('read').on('Order', ['id', 'lines']);
    may('read')
      .where({ quantity: { $ne: 2 } })
      .on('Line', ['product']);
    const orders = await Order.findAll({ include: { association: 'lines', limit: 5, subQuery: true }, ...byId });
    expect(json(orders)[0]).toEqual({ id: 1, lines: [{ product: 'pen' }] });
  });

  it('stay on their own table when Sequelize brackets a required join inside an optional one', async () => {
    may('read').on('User', ['id', 'orders.id']);
    may('read').where({ id: '$.user.id' }).on('User', ['orders']);
    may('read').on('Order', ['id', 'lines', 'customer.id']);
    may('read').where({ status: 'paid' }).on('Order', ['customer.orders']);
    may('read').on('Line', ['id']);
    const include = { association: 'orders', required: false, include: [{ association: 'lines', required: true }] };
    const users = await User.findAll({
      include,
      where: { id: [1, 2] },
      order: ['id', ['orders', 'id'], ['orders', 'lines', 'id']],
      actor: ann,
    });
    expect(json(users)).toEqual([
      {
        id: 1,
        orders: [
          { id: 1, lines: [{ id: 1 }, { id: 2 }] },
          { id: 2, lines: [{ id: 3 }] },
        ],
      },
      { id: 2, orders: [] },
    ]);
  });

  it('expand { all, nested } to what is readable', async () => {
    may('read').on('Line', ['id', 'order']);
    may('read').on('Order', ['id', 'invoice', 'customer']);
    ac.grant('clerk').execute('read').on('User');
    may('read').on('Invoice', ['number']);
    const line = await Line.findByPk(3, { include: { all: true, nested: true }, strict: true, actor: ann });
    expect(json(line)).toEqual({ id: 3, order: { id: 2, invoice: { number: 'I-2' } } });
  });

  it('apply the same rules at each level of a self-association', async () => {
    may('read')
      .where({ $or: [{ id: '$.user.id' }, { reports: { $some: { id: '$.user.id' } } }] })
      .on('User', ['name', 'manager', 'reports']);
    const user = await User.findByPk(1, { include: { association: 'manager', include: ['reports'] }, actor: ann });
    expect(json(user)).toEqual({ name: 'Ann', manager: { name: 'Cy', reports: [{ name: 'Ann' }] } });
  });

  it("keep a polymorphic association's scope, although its columns are unreadable", async () => {
    may('read').on('Team', ['comments']);
    may('read').on('Comment', ['text']);
    expect(json(await Team.findByPk(1, { include: 'comments', actor: ann }))).toEqual({
      comments: [{ text: 'on team' }],
    });
  });

  it('count only readable children in a grouped query', async () => {
    may('read').on('Order', ['id', 'lines']);
    may('read').where(OWN).on('Order', ['note']);
    may('read')
      .where({ cost: { $lt: 5 } })
      .on('Line');
    const orders = await Order.findAll({
      attributes: { include: [[fn('count', col('lines.id')), 'n']] },
      include: { association: 'lines', attributes: [] },
      where: { id: [1, 3] },
      group: ['Order.id'],
      ...byId,
    });
    expect(json(orders).map((order) => ({ ...order, n: Number(order.n) }))).toEqual([
      { id: 1, note: 'a', n: 1 },
      { id: 3, n: 0 },
    ]);
  });

  it('allow an on of the caller only where the target has rules of its own', async () => {
    may('read').on('Order', ['id', 'customer.name']);
    const options = { where: { id: 1 }, include: { association: 'customer', on: { id: 2 } }, actor: ann };
    await expect(Order.findAll(options)).rejects.toMatchObject({ code: 'UNSUPPORTED' });
    may('read').where({ id: 2 }).on('User');
    expect(json(await Order.findAll(options))).toEqual([{ id: 1, customer: { name: 'Bob' } }]);
  });

  describe('joining rows', () => {
    it('are visible where both ends are, and show no columns', async () => {
      may('read').on('Order', ['id', 'tags']);
      may('read').where({ internal: false }).on('Tag');
      expect(json(await Order.findByPk(1, { include: 'tags', actor: ann }))).toEqual({
        id: 1,
        tags: [{ id: 1, name: 'gift', internal: false }],
      });
      const byWeight = { association: 'tags', through: { where: { weight: 7 } } };
      await expect(Order.findAll({ include: byWeight, actor: ann })).rejects.toMatchObject(FORBIDDEN);
    });

    it.each(['tags.OrderTag.weight', 'OrderTag.weight'])('show the columns that %s spells', async (path) => {
      may('read').on('Order', ['tags', path]);
      may('read').on('Tag', ['name']);
      const order = await Order.findByPk(1, {
        include: { association: 'tags', through: { where: { weight: 7 } } },
        actor: ann,
      });
      expect(json(order)).toEqual({ tags: [{ name: 'gift', OrderTag: { weight: 7 } }] });
    });

    it('follow their own rules when the policy names them', async () => {
      may('read').on('Team', ['members']);
      may('read').on('User', ['name']);
      may('read').where({ isAdmin: true }).on('Membership', ['teamId']);
      may('read').where({ userId: '$.user.id' }).on('Membership', ['isAdmin']);
      const members = async (actor) =>
        json(await Team.findByPk(1, { include: 'members', order: [['members', 'name']], actor })).members;
      expect(await members(ann)).toEqual([{ name: 'Ann', Membership: { teamId: 1, isAdmin: true } }]);
      expect(await members(bob)).toEqual([
        { name: 'Ann', Membership: { teamId: 1 } },
        { name: 'Bob', Membership: { isAdmin: false } },
      ]);
    });
  });
});
