import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('an actor within a boundary, on $name', (database) => {
  const { ac, Order, Line, User, Tag, OrderTag, may, stored, as, ann } = useShop(database);
  const within = (rows, actor = ann) => ({ actor: actor.within(ac.boundary(rows, { paths: ['$.user.id'] })) });
  const read = (resource, more = {}) => ({ action: 'read', resource, ...more });
  const first = { order: ['id'] };

  describe('reading', () => {
    it("keeps one layer's rules for the source of a getter that the other cannot read", async () => {
      const [own, foreign] = await Order.findAll({ where: { id: [1, 3] }, ...first, actor: root });
      may('read').where(OWN).on('Order', ['*', '!lines.cost']);
      may('read').on('Line');
      const lines = within([read('Line')]);
      expect(json(await own.getLines({ ...first, ...lines }))[0]).toEqual({
        id: 1,
        orderId: 1,
        product: 'pen',
        quantity: 1,
      });
      expect(await foreign.getLines(lines)).toEqual([]);

      ac.grant('packer').execute('read').on('Line');
      const orders = within([read('Line'), read('Order', { where: { id: 1 } })], as(1, 'packer'));
      expect(ids(await own.getLines(orders))).toEqual([1, 2]);
      expect(await foreign.getLines(orders)).toEqual([]);
    });

    it('gets the rows and the fields that both allow', async () => {
      may('read').where(OWN).on('Order', ['id', 'status', 'note']);
      const bounded = within([
        read('Order', { attributes: ['id', 'margin'] }),
        read('Order', { attributes: ['note'], where: { status: 'paid' } }),
      ]);
      expect(json(await Order.findAll({ ...first, ...bounded }))).toEqual([{ id: 1 }, { id: 2, note: 'b' }]);
      expect(await Order.findAll({ ...first, raw: true, ...bounded })).toEqual([{ id: 1 }, { id: 2, note: 'b' }]);
      expect(await Order.count({ where: { note: ['a', 'b'] }, ...bounded })).toBe(1);
      await expect(Order.count({ where: { status: 'paid' }, ...bounded })).rejects.toMatchObject(FORBIDDEN);
      expect(await Order.count({ where: { status: 'paid' }, actor: ann })).toBe(1);
    });

    it('gets nothing from an empty one, and from a stack what all of it allows', async () => {
      may('*').on('*');
      await expect(Order.findAll(within([]))).rejects.toThrow(/boundary does not allow it/);
      const { actor } = within([read('Order', { where: { status: 'paid' } })]);
      expect(ids(await Order.findAll({ actor }))).toEqual([2, 4]);
      expect(
        ids(await Order.findAll(within([read('*', { where: { id: [1, 2] }, resource: 'Order' })], actor))),
      ).toEqual([2]);
      expect(ids(await Order.findAll({ actor: actor.role('user').context({}) }))).toEqual([2, 4]);
    });

    it('keeps to its denies, and to the masks and denies of the policy', async () => {
      may('read').mask({ email: 'email' }).on('User', ['id', 'email', 'ssn', 'salary']);
      ac.deny('*').execute('read').on('User', ['ssn']);
      const bounded = within([
        read('User'),
        read('User', { effect: 'deny', where: { id: 3 } }),
        read('User', { effect: 'deny', attributes: ['salary'], where: { salary: { $gt: 200 } } }),
      ]);
      expect(json(await User.findAll({ ...first, ...bounded }))).toEqual([
        { id: 1, email: 'a***@x.io', salary: 100 },
        { id: 2, email: 'b***@x.io' },
      ]);
    });

    it('limits includes and getters, and leaves the $can of the policy as it is', async () => {
      may('read').where(OWN).on('Order');
      may('read')
        .where({ order: { $can: 'read' } })
        .on('Line');
      const lines = within([read('Line')]);
      expect(ids(await Line.findAll(lines))).toEqual([1, 2, 3]);
      expect(json(await Line.findByPk(1, { include: 'order', ...lines })).order).toBeUndefined();
      const both = within([read('Order'), read('Line', { where: { quantity: 2 } })]);
      const order = await Order.findByPk(1, { include: 'lines', ...both });
      expect([ids(order.lines), ids(await order.getLines(both))]).toEqual([[2], [2]]);
    });

    it('does not open a model that only a path could open', async () => {
      may('read').on('Order');
      const bounded = within([read('Order', { attributes: ['id', 'lines'] }), read('Line')]);
      expect(json(await Order.findByPk(1, { include: 'lines', ...bounded }))).toEqual({ id: 1 });
    });

    it.each([
      ['its own path', [read('Order', { attributes: ['id', 'lines.product', 'lines.cost'] })]],
      ['a row for that model', [read('Order', { attributes: ['id', 'lines'] }), read('Line')]],
    ])('reaches a model that the roles open by a path, through %s', async (_, rows) => {
      may('read').on('Order', ['*', 'lines.product']);
      const order = await Order.findByPk(2, { include: 'lines', ...within(rows) });
      expect(json(order)).toEqual({ id: 2, lines: [{ product: 'pad' }] });
    });

    it('redacts JSON, also of rows that the same actor loaded without it', async () => {
      may('read').on('Order');
      const order = await Order.findByPk(2, { actor: ann });
      expect(order.toJSON(within([read('Order', { attributes: ['note'] })]))).toEqual({ note: 'b' });
      expect(order.toJSON(within([read('Order', { where: { status: 'draft' } })]))).toEqual({});
      expect(order.toJSON({ actor: ann }).margin).toBe(50);
    });
  });

  describe('writing', () => {
    it('changes the rows and the fields that both allow', async () => {
      may(['read', 'update']).where(OWN).on('Order', ['id', 'status', 'note', 'total']);
      const bounded = within([
        read('Order'),
        { action: 'update', resource: 'Order', attributes: ['note', 'margin'], where: { status: 'draft' } },
      ]);
      const update = async (id, values) => (await Order.findByPk(id, { actor: root })).update(values, bounded);
      await update(1, { note: 'x' });
      await expect(update(2, { note: 'x' })).rejects.toMatchObject(FORBIDDEN);
      await expect(update(3, { note: 'x' })).rejects.toMatchObject(FORBIDDEN);
      await expect(update(1, { total: 1 })).rejects.toMatchObject({ fields: ['total'] });
      await expect(update(1, { margin: 1 })).rejects.toMatchObject({ fields: ['margin'] });
      expect(await Order.update({ note: 'y' }, { where: {}, ...bounded })).toEqual([1]);
      expect(await stored(Order, 'note')).toEqual(['y', 'b', 'c', 'd', 'e']);
      await expect(Order.destroy({ where: {}, ...bounded })).rejects.toMatchObject(FORBIDDEN);
    });

    it('keeps the where and the check of one row together', async () => {
      may('*').on('Order');
      const step = (from, to) => ({
        action: 'update',
        resource: 'Order',
        where: { status: from },
        check: { status: to },
      });
      const bounded = within([read('Order'), step('draft', 'sent'), step('sent', 'paid')]);
      const order = await Order.findByPk(1, bounded);
      await expect(order.update({ status: 'paid' }, bounded)).rejects.toMatchObject(FORBIDDEN);
      await order.update({ status: 'sent' }, bounded);
      await order.update({ status: 'paid' }, bounded);
    });

    it('gets the presets of its roles, which the boundary need not list, and is tested with them', async () => {
      may('create').set(OWN).on('Order', ['note']);
      may('read').on('Order');
      const rows = (customerId) => [
        { action: 'create', resource: 'Order', attributes: ['note'], where: { customerId } },
      ];
      await expect(Order.create({ note: 'x' }, within(rows(2)))).rejects.toMatchObject(FORBIDDEN);
      await Order.create({ note: 'x' }, within(rows(1)));
      expect(await stored(Order, 'customerId', { note: 'x' })).toEqual([1]);
    });
  });

  describe('that extends a role', () => {
    const admin = () => {
      ac.grant('admin').execute('*').on('*');
      return as(1, 'admin');
    };

    it('may do what that role would, with its masks and its own $can, and what the other rows add', async () => {
      may('read').where(OWN).on('Order', ['id']);
      may('read')
        .where({ order: { $can: 'read' } })
        .on('Line');
      may('read').mask({ email: 'email' }).on('User', ['email']);
      const bounded = within([{ extend: 'user' }, read('Order', { where: { id: 3 } })], admin());
      expect(ids(await Order.findAll(bounded))).toEqual([1, 2, 3]);
      expect(ids(await Line.findAll(bounded))).toEqual([1, 2, 3]);
      expect(json(await User.findByPk(2, bounded))).toEqual({ email: 'b***@x.io' });
      await expect(Tag.findAll(bounded)).rejects.toMatchObject(FORBIDDEN);
    });

    it('gains nothing from a stronger role', async () => {
      may('read').where(OWN).on('Order', ['id']);
      admin();
      expect(json(await Order.findAll({ ...first, ...within([{ extend: 'admin' }]) }))).toEqual([{ id: 1 }, { id: 2 }]);
    });

    it('sees neither mask of a field that both mask differently', async () => {
      may('read').mask({ email: 'email' }).on('User', ['id', 'email']);
      ac.grant('other').execute('read').mask({ email: 'last4' }).on('User');
      expect(json(await User.findByPk(2, within([{ extend: 'other' }])))).toEqual({ id: 2 });
      expect(json(await User.findByPk(2, within([{ extend: 'user' }])))).toEqual({ id: 2, email: 'b***@x.io' });
    });

    it('inherits under a condition, and only the denies if that is unknown', async () => {
      may('read').on('Order');
      ac.deny('user').execute('read').where({ status: 'paid' }).on('Order');
      const condition = { Fn: 'EQUALS', args: { '$.user.id': 1 } };
      const rows = [{ extend: 'user', condition }, read('Order', { where: { id: [3, 4] } })];
      const found = async (id) => ids(await Order.findAll(within(rows, admin().context({ user: { id } }))));
      expect([await found(1), await found(2), await found(undefined)]).toEqual([[1, 3], [3, 4], [3]]);
    });

    it("gets that role's presets, but only for fields that it could write itself", async () => {
      ac.grant('clerk').execute('create').set({ margin: 99 }).on('Order', ['note']);
      may('create').on('Order', ['note']);
      const rows = [{ extend: 'clerk' }];
      await expect(Order.create({ note: 'x' }, within(rows))).rejects.toMatchObject(FORBIDDEN);
      await Order.create({ note: 'x' }, within(rows, admin()));
      ac.deny('admin').execute('create').on('Order', ['margin']);
      await expect(Order.create({ note: 'x' }, within(rows, admin()))).rejects.toMatchObject(FORBIDDEN);
      expect(await stored(Order, 'margin', { note: 'x' })).toEqual([99]);
    });

    it('reads, creates and links by the paths of that role, where its own roles have a wildcard', async () => {
      may('read').where(OWN).on('Order', ['id', 'lines.product']);
      may('create').on('Order', ['customerId', 'lines.product']);
      may('update').where(OWN).on('Order', ['tags']);
      may('read').where({ internal: false }).on('Tag');
      const bounded = within([{ extend: 'user' }], admin());
      const create = (line) => Order.create({ customerId: 1, lines: [line] }, { include: ['lines'], ...bounded });
      expect(json(await create({ product: 'p' })).lines).toEqual([{ product: 'p' }]);
      await expect(create({ product: 'p', cost: 1 })).rejects.toMatchObject(FORBIDDEN);
      await expect(Line.create({ product: 'p' }, bounded)).rejects.toMatchObject(FORBIDDEN);

      const [own, other] = await Order.findAll({ where: { id: [2, 3] }, ...first, actor: root });
      await own.addTag(3, bounded);
      await expect(own.addTag(2, bounded)).rejects.toMatchObject(FORBIDDEN);
      await expect(other.addTag(3, bounded)).rejects.toMatchObject(FORBIDDEN);
      expect(await stored(OrderTag, 'tagId', { orderId: [2, 3] })).toEqual([3, 1]);
    });

    it('cannot link or nest by a path of its roles that the boundary lacks', async () => {
      may('*').on('Order', ['*', 'tags', 'lines']);
      may('read').on('Tag');
      const order = await Order.findByPk(2, { actor: root });
      const nest = (options) => Order.create({ lines: [{ product: 'p' }] }, { include: ['lines'], ...options });
      const lacking = within([{ action: '*', resource: 'Order' }, read('Tag')]);
      await expect(order.addTag(3, lacking)).rejects.toMatchObject(FORBIDDEN);
      await expect(nest(lacking)).rejects.toMatchObject(FORBIDDEN);
      const listing = within([{ action: '*', resource: 'Order', attributes: ['*', 'tags', 'lines'] }, read('Tag')]);
      await order.addTag(3, listing);
      await nest(listing);
    });
  });
});
