import { describe, expect, it } from 'vitest';
import * as core from '../../../src/core/index.js';
import { AccessControl } from '../../../src/index.js';
import { bounding, read, row } from '../../support/boundaries.js';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('permissions under a boundary, on $name', (database) => {
  const shop = useShop(database);
  const { ac, Order, may, ann } = shop;
  const within = bounding(shop);
  const ask = (actor, action = 'read') => actor.execute(action).on('Order');
  const load = (id) => Order.findByPk(id, { include: 'lines', actor: root });
  const summary = ({ granted, possible, attributes }) => [granted, possible, attributes];
  const paid = { where: { status: 'paid' } };

  it('sums up what both allow, however often the roles were asked before', async () => {
    may('read').on('Order', ['*', '!margin']);
    for (let round = 0; round < 4; round++) {
      expect(summary(await ask(ann))).toEqual([true, true, ['*', '!margin']]);
      expect(summary(await ask(within([read('Order', { attributes: ['note', 'margin'] })])))).toEqual([
        true,
        true,
        ['note'],
      ]);
      expect(summary(await ask(within([read('Order', paid)])))).toEqual([false, true, []]);
      expect(summary(ask(within([]).sync()))).toEqual([false, false, []]);
      expect((await ask(within([read('Order', { attributes: ['margin'] })]))).granted).toBe(false);
    }
  });

  it('tests rows and fields alike in memory and in the database', async () => {
    may(['read', 'update']).where(OWN).on('Order', ['status', 'note', 'total']);
    const actor = within([row('*', 'Order', { ...paid, attributes: ['note', 'margin'] })]);
    for (const action of ['read', 'update', 'read, update']) {
      const permission = await ask(actor, action);
      for (const [id, field, expected] of [
        [2, undefined, true],
        [1, undefined, false],
        [4, undefined, false],
        [2, 'note', true],
        [2, 'total', false],
        [2, 'margin', false],
      ]) {
        const order = await load(id);
        expect([permission.allows(order, field), await permission.verify(order, field)]).toEqual([expected, expected]);
      }
    }
  });

  it('skips only conditions on the context', async () => {
    may('read').on('Order');
    const actor = within([read('Order', { condition: { Fn: 'EQUALS', args: { '$.plan': 'pro' } } })]);
    const skipping = await ask(actor.skipConditions(true));
    expect([(await ask(actor)).granted, skipping.granted, skipping.allows(await load(1))]).toEqual([
      false,
      true,
      false,
    ]);
    expect((await ask(within([]).skipConditions(true))).possible).toBe(false);
  });

  it('waits for the conditions of an extended role, and calls each once', async () => {
    let calls = 0;
    may('read').on('Order');
    ac.grant('buyer')
      .execute('read')
      .where(async ({ user }) => (calls++, { customerId: user.id }))
      .on('Order');
    const actor = within([{ extend: 'buyer' }]);
    const permission = await ask(actor);
    expect([permission.allows(await load(1)), permission.allows(await load(3)), calls]).toEqual([true, false, 1]);
    expect([ids(await Order.findAll({ actor })), calls]).toEqual([[1, 2], 2]);
    expect(() => ask(actor.sync())).toThrow(/returned a promise/);
  });

  it('follows a context that changes between calls', async () => {
    may('read').on('Order');
    ac.grant('buyer').execute('read').on('Order');
    const context = { user: { id: 1 }, plan: 'free' };
    const rows = [
      read('Order', { where: OWN, attributes: ['id'] }),
      { extend: 'buyer', condition: { Fn: 'EQUALS', args: { '$.plan': 'pro' } } },
    ];
    const actor = within(rows).context(context);
    const order = await Order.findByPk(1, { attributes: ['id', 'customerId'], actor: root });
    expect(order.toJSON({ actor })).toEqual({ id: 1 });
    context.user.id = 2;
    expect(order.toJSON({ actor })).toEqual({});
    context.plan = 'pro';
    expect(order.toJSON({ actor })).toEqual({ id: 1, customerId: 1 });
    expect(order.toJSON({ actor: within([]).context(context) })).toEqual({});
  });

  it('filters data and input', async () => {
    may(['read', 'update']).where(OWN).on('Order', ['id', 'status', 'note']);
    const actor = within([row('*', 'Order', { ...paid, attributes: ['id', 'note', 'margin'] })]);
    const orders = await Order.findAll({ actor: root });
    expect((await ask(actor)).filter(orders)).toEqual([{ id: 2, note: 'b' }]);
    expect((await ask(actor)).filter(json(orders))).toEqual([{ id: 2, note: 'b' }]);
    const [update, input] = [await ask(actor, 'update'), { note: 'x', status: 'x', margin: 1 }];
    expect([update.filter(input, { row: await load(2) }), update.filter(input, { row: await load(1) })]).toEqual([
      { note: 'x' },
      {},
    ]);
  });

  describe.each(['read', 'list', 'update', 'read, list'])('a query for %s', (action) => {
    const find = async (actor) => {
      const query = (await ask(actor, action)).filter({ include: 'lines', order: ['id'] }, { query: true });
      return json(await Order.findAll(query));
    };
    const byPath = row('*', 'Order', { ...paid, attributes: ['id', 'lines.product', 'lines.cost'] });

    it.each([
      ['a path', [byPath]],
      ['a row for that model', [{ ...byPath, attributes: ['id', 'lines'] }, read('Line')]],
    ])('reaches what the roles open by a path, through %s', async (_, rows) => {
      may(['read', 'list', 'update']).where(OWN).on('Order', ['*', 'lines.product']);
      expect(await find(within(rows))).toEqual([{ id: 2, lines: [{ product: 'pad' }] }]);
      await expect(find(within([]))).rejects.toMatchObject(FORBIDDEN);
    });

    it('gets no path from the boundary alone', async () => {
      may(['read', 'list', 'update']).where(OWN).on('Order');
      expect(await find(within([byPath, read('Line')]))).toEqual([{ id: 2 }]);
    });
  });

  it('filters included data by each layer where an item function decides', async () => {
    may('export')
      .item(({ row }) => row.id === 2)
      .on('Order', ['id', 'lines.product']);
    const permission = await ask(within([row('export', 'Order'), read('Line')]), 'export');
    expect(permission.filter([await load(1), await load(2)])).toEqual([{ id: 2, lines: [{ product: 'pad' }] }]);
  });

  it('allows several actions only where the presets of each agree', async () => {
    may('read').on('Order');
    may('update').set({ editorId: 1 }).on('Order');
    for (const editorId of [1, 2]) ac.grant(`editor${editorId}`).execute('*').set({ editorId }).on('Order');
    const possible = async (extend) => (await ask(within([{ extend }]), 'read, update')).possible;
    expect([await possible('editor1'), await possible('editor2')]).toEqual([true, false]);
  });
});

