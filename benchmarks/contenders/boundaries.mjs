import { guard } from 'sequelize-grants';
import { policyOf } from '../policies.mjs';
import { defineShop, orderOf, userAt } from '../shop.mjs';

/** A customer's role of twenty rows. Each tenant has values of its own in the first `own` of them. */
export function rowsOf(tenant, own = 4) {
  const limit = (index) => 1000 + (index < own ? tenant : 0);
  const others = ['User', 'Line', 'Team', 'Member'].flatMap((resource) =>
    ['read', 'create', 'update', 'delete'].map((action) => ({ action, resource })),
  );
  return [
    { action: 'read', resource: 'Order', attributes: ['id', 'title', 'status', 'total'], where: { status: 'open' } },
    { action: 'update', resource: 'Order', attributes: ['title'], where: { ownerId: '$.user.id' } },
    { action: 'create', resource: 'Order', attributes: ['title', 'total'], where: { paid: false } },
    { action: 'delete', resource: 'Order', effect: 'deny', where: { paid: true } },
    ...others,
  ].map((row, index) => {
    const column = { Order: 'total', Member: 'userId' }[row.resource] ?? 'id';
    return { ...row, where: { ...row.where, [column]: { $lt: limit(index) } } };
  });
}

export const OPTIONS = { paths: ['$.user.id'] };

/** The same rights, as a boundary on the ordinary policy or as a role in it. */
export async function setUp({ way, ...settings }) {
  const { sequelize, Order } = defineShop(settings);
  const ac = await policyOf('ordinary');
  const isMember = { teamMembers: { $some: { userId: '$.user.id' } } };
  for (const row of rowsOf(0)) {
    const needsMember = row.resource === 'Order' && !row.effect;
    ac.grant({ ...row, role: 'custom', where: needsMember ? [isMember, row.where] : row.where });
  }
  guard(sequelize, ac);
  const kept = ac.boundary(rowsOf(0), OPTIONS);
  const actorOf = (user) =>
    way === 'role' ? ac.can('custom').context({ user }) : ac.can('user').context({ user }).within(kept);
  const building = (rows) => ({ before: rows, run: (given) => ac.boundary(given, OPTIONS), show: (_, turn) => turn });
  return {
    works: {
      page: {
        run: (turn) => Order.findAll({ order: [['id', 'ASC']], limit: 50, actor: actorOf(userAt(turn, settings)) }),
      },
      findByPk: {
        run(turn) {
          const user = userAt(turn, settings);
          return Order.findByPk(orderOf(user, turn % 18, settings), { actor: ac.can('user').context({ user }) });
        },
      },
      buildKnown: building((turn) => rowsOf(turn % 100)),
      buildOwn: building((turn) => rowsOf(turn % 10_000)),
      buildNew: building((turn) => rowsOf(turn, 20)),
    },
    close: () => sequelize.close(),
  };
}
