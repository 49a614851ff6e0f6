import { fn } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, sqliteFile } from '../../support/databases.js';
import { FORBIDDEN, json, OWN, root, useShop } from '../../support/shop.js';

describe.each([...databases, sqliteFile])('writing one row on $name', (database) => {
  const { User, Order, Line, Membership, sequelize, ac, sql, as, may, stored, ann, bob } = useShop(database, {
    trustHooks: false,
  });
  const load = (model, id) => model.findByPk(id, { paranoid: false, actor: root });

  describe('create', () => {
    it('tests the new row, in memory where it can', async () => {
      may(['read', 'create']).where(OWN).on('Order');
      await Order.create({ customerId: '1', note: 'new' }, { actor: ann });
      expect(sql).toHaveLength(1);
      for (const customerId of [2, null, undefined, '1abc', 1.2]) {
        await expect(Order.create({ customerId, note: 'new' }, { actor: ann })).rejects.toMatchObject({
          ...FORBIDDEN,
          action: 'create',
        });
      }
      expect(await stored(Order, 'customerId', { note: 'new' })).toEqual([1]);
    });

    it("refuses a field that no grant lists, but not defaults, timestamps or a hook's values", async () => {
      may('create').on('Order', ['note']);
      Order.addHook('beforeCreate', (order) => void (order.margin = 9));
      await expect(Order.create({ note: 'x', status: 'paid' }, { actor: ann })).rejects.toMatchObject({
        ...FORBIDDEN,
        fields: ['status'],
      });
      await expect(Order.create({ note: 'x', status: 'paid' }, { raw: true, actor: ann })).rejects.toMatchObject({
        fields: ['status'],
      });
      await expect(Order.create({ note: 'x', id: 77, createdAt: new Date(0) }, { actor: ann })).rejects.toMatchObject({
        fields: ['id', 'createdAt'],
      });
      await Order.create({ note: 'x', status: 'paid' }, { fields: ['note', 'margin'], actor: ann });
      expect(await stored(Order, undefined, { note: 'x' })).toMatchObject([{ status: 'draft', margin: 9 }]);
    });

    it("counts what an allowed virtual's setter sets as the model's own", async () => {
      may('create').on('User', ['name', 'password']);
      await User.create({ name: 'Di', password: 'pw' }, { actor: ann });
      expect(await stored(User, 'passwordHash', { name: 'Di' })).toEqual(['hash:pw']);
      await expect(User.create({ password: 'pw', passwordHash: 'x' }, { actor: ann })).rejects.toMatchObject({
        fields: ['passwordHash'],
      });
      ac.setGrants([{ role: 'user', action: 'create', resource: 'User', attributes: ['name'] }]);
      await expect(User.create({ password: 'pw' }, { actor: ann })).rejects.toMatchObject({ fields: ['password'] });
    });

    it('forces presets over what the caller and the hooks sent, before validation', async () => {
      may('create').where(OWN).set({ customerId: '$.user.id', status: 'new' }).on('Order', ['note']);
      const seen = [];
      Order.addHook('beforeValidate', (order) => void (seen.push(order.customerId), (order.status = 'hooked')));
      await Order.create({ note: 'x', customerId: 2 }, { actor: ann });
      expect(seen).toEqual([1]);
      expect(await stored(Order, undefined, { note: 'x' })).toMatchObject([{ customerId: 1, status: 'new' }]);
      await expect(Order.create({ note: 'y' }, { actor: as(undefined) })).rejects.toMatchObject(FORBIDDEN);
    });

    it('prefers a grant without presets, and throws on presets that conflict', async () => {
      may('create').set({ customerId: '$.user.id' }).on('Order', ['note']);
      ac.grant('clerk').execute('create').on('Order', ['note', 'customerId']);
      ac.grant('rival').execute('create').set({ customerId: 3 }).on('Order', ['note']);
      await Order.create({ note: 'x', customerId: 2 }, { actor: as(1, ['user', 'clerk']) });
      await expect(Order.create({ note: 'x' }, { actor: as(1, ['user', 'rival']) })).rejects.toThrow(
        /set "customerId" to different values/,
      );
      await Order.create({ note: 'x' }, { actor: as(3, ['user', 'rival']) });
      expect(await stored(Order, 'customerId', { note: 'x' })).toEqual([2, 3]);
    });

    it('asks the database about the row that a foreign key points at', async () => {
      may('create')
        .where({ order: { ...OWN, status: 'draft' } })
        .on('Line');
      await Line.create({ orderId: 1, product: 'x' }, { actor: ann });
      for (const orderId of [2, 3, 5, 99, null]) {
        await expect(Line.create({ orderId, product: 'x' }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
      }
      expect(await stored(Line, 'orderId', { product: 'x' })).toEqual([1]);
    });

    it('does not let a row vouch for itself', async () => {
      may('create')
        .where({ team: { memberships: { $some: { userId: '$.user.id', isAdmin: true } } } })
        .on('Membership');
      for (const teamId of [2, fn('abs', 2), '2 ']) {
        await expect(Membership.create({ teamId, userId: 1, isAdmin: true }, { actor: ann })).rejects.toMatchObject(
          FORBIDDEN,
        );
      }
      await Membership.create({ teamId: 1, userId: 3, isAdmin: true }, { actor: ann });
      expect(await stored(Membership)).toHaveLength(4);
    });

    it('tests a value as the database stores it', async () => {
      may('create')
        .where({ total: { $lt: 10 } })
        .on('Order');
      await Order.create({ total: '9.994', note: 'x' }, { actor: ann });
      const rounded = Order.create({ total: '9.999', note: 'x' }, { actor: ann });
      if (database.dialect === 'sqlite') await rounded;
      else await expect(rounded).rejects.toMatchObject(FORBIDDEN);
      expect((await stored(Order, 'total', { note: 'x' })).map(Number)).toEqual(
        database.dialect === 'sqlite' ? [9.994, 9.999] : [9.99],
      );
    });

    it('returns what the actor may read of the row, and {} if that is nothing', async () => {
      may('create').set({ margin: 7 }).on('Order');
      may('read')
        .where({ customer: { name: 'Ann' } })
        .mask({ note: (note) => `(${note})` })
        .on('Order', ['note']);
      const order = await Order.create({ customerId: 1, note: 'x' }, { actor: ann });
      expect([json(order), order.margin, typeof order.id]).toEqual([{ note: '(x)' }, undefined, 'number']);
      expect(json(await Order.create({ customerId: 2, note: 'y' }, { actor: ann }))).toEqual({});
      expect(await stored(Order, 'note', { margin: 7 })).toEqual(['x', 'y']);
    });

    it('checks findOrCreate and findCreateFind as a read and a create', async () => {
      may(['read', 'create']).where(OWN).on('Order');
      for (const [method, code] of [
        ['findOrCreate', 'X'],
        ['findCreateFind', 'Y'],
      ]) {
        expect((await Order[method]({ where: { code: 'A' }, actor: ann }))[1]).toBe(false);
        expect((await Order[method]({ where: { code }, defaults: { customerId: 1 }, actor: ann }))[1]).toBe(true);
        await expect(
          Order[method]({ where: { code: 'Z' }, defaults: { customerId: 2 }, actor: ann }),
        ).rejects.toMatchObject(FORBIDDEN);
      }
      await expect(
        Order.findOrCreate({ where: { code: 'C' }, defaults: { customerId: 1 }, actor: ann }),
      ).rejects.toMatchObject({ name: 'SequelizeUniqueConstraintError' });
    });
  });

  describe('delete and restore', () => {
    it('go by the stored row, soft or hard', async () => {
      may('delete').where(OWN).set({ editorId: '$.user.id' }).on('Order');
      may('restore').where(OWN).on('Order');
      for (const force of [false, true])
        await expect((await load(Order, 3)).destroy({ force, actor: ann })).rejects.toMatchObject({
          ...FORBIDDEN,
          action: 'delete',
        });
      await expect((await load(Order, 5)).restore({ actor: bob })).rejects.toMatchObject({
        ...FORBIDDEN,
        action: 'restore',
      });
      await (await load(Order, 1)).destroy({ actor: ann });
      await (await load(Order, 2)).destroy({ force: true, actor: ann });
      await (await load(Order, 5)).restore({ actor: ann });
      expect((await stored(Order)).map(({ id, deletedAt, editorId }) => [id, deletedAt !== null, editorId])).toEqual([
        [1, true, 1],
        [3, false, null],
        [4, false, null],
        [5, false, null],
      ]);
    });

    it('check the dirty fields that a soft delete would save', async () => {
      may('delete').on('Order');
      may('update').on('Order', ['note']);
      await expect((await load(Order, 1)).set('margin', 0).destroy({ actor: ann })).rejects.toMatchObject({
        action: 'update',
        fields: ['margin'],
      });
      await (await load(Order, 1)).set('note', 'gone').destroy({ actor: ann });
      expect(await stored(Order, undefined, { id: 1 })).toMatchObject([
        { note: 'gone', margin: 5, deletedAt: expect.any(Date) },
      ]);
    });

    it('are needed to write deletedAt through an update', async () => {
      may(['read', 'update']).on('Order');
      const remove = () => Order.update({ deletedAt: new Date() }, { where: { id: [1, 3] }, actor: ann });
      await expect(remove()).rejects.toMatchObject({ ...FORBIDDEN, action: 'delete' });
      await expect(Order.update({ deletedAt: null }, { where: {}, paranoid: false, actor: ann })).rejects.toMatchObject(
        { action: 'restore' },
      );
      may('delete').where(OWN).on('Order');
      expect(await remove()).toEqual([1]);
    });
  });

  describe('upsert', () => {
    it('is a create or an update by what it hits', async () => {
      may('read').where(OWN).on('Order', ['id', 'note']);
      may('create').where(OWN).on('Order', ['code', 'note', 'customerId']);
      may('update').where(OWN).on('Order', ['note']);
      await ann.run(async () => {
        const [updated] = await Order.upsert({ code: 'A', note: 'x' });
        expect(json(updated)).toEqual({ id: 1, note: 'x' });
        expect(updated.margin).toBeUndefined();
        await Order.upsert({ code: 'N', note: 'x', customerId: 1 });
        await expect(Order.upsert({ code: 'C', note: 'x' })).rejects.toMatchObject({ ...FORBIDDEN, action: 'update' });
        await expect(Order.upsert({ code: 'C', note: 'x', customerId: 1 })).rejects.toMatchObject(FORBIDDEN);
        await expect(Order.upsert({ id: 3, note: 'x' })).rejects.toMatchObject(FORBIDDEN);
        await expect(Order.upsert({ code: 'M', note: 'x', customerId: 2 })).rejects.toMatchObject({
          ...FORBIDDEN,
          action: 'create',
        });
      });
      expect(await stored(Order, 'code', { note: 'x' })).toEqual(['A', 'N']);
    });

    it("cannot reach another's row through a second unique key", async () => {
      may(['create', 'update']).where(OWN).on('Order');
      await expect(Order.upsert({ id: 77, code: 'C', customerId: 1 }, { actor: ann })).rejects.toThrow();
      await Order.upsert({ id: 77, code: 'N', customerId: 1 }, { actor: ann });
      expect(await stored(Order, 'customerId', { code: ['C', 'N'] })).toEqual([2, 1]);
    });
  });

  describe('hooks and transactions', () => {
    it('runs hooks as the actor, and checks what they leave', async () => {
      may(['read', 'update']).where(OWN).on('Order');
      const counts = [];
      Order.addHook('beforeUpdate', async (order) => {
        counts.push(await Order.count());
        if (order.note === 'give away') order.customerId = 2;
      });
      await (await load(Order, 1)).update({ note: 'x' }, { actor: ann });
      await expect((await load(Order, 1)).update({ note: 'give away' }, { actor: ann })).rejects.toMatchObject(
        FORBIDDEN,
      );
      await expect((await load(Order, 3)).update({ note: 'x' }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
      await expect((await load(Order, 3)).update({ note: 'x' }, { hooks: false, actor: ann })).rejects.toMatchObject(
        FORBIDDEN,
      );
      expect(counts).toEqual([2, 2]);
    });

    it('undoes what hooks wrote when the write is refused, and runs no after-hook', async () => {
      may('create').where(OWN).on('Order');
      const after = [];
      Order.addHook('beforeCreate', ({ note }) => Line.create({ product: note }, { actor: root }));
      Order.addHook('afterCreate', ({ note }, { transaction }) => transaction.afterCommit(() => void after.push(note)));
      await expect(Order.create({ customerId: 2, note: 'no' }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
      await Order.create({ customerId: 1, note: 'yes' }, { actor: ann });
      expect([after, await stored(Line, 'product', { orderId: null })]).toEqual([['yes'], ['yes']]);
    });

    it("undoes the write when an after-hook's write is refused", async () => {
      may('create').on('Order');
      Order.addHook('afterCreate', ({ id }) => Line.create({ orderId: id }));
      const order = Order.build({ note: 'x' });
      await expect(order.save({ actor: ann })).rejects.toMatchObject({ ...FORBIDDEN, resource: 'Line' });
      expect([await stored(Order, 'id', { note: 'x' }), order.isNewRecord]).toEqual([[], true]);
      may('create').on('Line');
      await order.save({ actor: ann });
      expect(await stored(Order, 'id', { note: 'x' })).toHaveLength(1);
    });

    it("keeps the rest of the caller's transaction when one write in it is refused", async () => {
      may('update')
        .item(({ row }) => row.customerId === 1)
        .on('Order');
      const orders = [await load(Order, 1), await load(Order, 3), await load(Order, 2)];
      const results = await sequelize.transaction((transaction) =>
        Promise.allSettled(orders.map((order) => order.update({ note: 'x' }, { transaction, actor: ann }))),
      );
      expect(results.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'fulfilled']);
      expect(await stored(Order, 'id', { note: 'x' })).toEqual([1, 2]);
    });

    it("checks within the caller's transaction, and rolls back with it", async () => {
      may('create').where({ order: OWN }).on('Line');
      const transaction = await ann.run(() => sequelize.transaction());
      const { id } = await Order.create({ customerId: 1 }, { transaction, actor: root });
      await Line.create({ orderId: id, product: 'x' }, { transaction, actor: ann });
      await ann.run(() => transaction.rollback());
      expect(await stored(Line, 'id', { product: 'x' })).toEqual([]);
    });

    it('lets a hook write the locked row without passing the transaction, or in one of its own', async () => {
      may(['read', 'update']).where(OWN).on('Order');
      const touch = (values, options) => Order.update(values, { where: { id: 1 }, ...options });
      Order.addHook('afterUpdate', () => touch({ margin: 1 }));
      Order.addHook('afterUpdate', () =>
        sequelize.transaction((transaction) => touch({ editorId: 2 }, { transaction })),
      );
      await (await load(Order, 1)).update({ note: 'x' }, { actor: ann });
      expect(await stored(Order, undefined, { id: 1 })).toMatchObject([{ note: 'x', margin: 1, editorId: 2 }]);
    });

    it("takes the SQL and others' values out of a database error", async () => {
      may(['read', 'create']).where(OWN).on('Order', ['customerId', 'note']);
      Order.addHook('beforeCreate', (order) => void (order.code = 'C'));
      const error = await Order.create({ customerId: 1 }, { actor: ann }).catch((thrown) => thrown);
      expect(error.name).toBe('SequelizeUniqueConstraintError');
      const { inspect } = await import('node:util');
      expect(inspect(error, { depth: 9, showHidden: true })).not.toMatch(/INSERT|['(]C[')]/);
      const whole = await Order.create({ customerId: 1 }, { actor: root }).catch((thrown) => thrown);
      expect(inspect(whole, { depth: 9 })).toMatch(/INSERT/);
    });
  });
});