describe('a boundary without models', () => {
  const setUp = (Class, attributes = ['*', '!margin']) => {
    const ac = new Class();
    ac.grant('user').execute('read').on('Order', attributes);
    return (...rows) => ac.can('user').within(ac.boundary(rows)).execute('read').sync().on('Order');
  };

  it('holds in the core entry', () => {
    const permission = setUp(core.AccessControl)(
      read('Order', { where: { status: 'paid' }, attributes: ['id', 'margin'] }),
    );
    const rows = ['draft', 'paid'].map((status, id) => ({ id, status, margin: 1 }));
    expect(permission.filter(rows)).toEqual([{ id: 1 }]);
    expect(rows.map((one) => permission.explain(one).verdict)).toEqual(['refused', 'allowed']);
  });

  it('filters a query by names', () => {
    const permission = setUp(AccessControl)(read('Order', { attributes: ['id', 'margin'] }));
    expect(permission.filter({ where: { id: 1 } }, { query: true })).toEqual({ where: { id: 1 }, attributes: ['id'] });
    for (const name of ['note', 'margin'])
      expect(() => permission.filter({ where: { [name]: 1 } }, { query: true })).toThrow(/not readable/);
  });

  it('asks for the model where the boundary has a row condition', () => {
    const permission = setUp(AccessControl)(read('Order', { where: { status: 'paid' } }));
    expect(() => permission.filter({}, { query: true })).toThrow(/only be filtered with its model/);
  });

  it('opens an include only where each layer does', () => {
    const include = { model: 'Line', as: 'lines', attributes: ['product', 'cost'] };
    const shown = (attributes, listed) =>
      setUp(AccessControl, attributes)(read('Order', { attributes: listed })).filter({ include }, { query: true })
        .include[0].attributes;
    expect(shown(['id', 'lines.product'], ['id', 'lines.*'])).toEqual(['product']);
    expect(shown(['*'], ['id', 'lines.*'])).toEqual([]);
  });
});
