import { DataTypes, literal, Op } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { defineShop, fill, FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe('a permission without models', () => {
  const permission = (define, action = 'read', context: object = { user: { id: 1 } }) => {
    const ac = new AccessControl();
    define(() => ac.grant('user').execute(action), ac);
    return ac.can('user').context(context).execute(action).sync().on('video');
  };

  it('is granted only for what holds on every row', () => {
    const own = permission((may) => may().where({ ownerId: '$.user.id' }).on('video'));
    expect([own.granted, own.attributes, own.possible]).toEqual([false, [], true]);
    const masked = permission((may) => may().mask({ email: 'email' }).on('video'));
    expect([masked.granted, masked.attributes]).toEqual([true, ['*', '!email']]);
    const denied = permission(
      (may, ac) => (may().on('video'), ac.deny('*').execute('*').where({ hidden: true }).on('video')),
    );
    expect([denied.granted, denied.possible]).toEqual([false, true]);
    expect(permission((may) => may().where({ ownerId: '$.nobody' }).on('video')).possible).toBe(false);
    expect(permission((may) => may().check({ a: 1 }).on('video'), 'update').granted).toBe(false);
  });

  it('allows a row or a field, and names what the row lacks', () => {
    const own = permission((may) =>
      may()
        .where({ $or: [{ open: true }, { channel: { ownerId: '$.user.id' } }] })
        .on('video', ['url']),
    );
    expect([
      own.allows({ open: true }),
      own.allows({ open: false, channel: { ownerId: '1' } }),
      own.allows({ open: false, channel: null }),
    ]).toEqual([true, true, false]);
    expect([own.allows({ open: true }, 'url'), own.allows({ open: true }, 'size')]).toEqual([true, false]);
    expect(() => own.allows({ open: false })).toThrow(/need "channel"/);
    expect(() => own.allows({ open: false, channel: {} })).toThrow(/need "channel.ownerId"/);
  });

  it('takes context values as data', () => {
    const allows = (id, ownerId) =>
      permission((may) => may().where({ ownerId: '$.id' }).on('video'), 'read', { id, other: 2 }).allows({ ownerId });
    expect([
      allows({ $ne: 0 }, 2),
      allows('$.other', 2),
      allows('2abc', 2),
      allows(true, 1),
      allows(null, null),
    ]).toEqual([false, false, false, false, false]);
    expect([allows('2', 2), allows([3, 2], 2)]).toEqual([true, true]);
    const computed = permission(
      (may) =>
        may()
          .where(({ name }) => ({ name }))
          .on('video'),
      'read',
      { name: '$.other', other: 'x' },
    );
    expect([computed.allows({ name: 'x' }), computed.allows({ name: '$.other' })]).toEqual([false, true]);
  });

  it('never lets skipConditions reach allows or filter', () => {
    const ac = new AccessControl([
      { role: 'user', action: 'read', resource: 'video', condition: { Fn: 'EQUALS', args: { a: 1 } } },
    ]);
    const skipped = ac.can('user').skipConditions(true).execute('read').sync().on('video');
    expect([skipped.granted, skipped.allows({}), skipped.filter({ url: 1 })]).toEqual([true, false, {}]);
  });

  it('filters the input of a write, by the stored row where that matters', () => {
    const update = permission((may) => may().where({ ownerId: '$.user.id' }).on('video', ['url']), 'update');
    const input = { url: 'u', ownerId: 1 };
    expect(() => update.filter(input)).toThrow(/Pass it as \{ row \}/);
    expect([update.filter(input, { row: { ownerId: 1 } }), update.filter(input, { row: { ownerId: 2 } })]).toEqual([
      { url: 'u' },
      {},
    ]);
    const create = permission(
      (may) => may().where({ ownerId: '$.user.id' }).set({ ownerId: '$.user.id' }).on('video', ['url']),
      'create',
    );
    expect(create.filter({ url: 'u', ownerId: 2 })).toEqual({ url: 'u' });
  });

  describe('filters a query by names', () => {
    const filter = (attributes, query, options = {}) =>
      permission((may) => may().on('video', attributes)).filter(query, { query: true, ...options });

    it('in place, as the fork does', () => {
      const query = { attributes: ['url', 'size'], include: [{ model: 'Review', attributes: ['commentary', 'mark'] }] };
      expect(filter(['url', 'Review.commentary'], query)).toBe(query);
      expect(query).toEqual({ attributes: ['url'], include: [{ model: 'Review', attributes: ['commentary'] }] });
      expect(
        filter(['url', 'Review.commentary'], {
          include: [{ model: 'Review' }, { model: 'User', attributes: ['name'] }],
        }),
      ).toEqual({
        attributes: ['url'],
        include: [
          { model: 'Review', attributes: ['commentary'] },
          { model: 'User', attributes: [] },
        ],
      });
      expect(filter(['*'], {})).toEqual({ attributes: [] });
    });

    it('refusing what the list does not allow, in any spelling', () => {
      const list = ['*', '!secretKey'];
      expect(
        filter(list, { where: { url: 'u' }, order: [['url', 'desc']], attributes: ['url', 'secret_key'] }).attributes,
      ).toEqual(['url']);
      for (const query of [
        { where: { [Op.or]: [{ secretKey: 1 }] } },
        { order: ['SECRET_KEY'] },
        { group: 'secretKey' },
      ]) {
        expect(() => filter(list, query)).toThrow(expect.objectContaining(FORBIDDEN));
      }
      expect(() => filter(list, { attributes: ['secretKey'] }, { strict: true })).toThrow(
        expect.objectContaining(FORBIDDEN),
      );
      expect(() => filter(list, { attributes: [['secretKey', 'x']] })).toThrow(/Pass \{ model \}/);
      expect(() => permission((may) => may().where({ a: 1 }).on('video')).filter({}, { query: true })).toThrow(
        /Pass \{ model \}/,
      );
    });
  });
});

describe.each(databases)('a permission on $name', (database) => {
  const { User, Order, Line, Team, may, ann, bob } = useShop(database);
  const to = (action, resource, actor = ann) => actor.execute(action).sync().on(resource);

  it('verifies the stored row, whatever the instance holds', async () => {
    may('update').where({ order: OWN }).on('Line', ['quantity']);
    may('delete')
      .item(async ({ row }) => row.cost > 5)
      .on('Line');
    may('create').where({ order: OWN }).on('Line');
    const line = (id) => Line.build({ id, orderId: 1, cost: 100 }, { isNewRecord: false });
    const update = to('update', Line);
    expect([await update.verify(line(1)), await update.verify(line(4)), await update.verify(line(99))]).toEqual([
      true,
      false,
      false,
    ]);
    expect([await update.verify(line(1), 'quantity'), await update.verify(line(1), 'cost')]).toEqual([true, false]);
    expect([await to('delete', 'line').verify(line(2)), await to('delete', 'line').verify(line(1))]).toEqual([
      true,
      false,
    ]);
    const fresh = Line.build({ orderId: 1 });
    expect([await to('create', Line).verify(fresh), await to('create', Line, bob).verify(fresh)]).toEqual([
      true,
      false,
    ]);
  });

  it('takes no filtered include for the whole relation', async () => {
    may('update')
      .where({ lines: { $every: { quantity: 1 } } })
      .on('Order');
    may('read').on('Order');
    may('read').where({ quantity: 1 }).on('Line');
    const allows = async (id, options) =>
      to('update', Order).allows(await Order.findByPk(id, { actor: root, ...options }));
    expect([await allows(1, { include: 'lines' }), await allows(4, { include: 'lines' })]).toEqual([false, true]);
    await expect(allows(1, {})).rejects.toMatchObject({ code: 'MISSING_DATA' });
    await expect(allows(1, { include: 'lines', actor: ann })).rejects.toThrow(/need "lines"/);
    await expect(allows(1, { include: { association: 'lines', where: { quantity: 1 } } })).rejects.toThrow(
      /need "lines"/,
    );
    const thinned = await Order.findOne({
      where: { '$lines.quantity$': 1 },
      include: 'lines',
      subQuery: false,
      actor: root,
    });
    expect(() => to('update', Order).allows(thinned)).toThrow(/need "lines"/);
  });

  it('filters instances, plain objects and raw rows alike, at every depth', async () => {
    may('read').where(OWN).on('Order', ['id', 'lines', 'customer']);
    may('read').where({ quantity: 1 }).on('Line', ['product']);
    may('read').on('User', ['name']);
    const options = { where: { id: [1, 3] }, include: ['lines', 'customer', 'tags'] };
    const orders = await Order.findAll({ ...options, actor: root });
    const expected = [{ id: 1, lines: [{ product: 'pen' }], customer: { name: 'Ann' } }];
    expect(to('read', 'Order').filter(orders)).toEqual(expected);
    expect(to('read', 'Order').filter(json(orders))).toEqual(expected);
    expect(to('read', 'Order').filter(await Order.findAll({ ...options, actor: ann }))).toEqual(expected);
    const raw = await Order.findByPk(1, { include: 'customer', raw: true, actor: root });
    expect(to('read', 'Order').filter(raw)).toEqual({ id: 1, 'customer.name': 'Ann' });
  });

  it('knows a field by its column name in plain data', () => {
    may('read').on('User', ['*', '!ssn']);
    expect(to('read', User).filter({ name: 'x', ssn_col: 'y' })).toEqual({ name: 'x' });
  });

  it('filters a query so that it runs as it is', async () => {
    may('list').where(OWN).on('Order', ['id', 'status', 'lines']);
    may('read').where({ quantity: 1 }).on('Line', ['product']);
    const query = {
      attributes: ['id', 'margin'],
      where: { status: ['draft', 'paid'] },
      include: ['lines', { model: 'user' }],
      order: ['id'],
    };
    expect(to('list', 'Order').filter(query, { query: true })).toBe(query);
    expect([query.attributes, query.include.length]).toEqual([['id'], 1]);
    const page = await Order.findAndCountAll({ ...query, distinct: true });
    expect([page.count, json(page.rows)]).toEqual([
      2,
      [
        { id: 1, lines: [{ product: 'pen' }] },
        { id: 2, lines: [] },
      ],
    ]);
    await expect(Team.findAll(query)).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    await expect(Order.findAll({ ...query, actor: bob })).rejects.toMatchObject(FORBIDDEN);
  });

  it('filters a query whose includes have asynchronous conditions', async () => {
    may('read').on('Order', ['id', 'lines']);
    may('read')
      .when(async () => true)
      .where({ quantity: 1 })
      .on('Line', ['product']);
    const query = (await ann.execute('read').on('Order')).filter(
      { where: { id: 1 }, include: ['lines'] },
      { query: true },
    );
    expect(json(await Order.findAll(query))).toEqual([{ id: 1, lines: [{ product: 'pen' }] }]);
  });

  it.each([
    { actor: 1 },
    { strict: false },
    { paranoid: false },
    { hooks: false },
    { include: [{ model: 'Line', paranoid: false }] },
    { include: { association: 'lines', or: true } },
    { limit: '1;' },
    { where: literal('1') },
  ])("refuses a client's %o, and leaves the query as it was", (extra) => {
    may('read').where(OWN).on('Order', ['id', 'lines']);
    const query = { attributes: ['id', 'margin'], ...extra };
    expect(() => to('read', 'Order').filter(query, { query: true })).toThrow(
      expect.objectContaining({ name: 'AccessControlError' }),
    );
    expect(query).toEqual({ attributes: ['id', 'margin'], ...extra });
  });

  describe('on unguarded models', () => {
    const { sequelize, close } = connect(database);
    const open = defineShop(sequelize);
    beforeAll(async () => (await sequelize.sync(), fill(open)));
    afterAll(close);
    const run = (query) => open.Order.findAll(to('read', 'Order').filter(query, { query: true, model: open.Order }));

    it('puts rows and fields into the options', async () => {
      may('read')
        .where({ customer: { id: '$.user.id' } })
        .on('Order', ['note', 'lines', 'tags']);
      may('read')
        .where({ quantity: { $lt: { $col: 'id' } } })
        .on('Line', ['product']);
      may('read').where({ internal: false }).on('Tag', ['name']);
      expect(json(await run({ include: ['lines', 'tags'], order: ['note'], limit: 5 }))).toEqual([
        { note: 'a', lines: [], tags: [{ name: 'gift' }] },
        { note: 'b', lines: [], tags: [] },
      ]);
    });

    it('refuses what options alone cannot enforce', async () => {
      may('read').mask({ note: 'last4' }).on('Order', ['id', 'note']);
      may('read').where(OWN).on('Order', ['margin']);
      for (const attributes of [['note'], ['margin'], undefined])
        expect(() => run({ attributes })).toThrow(/install guard/);
      expect(ids(await run({ attributes: ['id'], where: { margin: { [Op.gt]: 4 } } }))).toEqual([1, 2]);
    });
  });

  describe.each([true, false])("the fork's examples, guarded: %s", (guarded) => {
    const { sequelize, close } = connect(database, { define: { timestamps: false } });
    const Video = sequelize.define('Video', { url: DataTypes.STRING, size: DataTypes.INTEGER });
    const Review = sequelize.define('Review', { commentary: DataTypes.STRING, mark: DataTypes.INTEGER });
    const Owner = sequelize.define('User', { name: DataTypes.STRING });
    Video.hasMany(Review);
    Video.belongsTo(Owner);
    const policy = new AccessControl();
    if (guarded) guard(sequelize, policy);
    const options = { query: true, ...(!guarded && { model: Video }) } as const;
    beforeAll(async () => {
      await sequelize.sync();
      await Owner.bulkCreate(
        [
          { id: 1, name: 'a' },
          { id: 2, name: 'b' },
        ],
        { actor: root },
      );
      await Video.bulkCreate(
        [1, 2].map((id) => ({ id, url: `u${id}`, size: id, UserId: id })),
        { actor: root },
      );
      await Review.create({ commentary: 'good', mark: 5, VideoId: 1 }, { actor: root });
    });
    afterAll(close);

    it('tests the query as part of the context', async () => {
      const args = { '$.query.include[?(@.model=="User")].where.id': '$.issuer.id', '$.query.where': undefined };
      policy.reset().grant('user').action('read').condition({ Fn: 'EQUALS', args }).on('video');
      const ask = (query, issuer) => policy.can('user').context({ query, issuer }).execute('read').on('video');
      const query = () => ({ include: [{ model: 'User', where: { id: 2 } }] });
      for (const refused of [
        ask(query(), { id: 1 }),
        ask(query(), undefined),
        ask({ ...query(), where: {} }, { id: 2 }),
      ]) {
        expect((await refused).granted).toBe(false);
      }
      const sent = query();
      const permission = await ask(sent, { id: 2 });
      expect(json(await Video.findAll(permission.filter(sent, options)))).toEqual([
        { id: 2, url: 'u2', size: 2, UserId: 2 },
      ]);
    });

    it('prunes the attributes of the query and of its include', async () => {
      policy.reset().grant('user').action('read').on('video', ['url', 'Review.commentary']);
      const query = {
        attributes: ['url', 'size'],
        include: [{ model: 'Review', attributes: ['commentary', 'mark'] }],
        order: ['url'],
      };
      (await policy.can('user').execute('read').on('video')).filter(query, options);
      expect(query).toMatchObject({ attributes: ['url'], include: [{ model: Review, attributes: ['commentary'] }] });
      expect(json(await Video.findAll(query))).toEqual([
        { url: 'u1', Reviews: [{ commentary: 'good' }] },
        { url: 'u2', Reviews: [] },
      ]);
    });
  });
});
