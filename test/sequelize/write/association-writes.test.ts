import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('writing through associations on $name', (database) => {
  const { Order, Line, Tag, OrderTag, Team, Membership, Invoice, may, stored, ann } = useShop(database);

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
