import { DataTypes } from 'sequelize';
import { describe, expect, it, onTestFinished } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases, mysqlFamily, sendOn } from '../../support/databases.js';
import { root } from '../../support/models.js';

const { INTEGER, STRING } = DataTypes;

describe.each(databases)('nested rows get the real key of their parent on $name', (database) => {
  async function open() {
    const afterConnect = (connection) => sendOn(connection, 'SET SESSION auto_increment_increment = 2');
    const hooks = mysqlFamily.includes(database) ? { afterConnect } : {};
    const { sequelize, close } = connect(database, { define: { timestamps: false }, hooks });
    onTestFinished(close);
    const Order = sequelize.define('Order', { title: { type: STRING, unique: true }, ownerId: INTEGER });
    const Line = sequelize.define('Line', { product: STRING });
    Order.hasMany(Line, { as: 'lines', constraints: false });
    await sequelize.sync();
    await Order.create({ id: -1, title: 'theirs', ownerId: 2 });
    const ac = new AccessControl();
    ac.grant('user').execute('read').on('Order');
    ac.grant('user').execute('create').where({ ownerId: 1 }).on('Order', ['*', 'lines.*']);
    guard(sequelize, ac);
    const order = (title, more = {}) => ({ title, ownerId: 1, lines: [{ product: title }], ...more });
    async function pairs() {
      const orders = await Order.findAll({ include: 'lines', order: ['title'], ...root });
      return orders.map(({ title, lines }) => `${title}: ${lines.map(({ product }) => product).join()}`);
    }
    return { Order, order, pairs, ac, me: { include: ['lines'], actor: ac.can('user') } };
  }

  it('where keys go up in steps', async () => {
    const { Order, order, pairs, me } = await open();
    await Order.bulkCreate([order('a'), order('b')], me);
    expect(await pairs()).toEqual(['a: a', 'b: b', 'theirs: ']);
  });

  it('where some parents bring their key', async () => {
    const { Order, order, pairs, me } = await open();
    await Order.bulkCreate([order('a', { id: -5 }), order('b'), order('c', { id: -9 })], me);
    expect(await pairs()).toEqual(['a: a', 'b: b', 'c: c', 'theirs: ']);
  });

  it('where a given key is not written', async () => {
    const { Order, order, pairs, me } = await open();
    const options = { fields: ['title', 'ownerId'], ...me };
    await Order.create(order('a', { id: -1 }), options);
    await Order.bulkCreate([order('b', { id: -1 }), order('c')], options);
    expect(await pairs()).toEqual(['a: a', 'b: b', 'c: c', 'theirs: ']);
  });

  it('where duplicates are ignored', async () => {
    const { Order, order, pairs, me } = await open();
    const options = { ignoreDuplicates: true, ...me };
    await Order.bulkCreate([order('a'), order('b')], options);
    const duplicate = order('c', { id: -1 });
    await expect(Order.bulkCreate([duplicate], options)).rejects.toThrow('was ignored as a duplicate');
    await expect(Order.create(duplicate, options)).rejects.toThrow();
    await Order.bulkCreate([{ ...duplicate, lines: [] }, order('d')], options);
    expect(await pairs()).toEqual(['a: a', 'b: b', 'd: d', 'theirs: ']);
  });

  it.each([['title'], ['*']])('where a duplicate is updated, if the update lists them beside %s', async (field) => {
    const { Order, order, pairs, me, ac } = await open();
    const records = [order('a'), order('theirs', { id: -1 }), order('b')];
    const write = (transaction) => Order.bulkCreate(records, { updateOnDuplicate: ['title'], transaction, ...me });
    ac.grant('user').execute('create').on('Order', ['*', 'lines.*']);
    ac.grant('user').execute('update').on('Order', [field]);
    await expect(Order.sequelize.transaction(write)).rejects.toMatchObject({ code: 'FORBIDDEN' });
    expect(await pairs()).toEqual(['theirs: ']);
    ac.grant('user').execute('update').on('Order', [field, 'lines.*']);
    await Order.sequelize.transaction(write);
    expect(await pairs()).toEqual(['a: a', 'b: b', 'theirs: theirs']);
  });
});
