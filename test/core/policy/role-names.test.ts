import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';

const NAMES = [
  'Sales, admin',
  'a,admin',
  'a;admin',
  ' admin',
  'admin\n',
  '!admin',
  'ad*',
  '["admin"]',
  '"admin"',
  'a%2Cadmin',
  '%',
];

const may = (ac, role, action) => ac.can(role).execute(action).sync().on('post').granted;

function policyWith(name: string) {
  const ac = new AccessControl();
  ac.grant(['admin', 'a', 'Sales']).execute(['read', 'delete', 'share']).on('post');
  ac.grant([name]).execute(['read', 'share']).on('post');
  ac.deny([name]).execute('share').on('post');
  return ac.extendRole([`${name}, heir`], [name]);
}

describe.each(NAMES)('the role %j', (name) => {
  it.each([
    ['as it was defined', (ac) => ac],
    ['after toJSON', (ac) => AccessControl.fromJSON(ac.toJSON())],
    ['after getGrants', (ac) => new AccessControl(JSON.parse(JSON.stringify(ac.getGrants())))],
    ['from rows', (ac) => new AccessControl(JSON.parse(ac.toJSON()).grants)],
  ])('is one name %s', (_, copy) => {
    const ac = copy(policyWith(name));
    expect(ac.getRoles()).toEqual(['admin', 'a', 'Sales', name, `${name}, heir`]);
    // A question takes the fast path from the third time on.
    for (let round = 0; round < 4; round++) {
      for (const role of [[name], name, [`${name}, heir`]])
        expect(['read', 'delete', 'share'].map((action) => may(ac, role, action))).toEqual([true, false, false]);
      expect([may(ac, ['a', 'admin'], 'delete'), may(ac, 'admin', 'share')]).toEqual([true, true]);
    }
  });

  it('is listed and removed by itself', () => {
    const ac = policyWith(name);
    expect(ac.can([name]).execute('read').sync().on('post').roles).toEqual([name]);
    expect(ac.allowedActionsSync({ role: [name], resource: 'post' })).toEqual(['read']);
    expect(ac.allowingRolesSync({ action: 'delete', resource: 'post' })).toEqual(['admin', 'a', 'Sales']);
    expect(ac.removeRoles([name]).getRoles()).toEqual(['admin', 'a', 'Sales', `${name}, heir`]);
    expect(() => may(ac, [name], 'delete')).toThrow(expect.objectContaining({ code: 'ROLE_NOT_FOUND' }));
  });
});

it('still reads text as a list', () => {
  const ac = new AccessControl([{ role: 'a, b; c', action: 'read', resource: 'post' }]);
  ac.grant('d, e').execute('share').on('post');
  expect(ac.getRoles()).toEqual(['a', 'b', 'c', 'd', 'e']);
  expect([may(ac, 'a, d', 'share'), may(ac, 'a,b', 'share')]).toEqual([true, false]);
});

it('loses no deny whose one name is all made of other roles', () => {
  const read = { action: 'read', resource: 'post' };
  const denying = (role) =>
    new AccessControl([
      { ...read, role: 'a, b, c' },
      { ...read, effect: 'deny', role },
    ]);
  for (const role of [['a, b'], '["b;a"]', [' a ']]) {
    expect(() => may(denying(role), 'a', 'read')).toThrow(/is one role.*Did you mean \[.*"a"/);
    expect(may(denying(role), 'c', 'read')).toBe(true);
  }
  expect([may(denying(['Sales, a']), 'a', 'read'), may(denying(['a', 'b']), 'a', 'read')]).toEqual([true, false]);
});

it('refuses a deny for a pattern that is the name of no role', () => {
  const deny = { effect: 'deny', action: 'read', resource: 'post' } as const;
  for (const role of [['*', '!admin'], ['ad*'], '!admin']) {
    expect(() => new AccessControl().grant({ ...deny, role })).toThrow('is a pattern');
    expect(() => new AccessControl([{ ...deny, role }])).toThrow('is a pattern');
  }
  const ac = new AccessControl([
    { ...deny, role: ['*'] },
    { ...deny, effect: 'grant', role: 'admin' },
  ]);
  expect(may(ac, 'admin', 'read')).toBe(false);
});

describe.each(databases)('a role with a comma in its name, on $name', (database) => {
  const setUp = usePolicyOn(database);

  it('is stored, and gets neither the rows nor the attributes of the role after the comma', async () => {
    const { sequelize, ac } = setUp();
    const name = 'Sales,admin';
    const { BOOLEAN, STRING, TEXT } = DataTypes;
    const Rule = sequelize.define('Rule', { role: TEXT, action: STRING, resource: STRING, where: TEXT });
    const Task = sequelize.define('Task', {
      secret: BOOLEAN,
      cost: { type: STRING, roles: { admin: true } },
      lead: { type: STRING, roles: { [name]: true } },
    });
    await sequelize.sync();
    await Task.bulkCreate(
      [false, true].map((secret) => ({ secret, cost: 'c', lead: 'l' })),
      root,
    );
    const read = { action: 'read', resource: 'Task' };
    await Rule.bulkCreate(
      [
        { ...read, role: 'admin' },
        { ...read, role: JSON.stringify([name]), where: '{"secret":false}' },
      ],
      root,
    );
    ac.setGrants(await Rule.findAll(root));
    const seenBy = async (role) =>
      JSON.parse(JSON.stringify(await Task.findAll({ order: ['id'], actor: ac.can([role]) })));

    expect(await seenBy(name)).toEqual([{ id: 1, secret: false, lead: 'l' }]);
    expect(await seenBy('admin')).toEqual([
      { id: 1, secret: false, cost: 'c' },
      { id: 2, secret: true, cost: 'c' },
    ]);
  });
});
