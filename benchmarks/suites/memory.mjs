import { AccessControl, guard } from 'sequelize-grants';
import { defineShop, fillShop } from '../shop.mjs';

/** Each context makes a decision and redacts a row. Every twentieth also runs a guarded query and serializes it. */
export async function* memory() {
  const shop = defineShop({ model: 'plain' });
  await fillShop(shop, 1000);
  const ac = new AccessControl();
  ac.grant('user').execute('read').where({ ownerId: '$.user.id' }).on('Order', ['*', '!margin']);
  guard(shop.sequelize, ac);
  let id = 0;
  const heapAfter = async (contexts) => {
    while (id < contexts) {
      const actor = ac.can('user').context({ user: { id: ++id } });
      actor.execute('read').sync().on('Order').filter({ id, ownerId: id, margin: 1 });
      if (id % 20 === 1) JSON.stringify(await shop.Order.findAll({ limit: 1, actor }));
    }
    globalThis.gc();
    return process.memoryUsage().heapUsed;
  };
  const theirs = await heapAfter(1000);
  const ours = await heapAfter(1_000_000);
  await shop.sequelize.close();
  yield { work: 'Heap after 1,000,000 contexts', beside: 'after 1,000', ours, theirs, bytes: true, target: 1.1 };
}
