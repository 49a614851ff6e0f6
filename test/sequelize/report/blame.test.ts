import { col, fn, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { sql } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { useReport } from '../../support/report.js';
import { OWN, root } from '../../support/shop.js';

describe.each(databases)('what report mode blames for a read on $name', (database) => {
  const { sequelize, User, Order, Line, ac, may, ann, findings, blamed, sql: log } = useReport(database);
  const ME = { id: '$.user.id' };
  const load = (model, id) => model.findByPk(id, { actor: root });

  it.each(['findAll', 'count'])('names the one required include that drops a row from %s', async (method) => {
    may('read')
      .where({ quantity: { $gt: 0 } })
      .named('real lines')
      .on('Line');
    may('read')
      .where({ total: { $gt: 0 } })
      .named('real orders')
      .on('Order');
    may('read').where(ME).named('myself').on('User');
    const include = { association: 'order', required: true, include: [{ association: 'customer', required: true }] };
    await Line[method]({ include, where: { id: 1 }, actor: ann });
    expect(blamed()).toEqual([]);
    await Line[method]({ include, actor: ann });
    expect(String(findings[0])).toContain('that changes what the call finds of Line');
    expect(blamed()).toEqual(['rows-withheld read User order.customer: myself']);
  });

  it('names the list whose path hides the column that an include is sorted by', async () => {
    may('read').on('Line');
    may('read').named('no costs').on('Order', ['*', '!lines.cost']);
    may('read').where({ status: 'paid' }).on('Order');
    const include = { association: 'lines', attributes: ['id'] };
    const find = (column) =>
      Order.findByPk(1, {
        include,
        order: [
          ['lines', column, 'DESC'],
          ['lines', 'id', 'ASC'],
        ],
        actor: ann,
      });
    await find('quantity');
    expect(blamed()).toEqual([]);
    await find('cost');
    expect(blamed()).toEqual([expect.stringMatching(/withheld read/)]);
  });

  it('names both the root and an include where each drops a row', async () => {
    may('read')
      .where({ id: [1, 4] })
      .named('some lines')
      .on('Line');
    may('read').where(OWN).named('own orders').on('Order');
    await Line.count({ include: { association: 'order', required: true }, actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Line: some lines', 'rows-withheld read Order order: own orders']);
  });

  it('names an include that a scope requires, that a filter tests, or that is summed up', async () => {
    may('read').named('all orders').on('Order');
    may('read').where({ quantity: 1 }).named('single lines').on('Line');
    const include = { association: 'lines', attributes: [] };
    const calls = [
      () => Order.scope({ include: { ...include, required: true } }).findAll(),
      () => Order.findAll({ include, where: { '$lines.id$': null } }),
      () => Order.count({ include }),
      () => Order.findAll({ include, attributes: ['id', [fn('count', col('lines.id')), 'n']], group: ['Order.id'] }),
    ];
    for (const call of calls) {
      await ann.run(call);
      expect(blamed(), String(call)).toEqual(['rows-withheld read Line lines: single lines']);
    }
  });

  it('names the models of a template', async () => {
    may('read').named('all users').on('User');
    may('read').where(OWN).named('own orders').on('Order');
    const orders = sql`(SELECT count(*) FROM ${Order} o WHERE o.customer_id = ${col('User.id')})`;
    await User.findAll({ attributes: ['id', [orders, 'n']], actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Order: own orders']);
    await User.findAll({ where: { id: [2, 3] }, order: [[orders, 'ASC'], 'id'], actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Order: own orders']);
    const joined = sql`SELECT u.name FROM ${User} u JOIN ${Order} o ON o.customer_id = u.id`;
    await sequelize.query(joined, { type: 'SELECT', actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Order: own orders']);
  });

  it('names the hidden field that a filter tests, and not the rule for rows', async () => {
    may('read')
      .where({ total: { $gt: 0 } })
      .named('real orders')
      .on('Order');
    ac.deny('user').execute('read').where({ id: 3 }).named('no margin').on('Order', ['margin']);
    may('read').on('User');
    const where = { margin: { [Op.gt]: 10 } };
    await Order.findAll({ attributes: ['id'], where, actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Order margin: no margin']);
    await Order.count({ where: { margin: null }, actor: ann });
    expect(blamed()).toEqual(['fields-withheld read Order margin: no margin']);
    const orders = { association: 'orders', attributes: ['id'], where: { margin: null }, required: false };
    await User.findAll({ include: orders, actor: ann });
    expect(blamed()).toEqual(['fields-withheld read Order orders margin: no margin']);
    await sequelize.query(sql`SELECT id, margin FROM ${Order} o`, { type: 'SELECT', actor: ann });
    expect(blamed()).toEqual(['fields-withheld read Order margin: no margin']);
  });

  it('does not name a grant that shows what the including model hides', async () => {
    may('read').named('orders').on('Order', ['*', '!lines.cost', '!customer']);
    may('read')
      .where({ quantity: { $gt: 0 } })
      .named('real lines')
      .on('Line');
    may('read')
      .where({ id: [1, 2, 3] })
      .named('real users')
      .on('User');
    const order = await Order.findByPk(1, { include: ['lines', 'customer'], actor: ann });
    expect(blamed()).toEqual([
      'rows-withheld read User customer: orders',
      'fields-withheld read Line lines cost: no rule',
    ]);
    await order.getLines({ actor: ann });
    expect(blamed()).toEqual(['fields-withheld read Line cost: no rule']);
  });

  it('names the source of a getter, and the joining rows', async () => {
    may('read').where(OWN).named('own orders').on('Order');
    may('read').named('all tags').on('Tag');
    may('read')
      .where({ weight: [7, 9] })
      .named('odd links')
      .on('OrderTag');
    for (const method of ['getTags', 'countTags']) {
      await (await load(Order, 3))[method]({ actor: ann });
      expect(blamed()).toEqual(['rows-withheld read Order: own orders']);
      await (await load(Order, 1))[method]({ actor: ann });
      expect(blamed()).toEqual(['rows-withheld read OrderTag OrderTag: odd links']);
    }
  });

  it.each([{}, { raw: true }, { raw: true, nest: true }])(
    "looks into a getter's joining row with %j",
    async (shape) => {
      may('read').on(['Order', 'Tag']);
      may('read').named('links').on('OrderTag', ['*', '!weight']);
      const order = await load(Order, 1);
      await order.getTags({ ...shape, joinTableAttributes: ['orderId'], actor: ann });
      expect(blamed()).toEqual([]);
      await order.getTags({ ...shape, actor: ann });
      expect(blamed()).toEqual(['fields-withheld read OrderTag OrderTag weight: links']);
    },
  );

  it("names the field list of a getter's source, where that closes the association", async () => {
    may('read').on('Order', ['*', '!customer']);
    may('read').where(OWN).on('Order');
    may('read').named('all users').on('User');
    await (await load(Order, 1)).getCustomer({ actor: ann });
    expect(blamed()).toEqual([]);
    await (await load(Order, 3)).getCustomer({ actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Order: no rule']);
  });

  it('names an include of the same model as the root by its path', async () => {
    may('read')
      .where({ id: [1, 4] })
      .named('some lines')
      .on('Line');
    may('read').on('Order');
    const lines = { association: 'lines', attributes: [], where: { id: 2 } };
    await Line.findByPk(1, { include: { association: 'order', include: [lines] }, actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Line order.lines: some lines']);
  });

  it('sees a computed value in a raw row that has the name of a column', async () => {
    may('read').on('Order');
    may('read').where({ quantity: 1 }).named('single lines').on('Line');
    const attributes = ['id', [fn('sum', col('lines.cost')), 'total']];
    const include = { association: 'lines', attributes: [] };
    await Order.findAll({ attributes, include, group: ['Order.id'], raw: true, actor: ann });
    expect(blamed()).toEqual(['rows-withheld read Line lines: single lines']);
  });

  it('knows the joining row of a raw row by the name that the caller gave it', async () => {
    may('read').on(['Order', 'Tag']);
    may('read').named('links').on('OrderTag', ['*', '!weight']);
    await Order.findAll({ include: { association: 'tags', through: { as: 'link' } }, raw: true, actor: ann });
    expect(blamed()).toEqual(['fields-withheld read OrderTag tags.link weight: links']);
  });

  it('reports the rows of a getter for several sources once, and not again for their JSON', async () => {
    may('read').on('Order');
    may('read').named('lines').on('Line', ['*', '!cost']);
    const orders = [await load(Order, 1), await load(Order, 2)];
    await ann.run(async () => JSON.stringify(await Order.associations.lines.get(orders)));
    expect(blamed()).toEqual(['fields-withheld read Line cost: lines']);
  });

  it('names a missing value of the context only for a rule that would have made a difference', async () => {
    may('read').on('Order', ['*', '!margin']);
    may('read').where({ editorId: '$.editor' }).on('Order', ['note']);
    await Order.findAll({ actor: ann });
    expect(blamed()).toEqual(['fields-withheld read Order margin: no rule']);
    may('read').where({ editorId: '$.boss' }).named('edited').on('Order', ['margin']);
    await Order.findAll({ actor: ann });
    expect(blamed().slice(1)).toEqual(['missing-context read Order $.boss: edited']);
  });

  it('sends a read no more often than the search for the cause needs', async () => {
    may('read').where(OWN).on('Order', ['*', '!margin']);
    may('read').where(ME).on('User', ['*', '!salary']);
    may('read')
      .where({ cost: { $gt: 0 } })
      .on('Line');
    const selects = async (options) => {
      log.length = 0;
      await Order.findAll({ ...options, actor: ann });
      return log.length;
    };
    expect(await selects({})).toBe(2);
    expect(await selects({ include: ['customer', 'lines'], where: { id: 1 } })).toBe(2);
    expect(await selects({ include: ['customer', 'lines'] })).toBe(3);
  });
});
