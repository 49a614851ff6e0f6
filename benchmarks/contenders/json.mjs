import { defineShop, fillShop } from '../shop.mjs';

/** Each contender holds the same 1,000 orders with their owners. Sequelize is given them without the hidden columns. */
export async function setUp({ guarded, loader }) {
  const shop = defineShop({ model: 'plain' });
  await fillShop(shop, 1000);
  const { Order, sequelize } = shop;
  const close = () => sequelize.close();
  if (!guarded) {
    const orders = await Order.findAll({
      attributes: { exclude: ['margin'] },
      include: { association: 'owner', attributes: { exclude: ['passwordHash'] } },
    });
    return { works: { toJSON: () => orders.map((order) => order.toJSON()) }, close };
  }
  const { AccessControl, guard, Omnipotent } = await import('sequelize-grants');
  const ac = new AccessControl();
  ac.grant('user').execute('read').where({ teamId: '$.user.teamId' }).on('Order', ['*', '!margin']);
  ac.grant('user').execute('read').on('User', ['*', '!passwordHash']);
  guard(sequelize, ac);
  const actor = ac.can('user').context({ user: { teamId: 1 } });
  const orders = await Order.findAll({
    include: 'owner',
    order: ['id'],
    actor: loader === 'system' ? new Omnipotent() : actor,
  });
  const toJSON = {
    actor: () => orders.map((order) => order.toJSON()),
    scope: () => actor.run(() => orders.map((order) => order.toJSON())),
    system: () => orders.map((order) => order.toJSON({ actor })),
  }[loader];
  return { works: { toJSON }, close };
}
