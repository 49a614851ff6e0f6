import { AccessControl, guard } from 'sequelize-grants';
import { defineShop, userAt } from '../shop.mjs';

/** With `options` the shop is guarded in report mode. Its queries hold the owner's condition, so nothing is found. */
export function setUp({ options, ...tables }) {
  const { sequelize, Order } = defineShop({ ...tables, model: 'plain' });
  const ac = new AccessControl();
  ac.grant('user').execute('read,update').where({ ownerId: '$.user.id' }).on('Order');
  const fail = (finding) => process.exit(console.error(finding) ?? 1);
  if (options) guard(sequelize, ac, { ...options, onReport: fail });

  const idAt = (turn) => userAt(turn, tables).id;
  const asUser = (turn) => options && { actor: ac.can('user').context({ user: { id: idAt(turn) } }) };
  const page = (turn) => Order.findAll({ where: { ownerId: idAt(turn) }, order: ['id'], limit: 50, ...asUser(turn) });
  const save = {
    before: async (turn) => [await Order.findByPk(idAt(turn), asUser(turn)), turn],
    run: ([order, turn]) => order.update({ title: `${process.pid} ${turn}` }, asUser(turn)),
    show: ({ id }) => id,
  };
  return { works: { page: { run: page }, save }, close: () => sequelize.close() };
}
