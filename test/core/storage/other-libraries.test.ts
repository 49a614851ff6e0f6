import { createRequire } from 'node:module';
import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard, lint } from '../../../src/index.js';
import { connect, sqlite } from '../../support/databases.js';
import { forAll, inOneLine, PROOF_TIMEOUT, type Dice } from '../../support/random.js';

const roleAcl = createRequire(import.meta.url)('role-acl');

const ROLES = ['guest', 'member', 'Editor', 'site admin'];
const RESOURCES = ['post', ' Post ', 'post, video', 'post;video', ['post', 'video'], '*', ['*', '!video'], '!video'];
const URLS = ['/cards/*', '/cards/*/edit', ['/cards/*', '!/cards/1'], 'po*', 'a.b'];
const ACTIONS = ['read', 'READ', 'read,update', ['read', 'update'], '*', ['*', '!update'], '!update', 'read:any'];
const ATTRIBUTES = [
  undefined,
  '*',
  '*, !b',
  ['!b', '*'],
  ['a'],
  'a;b',
  [],
  ['!a'],
  ['c.x'],
  ['*', '!c.x'],
  ['*', '!a'],
];
const TESTS = [
  { Fn: 'TRUE' },
  { Fn: 'EQUALS', args: { kind: ['news', 'sport'] } },
  { Fn: 'EQUALS', args: { '$.user.id': '$.ownerId', kind: 'news' } },
  { Fn: 'EQUALS', args: { '$.tags[*]': 'a' } },
  { Fn: 'EQUALS', args: { '$.user.id': '$.teams[-1:].id' } },
  { Fn: 'NOT_EQUALS', args: { ownerId: '1' } },
  { Fn: 'LIST_CONTAINS', args: { tags: ['b', 'c'] } },
  { Fn: 'LIST_CONTAINS', args: { '$.groups': 'a' } },
  { Fn: 'STARTS_WITH', args: { kind: 'ne' } },
  'custom:isOwner',
];
const CONTEXTS = [
  { kind: 'news', user: { id: 1 }, ownerId: 1, tags: ['a'], groups: [['a'], ['b']], teams: [{ id: 1 }] },
  { kind: 'art', user: { id: 2 }, ownerId: '1', tags: ['a', 'b'], groups: ['b'], teams: [{ id: 2 }, { id: 3 }] },
];
const functions = { isOwner: ({ user, ownerId }) => user.id === ownerId };

function condition(dice: Dice, depth = 2) {
  if (depth === 0 || dice.chance(60)) return dice.pick(TESTS);
  return { Fn: dice.pick(['AND', 'OR', 'NOT']), args: dice.times(1, 2, () => condition(dice, depth - 1)) };
}

const conditionCell = (dice: Dice) => (dice.chance(50) ? condition(dice) : dice.pick([undefined, null, '']));

const grant = (dice: Dice) => ({
  resource: dice.pick([...RESOURCES, ...URLS]),
  action: dice.pick(ACTIONS),
  attributes: dice.pick(ATTRIBUTES),
  condition: conditionCell(dice),
});

function rows(dice: Dice) {
  const bookkeeping = () => dice.pick([{}, { id: 1, createdAt: '2020-01-01' }, { extend: [] }, { extend: null }]);
  const roles = [...ROLES, ...dice.times(0, 3, () => dice.pick(['guest, member', ['guest', 'Editor'], ' member ']))];
  const extensions = ROLES.flatMap((role, index) =>
    dice.some(ROLES.slice(0, index), 30).map((parent) => ({
      role,
      extend: dice.pick([parent, [parent]]),
      ...dice.pick([{}, { resource: '', action: [], attributes: null, condition: '' }]),
    })),
  );
  return [...extensions, ...roles.map((role) => ({ role, ...grant(dice), ...bookkeeping() }))];
}

function byRole(dice: Dice) {
  const entry = (index: number) => {
    const grants = dice.times(0, 3, () => ({ ...grant(dice), ...dice.pick([{}, { role: dice.pick(ROLES) }]) }));
    const extension = () => (dice.chance(20) ? true : { condition: conditionCell(dice) });
    const parents = dice.some(ROLES.slice(0, index), 30).map((parent) => [parent, extension()]);
    const $extend = parents.length > 0 ? Object.fromEntries(parents) : dice.pick([undefined, null, {}, []]);
    return { score: 1, grants: grants.length > 0 ? grants : dice.pick([undefined, null, []]), $extend };
  };
  return Object.fromEntries(ROLES.map((role, index) => [role, entry(index)]));
}

