import { Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('writing many rows on $name', (database) => {
  const { User, Order, Line, Tag, Membership, ac, sql, may, stored, ann, bob } = useShop(database);
  const all = { where: {}, actor: ann };

  describe('update, destroy, restore and increment', () => {
    it('see only readable rows, skip the unwritable ones, and return the true count', async () => {
      may('read').where(OWN).on('Order');
      may(['update', 'delete']).where({ status: 'draft' }).on('Order');
      may('restore').on('Order');
      expect(await Order.update({ note: 'x' }, all)).toEqual([1]);
      expect(sql).toHaveLength(1);
      await Order.increment('margin', all);
      expect(await stored(Order, 'margin')).toEqual([6, 50, 15, 1, 3]);
      expect(await Order.destroy(all)).toBe(1);
      expect(await Order.restore({ where: { id: 5 }, actor: bob })).toBe(0);
      expect(await stored(Order, 'id', { deletedAt: null })).toEqual([2, 3, 4]);
      expect(await Order.restore({ where: { id: [1, 5] }, actor: ann })).toBe(2);
      expect(await Order.destroy({ ...all, force: true })).toBe(2);
      expect(await stored(Order, 'id')).toEqual([2, 3, 4]);
    });

    it('keep the check for a missing where', async () => {
      may('*').where(OWN).on('Order');
      await expect(Order.update({ note: 'x' }, { actor: ann })).rejects.toThrow(/Missing where/);
      await expect(Order.destroy({ actor: ann })).rejects.toThrow(/Missing where/);
    });

    it('throw on a field that is never writable, under any of its names', async () => {
      may('read').on('User');
      may('update').on('User', ['name', 'password']);
      await expect(User.update({ ssn: 'x' }, all)).rejects.toMatchObject({ ...FORBIDDEN, fields: ['ssn'] });
      await expect(
        User.update({ ssn_col: 'x' }, { fields: ['ssn_col'], validate: false, ...all }),
      ).rejects.toMatchObject({ fields: ['ssn'] });
      await expect(User.update({ 'profile.pin': 0 }, all)).rejects.toMatchObject({ fields: ['profile'] });
      expect(await User.update({ name: 'x', password: 'pw' }, all)).toEqual([3]);
      expect(await stored(User, 'passwordHash', { id: 1 })).toEqual(['hash:pw']);
    });

    it('treat their where as a read', async () => {
      may('read').on('User', ['id', 'name']);
      may('read').where({ id: '$.user.id' }).on('User', ['salary']);
      may(['update', 'delete']).on('User');
      await expect(User.update({ name: 'x' }, { where: { ssn: '222-22' }, actor: ann })).rejects.toMatchObject(
        FORBIDDEN,
      );
      await expect(User.destroy({ where: { ssn_col: '222-22' }, actor: ann })).rejects.toMatchObject(FORBIDDEN);
      expect(await User.update({ name: 'x' }, { where: { salary: { [Op.gt]: 0 } }, actor: ann })).toEqual([1]);
      expect(await User.destroy({ where: { salary: 300 }, actor: ann })).toBe(0);
      expect(await User.destroy({ where: { salary: 300 }, actor: bob })).toBe(1);
    });

    it('undo the whole call when one row fails a check or an item', async () => {
      may('read').on('*');
      may('update')
        .check({ quantity: { $lte: { $col: 'cost' } } })
        .on('Line');
      may('delete')
        .item(({ row }) => row.product !== 'gem')
        .on('Line');
      await expect(Line.update({ quantity: 4 }, all)).rejects.toMatchObject(FORBIDDEN);
      await expect(Line.increment('quantity', { by: 2, ...all })).rejects.toMatchObject(FORBIDDEN);
      await expect(Line.destroy(all)).rejects.toThrow(/item function/);
      expect(await stored(Line, 'quantity')).toEqual([1, 2, 3, 4]);
      await Line.increment('quantity', all);
      expect(await Line.destroy({ where: { id: [1, 2] }, actor: ann })).toBe(2);
      expect(await stored(Line, 'quantity')).toEqual([4, 5]);
    });

    it('give each row the presets of the grant that qualifies for it', async () => {
      may('read').on('Order');
      may('update').where(OWN).on('Order', ['note']);
      may('update').where({ status: 'draft' }).set({ editorId: '$.user.id' }).on('Order', ['note']);
      expect(await Order.update({ note: 'x' }, all)).toEqual([3]);
      expect(await stored(Order, 'editorId', { note: 'x' })).toEqual([null, null, 1]);
    });

    it('work on composite keys and through relations', async () => {
      may('read').on('Membership');
      may('update')
        .where({ team: { memberships: { $some: { userId: '$.user.id', isAdmin: true } } } })
        .item(() => true)
        .on('Membership', ['isAdmin']);
      await Membership.update({ isAdmin: true }, { where: { userId: 2 }, actor: ann });
      await Membership.update({ isAdmin: false }, { where: { teamId: 2 }, actor: ann });
      expect(await stored(Membership, 'isAdmin')).toEqual([true, true, true]);
    });

    it('match a context value with $ in it exactly', async () => {
      await Line.bulkCreate(
        ['a $$ b', 'a $ b', 'a $foo'].map((product) => ({ product })),
        { actor: root },
      );
      may(['read', 'update']).where({ product: '$.product' }).on('Line');
      for (const [index, product] of ['a $$ b', 'a $foo'].entries()) {
        await Line.update({ cost: index }, { where: {}, actor: ac.can('user').context({ product }) });
      }
      expect(await stored(Line, 'cost', { orderId: null })).toEqual([0, null, 1]);
    });

    it('show individual hooks the rows that are written, and no others', async () => {
      may('read').on('Order', ['id']);
      may(['update', 'delete', 'restore']).where(OWN).on('Order', ['note']);
      const seen = [];
      for (const type of ['afterUpdate', 'afterDestroy', 'afterRestore'])
        Order.addHook(type, ({ id }) => void seen.push(`${type} ${id}`));
      Order.addHook('beforeUpdate', (order) => void (order.margin = order.id));
      Order.addHook('beforeBulkDestroy', (options) => void (options.individualHooks = true));
      const [count, rows] = await Order.update({ note: 'x' }, { individualHooks: true, ...all });
      expect([count, json(rows)]).toEqual([2, expect.arrayContaining([{ id: 1 }, { id: 2 }])]);
      await Order.restore({ where: { id: [3, 5] }, individualHooks: true, actor: ann });
      await Order.destroy({ where: { id: [2, 3] }, actor: ann });
      expect(seen.sort()).toEqual(['afterDestroy 2', 'afterRestore 5', 'afterUpdate 1', 'afterUpdate 2']);
      expect(await stored(Order, 'note')).toEqual(['x', 'x', 'c', 'd', 'e']);
    });

    it('truncate only where every row may go', async () => {
      may('read').on('*');
      may('delete').where({ orderId: 1 }).on('Line');
      await expect(Line.truncate({ actor: ann })).rejects.toMatchObject(FORBIDDEN);
      expect(await stored(Line)).toHaveLength(4);
      may('delete').on('Line');
      await Line.truncate({ actor: ann });
      expect(await stored(Line)).toEqual([]);
    });

    it.runIf(database.dialect === 'postgres')('redact the rows that PostgreSQL returns', async () => {
      may('read').on('Order', ['note']);
      may('read').where(OWN).on('Order', ['margin']);
      may('update').on('Order');
      const some = { where: { id: [2, 3] }, actor: ann };
      const [, rows] = await Order.update({ note: 'x' }, { returning: true, ...some });
      expect(rows.map((row) => row.get())).toEqual([
        { id: 2, note: 'x', margin: 50 },
        { id: 3, note: 'x' },
      ]);
      const [, margins] = await Order.update({ note: 'y' }, { returning: ['margin'], ...some });
      expect(json(margins)).toEqual([{ margin: 50 }, {}]);
      const [[returned]] = await Order.increment('margin', some);
      expect(returned).toEqual([{ note: 'y', margin: 51 }, { note: 'y' }]);
    });
  });

  describe('bulkCreate', () => {
    it.each([{}, { hooks: false }, { individualHooks: true }, { validate: true }])(
      'stores all rows or none: %o',
      async (options) => {
        may('create').where({ order: OWN }).set({ cost: 1 }).on('Line', ['orderId', 'product']);
        may('read')
          .where({ order: { status: 'draft' } })
          .on('Line', ['product', 'cost']);
        const create = (...orderIds) =>
          Line.bulkCreate(
            orderIds.map((orderId) => ({ orderId, product: 'x' })),
            { ...options, actor: ann },
          );
        await expect(create(1, 3)).rejects.toMatchObject(FORBIDDEN);
        await expect(Line.bulkCreate([{ orderId: 1, quantity: 1 }], { ...options, actor: ann })).rejects.toMatchObject({
          fields: ['quantity'],
        });
        expect(json(await create(1, 2))).toEqual([{ product: 'x', cost: 1 }, {}]);
        expect(await stored(Line, 'cost', { product: 'x' })).toEqual([1, 1]);
      },
    );

    it('runs no after-hook before every row has passed', async () => {
      may('create').where(OWN).on('Order');
      const seen = [];
      Order.addHook('afterCreate', ({ code }) => void seen.push(code));
      const create = (customerId) =>
        Order.bulkCreate(
          [
            { customerId: 1, code: 'X' },
            { customerId, code: 'Y' },
          ],
          { individualHooks: true, actor: ann },
        );
      await expect(create(2)).rejects.toMatchObject(FORBIDDEN);
      expect(seen).toEqual([]);
      await create(1);
      expect(seen.sort()).toEqual(['X', 'Y']);
    });

    it('sends no more statements for more rows', async () => {
      may('create').where({ order: OWN }).on('Line');
      await Line.bulkCreate(
        Array.from({ length: 500 }, (_, index) => ({ orderId: 1 + (index % 2) })),
        { actor: ann },
      );
      expect(sql).toHaveLength(2);
    });

    it('checks updateOnDuplicate by the row that it hits', async () => {
      may('create').where(OWN).on('Order');
      may('update').where(OWN).on('Order', ['note']);
      const write = (codes, updateOnDuplicate = ['note']) =>
        Order.bulkCreate(
          codes.map((code) => ({ code, note: 'x', customerId: 1 })),
          { updateOnDuplicate, actor: ann },
        );
      await expect(write(['N', 'C'])).rejects.toMatchObject({ ...FORBIDDEN, action: 'update' });
      await expect(write(['A'], ['note', 'margin'])).rejects.toMatchObject({ fields: ['margin'] });
      expect(await stored(Order, 'code', { note: 'x' })).toEqual([]);
      await write(['N', 'A']);
      expect(await stored(Order, 'code', { note: 'x' })).toEqual(['A', 'N']);
    });

    it("leaves another's row alone under ignoreDuplicates", async () => {
      may(['read', 'create']).where(OWN).on('Order');
      const rows = await Order.bulkCreate(
        [
          { id: 3, customerId: 1 },
          { id: 77, customerId: 1 },
        ],
        { ignoreDuplicates: true, actor: ann },
      );
      expect(JSON.stringify(rows)).not.toContain('"note":"c"');
      expect(await stored(Order, 'customerId', { id: [3, 77] })).toEqual([2, 1]);
    });

    it('refuses an auto-increment value that is not an integer', async () => {
      may('create').on('Tag');
      await expect(Tag.bulkCreate([{ id: '40+2' }], { actor: ann })).rejects.toThrow(/must be an integer/);
      await Tag.bulkCreate([{ id: '42' }], { actor: ann });
      expect(await stored(Tag, 'id')).toEqual([1, 2, 3, 42]);
    });
  });
});
