import { cast, col, fn, Op, where } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('reading on $name', (database) => {
  const { User, Order, Line, Team, Comment, sequelize, ac, sql, as, may, ann, bob } = useShop(database);

  describe('rows', () => {
    it('gives each actor their own rows from every finder, in one statement', async () => {
      may('read').where(OWN).on('Order');
      expect(ids(await Order.findAll({ actor: ann }))).toEqual([1, 2]);
      expect(sql).toHaveLength(1);
      expect(ids(await Order.findAll({ actor: bob }))).toEqual([3]);
      expect((await Order.findByPk(1, { actor: ann })).note).toBe('a');
      expect(await Order.findByPk(3, { actor: ann })).toBeNull();
      expect(await Order.findOne({ where: { code: 'C' }, actor: ann })).toBeNull();
      expect((await Order.findOrBuild({ where: { code: 'C' }, actor: ann }))[1]).toBe(true);
      expect((await Order.findOrBuild({ where: { code: 'C' }, actor: bob }))[1]).toBe(false);
    });

    it('counts, sums and pages over the readable rows alone', async () => {
      may('read').where(OWN).on('Order');
      await ann.run(async () => {
        expect(await Order.count()).toBe(2);
        expect([await Order.sum('margin'), await Order.min('margin'), await Order.max('margin')]).toEqual([55, 5, 50]);
        expect(await Order.aggregate('margin', 'count', { distinct: true })).toBe(2);
        const page = await Order.findAndCountAll({ order: [['id', 'DESC']], limit: 1, offset: 1 });
        expect([page.count, ids(page.rows)]).toEqual([2, [1]]);
        expect(await Order.count({ group: ['status'] })).toEqual(
          expect.arrayContaining([
            { status: 'draft', count: 1 },
            { status: 'paid', count: 1 },
          ]),
        );
      });
    });

    it("cannot be widened by the caller's where, by a scope or by hooks: false", async () => {
      may('read').where(OWN).on('Order');
      await ann.run(async () => {
        expect(await Order.findAll({ where: { customerId: 2 } })).toEqual([]);
        expect(ids(await Order.findAll({ where: { [Op.or]: [{ customerId: 2 }, { id: { [Op.gt]: 0 } }] } }))).toEqual([
          1, 2,
        ]);
        expect(ids(await Order.unscoped().findAll({ hooks: false, paranoid: false }))).toEqual([1, 2, 5]);
        expect(ids(await Order.scope('profitable').findAll())).toEqual([2]);
        expect(ids(await Order.findAll({ where: 3 }))).toEqual([]);
      });
    });

    it('refuses when no grant could apply, and is empty when a grant has no rows', async () => {
      may('read').where({ customerId: '$.user.customers' }).on('Order');
      may('read')
        .when({ Fn: 'EQUALS', args: { '$.user.id': 2 } })
        .on('Team');
      await expect(Line.findAll({ actor: ann })).rejects.toMatchObject({
        ...FORBIDDEN,
        action: 'read',
        resource: 'Line',
      });
      await expect(Team.count({ actor: ann })).rejects.toMatchObject(FORBIDDEN);
      expect(await Team.count({ actor: bob })).toBe(2);
      const withCustomers = (customers) => ac.can('user').context({ user: { customers } });
      expect(await Order.findAll({ where: { status: 'paid' }, actor: withCustomers([]) })).toEqual([]);
      expect(await Order.findAll({ actor: withCustomers(undefined) })).toEqual([]);
      expect(ids(await Order.findAll({ actor: withCustomers([2, '1']) }))).toEqual([1, 2, 3]);
    });

    it('lets a deny beat every grant, and keeps it when its context value is missing', async () => {
      ac.deny('*')
        .execute('*')
        .where({ customerId: { $ne: '$.user.id' } })
        .on('Order');
      may('read').on('*');
      expect(ids(await Order.findAll({ actor: ann }))).toEqual([1, 2]);
      expect(await Order.findAll({ actor: as(undefined) })).toEqual([]);
      ac.deny('user').execute('read').named('no lines').on('Line');
      await expect(Line.count({ actor: ann })).rejects.toMatchObject({ ...FORBIDDEN, rule: 'no lines' });
    });

    it('follows relations, many-to-many ones and association scopes', async () => {
      may('read').where({ order: OWN }).on('Line');
      may('read')
        .where({ members: { $some: { id: '$.user.id' } } })
        .on('Team');
      may('read')
        .where({ comments: { $none: { text: 'on team' } }, lines: { $every: { quantity: { $lt: 3 } } } })
        .on('Order');
      expect(ids(await Line.findAll({ actor: ann }))).toEqual([1, 2, 3]);
      expect(ids(await Team.findAll({ actor: ann }))).toEqual([1]);
      expect(ids(await Team.findAll({ actor: bob }))).toEqual([1, 2]);
      expect(ids(await Order.findAll({ actor: ann }))).toEqual([1, 4]);
    });

    it('applies the rules of a related row through $can, and ignores soft-deleted ones', async () => {
      may('read').where(OWN).on('Order');
      may('read')
        .where({ order: { $can: 'read' } })
        .on('Line');
      ac.deny('user').execute('read').where({ status: 'paid' }).on('Order');
      expect(ids(await Line.findAll({ actor: ann }))).toEqual([1, 2]);
      await Order.destroy({ where: { id: 1 }, actor: root });
      expect(await Line.findAll({ actor: ann })).toEqual([]);
    });

    it('waits for asynchronous conditions, and calls each once', async () => {
      let calls = 0;
      may('read')
        .when(async () => ++calls > 0)
        .where(async ({ user }) => ({ customerId: user.id }))
        .on('Order');
      may('read')
        .where({ order: { $can: 'read' } })
        .on('Line');
      expect(ids(await Line.findAll({ include: 'order', actor: bob }))).toEqual([4]);
      expect(calls).toBe(1);
    });

    it('takes a context list of 10,000 ids', async () => {
      may('read').where({ id: '$.ids' }).on('Order');
      const actor = ac.can('user').context({ ids: Array.from({ length: 10_000 }, (_, index) => index + 3) });
      expect(ids(await Order.findAll({ actor }))).toEqual([3, 4]);
    });

    it('applies a change of the grants to the next call', async () => {
      may('read').where(OWN).on('Order');
      expect(await Order.count({ actor: ann })).toBe(2);
      may('read').where({ status: 'paid' }).on('Order');
      expect(await Order.count({ actor: ann })).toBe(3);
    });

    it('locks only readable rows', async () => {
      may('read').where({ order: OWN }).on('Line');
      const found = await sequelize.transaction((transaction) => Line.findAll({ lock: true, transaction, actor: bob }));
      expect(ids(found)).toEqual([4]);
    });

    it('does not raise an error on a row that the actor may not see', async () => {
      may('read')
        .where({ aboutId: 5, id: { $not: { $lt: 3 } } })
        .on('Comment');
      await Comment.create({ id: 3, text: '12', aboutId: 5 }, { actor: root });
      expect(ids(await Comment.findAll({ where: where(cast(col('text'), 'integer'), 12), actor: ann }))).toEqual([3]);
    });
  });

  describe('fields', () => {
    it('keeps an unreadable field out of the SQL, the instance and the raw row', async () => {
      may('read').on('User', ['*', '!ssn', '!passwordHash']);
      const user = await User.findByPk(1, { actor: ann });
      expect(sql[0]).not.toContain('ssn_col');
      expect(Object.keys(user.get())).toEqual(['id', 'name', 'email', 'salary', 'role', 'profile', 'managerId']);
      expect(user.previous('ssn')).toBeUndefined();
      expect(await User.findByPk(1, { attributes: ['name', 'ssn'], raw: true, actor: ann })).toEqual({ name: 'Ann' });
    });

    it('throws in place of dropping when strict', async () => {
      may('read').on('User', ['id', 'name']);
      const strict = { strict: true, actor: ann };
      await expect(User.findAll({ attributes: ['name', 'ssn'], ...strict })).rejects.toMatchObject({
        ...FORBIDDEN,
        fields: ['ssn'],
      });
      await expect(User.findAll({ include: 'orders', ...strict })).rejects.toMatchObject({
        ...FORBIDDEN,
        fields: ['orders'],
      });
      expect(json(await User.findByPk(1, strict))).toEqual({ id: 1, name: 'Ann' });
    });

    it('keeps the primary key on the instance, and out of JSON and raw rows', async () => {
      may('read').on('User', ['name']);
      const user = await User.findByPk(2, { actor: ann });
      expect([user.id, json(user)]).toEqual([2, { name: 'Bob' }]);
      expect(await User.findAll({ where: { id: [1] }, raw: true, actor: ann })).toEqual([{ name: 'Ann' }]);
      await expect(User.findAll({ where: { id: { [Op.gt]: 1 } }, actor: ann })).rejects.toMatchObject(FORBIDDEN);
      expect(json(await User.findAll({ attributes: ['ssn'], actor: ann }))).toEqual([{}, {}, {}]);
    });

    it('never merges the lists of different grants across rows', async () => {
      may('read').on('User', ['id', 'name']);
      may('read').where({ id: '$.user.id' }).on('User', ['salary', 'profile']);
      const expected = [
        { id: 1, name: 'Ann', salary: 100, profile: { city: 'Oslo', pin: 1 } },
        { id: 2, name: 'Bob' },
      ];
      const users = await User.findAll({ where: { id: [1, 2] }, order: ['id'], actor: ann });
      expect(json(users)).toEqual(expected);
      expect(users.map((user) => user.get())).toEqual(expected);
      expect(await User.findAll({ attributes: ['salary'], order: ['id'], raw: true, actor: ann })).toEqual([
        { salary: 100 },
        {},
        {},
      ]);
    });

    it('treats a field as NULL on the rows that do not show it', async () => {
      may('read').on('User', ['id', 'name', 'manager', 'reports']);
      may('read').where({ id: '$.user.id' }).on('User', ['salary', 'profile']);
      await ann.run(async () => {
        expect(ids(await User.findAll({ where: { salary: { [Op.gt]: 0 } } }))).toEqual([1]);
        expect(ids(await User.findAll({ where: { salary: null } }))).toEqual([2, 3]);
        expect(ids(await User.findAll({ where: { 'profile.city': 'Oslo' } }))).toEqual([1]);
        expect(await User.findAll({ where: { profile: { city: 'Rome' } } })).toEqual([]);
        expect(ids(await User.findAll({ where: { id: { [Op.lt]: { [Op.col]: 'User.salary' } } } }))).toEqual([1]);
        expect([await User.max('salary'), await User.sum('salary'), await User.count({ col: 'salary' })]).toEqual([
          100, 100, 1,
        ]);
        const order = [
          [fn('coalesce', col('User.salary'), 0), 'DESC'],
          ['id', 'DESC'],
        ];
        expect((await User.findAll({ order })).map(({ id }) => id)).toEqual([1, 3, 2]);
        expect((await User.findAll({ order, limit: 2, include: 'reports' })).map(({ id }) => id)).toEqual([1, 3]);
        const groups = await User.count({ group: ['salary'] });
        expect(groups).toEqual(
          expect.arrayContaining([
            { salary: null, count: 2 },
            { salary: 100, count: 1 },
          ]),
        );
      });
    });

    it('takes fields away on the rows that a deny matches', async () => {
      may('read').on('Order', ['id', 'margin']);
      ac.deny('user').execute('read').where({ status: 'paid' }).on('Order', ['margin']);
      expect(json(await Order.findAll({ where: { id: [1, 2] }, order: ['id'], actor: ann }))).toEqual([
        { id: 1, margin: 5 },
        { id: 2 },
      ]);
    });

    it('leaves out a virtual whose dependency is unreadable, without calling its getter', async () => {
      may('read').on('User', ['id', 'name', 'badge']);
      may('read').where({ id: '$.user.id' }).on('User', ['ssn']);
      const users = await User.findAll({ attributes: ['badge'], where: { id: [1, 2] }, order: ['id'], actor: ann });
      expect(users.map((user) => user.get())).toEqual([
        { badge: 'Ann/11', name: 'Ann', ssn: '111-11' },
        { name: 'Bob' },
      ]);
      expect(Object.keys(users[1].get())).toEqual(['name']);
    });

    it('cuts paths out of a JSON column, and allows filters on the rest', async () => {
      may('read').on('User', ['id', 'profile', '!profile.pin']);
      expect(json(await User.findByPk(1, { actor: ann }))).toEqual({ id: 1, profile: { city: 'Oslo' } });
      expect(JSON.stringify(await User.findAll({ raw: true, actor: ann }))).not.toContain('pin');
      expect(ids(await User.findAll({ where: { 'profile.city': 'Rome' }, actor: ann }))).toEqual([2]);
      for (const test of [
        { 'profile.pin': 1 },
        { profile: { pin: 1 } },
        { profile: { '"pin"': 1 } },
        { profile: { [Op.ne]: null } },
      ]) {
        await expect(User.findAll({ where: test, actor: ann })).rejects.toMatchObject(FORBIDDEN);
      }
      await expect(User.findAll({ order: ['profile.pin'], actor: ann })).rejects.toMatchObject(FORBIDDEN);
    });

    it('groups and filters groups by readable columns and by aliases', async () => {
      may('read').where(OWN).on('Order', ['status', 'total']);
      const groups = await Order.findAll({
        attributes: ['status', [fn('sum', col('total')), 'total'], [fn('count', col('id')), 'n']],
        group: ['status'],
        having: where(fn('sum', col('total')), Op.gt, 15),
        order: [['n', 'DESC']],
        actor: ann,
      });
      expect(json(groups).map(({ status, total, n }) => [status, Number(total), Number(n)])).toEqual([['paid', 20, 1]]);
    });
  });

  describe('masks', () => {
    it('are applied once, on instances and raw rows, and leave null alone', async () => {
      await User.update({ ssn: null }, { where: { id: 2 }, actor: root });
      may('read')
        .mask({ email: 'email', ssn: (value, { context }) => `${context.user.id}:${value.length}` })
        .on('User', ['email', 'ssn']);
      const expected = [
        { email: 'a***@x.io', ssn: '1:6' },
        { email: 'b***@x.io', ssn: null },
      ];
      const options = { where: { id: [1, 2] }, actor: ann };
      const users = await User.findAll(options);
      expect(users[0].ssn).toBe('1:6');
      expect(json(users)).toEqual(expected);
      expect(await User.findAll({ ...options, raw: true })).toEqual(expected);
      expect(await User.findAll({ ...options, attributes: [['email_address', 'to']], raw: true })).toEqual(
        expected.map(({ email }) => ({ to: email })),
      );
    });

    it('give way to a grant that shows the field plainly, else the first wins', async () => {
      may('read').mask({ ssn: 'last4' }).on('User', ['id', 'ssn']);
      may('read')
        .mask({ ssn: () => 'second' })
        .on('User', ['ssn']);
      may('read').where({ id: '$.user.id' }).on('User', ['ssn']);
      expect((await User.findAll({ order: ['id'], actor: ann })).map(({ ssn }) => ssn)).toEqual([
        '111-11',
        '****2-22',
        '****3-33',
      ]);
      expect(await User.count({ where: { ssn: ['111-11', '222-22'] }, actor: ann })).toBe(1);
    });

    it('allow no filter, order or aggregate on a field that is only masked', async () => {
      may('read').mask({ ssn: 'last4' }).on('User');
      await ann.run(async () => {
        await expect(User.findAll({ where: { ssn: '111-11' } })).rejects.toThrow(/masked/);
        await expect(User.findAll({ order: ['ssn'] })).rejects.toMatchObject(FORBIDDEN);
        await expect(User.max('ssn')).rejects.toMatchObject(FORBIDDEN);
        expect(await User.max('name')).toBe('Cy');
      });
    });
  });

  describe('reload', () => {
    it('refills nothing that is unreadable, at any depth', async () => {
      may('read').where(OWN).on('Order', ['id', 'note', 'lines']);
      may('read').where({ quantity: 1 }).on('Line', ['product']);
      const expected = { id: 1, note: 'a', lines: [{ product: 'pen' }] };
      const own = await Order.findByPk(1, { include: 'lines', actor: ann });
      expect(json(await own.reload({ actor: ann }))).toEqual(expected);
      const whole = await Order.findByPk(1, { include: ['lines', 'tags'], actor: root });
      expect(json(await whole.reload({ actor: ann }))).toEqual(expected);
      expect(whole.margin).toBeUndefined();
      expect((await own.reload({ actor: root })).lines).toHaveLength(2);
    });

    it('treats an unreadable row as a missing one', async () => {
      may('read').where(OWN).on('Order');
      const order = await Order.findByPk(1, { actor: ann });
      await expect(order.reload({ actor: bob })).rejects.toThrow(/does not exist anymore/);
    });
  });
});
