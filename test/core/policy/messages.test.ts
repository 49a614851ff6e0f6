import { literal } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, trusted } from '../../../src/index.js';
import { sqlite } from '../../support/databases.js';
import { root, useShop } from '../../support/shop.js';

describe('a message gives a remedy that works', () => {
  const { Order, ac, may, ann } = useShop(sqlite);

  it.each([
    ['Add it to the attributes', () => may('read').on('Order', ['id']), () => may('read').on(['Order', 'Tag'])],
    [
      'Grant read on OrderTag',
      () => may('read').on(['Order', 'Tag']).grant('user').execute('create').on('OrderTag'),
      () => may('read').on('OrderTag'),
    ],
    [
      'Grant read on Tag.',
      () => may('read').on('Order').grant('user').execute('create').on('Tag'),
      () => may('read').on('Tag'),
    ],
    ['or list "tags" by name', () => may('read').on('Order'), () => may('read').on('Order', ['tags'])],
  ])('for a closed association: %s', async (advice, close, open) => {
    const count = () => Order.count({ include: { association: 'tags', required: true }, distinct: true, actor: ann });
    close();
    await expect(count()).rejects.toThrow(advice);
    await expect(Order.findAll({ include: 'tags', strict: true, actor: ann })).rejects.toThrow(advice);
    open();
    expect(await count()).toBe(2);
  });

  it('for a getter whose links are closed', async () => {
    may('read').on(['Order', 'Tag']);
    may('create').on('OrderTag');
    const order = await Order.findByPk(1, { actor: root });
    await expect(order.countTags({ actor: ann })).rejects.toThrow('Grant read on OrderTag');
    may('read').on('OrderTag');
    expect(await order.countTags({ actor: ann })).toBe(2);
  });

  it('for a value of the wrong kind, which it names', async () => {
    const withSql = () =>
      ac
        .grant('user')
        .execute('read')
        .where({ $and: [trusted(literal('true'))] } as never)
        .on('Order');
    expect(withSql).toThrow('not an instance of Literal. A rule is also tested in memory');
    ac.reset();
    may('read').on('Order');
    await expect(Order.findAll({ actor: Promise.resolve(ann) })).rejects.toThrow('The actor option is a promise');
    await expect(Order.findAll({ where: new Map(), actor: ann })).rejects.toThrow('not an instance of Map');
    await expect(Order.findAll({ attributes: [['id']], actor: ann })).rejects.toThrow('not a list of 1');
  });

  it('for a format version that is text', () => {
    expect(() => AccessControl.fromJSON('{"version":"1","grants":[]}')).toThrow('not a string. Write "version": 1.');
    expect(AccessControl.fromJSON('{"version":1,"grants":[]}').getRoles()).toEqual([]);
  });
});
