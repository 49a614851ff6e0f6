import { col, fn } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, inSqlMode, mysqlFamily } from '../support/databases.js';
import { ids, useShop } from '../support/shop.js';

describe.each(databases)('a field that is readable on some rows only, on $name', (database) => {
  const { User, Order, may, ann, stored } = useShop(database);

  it('is tested for NULL in a bulk write', async () => {
    may(['read', 'delete']).on('User', ['id']);
    may('read').where({ id: 1 }).on('User', ['name']);
    expect(await User.destroy({ where: { name: null }, actor: ann })).toBe(2);
    expect(await stored(User, 'id')).toEqual([1]);
  });

  it('is used in a bulk write, where its rule reads the table that is written', async () => {
    may('read').on('User', ['id', 'role']);
    may('read')
      .where({ manager: { name: 'Cy' } })
      .on('User', ['name']);
    may(['update', 'delete']).on('User');
    await User.update({ role: col('name') }, { where: { name: ['Ann', 'Cy'] }, validate: false, actor: ann });
    expect(await stored(User, 'role')).toEqual(['Ann', 'customer', 'customer']);
    expect(await User.destroy({ where: { name: ['Bob', 'Cy'] }, actor: ann })).toBe(1);
  });

  it('may be an association that is required under a limit', async () => {
    may('read').on('Order', ['id']);
    may('read').where({ customerId: 1 }).on('Order', ['id', 'tags']);
    may('read').on('Tag');
    const include = { association: 'tags', required: true };
    expect(ids(await Order.findAll({ include, limit: 5, actor: ann }))).toEqual([1]);
  });
});

describe.each(mysqlFamily)('under ONLY_FULL_GROUP_BY on $name', (database) => {
  const { Order, may, ann } = useShop(database, {}, inSqlMode('ONLY_FULL_GROUP_BY'));
  const grant = () => {
    may('read').on('Order', ['id']);
    may('read')
      .where({ customer: { name: 'Ann' } })
      .on('Order', ['status']);
  };

  it('rows are grouped by a field that a relation makes readable', async () => {
    grant();
    expect(await Order.count({ group: ['status'], actor: ann })).toEqual([
      { status: null, count: 2 },
      { status: 'draft', count: 1 },
      { status: 'paid', count: 1 },
    ]);
    const attributes = ['status', [fn('upper', col('status')), 'loud']];
    const query = { attributes, group: ['status'], order: [['status', 'DESC']], limit: 1, raw: true, actor: ann };
    expect(await Order.findAll(query)).toEqual([{ status: 'paid', loud: 'PAID' }]);
  });

  it('a group for each row shows what that row may', async () => {
    grant();
    const query = { attributes: ['id', 'status'], group: ['id', 'status'], order: ['id'], raw: true, actor: ann };
    expect((await Order.findAll(query)).slice(1, 3)).toEqual([{ id: 2, status: 'paid' }, { id: 3 }]);
  });
});
