import { Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases } from '../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../support/shop.js';

describe.each(databases)('writing many rows on $name', (database) => {
  const { User, Order, Line, Tag, OrderTag, Team, Membership, Invoice, ac, sql, may, stored, ann, bob } =
    useShop(database);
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
      await expect(Line.truncate({ cascade: true, actor: ann })).rejects.toMatchObject({ code: 'UNSUPPORTED' });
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

  describe.each([
    ['create', (model, values, options) => model.create(values, options)],
    ['bulkCreate', async (model, values, options) => (await model.bulkCreate([values], options))[0]],
  ])('nested %s', (_, create) => {
    const order = (lines) => create(Order, { customerId: 1, note: 'x', lines }, { include: ['lines'], actor: ann });

    it('needs the association by name, and each row to pass its own rules', async () => {
      may('create').on('Order');
      may('create')
        .where({ order: OWN, quantity: { $gt: 0 } })
        .on('Line', ['quantity']);
      await expect(order([{ quantity: 1 }])).rejects.toThrow(/\* matches no association/);
      may('create').on('Order', ['lines']);
      await expect(order([{ quantity: 1 }, { quantity: 0 }])).rejects.toMatchObject({ ...FORBIDDEN, resource: 'Line' });
      await expect(order([{ quantity: 1, cost: 0 }])).rejects.toMatchObject({ fields: ['cost'] });
      expect([await stored(Order, 'id', { note: 'x' }), await stored(Line, 'id')]).toEqual([[], [1, 2, 3, 4]]);
      const { id } = await order([{ quantity: 7 }, { quantity: 8 }]);
      expect((await stored(Line, 'quantity', { orderId: id })).sort()).toEqual([7, 8]);
    });

    it('creates an unnamed model through a path, and redacts it by one', async () => {
      may('create').on('Order', ['*', 'lines.product', 'lines.cost']);
      may('read').on('Order', ['note', 'lines.product']);
      await expect(order([{ quantity: 1 }])).rejects.toMatchObject({ ...FORBIDDEN, fields: ['lines.quantity'] });
      expect(json(await order([{ product: 'p', cost: 2 }]))).toEqual({ note: 'x', lines: [{ product: 'p' }] });
      await expect(Line.create({ product: 'p' }, { actor: ann })).rejects.toMatchObject(FORBIDDEN);
    });

    it('undoes a parent that was created first for a refused child', async () => {
      may('create').where({ quantity: 1 }).on('Line', ['quantity', 'order']);
      may('create').on('Order', ['note']);
      const line = (quantity) => create(Line, { quantity, order: { note: 'x' } }, { include: ['order'], actor: ann });
      await expect(line(2)).rejects.toMatchObject(FORBIDDEN);
      expect(await stored(Order, 'id', { note: 'x' })).toEqual([]);
      await line(1);
      expect(await stored(Order, 'id', { note: 'x' })).toHaveLength(1);
    });

    it('checks the joining rows of a many-to-many', async () => {
      may('create').on('Order', ['tags']);
      may('create').on('Tag');
      const tagged = (tag) => create(Order, { tags: [tag] }, { include: ['tags'], actor: ann });
      await expect(tagged({ name: 'n', OrderTag: { weight: 1 } })).rejects.toMatchObject(FORBIDDEN);
      await tagged({ name: 'n' });
      may('create').on('Order', ['OrderTag.weight']);
      await tagged({ name: 'n', OrderTag: { weight: 1 } });
      expect(await stored(OrderTag, 'weight')).toEqual([7, 8, 9, null, 1]);
    });
  });

  describe('association methods', () => {
    const load = (model, id) => model.findByPk(id, { actor: root });

    it('of a hasMany are updates of the children, and throw on a forbidden one', async () => {
      may('read')
        .where({ quantity: { $ne: 2 } })
        .on('Line', ['id']);
      may('update')
        .where({ cost: { $lt: 50 } })
        .on('Line', ['orderId']);
      const order = await load(Order, 1);
      await ann.run(async () => {
        for (const id of [4, 2, 99]) await expect(order.addLines([3, id])).rejects.toMatchObject(FORBIDDEN);
        await expect(order.setLines([4])).rejects.toMatchObject(FORBIDDEN);
        expect(await stored(Line, 'orderId')).toEqual([1, 1, 2, 3]);
        await order.addLine(3);
        await order.removeLine(1);
        expect(await stored(Line, 'orderId')).toEqual([null, 1, 1, 3]);
        await order.setLines([]);
      });
      expect(await stored(Line, 'orderId')).toEqual([null, 1, null, 3]);
    });

    it('that create check the new row with its foreign key', async () => {
      may('create').where({ order: OWN }).on('Line');
      await (await load(Order, 1)).createLine({ product: 'x' }, { actor: ann });
      await expect((await load(Order, 3)).createLine({ product: 'x' }, { actor: ann })).rejects.toMatchObject(
        FORBIDDEN,
      );
      expect(await stored(Line, 'orderId', { product: 'x' })).toEqual([1]);
    });

    it('of a belongsTo and a hasOne leave nothing half done', async () => {
      may('create').on('Order');
      may('read').on('Invoice');
      may('update').where({ id: 1 }).on('Line', ['orderId']);
      may('update').where({ number: 'I-2' }).on('Invoice');
      await ann.run(async () => {
        await expect((await load(Line, 2)).createOrder({ note: 'x' })).rejects.toMatchObject(FORBIDDEN);
        await expect((await load(Line, 2)).setOrder(3)).rejects.toMatchObject(FORBIDDEN);
        await expect((await load(Order, 2)).setInvoice(await load(Invoice, 2))).rejects.toMatchObject(FORBIDDEN);
        expect([await stored(Order, 'id', { note: 'x' }), await stored(Invoice, 'orderId')]).toEqual([[], [2, 3]]);
        const { id } = await (await load(Line, 1)).createOrder({ note: 'x' });
        await (await load(Order, 1)).setInvoice(await load(Invoice, 1));
        expect([await stored(Line, 'orderId'), await stored(Invoice, 'orderId')]).toEqual([
          [id, 1, 2, 3],
          [1, 3],
        ]);
      });
    });

    it("of a belongsToMany need the source's association field and a readable target", async () => {
      may('update').on('Order');
      may('read').where({ internal: false }).on('Tag');
      const [own, other] = [await load(Order, 1), await load(Order, 3)];
      const tagsOf = async (order) => ids(await order.getTags({ actor: root }));
      await ann.run(async () => {
        await expect(own.addTag(3)).rejects.toMatchObject({ ...FORBIDDEN, fields: ['tags'] });
        may('update').where(OWN).on('Order', ['tags']);
        await expect(other.addTag(3)).rejects.toMatchObject(FORBIDDEN);
        await expect(other.removeTag(1)).rejects.toMatchObject(FORBIDDEN);
        await expect((await load(Order, 2)).addTags([3, 2])).rejects.toMatchObject(FORBIDDEN);
        await expect(own.addTag(3, { through: { weight: 1 } })).rejects.toMatchObject(FORBIDDEN);
        await expect(OrderTag.create({ orderId: 1, tagId: 3 })).rejects.toMatchObject(FORBIDDEN);
        await own.addTags([1, 3]);
        expect(await tagsOf(own)).toEqual([1, 2, 3]);
        await own.removeTag(3);
        await own.setTags([]);
        expect(await tagsOf(own)).toEqual([2]);
        may('update').where(OWN).on('Order', ['tags.OrderTag.weight']);
        may('create').on('Tag');
        await own.createTag({ name: 'new' }, { through: { weight: 1 } });
        await expect(other.createTag({ name: 'lost' })).rejects.toMatchObject(FORBIDDEN);
      });
      expect([await stored(OrderTag, 'weight'), await stored(Tag, 'name')]).toEqual([
        [8, 1, 9],
        ['gift', 'fraud', 'rush', 'new'],
      ]);
    });

    it('change a through model that a condition depends on only under its own rules', async () => {
      may('read')
        .where({ members: { $some: { id: '$.user.id' } } })
        .on('Team');
      may('update').on('Team', ['members']);
      may('read').on('User');
      const team = await load(Team, 2);
      await expect(team.addMember(1, { actor: ann })).rejects.toThrow(/only under grants on Membership/);
      may(['read', 'create']).where({ isAdmin: false }).on('Membership');
      await expect(team.addMember(1, { through: { isAdmin: true }, actor: ann })).rejects.toMatchObject(FORBIDDEN);
      await team.addMember(1, { actor: ann });
      await expect(team.addMember(1, { through: { isAdmin: true }, actor: ann })).rejects.toMatchObject({
        ...FORBIDDEN,
        action: 'update',
      });
      may('update').on('Membership', ['isAdmin']);
      await team.addMember(1, { through: { isAdmin: true }, actor: ann });
      expect(await stored(Membership, 'isAdmin', { teamId: 2, userId: 1 })).toEqual([true]);
    });

    it('all work under a grant of everything', async () => {
      may('*').on('*');
      await ann.run(async () => {
        const team = await Team.create(
          { name: 'x', members: [{ name: 'Di', Membership: { isAdmin: true } }] },
          { include: ['members'] },
        );
        await team.addMember(1, { through: { isAdmin: true } });
        await team.setMembers([1, 2]);
        await team.removeMember(2);
        expect(json(await team.getMembers({ attributes: ['name'], joinTableAttributes: ['isAdmin'] }))).toEqual([
          { name: 'Ann', Membership: { isAdmin: true } },
        ]);
      });
    });
  });
});
