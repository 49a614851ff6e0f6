import { describe, expect, it } from 'vitest';
import { bounding, read, row } from '../../support/boundaries.js';
import { databases } from '../../support/databases.js';
import { OWN, root, useShop } from '../../support/shop.js';

describe('explain under a boundary', () => {
  const shop = useShop(databases[0]);
  const { ac, Order, may, ann } = shop;
  const within = bounding(shop);
  const explain = async (actor, id?, action = 'read') => {
    const order = id && (await Order.findByPk(id, { include: ['lines', 'customer'], actor: root }));
    return (await actor.execute(action).on('Order')).explain(order);
  };
  const held = ({ rules }) => rules.map(({ boundary, label, held }) => [boundary, label, held]);

  it('lists the rules of each layer, and blames the first that refuses', async () => {
    may('read').where(OWN).named('own').on('Order');
    const paid = within([read('Order', { name: 'paid', where: { status: 'paid' } })]);
    const refused = await explain(paid, 1);
    expect(held(refused)).toEqual([
      [undefined, 'own', true],
      [1, 'paid', false],
    ]);
    expect(refused).toMatchObject({
      verdict: 'refused',
      rule: 'paid',
      reason: 'Boundary 1 does not allow it. Its only grant does not hold.',
    });
    expect(refused.rules[1]).toMatchObject({ through: [], because: 'status is "draft", not "paid"' });
    expect(String(refused)).toContain('Grant "paid" of boundary 1 does not hold');
    expect(await explain(paid, 4)).toMatchObject({ rule: 'own', reason: 'Its only grant does not hold.' });
    expect(await explain(paid, 2)).toMatchObject({ verdict: 'allowed', rule: 'own' });
    expect(await explain(paid)).toMatchObject({ verdict: 'depends', sql: expect.stringMatching(/customer_id.*paid/) });

    const stacked = within([read('Order'), read('Order', { name: 'no', effect: 'deny', where: { id: 2 } })], paid);
    expect((await explain(stacked, 2)).reason).toBe('Boundary 2 does not allow it. The rule "no" denies it.');
    const empty = await explain(within([]), 1);
    expect([empty.reason, held(empty)]).toEqual([
      'Boundary 1 does not allow it. No grant covers it.',
      [[undefined, 'own', true]],
    ]);
  });

  it('blames the right layer of the right action', async () => {
    may(['read', 'update']).on('Order');
    const explanation = await explain(within([read('Order')]), 1, 'read, update');
    expect(explanation.reason).toBe('Boundary 1 does not allow it. No grant covers it.');
    expect((await explain(within([row('*', 'Order')]), 1, 'read, update')).verdict).toBe('allowed');
  });

  it('follows an extended role, and the condition of its row', async () => {
    may('read').on('Order');
    ac.grant('buyer').execute('read').where(OWN).named('own').on('Order').grant('lead').extend('buyer');
    const actor = within([{ extend: 'lead', condition: { Fn: 'EQUALS', args: { '$.plan': 'pro' } } }]);
    const ruleFor = async (plan) => (await explain(actor.context({ user: { id: 1 }, plan }), 1)).rules[1];
    expect(await ruleFor('pro')).toMatchObject({ boundary: 1, label: 'own', through: ['lead', 'buyer'], held: true });
    expect(await ruleFor('free')).toMatchObject({ held: false, because: '$.plan is "free", not "pro"' });
    expect(await ruleFor(undefined)).toMatchObject({ held: false, missing: ['$.plan'] });
  });

  it('says that a test is unknown because what it tests is hidden', async () => {
    may('read').on('Order', ['id', 'status', 'lines.product']);
    may('read').where(OWN).on('Order', ['note']);
    const because = async (where, id?, more = {}) =>
      (await explain(within([read('Order', { where, ...more })]), id)).rules[2].because;
    const hidden = (name) => `${name} is hidden from the actor, so a test of it is unknown`;
    expect(await because({ margin: 5 }, 1)).toBe(hidden('margin'));
    expect(await because({ margin: 5 })).toBe(hidden('margin'));
    expect(await because({ margin: 0 }, 1, { effect: 'deny' })).toBe(
      `${hidden('margin')}, and an unknown value never lifts a deny`,
    );
    expect(await because({ note: 'c' }, 3)).toContain(hidden('note'));
    expect(await because({ note: 'c' }, 1)).toBe('note is "a", not "c"');
    expect(await because({ customer: { name: 'Ann' } }, 1)).toBe(hidden('customer'));
    expect(await because({ lines: { $some: { cost: 3 } } }, 1)).toBe(hidden('Line.cost'));
  });

  it('tests a new row with the presets of the roles', async () => {
    may('read').on('Order');
    may('create').set(OWN).on('Order', ['note']);
    const explained = async (customerId) =>
      (
        await within([row('create', 'Order', { where: { customerId } })])
          .execute('create')
          .on('Order')
      ).explain({ note: 'x' });
    expect(await explained(1)).toMatchObject({ verdict: 'allowed', rules: [{ held: true }, { held: true }] });
    expect(await explained(2)).toMatchObject({ verdict: 'refused', rules: [{ held: true }, { held: false }] });
  });

  it('says so where only presets keep the layers apart', async () => {
    may('create').set({ status: 'draft' }).on('Order');
    ac.grant('cashier').execute('create').set({ status: 'paid' }).on('Order');
    const { reason } = await explain(within([{ extend: 'cashier' }]), undefined, 'create');
    expect(reason).toBe('The roles and the boundaries have no grant of it in common.');
    expect((await explain(ann, undefined, 'create')).verdict).toBe('allowed');
  });
});
