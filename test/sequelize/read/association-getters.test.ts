import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('association getters on $name', (database) => {
  const { User, Order, Tag, may, ann } = useShop(database);

  it('see what an include would, by keys that the actor may not read', async () => {
    may('read').where(OWN).on('Order', ['note', 'lines', 'customer', 'tags', 'invoice']);
    may('read')
      .where({ cost: { $lt: 5 } })
      .on('Line', ['product']);
    may('read').on('User', ['name']);
    may('read').where({ internal: false }).on('Tag', ['name']);
    may('read').on('Invoice', ['number']);
    await ann.run(async () => {
      const order = await Order.findByPk(1);
      expect(order.customerId).toBeUndefined();
      expect(json(await order.getCustomer())).toEqual({ name: 'Ann' });
      expect(json(await order.getLines())).toEqual([{ product: 'pen' }]);
      expect(json(await order.getTags())).toEqual([{ name: 'gift' }]);
      expect([await order.countLines(), await order.countTags()]).toEqual([1, 1]);
      expect([await order.hasLine(1), await order.hasLine(2), await order.hasTag(1), await order.hasTag(2)]).toEqual([
        true,
        false,
        true,
        false,
      ]);
      expect(json(await (await Order.findByPk(2)).getInvoice())).toEqual({ number: 'I-2' });
      await expect(order.getLines({ where: { cost: 3 } })).rejects.toMatchObject(FORBIDDEN);
      await expect(order.getTags({ through: { where: { weight: 7 } } })).rejects.toMatchObject(FORBIDDEN);
      await expect(order.getComments()).rejects.toMatchObject(FORBIDDEN);
    });
  });

  it('trust the stored parent, not the instance', async () => {
    may('read').where(OWN).on('Order', ['lines.product', 'customer.name']);
    const forged = (values) => Order.build(values, { isNewRecord: false });
    expect(json(await forged({ id: 2 }).getLines({ actor: ann }))).toEqual([{ product: 'pad' }]);
    expect(await forged({ id: 3 }).getLines({ actor: ann })).toEqual([]);
    expect(json(await forged({ id: 1, customerId: 1 }).getCustomer({ actor: ann }))).toEqual({ name: 'Ann' });
    expect(await forged({ id: 1, customerId: 2 }).getCustomer({ actor: ann })).toBeNull();
    await expect(Order.build({ customerId: 2 }).getCustomer({ actor: ann })).rejects.toMatchObject(FORBIDDEN);
  });

  it("go by the target's rules from a parent that the actor has no grant on", async () => {
    may('read').where(OWN).on('Order');
    const [me, other] = await User.findAll({ order: ['id'], actor: root });
    expect(ids(await me.getOrders({ actor: ann }))).toEqual([1, 2]);
    expect(await other.getOrders({ actor: ann })).toEqual([]);
    const tag = await Tag.findByPk(1, { actor: root });
    await expect(tag.getOrders({ actor: ann })).rejects.toMatchObject(FORBIDDEN);
    may('read').on('OrderTag');
    expect(ids(await tag.getOrders({ actor: ann }))).toEqual([1]);
  });

  it('do not filter by a hidden key from a parent that the actor has no grant on', async () => {
    may('read').on('Order', ['id']);
    await expect(User.build({ id: 1 }).getOrders({ actor: ann })).rejects.toMatchObject(FORBIDDEN);
    may('read').where({ status: 'paid' }).on('Order', ['customerId']);
    expect(ids(await User.build({ id: 1 }).getOrders({ actor: ann }))).toEqual([2]);
  });

  it('test the stored row behind an unsaved instance', async () => {
    may('read').where(OWN).on('Order');
    may('read').on(['Tag', 'Line']);
    await ann.run(async () => {
      expect([ids(await Order.build({ id: 1 }).getTags()), ids(await Order.build({ id: 1 }).getLines())]).toEqual([
        [1, 2],
        [1, 2],
      ]);
      expect([await Order.build({ id: 3 }).getTags(), await Order.build({ id: 3 }).getLines()]).toEqual([[], []]);
    });
  });

  it('follow a belongsTo from a row that is deleted, or was loaded without its key', async () => {
    may(['read', 'delete']).where(OWN).on('Order', ['note', 'customer.name']);
    const seen = [];
    Order.addHook('afterDestroy', async (order, { actor }) => void seen.push(json(await order.getCustomer({ actor }))));
    await ann.run(async () => {
      await (await Order.findByPk(1)).destroy({ force: true });
      seen.push(json(await (await Order.findOne({ attributes: ['customerId'] })).getCustomer()));
      const moved = (await Order.findOne({ attributes: ['customerId'] })).set('customerId', 2);
      await expect(moved.getCustomer()).rejects.toMatchObject(FORBIDDEN);
      await Order.destroy({ where: { id: 2 }, force: true, individualHooks: true });
    });
    expect(seen).toEqual(Array(3).fill({ name: 'Ann' }));
  });

  it('never fall back on whoever loaded the instance', async () => {
    may('read').on('*');
    const order = await Order.findByPk(1, { actor: ann });
    await expect(order.getLines()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
    expect(await order.getLines({ actor: ann })).toHaveLength(2);
  });
});