describe('a grant file of role-acl', () => {
  it(
    'decides as it does there',
    async () => {
      const answers = new Set();
      await forAll(300, async (dice) => {
        const file = dice.chance(50) ? rows(dice) : byRole(dice);
        const libraries = [roleAcl.AccessControl, AccessControl].map(
          (Class) => new Class(structuredClone(file), functions),
        );
        for (let question = 0; question < 12; question++) {
          const query = {
            role: dice.pick([...ROLES, ['guest', 'Editor'], 'guest, member']),
            action: dice.pick(['read', 'Update', 'read:any']),
            resource: dice.pick(['post', 'VIDEO', 'a.b', 'axb', '/cards/1', '/cards/2/edit', '/cards/2']),
            context: dice.pick(CONTEXTS),
          };
          const [theirs, ours] = libraries.map(
            (ac) =>
              ac
                .can({ ...query })
                .sync()
                .on(query.resource).granted,
          );
          answers.add(theirs);
          if (ours !== theirs) throw new Error(`${inOneLine(query)} is ${ours} under ${inOneLine(file)}`);
        }
      });
      expect(answers).toEqual(new Set([true, false]));
    },
    PROOF_TIMEOUT,
  );

  it('may stand under "grants" without any functions, and a role may have that name', () => {
    const entry = { grants: [{ resource: 'post', action: 'read' }] };
    expect(AccessControl.fromJSON({ grants: { member: entry } }).getRoles()).toEqual(['member']);
    expect(AccessControl.fromJSON({ grants: entry }).getRoles()).toEqual(['grants']);
  });

  it('cannot have a deny that names another role than it stands under', () => {
    const file = (role) => ({ member: { grants: [{ role, effect: 'Deny', resource: 'post', action: 'read' }] } });
    expect(() => new AccessControl(file('guest'))).toThrow(/names another role/);
    expect(new AccessControl(file('member')).getRoles()).toEqual(['member']);
  });
});

describe('a URL as the resource', () => {
  const ac = new AccessControl([
    { role: 'member', action: 'read', resource: ['/cards/*', '!/cards/9', 'https://shop/*'] },
    { role: 'member', action: 'read', resource: '/cards/7', effect: 'deny' },
  ]);

  it.each([
    ['/cards/1,2', true],
    ['/cards/1?fields=a,,b;c', true],
    ['https://shop/1,2', true],
    ['/cards/1,/cards/2', true],
    ['/cards/1,/users/2', false],
    ['/cards/1, secret', false],
    ['/cards/7,1', false],
    ['/cards/9;a=1', false],
  ])('%s is granted: %s', (url, granted) => {
    expect(ac.can('member').execute('read').sync().on(url).granted).toBe(granted);
  });
});

describe("another library's rules", () => {
  const row = { role: 'user', resource: 'Label', action: 'read' };

  it.each([
    ['accesscontrol', [{ ...row, possession: 'own' }]],
    ['accesscontrol', { user: { Label: { 'read:any': ['*'] } } }],
    ['accesscontrol', { admin: { $extend: ['user'] }, user: {} }],
    ['CASL', [{ action: 'read', reason: 'why', subject: 'Label' }]],
    ['CASL', [{ ...row, inverted: true }]],
    ['Casbin', [{ id: 1, ptype: 'p', v0: 'user', v1: 'Label', v2: 'read' }]],
    ['Casbin', [['p', 'user', 'Label', 'read']]],
    ['acl', [{ roles: 'user', allows: [{ resources: 'Label', permissions: 'get' }] }]],
    ['easy-rbac', { user: { can: ['Label:read'] } }],
    ['AWS IAM', { Version: '2012-10-17', Statement: [{ Effect: 'Allow' }] }],
  ])('are known for those of %s: %j', (library, grants) => {
    expect(() => new AccessControl(grants)).toThrow(`format of ${library}`);
    expect(() => AccessControl.fromJSON(JSON.stringify(grants))).toThrow(`format of ${library}`);
  });

  it("are known in Casbin's text, and a mere slip gets its own hint", () => {
    expect(() => AccessControl.fromJSON('p, user, Label, read\ng, ann, user')).toThrow('format of Casbin');
    expect(() => new AccessControl([{ ...row, wher: { subject: 'a' } }])).toThrow('Did you mean "where"');
  });

  const { sequelize } = connect(sqlite);
  const Label = sequelize.define('Label', { name: DataTypes.STRING });

  it('load with an action such as read:any, and lint and the refusal say why the guard does not take it', async () => {
    await sequelize.sync();
    const ac = new AccessControl([{ ...row, action: 'read:any' }]);
    guard(sequelize, ac);
    const actor = ac.can('user');
    const advice = /"read:any" is an action in the format of accesscontrol/;
    expect(actor.execute('read:any').sync().on('Label').granted).toBe(true);
    expect(lint(ac, sequelize).map(({ message }) => message)).toContainEqual(expect.stringMatching(advice));
    await expect(Label.findAll({ actor })).rejects.toThrow(advice);
    ac.setGrants([{ ...row, action: ['read', 'read:any'] }]);
    expect(lint(ac, sequelize)).toEqual([]);
    expect(await Label.findAll({ actor })).toEqual([]);
  });
});
