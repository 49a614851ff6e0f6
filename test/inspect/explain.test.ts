import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { sqlite } from '../support/databases.js';
import { OWN, root, useShop } from '../support/shop.js';

const { ac, may, as, ann, Order } = useShop(sqlite);

const explain = (action, resource, row?, actor = ann) => actor.execute(action).sync().on(resource).explain(row);
const because = (...args: Parameters<typeof explain>) => explain(...args).rules.map((rule) => rule.because);

describe('an explanation', () => {
  it('lists each rule with its outcome, and names the one that decided', () => {
    may('update').where(OWN).named('own orders').on('Order', ['note']);
    may('update').where({ editorId: '$.user.id' }).named('edited orders').on('Order');
    ac.deny('*').execute('update').where({ status: 'paid' }).named('paid is final').on('Order');
    expect(explain('update', 'Order', { customerId: 1, editorId: 2, status: 'paid' })).toMatchObject({
      verdict: 'refused',
      rule: 'paid is final',
      rules: [
        { label: 'own orders', effect: 'grant', held: true, because: 'customerId is 1', through: ['user'] },
        { label: 'edited orders', held: false, because: 'editorId is 2, not 1', when: 'editorId is $.user.id' },
        { label: 'paid is final', effect: 'deny', held: true, because: 'status is "paid"', through: ['*'] },
      ],
    });
    expect(explain('update', 'Order', { customerId: 1, editorId: 2, status: 'draft' })).toMatchObject({
      verdict: 'allowed',
      rule: 'own orders',
      fields: { note: 'allowed', total: 'refused' },
    });
  });

  it('names the same rule as the ForbiddenError of the write', async () => {
    may(['read', 'update']).where(OWN).named('own orders').on('Order');
    ac.deny('user').execute('update').where({ status: 'paid' }).named('paid is final').on('Order');
    const named: string[] = [];
    for (const id of [2, 3]) {
      const order = await Order.findByPk(id, { actor: root });
      const { rule } = explain('update', 'Order', order);
      await expect(order.update({ note: 'x' }, { actor: ann })).rejects.toMatchObject({ rule });
      named.push(rule);
    }
    expect(named).toEqual(['paid is final', 'own orders']);
  });

  it.each([
    [{ margin: { $gt: 10 } }, { margin: 5 }, 'margin is 5, not above 10'],
    [{ margin: { $gt: 10 } }, { margin: null }, 'margin is null, not above 10'],
    [{ status: ['a', 'b'] }, { status: 'c' }, 'status is "c", none of "a", "b"'],
    [{ note: { $startsWith: 'x' } }, { note: 'y' }, 'note is "y", which does not start with "x"'],
    [{ note: { $ne: null } }, { note: null }, 'note is null'],
    [{ margin: { $lt: { $col: 'editorId' } } }, { margin: 1, editorId: 2 }, 'margin is 1, below its editorId (2)'],
    [{ $or: [OWN, { status: 'a' }] }, { customerId: 2, status: 'b' }, 'customerId is 2, not 1; status is "b", not "a"'],
    [{ $or: [OWN, { status: 'a' }] }, { customerId: 2, status: 'a' }, 'status is "a"'],
    [{ customer: { name: 'Ann' } }, { customer: { name: 'Bob' } }, 'customer.name is "Bob", not "Ann"'],
    [{ customer: { name: 'Ann' } }, { customerId: null }, 'it has no customer'],
    [{ lines: { $some: { cost: 1 } } }, { lines: [{ cost: 2 }, { cost: 1 }] }, 'lines[1].cost is 1'],
    [{ lines: { $some: { cost: 1 } } }, { lines: [{ cost: 2 }, { cost: 3 }] }, 'it has no lines where cost is 1'],
    [
      { createdAt: { $lt: '2024-01-01' } },
      { createdAt: new Date(0) },
      'createdAt is 1970-01-01T00:00:00.000Z, below 2024-01-01T00:00:00.000Z',
    ],
    [() => OWN_ONE, { customerId: 2 }, 'customerId is 2, not 1'],
  ])('gives the comparison that decided %j on %j', (where, row, expected) => {
    may('read').where(where).on('Order');
    expect(because('read', 'Order', row)).toEqual([expected]);
  });

  it('tells a value that does not fit its column from one that is lacking', () => {
    may('read')
      .where({ customer: { salary: 5 } })
      .on('Order');
    const fact = 'customer.salary holds "abc", which is no value of its type (INTEGER)';
    expect(explain('read', 'Order', { customerId: 1, customer: { id: 1, salary: 'abc' } })).toMatchObject({
      verdict: 'depends',
      reason: `The row's ${fact}.`,
      rules: [{ because: fact }],
    });
  });

  it('says that a path may open a model which no grant names', () => {
    may('read').on('Order', ['lines']);
    may('update').on('User');
    expect(explain('read', 'Line').reason).toMatch(/^No grant covers it. No grant names Line, so a path/);
    expect(explain('read', 'User').reason).toBe('No grant covers it.');
  });

  it('says what the row lacks, where allows throws', () => {
    may('read')
      .where({ customer: { name: 'Ann' } })
      .on('Order');
    expect(explain('read', 'Order', { customerId: 1 })).toMatchObject({
      verdict: 'depends',
      reason: 'The rules need "customer", which the row lacks.',
      rules: [{ held: null }],
    });
  });

  it('tests a new row with its presets and defaults, and tells what an item function said', () => {
    may('create')
      .set(OWN)
      .where({ ...OWN, status: 'draft' })
      .on('Order');
    may('create')
      .item(({ row }) => row.note === 'ok')
      .on('Order');
    expect(because('create', 'Order', { customerId: 9 })).toEqual([
      'customerId is 1; status is "draft"',
      'its item function returned false',
    ]);
    expect(explain('create', 'Order').sql).toBeUndefined();
  });

  it('without a row says what is left to ask, in words and in SQL', () => {
    may('read')
      .where({ order: { $can: 'read' } })
      .on('Line');
    may('read').where(OWN).on('Order');
    const { verdict, rules, sql } = explain('read', 'Line');
    expect([verdict, rules[0].when, rules[0].because]).toEqual([
      'depends',
      'the actor may read its order',
      'order.customerId is 1',
    ]);
    expect(sql).toMatch(/^`Line`.`order_id` IN \(SELECT .* `_r1`.`customer_id` = 1\)$/);
  });

  it('is not sure of an update that a check or an item function may still refuse', () => {
    may('update').check({ status: 'draft' }).on('Order');
    may('delete')
      .item(() => true)
      .on('Order');
    may('restore').on('Order');
    expect(['update', 'delete', 'restore', 'read'].map((action) => explain(action, 'Order').verdict)).toEqual([
      'depends',
      'depends',
      'allowed',
      'refused',
    ]);
    expect(because('update', 'Order')).toEqual(['afterwards status is "draft"']);
  });

  it('tells plain, masked, partial and withheld fields apart', () => {
    may('read').mask({ email: 'email' }).on('User', ['name', 'email', 'profile.city']);
    may('read').where({ id: '$.user.id' }).on('User', ['salary']);
    const common = { name: 'allowed', email: 'masked', profile: 'partial', ssn: 'refused', badge: 'refused' };
    expect(explain('read', 'User').fields).toMatchObject({ ...common, salary: 'depends' });
    expect(explain('read', 'User', { id: 1 }).fields).toMatchObject({ ...common, salary: 'allowed' });
    expect(explain('read', 'User', { id: 2 }).fields).toMatchObject({ ...common, salary: 'refused' });
  });

  it('works without a model, and then has no SQL', () => {
    may('watch')
      .where({ age: { $lte: 12 } })
      .on('video', ['*', '!cost']);
    const { verdict, fields, sql } = explain('watch', 'video', { age: 6 });
    expect([verdict, fields, sql]).toEqual(['allowed', { cost: 'refused', '*': 'allowed' }, undefined]);
  });

  it('is plain data, and as text keeps control characters from the terminal', () => {
    may('read').where(OWN).named('a\u001b[2J\nb').on('Order');
    const explanation = explain('read', 'Order');
    expect(structuredClone(explanation)).toEqual(explanation);
    expect(String(explanation)).toContain('Grant "a\\u001b[2J\\u000ab" may hold');
  });

  it('refuses a row that is no object', () => {
    may('read').on('Order');
    expect(() => explain('read', 'Order', null)).toThrow('A row is an object, not null.');
  });
});

