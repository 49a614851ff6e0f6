import { AccessControl, guard } from 'sequelize-grants';
import { OPTIONS, rowsOf } from '../contenders/boundaries.mjs';
import { policyOf } from '../policies.mjs';
import { defineShop, fillShop } from '../shop.mjs';

/** Each context makes a decision and redacts a row. Every twentieth also runs a guarded query and serializes it. */
async function* contexts() {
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

/** Each request builds the boundary of another tenant, and decides under it. The caches fill and empty, so the peak counts. */
async function* tenants() {
  const { sequelize } = defineShop();
  const ac = await policyOf('ordinary');
  guard(sequelize, ac);
  let tenant = 0;
  const peakUntil = (count) => {
    let peak = 0;
    while (tenant < count) {
      const actor = ac.can('user').context({ user: { id: 1, tenantId: ++tenant } });
      actor
        .within(ac.boundary(rowsOf(tenant), OPTIONS))
        .execute('read')
        .sync()
        .on('Order');
      if (tenant % 500 !== 0) continue;
      globalThis.gc();
      peak = Math.max(peak, process.memoryUsage().heapUsed);
    }
    return peak;
  };
  const [theirs, ours] = [peakUntil(10_000), peakUntil(100_000)];
  await sequelize.close();
  yield { work: 'Peak heap for 100,000 boundaries', beside: 'for 10,000', ours, theirs, bytes: true, target: 1.1 };
}

export async function* memory() {
  yield* contexts();
  yield* tenants();
}
