import { createServer } from 'node:http';
import { DataTypes, Op, Sequelize } from 'sequelize';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { ModelSchema } from '../../../src/sequelize/models/model-schema.js';
import { databases } from '../../support/databases.js';
import { ids, useShop } from '../../support/shop.js';

const errorOf = (work) => {
  try {
    work();
  } catch (error) {
    return error;
  }
};

describe("a boundary's rows", () => {
  const { ac, Order, may, ann } = useShop(databases[0]);
  const READ = { action: 'read', resource: 'Order' };
  const paths = ['$.user.id'];
  const found = async (boundary) => ids(await Order.findAll({ actor: ann.within(boundary) }));
  beforeEach(() => {
    may('*').on('*');
    ac.grant('clerk').execute('refund').on('Order');
    ac.registerConditionFunction('yes', () => true);
  });

  it.each([
    ['an unknown model', { ...READ, resource: 'Invoices' }, /no resource "Invoices"/],
    ['an action that only a wildcard grants', { ...READ, action: 'fly' }, /no action "fly"/],
    ['a misspelt exclusion', { ...READ, action: ['*', '!delet'] }, /no action "delet"/],
    ['an unknown action behind $can', { ...READ, where: { $can: 'fly' } }, /no action "fly"/],
    ['an unknown field', { ...READ, attributes: ['id', 'margn'] }, /no field "margn"\.$/],
    ['an unknown column', { ...READ, where: { zzz: 1 } }, /no column "zzz"\.$/],
    ['an unknown association', { ...READ, where: { owner: { id: 1 } } }, /no association "owner"\.$/],
    ['a value that does not fit', { ...READ, where: { margin: 'x' } }, /margin/],
    ['an unknown role', { extend: 'clerc' }, /extends "clerc", which is not among the roles that it may extend\.$/],
    ['a role of its own', { ...READ, role: 'clerk' }, /no "role"/],
    ['an unknown key', { ...READ, wher: {} }, /unknown key "wher"/],
    ['a function', { ...READ, where: () => true }, /no function/],
    ['a named function', { ...READ, where: 'custom:yes' }, /no function/],
    ['a function in a condition', { ...READ, condition: { Fn: 'NOT', args: { Fn: 'custom:yes' } } }, /no function/],
    ['a function on an extension', { extend: 'clerk', condition: 'custom:yes' }, /no function/],
    ['an item function', { ...READ, action: 'update', item: 'custom:yes' }, /no "item"/],
    ['a preset', { ...READ, action: 'update', set: { note: 'x' } }, /no "set"/],
    ['a mask', { ...READ, mask: { note: 'last4' } }, /no "mask"/],
    ['another path', { ...READ, where: { note: ['a', '$.user.token'] } }, /reads "\$\.user\.token"/],
    ['a path in JSON text', { ...READ, where: '{"id":{"$between":"$.range"}}' }, /reads "\$\.range"/],
    ['a path under a symbol', { ...READ, where: { id: { [Op.gt]: '$.n' } } }, /reads "\$\.n"/],
    ['a path in a check', { ...READ, action: 'update', check: { note: '$.user' } }, /reads "\$\.user"/],
    ['a key of the context', { ...READ, condition: { Fn: 'STARTS_WITH', args: { key: 'a' } } }, /reads "\$\.key"/],
    ['a cycle of $can', { ...READ, resource: 'User', where: { manager: { $can: 'read' } } }, /cycle/],
    ['many wildcards', { ...READ, attributes: ['*a*'] }, /two wildcards/],
    ['no object', null, /is an object/],
  ])('are refused with their number for %s', (_, row, message) => {
    const error = errorOf(() => ac.boundary([READ, row], { paths }));
    expect(error).toMatchObject({ code: expect.stringMatching(/^INVALID_/), row: 2 });
    expect(error.message).toMatch(/^Row 2: /);
    expect(error.message).toMatch(message);
  });

  it('take the listed paths, named actions, and text that only looks like a path', async () => {
    const rows = [
      { ...READ, where: { customerId: '$.user.id', note: { $ne: { $value: '$.user.token' } } } },
      { ...READ, action: 'refund', condition: { Fn: 'EQUALS', args: { '$.user.id': 1 } } },
    ];
    expect(await found(ac.boundary(rows, { paths }))).toEqual([1, 2]);
    expect(errorOf(() => ac.boundary(rows)).row).toBe(1);
  });

  it('extend only the listed roles', () => {
    expect(errorOf(() => ac.boundary([{ extend: 'user' }], { roles: ['clerk'] })).row).toBe(1);
    expect(errorOf(() => ac.boundary([{ extend: 'clerk' }], { roles: ['clerk'] }))).toBeUndefined();
  });

  it('come from a table as they are stored', async () => {
    const sequelize = new Sequelize({ dialect: 'sqlite', logging: false });
    onTestFinished(() => sequelize.close());
    const { TEXT } = DataTypes;
    const Row = sequelize.define('Row', { orgId: TEXT, extend: TEXT, action: TEXT, resource: TEXT, where: TEXT });
    await sequelize.sync();
    await Row.create({ orgId: 'a', action: 'read, update', resource: 'Order', where: '{"status":"paid"}' });
    expect(await found(ac.boundary(await Row.findAll(), { ignore: ['orgId'] }))).toEqual([2, 4]);
  });

  it('are copied, and leave the policy as it was', async () => {
    const before = ac.toJSON();
    const rows = [{ ...READ, where: { id: [1] } }];
    const boundary = ac.boundary(rows);
    rows[0].where.id.push(2);
    expect([await found(boundary), await found(ac.boundary(rows))]).toEqual([[1], [1, 2]]);
    expect(Object.isFrozen(boundary)).toBe(true);
    expect(ac.toJSON()).toBe(before);
  });

  it('follow later changes to a role that they extend', async () => {
    const boundary = ac.boundary([{ extend: 'clerk' }]);
    ac.grant('clerk').execute('read').where({ id: 3 }).on('Order');
    expect(await found(boundary)).toEqual([3]);
    ac.removeRoles('clerk');
    await expect(found(boundary)).rejects.toMatchObject({ code: 'ROLE_NOT_FOUND' });
  });

  it('are checked at their first use if the models came later', async () => {
    const early = new AccessControl([{ role: 'user', action: 'read', resource: 'Doc' }]);
    const [wrong, right] = ['!secrt', '!secret'].map((name) =>
      early.boundary([{ action: 'read', resource: 'Doc', attributes: ['*', name] }]),
    );
    const sequelize = new Sequelize({ dialect: 'sqlite', logging: false });
    onTestFinished(() => sequelize.close());
    const Doc = sequelize.define('Doc', { secret: DataTypes.TEXT });
    await sequelize.sync();
    guard(sequelize, early);
    const count = (boundary) => Doc.count({ actor: early.can('user').within(boundary) });
    await expect(count(wrong)).rejects.toMatchObject({ code: 'INVALID_RULE' });
    expect(await count(right)).toBe(0);
  });

  it('give their whole message while a request is served', async () => {
    await found(ac.boundary([READ]));
    const server = createServer((_, response) =>
      response.end(errorOf(() => ac.boundary([{ ...READ, where: { zzz: 1 } }])).message),
    );
    onTestFinished(() => void server.close());
    await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
    const answer = await fetch(`http://127.0.0.1:${server.address().port}`);
    expect(await answer.text()).toBe('Row 1: Order has no column "zzz".');
  });

  const nested = (depth) => (depth === 1 ? { id: 1 } : { $not: nested(depth - 1) });
  const list = (length, make) => Array.from({ length }, (_, index) => make(index));
  it.each([
    ['rows', (size) => list(size, () => READ), 500, 501],
    ['names', (size) => [{ ...READ, where: { $or: list(size, (id) => ({ id })) } }], 4997, 4998],
    ['characters', (size) => [{ ...READ, where: { note: 'x'.repeat(size) } }], 240_000, 250_000],
    ['levels', (size) => [{ ...READ, where: nested(size) }], 12, 13],
    ['$can tests', (size) => [{ ...READ, where: { $or: list(size, () => ({ $can: 'update' })) } }], 32, 33],
    ['steps of a field', (size) => [{ ...READ, attributes: [`customer.${'manager.'.repeat(size - 2)}id`] }], 12, 13],
    [
      'steps of a test',
      (size) => [{ ...READ, where: { customer: { [`profile${'.a'.repeat(size - 1)}`]: 1 } } }],
      12,
      13,
    ],
    [
      'names behind all $can tests',
      (size) => [
        { ...READ, action: 'update', where: { $or: list(997, (id) => ({ id })) } },
        ...list(size, () => ({ ...READ, where: { $can: 'update' } })),
      ],
      25,
      26,
    ],
    [
      'copies under a count',
      (size) => [{ ...READ, where: { lines: { $count: list(size, Number), $where: nested(9) } } }],
      100,
      300,
    ],
  ])('are limited in their %s', (_, rowsOf, within, beyond) => {
    expect(errorOf(() => ac.boundary(rowsOf(within)))).toBeUndefined();
    expect(errorOf(() => ac.boundary(rowsOf(beyond))).code).toBe('LIMIT_EXCEEDED');
  });

  it('are refused with a code of their own, however odd', () => {
    const deep = `{"id":${'['.repeat(50_000)}${']'.repeat(50_000)}}`;
    for (const row of [
      { ...READ, where: deep },
      { ...READ, where: JSON.parse(deep) },
      { extend: 'clerk', attributes: { toString: 1 } },
    ])
      expect(errorOf(() => ac.boundary([row]))).toMatchObject({ code: 'INVALID_GRANTS', row: 1 });
  });

  it('are checked without following each way that wildcards open', () => {
    const relations = vi.spyOn(ModelSchema.prototype, 'relations');
    onTestFinished(() => relations.mockRestore());
    const boundaryTo = (field) => ac.boundary([{ ...READ, attributes: [`${'*.'.repeat(11)}${field}`] }]);
    expect(errorOf(() => boundaryTo('name'))).toBeUndefined();
    expect(relations.mock.calls.length).toBeLessThan(1000);
  });

  it('take a limited number of tests, with those that say what is readable', async () => {
    const users = { action: 'read', resource: 'User', where: { $or: list(500, (id) => ({ id: { $gt: id } })) } };
    const bounded = ann.within(ac.boundary([READ, users]));
    const count = (size) => {
      const where = { $or: list(size, (salary) => ({ customer: { salary: { $gt: salary } } })) };
      return Order.count({ actor: bounded.within(ac.boundary([{ ...READ, where }])) });
    };
    expect(await count(2)).toBe(3);
    await expect(count(200)).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' });
  });

  it('are applied only as a boundary of the same policy', () => {
    for (const other of [undefined, [READ], new AccessControl().boundary([])])
      expect(errorOf(() => ann.within(other)).code).toBe('INVALID_CALL');
    expect(errorOf(() => ac.boundary(READ)).code).toBe('INVALID_GRANTS');
    expect(errorOf(() => ac.boundary([], { paths: '$.user.id' })).code).toBe('INVALID_CALL');
  });
});