const OWN_ONE = { customerId: 1 };

describe('the context in an explanation', () => {
  it('is named where a value is missing or does not fit, also behind $can and in a preset', () => {
    may('read').where(OWN).on('Order');
    may('read')
      .where({ order: { $can: 'read' } })
      .on('Line');
    may('create').set(OWN).on('Order');
    for (const [action, resource] of [
      ['read', 'Order'],
      ['read', 'Line'],
      ['create', 'Order'],
    ]) {
      expect(explain(action, resource, undefined, as(null))).toMatchObject({
        verdict: 'refused',
        missing: ['$.user.id'],
        rules: [{ because: '$.user.id is missing' }],
      });
      expect(explain(action, resource).missing).toEqual([]);
    }
    expect(because('read', 'Order', undefined, as('7abc'))).toEqual([
      '$.user.id holds "7abc", which is no value of customerId (INTEGER)',
    ]);
  });

  it('is blamed for a deny that holds only because a value is missing', () => {
    may('read').on('Order');
    ac.deny('*')
      .execute('*')
      .where({ editorId: { $ne: '$.shop' } })
      .on('Order');
    expect(because('read', 'Order')[1]).toBe('$.shop is missing, and an unknown value never lifts a deny');
  });

  it('shows the test on it that decided', () => {
    may('read')
      .when({ Fn: 'EQUALS', args: { a: 1, plan: 'pro' } })
      .on('Order');
    may('read')
      .when({ Fn: 'NOT', args: { Fn: 'LIST_CONTAINS', args: { '$.flags': 'x' } } })
      .on('Order');
    may('read')
      .when({ Fn: 'STARTS_WITH', args: { '$.user.name': 'A' } })
      .on('Order');
    const { rules, missing } = explain('read', 'Order', undefined, ann.context({ a: 1, plan: 'free', flags: ['x'] }));
    expect(rules.map(({ when, because }) => [when, because])).toEqual([
      ['$.a is 1 and $.plan is "pro"', '$.plan is "free", not "pro"'],
      ['$.flags does not contain "x"', '$.flags is ["x"], which contains "x"'],
      ['$.user.name starts with "A"', '$.user.name is missing'],
    ]);
    expect(missing).toEqual(['$.user.name']);
  });

  it('calls no function again, nor one that the decision skipped', async () => {
    const calls: string[] = [];
    const isOpen = async () => (calls.push('isOpen'), true);
    const skipped = async () => (calls.push('skipped'), true);
    may('read')
      .when({ Fn: 'OR', args: [isOpen, skipped] })
      .where(async () => (calls.push('where'), OWN_ONE))
      .on('Order');
    const permission = await ann.execute('read').on('Order');
    expect(permission.explain({ customerId: 1 }).rules[0].because).toBe('isOpen() returned true; customerId is 1');
    expect(calls).toEqual(['isOpen', 'where']);
  });

  it('picks the chain of roles that passed the rule on', () => {
    ac.grant('base').execute('read').on('Order');
    ac.extendRole('middle', 'base');
    ac.extendRole('user', 'base', { Fn: 'EQUALS', args: { '$.user.id': 1 } });
    ac.extendRole('user', 'middle', { Fn: 'EQUALS', args: { '$.user.id': 2 } });
    const routes = [1, 2, 3].map((id) => explain('read', 'Order', undefined, as(id)).rules[0]);
    expect(routes.map(({ through, held }) => [through.join(' '), held])).toEqual([
      ['user base', true],
      ['user middle base', true],
      ['user base', false],
    ]);
  });
});

