import { literal, Op } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { connect, databases } from '../../support/databases.js';
import { defineShop, fill, ids } from '../../support/shop.js';

/** What the docs claim of plain Sequelize, and what the guard's design rests on. */
describe.each(databases)('plain Sequelize on $name', (database) => {
  const { sequelize, close } = connect(database);
  const models = defineShop(sequelize);
  const { User, Order, Line } = models;
  beforeAll(() => sequelize.sync());
  afterAll(close);
  beforeEach(() => {
    for (const model of Object.values(models)) model.options.hooks = {};
    return fill(models);
  });

  it('fires beforeFind for the root model alone, and no hook for aggregates, increments or hooks: false', async () => {
    const fired = [];
    for (const type of ['beforeFind', 'beforeCount', 'beforeBulkUpdate', 'beforeUpdate'])
      Line.addHook(type, () => void fired.push(type));
    await Order.findAll({ include: 'lines' });
    await Promise.all([
      Line.sum('cost'),
      Line.max('cost'),
      Line.increment('cost', { where: {} }),
      Line.findAll({ hooks: false }),
    ]);
    expect(fired).toEqual([]);
    await Line.findAll();
    expect(fired).toEqual(['beforeFind']);
  });

  it('passes no custom option to a nested create, nor to the query behind individualHooks', async () => {
    const seen = [];
    Line.addHook('beforeCreate', (_, options) => void seen.push(options.who));
    Line.addHook('beforeFind', (options) => void seen.push(options.who));
    await Order.create({ lines: [{}] }, { include: 'lines', who: 'ann' });
    await Line.update({ cost: 1 }, { where: {}, individualHooks: true, who: 'ann' });
    await Line.create({}, { who: 'ann' });
    expect(seen).toEqual([undefined, undefined, 'ann']);
  });

  it("lets the caller's keys overwrite a scope, and an OR escape an AND", async () => {
    expect(ids(await Order.scope({ where: { customerId: 1 } }).findAll({ where: { customerId: 2 } }))).toEqual([3]);
    expect(ids(await Line.findAll({ where: { [Op.and]: [{ orderId: 1 }, literal('1 = 0 OR cost = 99')] } }))).toEqual([
      4,
    ]);
  });

  it('filters nothing for some empty lists', async () => {
    for (const where of [{ [Op.and]: [] }, { id: { [Op.notIn]: [] } }, { id: { [Op.or]: [] } }])
      expect(await Line.count({ where })).toBe(4);
  });

  it('writes to any row whose key an instance is given, and is silent when there is none', async () => {
    const forge = (id) =>
      Line.build({ id, orderId: 1 }, { isNewRecord: false, raw: true }).update({ cost: 0 }, { where: { orderId: 1 } });
    await Promise.all([forge(4), forge(99)]);
    expect((await Line.findByPk(4)).cost).toBe(0);
  });

  it("never calls an included model's toJSON", async () => {
    User.prototype.toJSON = () => ({});
    expect((await Order.findByPk(1, { include: 'customer' })).toJSON().customer.ssn).toBe('111-11');
  });
});
