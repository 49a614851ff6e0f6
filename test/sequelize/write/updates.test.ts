import { col, fn, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, sqliteFile } from '../../support/databases.js';
import { FORBIDDEN, json, OWN, root, useShop } from '../../support/shop.js';

describe.each([...databases, sqliteFile])('changing one row on $name', (database) => {
  const { User, Order, Line, Invoice, ac, sql, may, stored, ann, bob } = useShop(database);
  const load = (model, id) => model.findByPk(id, { paranoid: false, actor: root });

  describe('update', () => {
    it('puts the condition into the one statement', async () => {
      may(['read', 'update']).where(OWN).on('Order');
      const order = await Order.findByPk(1, { actor: ann });
      await order.update({ note: "it's $1 $$" }, { actor: ann });
      expect(sql).toHaveLength(2);
      expect(await stored(Order, 'note', { id: 1 })).toEqual(["it's $1 $$"]);
    });

    it('goes by the stored row, and refuses a forbidden row as it does a missing one', async () => {
      may('update').where(OWN).on('Order');
      const attempt = (id) =>
        Order.build({ id, customerId: 1 }, { isNewRecord: false, raw: true }).update({ note: 'x' }, { actor: ann });
      const [forbidden, missing] = [
        await attempt(3).catch((error) => error),
        await attempt(99).catch((error) => error),
      ];
      expect(forbidden).toMatchObject(FORBIDDEN);
      expect([forbidden.message, { ...forbidden }]).toEqual([missing.message, { ...missing }]);
      await attempt(1);
      expect(await stored(Order, 'id', { note: 'x' })).toEqual([1]);
    });

    it('succeeds when the stored value is the same already', async () => {
      may('update').where({ order: OWN }).on('Line');
      const line = Line.build({ id: 1 }, { isNewRecord: false, raw: true });
      await expect(line.update({ product: 'pen' }, { actor: ann })).resolves.toBe(line);
    });

    it('keeps a row within reach unless a check says otherwise', async () => {
      may('update')
        .where({ ...OWN, status: 'draft' })
        .on('Order');
      await expect((await load(Order, 1)).update({ status: 'paid' }, { actor: ann })).rejects.toThrow(
        /add \.check\(true\)/,
      );
      may('update')
        .where({ ...OWN, status: 'draft' })
        .check({ status: 'paid' })
        .on('Order', ['status']);
      await expect((await load(Order, 1)).update({ status: 'paid', note: 'x' }, { actor: ann })).rejects.toMatchObject({
        fields: ['note'],
      });
      await (await load(Order, 1)).update({ status: 'paid' }, { actor: ann });
      expect(await stored(Order, undefined, { id: 1 })).toMatchObject([{ status: 'paid', note: 'a' }]);
    });

    it('needs, for each field, a grant that lists it and holds for this row', async () => {
      may('update').on('Order', ['note']);
      may('update').where(OWN).on('Order', ['total']);
      await expect((await load(Order, 3)).update({ note: 'x', total: 1 }, { actor: ann })).rejects.toMatchObject({
        ...FORBIDDEN,
        fields: ['total'],
      });
      await (await load(Order, 1)).update({ note: 'x', total: 1 }, { actor: ann });
      expect(await stored(Order, 'id', { note: 'x' })).toEqual([1]);
    });

    it('fires a deny on the stored or the new row, and with check(false) on the stored one only', async () => {
      may(['read', 'update']).on('Order');
      ac.deny('user').execute('update').where({ status: 'paid' }).named('paid is final').on('Order');
      await expect((await load(Order, 2)).update({ note: 'x' }, { actor: ann })).rejects.toMatchObject({
        rule: 'paid is final',
      });
      await expect((await load(Order, 1)).update({ status: 'paid' }, { actor: ann })).rejects.toThrow(
        /add \.check\(false\)/,
      );
      ac.removeRoles('user');
      may('update').on('Order');
      ac.deny('user').execute('update').where({ status: 'paid' }).check(false).named('paid is final').on('Order');
      await (await load(Order, 1)).update({ status: 'paid' }, { actor: ann });
      await expect((await load(Order, 1)).update({ note: 'x' }, { actor: ann })).rejects.toThrow(
        /does not exist, or is outside/,
      );
    });

    it('denies only the fields that a deny lists', async () => {
      may('update').on('Order');
      ac.deny('user').execute('update').where({ status: 'paid' }).on('Order', ['total']);
      await (await load(Order, 2)).update({ note: 'x' }, { actor: ann });
      await (await load(Order, 1)).update({ total: 1 }, { actor: ann });
      await expect((await load(Order, 2)).update({ total: 1 }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
    });

    it('gives an item function the whole stored row and the changes', async () => {
      const seen = [];
      may('read').on('Order', ['id', 'total']);
      may('update')
        .item(async (input) => (seen.push(input), input.changes.total >= input.row.margin))
        .on('Order');
      const order = await Order.findByPk(2, { actor: ann });
      await expect(order.update({ total: 49 }, { actor: ann })).rejects.toThrow(/item function/);
      await order.update({ total: 50 }, { actor: ann });
      expect(seen[1]).toEqual({
        row: expect.objectContaining({ id: 2, margin: 50, createdAt: expect.any(Date) }),
        changes: { total: 50 },
        context: { user: { id: 1 } },
      });
    });

    it('writes presets, and shows them on the instance', async () => {
      may(['read', 'update']).set({ editorId: '$.user.id' }).on('Order', ['note', 'editorId']);
      const order = await (await load(Order, 3)).update({ note: 'x', editorId: 9 }, { actor: bob });
      expect([order.editorId, await stored(Order, 'editorId', { id: 3 })]).toEqual([2, [2]]);
    });

    it('takes a masked value that is written back as no change', async () => {
      may('read').mask({ email: 'email' }).on('User', ['name', 'email']);
      may('update').on('User', ['name']);
      await ann.run(async () => {
        const user = await User.findByPk(1);
        await user.update({ ...user.toJSON(), name: 'A1' });
        await user.set('name', 'A2').save({ fields: ['name', 'email'] });
        await User.update({ name: 'A3', email: 'a***@x.io' }, { where: { id: 1 } });
        const blank = await User.build({ id: 1 }, { isNewRecord: false, raw: true }).update({
          name: 'A4',
          email: 'a***@x.io',
        });
        expect(json(blank)).toEqual({ name: 'A4', email: 'a***@x.io' });
        await expect(user.update({ email: 'new@x.io' })).rejects.toMatchObject({ ...FORBIDDEN, fields: ['email'] });
      });
      expect(await stored(User, undefined, { id: 1 })).toMatchObject([{ name: 'A4', email: 'ann@x.io' }]);
    });

    it('checks a computed value, and what it reads', async () => {
      may('read').on('User', ['*', '!ssn']);
      may('update')
        .check({ salary: { $lte: 250 } })
        .on('User');
      await expect((await load(User, 1)).update({ name: col('ssn_col') }, { actor: ann })).rejects.toMatchObject(
        FORBIDDEN,
      );
      await expect((await load(User, 1)).update({ salary: fn('abs', -251) }, { actor: ann })).rejects.toMatchObject(
        FORBIDDEN,
      );
      await (await load(User, 1)).update({ salary: fn('abs', -250), name: fn('upper', col('name')) }, { actor: ann });
      expect(await stored(User, undefined, { id: 1 })).toMatchObject([{ salary: 250, name: 'ANN' }]);
    });

    it('keeps optimistic locking when the version is unreadable', async () => {
      may(['read', 'update']).on('Invoice', ['number']);
      await ann.run(async () => {
        const [first, second] = [await Invoice.findByPk(1), await Invoice.findByPk(1)];
        await first.update({ number: 'x' });
        await first.update({ number: 'y' });
        expect(first.get()).toEqual({ id: 1, number: 'y' });
        await expect(second.update({ number: 'z' })).rejects.toMatchObject({ name: 'SequelizeOptimisticLockError' });
      });
      expect(await stored(Invoice, 'version', { id: 1 })).toEqual([2]);
    });

    it('hides a row that the write took out of sight', async () => {
      may('read').where(OWN).on('Order');
      may('update').where(OWN).check(true).on('Order');
      const order = await Order.findByPk(1, { actor: ann });
      expect(json(await order.update({ customerId: 2 }, { returning: true, actor: ann }))).toEqual({});
      expect(order.get()).toEqual({ id: 1 });
    });

    it('checks increment and decrement as updates', async () => {
      may('read').on('Order', ['id', 'margin']);
      may('update')
        .where(OWN)
        .check({ margin: { $between: [0, 10] } })
        .on('Order', ['margin']);
      const order = await Order.findByPk(1, { actor: ann });
      await order.increment('margin', { by: 5, actor: ann });
      expect(order.note).toBeUndefined();
      await expect(order.increment('margin', { actor: ann })).rejects.toMatchObject(FORBIDDEN);
      await expect(order.decrement({ margin: 11 }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
      await expect(order.increment('customer_id', { actor: ann })).rejects.toMatchObject({ fields: ['customerId'] });
      await expect(order.decrement('margin', { actor: bob })).rejects.toMatchObject(FORBIDDEN);
      await order.decrement('margin', { where: { margin: { [Op.gt]: 0 } }, actor: ann });
      expect(await stored(Order, 'margin', { id: 1 })).toEqual([9]);
    });
  });
});