describe("a rule's origin", () => {
  const file = fileURLToPath(import.meta.url);
  const lines = readFileSync(file, 'utf8').split('\n');
  const origins = (policy) =>
    policy
      .can('user')
      .execute('read')
      .sync()
      .on('a')
      .explain()
      .rules.map(({ origin }) => origin);
  const marks = (policy) =>
    origins(policy).map((origin) => [origin.file === file && lines[origin.line - 1].split('// ')[1], origin.row]);

  it('is the line on which the rule starts', () => {
    const policy = new AccessControl();
    const chain = policy.grant('user'); // first
    chain.execute('read').on('a');
    chain.on('a', ['x']); // chained
    policy.allow({ role: 'user', action: 'read', resource: 'a' }); // whole
    chain.deny('user').execute('read').on('a'); // deny
    expect(marks(policy).map(([mark]) => mark)).toEqual(['first', 'chained', 'whole', 'deny']);
  });

  it('is the loading call and the row for a stored rule, and is never stored itself', () => {
    const rows = ['b', 'a'].map((resource) => ({ role: 'user', action: 'read', resource }));
    const made = new AccessControl(rows); // new
    const set = new AccessControl().setGrants(rows); // set
    const read = AccessControl.fromJSON(made.toJSON()); // read
    expect([made, set, read].flatMap(marks)).toEqual([
      ['new', 'Grant 2'],
      ['set', 'Grant 2'],
      ['read', 'Grant 2'],
    ]);
    expect(made.toJSON() + JSON.stringify(made.getGrants())).not.toMatch(/explain|line|origin|locate/);
  });

  it("leaves the application's stack trace limit as it was", () => {
    const limit = Error.stackTraceLimit;
    may('read').on('a');
    expect(Error.stackTraceLimit).toBe(limit);
  });
});
