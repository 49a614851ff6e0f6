import { col, fn, json, where } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, inSqlMode, mysqlFamily } from '../../support/databases.js';
import { FORBIDDEN, ids, root, useShop } from '../../support/shop.js';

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

  const grantOwn = () => {
    may('read').on('User', ['id', 'orders']);
    may('read').where({ id: 1 }).on('User', ['name', 'profile']);
    may('read').on('Order');
  };

  it('acts as NULL on the other rows in json()', async () => {
    grantOwn();
    const find = async (test) => ids(await User.findAll({ where: test, actor: ann }));
    const inCity = async (city) => [
      await find(json('profile.city', city)),
      await find(json({ profile: { city } })),
      await find(where(json('profile.city'), city)),
    ];
    expect(await inCity('Oslo')).toEqual([[1], [1], [1]]);
    expect(await inCity('Rome')).toEqual([[], [], []]);
  });

  it('acts as NULL on the other rows in a scope given as an object', async () => {
    grantOwn();
    const Named = User.scope({ where: { name: ['Ann', 'Bob'] } });
    const [user, ...others] = await Named.findAll({ actor: ann });
    expect([user.id, others, await Named.count({ actor: ann })]).toEqual([1, [], 1]);
    expect(await Named.max('id', { actor: ann })).toBe(1);
    expect(ids(await Order.findAll({ include: { model: Named, as: 'customer' }, actor: ann }))).toEqual([1, 2]);
    expect((await user.reload({ actor: ann })).name).toBe('Ann');
    expect(ids(await Named.findAll({ actor: root }))).toEqual([1, 2]);
  });

  it('acts as NULL on the other rows in the object scope of a bulk write', async () => {
    grantOwn();
    may('read').on('User', ['salary']);
    may(['update', 'delete']).on('User');
    const Named = User.scope({ where: { name: ['Ann', 'Bob'] } });
    await Named.update({ salary: 0 }, { where: {}, actor: ann });
    await Named.increment('salary', { where: {}, actor: ann });
    expect(await stored(User, 'salary')).toEqual([1, 300, 200]);
    expect(await Named.destroy({ where: {}, actor: ann })).toBe(1);
  });

  it('is compared with a number that is given as text', async () => {
    may('read').on('User', ['id']);
    may('read').where({ id: 1 }).on('User', ['salary']);
    expect(ids(await User.findAll({ where: { salary: ['100', '300'] }, actor: ann }))).toEqual([1]);
  });

  it('is named in the error for an undefined value', async () => {
    grantOwn();
    await expect(User.findAll({ where: { name: undefined }, actor: ann })).rejects.toThrow('parameter "name"');
  });

  it('is sorted by as an attribute object, also in findOne', async () => {
    grantOwn();
    const { id, name, ssn } = User.getAttributes();
    expect((await User.findOne({ order: [[id, 'DESC']], actor: ann })).id).toBe(3);
    expect(await User.findOne({ where: where(name, 'Bob'), actor: ann })).toBeNull();
    await expect(User.findOne({ order: [ssn], actor: ann })).rejects.toMatchObject(FORBIDDEN);
    await expect(User.findOne({ where: where({ ...id, field: 'ssn_col' }, 'x'), actor: ann })).rejects.toThrow(
      'column is expected',
    );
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
    const groups = await Order.count({ group: ['status'], actor: ann });
    expect(groups.toSorted((a, b) => (a.status ?? '').localeCompare(b.status ?? ''))).toEqual([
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
