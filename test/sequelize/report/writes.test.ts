import { col, fn, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { databases, mysqlFamily } from '../../support/databases.js';
import { useReport } from '../../support/report.js';
import { OWN, root } from '../../support/shop.js';

describe.each(databases)('what report mode finds of a write on $name', (database) => {
  const { User, Order, Line, ac, may, ann, findings, blamed } = useReport(database);

  function hideMarginOfOthers() {
    may('read').on('Order');
    ac.deny('user').execute('read').where({ customerId: 2 }).named('no margin').on('Order', ['margin']);
    may('update,delete,restore').named('write all').on('Order');
  }

  const byWhere = {
    update: (where) => Order.update({ note: 'x' }, { where }),
    increment: (where) => Order.increment('total', { where, returning: false }),
    destroy: (where) => Order.destroy({ where }),
    'destroy by a scope': (where) => Order.scope({ where }).destroy({ where: {}, force: true }),
  };

  it.each(Object.entries(byWhere))('reports the further rows that %s would take for NULL', async (_, write) => {
    hideMarginOfOthers();
    await ann.run(() => write({ margin: null, customerId: 1 }));
    expect(blamed()).toEqual([]);
    await ann.run(() => write({ margin: null, status: 'draft' }));
    expect(String(findings[0])).toContain('would reach further rows of Order');
    expect(blamed()).toEqual(['fields-withheld read Order margin: no margin']);
  });

  it('leaves out of those rows what a hook or a soft delete keeps from the write', async () => {
    hideMarginOfOthers();
    Order.beforeBulkUpdate((options) => void (options.where = { ...options.where, status: 'paid' }));
    await ann.run(() => byWhere.update({ margin: null }));
    await Order.destroy({ where: { id: 3 }, actor: root });
    await ann.run(() => byWhere.destroy({ margin: null }));
    expect(blamed()).toEqual([]);
  });

  it('sees that a write would reach as many rows, but others', async () => {
    hideMarginOfOthers();
    await Order.update({ customerId: 2 }, { where: { id: 4 }, actor: root });
    await Order.update({ margin: 15 }, { where: { id: 2 }, actor: root });
    await ann.run(() =>
      byWhere.update({
        [Op.or]: [
          { id: 3, margin: 15 },
          { id: 4, margin: null },
        ],
      }),
    );
    expect(blamed()).toEqual([
      'rows-withheld update Order margin: no margin',
      'fields-withheld read Order margin: no margin',
    ]);
  });

  it.each([{}, { individualHooks: true }])('names the rule that would skip a row, with %j', async (options) => {
    may('read')
      .where({ id: [1, 2, 4] })
      .named('readable')
      .on('Order');
    may('update')
      .where({ id: [1, 2, 3] })
      .named('writable')
      .on('Order');
    ac.deny('user').execute('update').where({ id: 2 }).named('frozen').on('Order');
    const rules = [];
    for (const id of [1, 2, 3, 4]) {
      await Order.update({ note: 'x' }, { where: { id }, ...options, actor: ann });
      rules.push(blamed().join());
    }
    expect(rules).toEqual([
      '',
      ...['frozen', 'readable', 'writable'].map((rule) => `rows-withheld update Order: ${rule}`),
    ]);
  });

  it('compares the rows of an update whose hooks make it save each by itself', async () => {
    may('read').on('Order');
    ac.deny('user').execute('read').where({ id: 2 }).named('no margin').on('Order', ['margin']);
    may('update')
      .where({ id: [1, 2, 4] })
      .named('writable')
      .on('Order');
    Order.beforeUpdate((order) => void (order.editorId = order.id));
    await Order.update({ margin: null }, { where: { id: [1, 4] }, actor: root });
    const update = (note, where) => Order.update({ note }, { where, individualHooks: true, actor: ann });
    await update('x', { id: [1, 4] });
    expect(blamed()).toEqual([]);
    await update('y', { id: [1, 3] });
    expect(blamed()).toEqual(['rows-withheld update Order: writable']);
    await update('z', { margin: null });
    expect(blamed()).toEqual(['fields-withheld read Order margin: no margin']);
  });

  it('reports a value that SQL would compute from a hidden one', async () => {
    hideMarginOfOthers();
    const copy = (id) => Order.update({ editorId: fn('abs', col('margin')) }, { where: { id }, actor: ann });
    await copy(1);
    expect(blamed()).toEqual([]);
    await copy(3);
    expect(blamed()).toEqual(['fields-withheld read Order margin: no margin']);
  });

  it('reports a count that would be of the matched rows', async () => {
    may('read').named('no cost').on('Line', ['*', '!cost']);
    may('update').on('Line');
    const update = () => Line.update({ cost: 0 }, { where: { id: 1 }, actor: ann });
    await update();
    expect(blamed()).toEqual([]);
    await update();
    expect(blamed()).toEqual(mysqlFamily.includes(database) ? ['fields-withheld read Line cost: no cost'] : []);
  });

  it.each(['create', 'update'])(
    'does not take the %s of a row for refused because it lacks a preset',
    async (action) => {
      may('read').on('Order');
      may(action)
        .check({ editorId: 7, total: { $lt: 50 } })
        .set({ editorId: 7 })
        .named('edited')
        .on('Order');
      const write = (values) =>
        ann.run(() => (action === 'create' ? Order.create(values) : Order.update(values, { where: { id: 1 } })));
      await write({ total: fn('abs', -5) });
      expect(blamed()).toEqual([`fields-withheld ${action} Order editorId: edited`]);
      await write({ total: fn('abs', -60), editorId: 7 });
      expect(blamed()).toEqual([`refused ${action} Order: edited`]);
    },
  );

  it('compares JSON as it is stored, and names the read rule for the parts that would be kept', async () => {
    may('read').named('no pin').on('User', ['*', '!profile.pin']);
    may('update').named('write all').on('User');
    const update = (profile) => User.update({ profile }, { where: { id: 1 }, actor: ann });
    await update({ at: new Date(0), zip: undefined, pin: 1, size: NaN });
    expect(blamed()).toEqual([]);
    await update({ city: 'Rome' });
    expect(blamed()).toEqual(['fields-withheld update User profile: no pin']);
  });

  it("reports the fields of a nested row that only some parents' paths show", async () => {
    may('create').on(['Order', 'Line'], ['*', 'lines']);
    may('read').on('Line');
    may('read').on('Order', ['*', '!lines.cost']);
    may('read').where({ status: 'paid' }).on('Order');
    const create = (status) => Order.create({ status, lines: [{ cost: 1 }] }, { include: 'lines', actor: ann });
    await create('paid');
    expect(blamed()).toEqual([]);
    await create('draft');
    expect(findings).toMatchObject([{ kind: 'fields-withheld', resource: 'Line', fields: ['cost'] }]);
  });

  it('reports the hidden fields of rows that a bulk update gives back unchanged', async () => {
    may('update').on('Line');
    may('read').on('Line', ['*', '!cost']);
    const update = (individualHooks) => Line.update({ quantity: 1 }, { where: { id: 1 }, individualHooks, actor: ann });
    await update(false);
    expect(blamed()).toEqual([]);
    await update(true);
    expect(findings).toMatchObject([{ kind: 'fields-withheld', resource: 'Line', fields: ['cost'] }]);
  });

  it('reports a refusal that only a later statement of the call causes', async () => {
    may('read,create').on(['Order', 'Line'], ['*', 'lines']);
    const gems = { lines: { $some: { product: 'gem' } } };
    ac.deny('user')
      .execute('create')
      .where({ ...OWN, ...gems })
      .named('no gems')
      .on('Order');
    const create = (product) => Order.create({ customerId: 1, lines: [{ product }] }, { include: 'lines', actor: ann });
    await create('pen');
    expect(blamed()).toEqual([]);
    await create('gem');
    expect(findings).toMatchObject([{ kind: 'refused', action: 'create', resource: 'Order' }]);
  });
});
