import { AccessControl, guard } from 'sequelize-grants';
import { defineShop } from '../shop.mjs';

/** A page of a team's orders, of which the user owns one in five. */
export function setUp({ url, prefix, users, teams, abilities }) {
  const { sequelize, Order } = defineShop({ url, prefix, model: 'plain' });
  const own = { ownerId: '$.user.id' };
  const ac = new AccessControl();
  ac.grant('user').execute('read').where({ teamId: '$.user.teamId' }).on('Order');
  ac.grant('user').execute('update').where(own).on('Order', ['title', 'status']);
  ac.grant('user')
    .execute('delete')
    .where({ ...own, paid: false })
    .on('Order');
  ac.grant('user')
    .execute('refund')
    .where({ ...own, paid: true })
    .on('Order');
  if (abilities?.some(({ changes }) => changes)) {
    ac.grant('user')
      .execute('update')
      .where({ ...own, paid: false })
      .check({ paid: true })
      .on('Order', ['paid']);
  }
  guard(sequelize, ac);

  function load(index) {
    const id = ((index * 7) % users) + 1;
    const actor = ac.can('user').context({ user: { id, teamId: ((id - 1) % teams) + 1 } });
    return Order.findAll({ abilities, order: [['id', 'ASC']], limit: 50, actor });
  }
  function show(rows) {
    if (abilities && rows.filter(({ $can }) => $can.update ?? $can.ship).length !== 10)
      throw new Error('The answers are wrong.');
    return rows.map(({ id }) => id);
  }
  return {
    works: {
      load: { run: load, show },
      send: { run: async (index) => JSON.stringify(await load(index)), show: (text) => show(JSON.parse(text)) },
    },
    close: () => sequelize.close(),
  };
}
