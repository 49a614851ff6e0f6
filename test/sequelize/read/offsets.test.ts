import { describe, expect, it } from 'vitest';
import { databases } from '../../support/databases.js';
import { ids, root, useShop } from '../../support/shop.js';

describe.each(databases)('a page with an offset, on $name', (database) => {
  const { Order, User, may, ann } = useShop(database);
  const second = { order: ['id'], limit: 9, offset: 1, actor: ann };

  it('skips rows, however many related rows each of them has', async () => {
    may('read')
      .where({ lines: { $some: { quantity: { $lt: { $outer: 'margin' } } } } })
      .on('Order');
    expect(ids(await Order.findAll(second))).toEqual([2, 3]);
  });

  it('skips rows, however many items of their lists match, and so does a count', async () => {
    await User.update({ profile: { readers: [1, 1, 1] } }, { where: {}, actor: root });
    const isReader = { 'profile.readers': { $contains: '$.user.id' } };
    may('read').where(isReader).on('User');
    expect(ids(await User.findAll(second))).toEqual([2, 3]);
    await User.update({ managerId: 1 }, { where: { id: 3 }, actor: root });
    may('read')
      .where({ customer: { reports: { $count: { $lt: 2 }, $where: isReader } } })
      .on('Order');
    expect(ids(await Order.findAll({ actor: ann }))).toEqual([1, 2, 3]);
  });
});
