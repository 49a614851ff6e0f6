import { Op } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { AccessControl, getValueByPath } from '../../../src/index.js';

let ac: AccessControl;
beforeEach(() => void (ac = new AccessControl()));

const ask = (context?, action = 'read', role = 'user', resource = 'post') =>
  ac.can(role).context(context).execute(action).sync().on(resource);
const read = () => ac.grant('user').execute('read');
const equals = (args) => ({ Fn: 'EQUALS', args });
const passes = (condition, context) => {
  ac = new AccessControl([{ role: 'user', action: 'read', resource: 'post', condition }]);
  return ask(context).granted;
};

describe('conditions on the context', () => {
  it('never lets two missing values be equal, or a negation pass on one', () => {
    const owner = { '$.user.id': '$.post.owner' };
    expect(passes(equals(owner), { user: { id: 1 }, post: { owner: 1 } })).toBe(true);
    for (const context of [undefined, {}, { user: { id: null }, post: { owner: null } }]) {
      expect(passes(equals(owner), context)).toBe(false);
      expect(passes({ Fn: 'NOT_EQUALS', args: owner }, context)).toBe(false);
      expect(passes({ Fn: 'NOT', args: equals(owner) }, context)).toBe(false);
      expect(passes({ Fn: 'NOT', args: { Fn: 'NOT', args: equals(owner) } }, context)).toBe(false);
    }
    expect(passes({ Fn: 'STARTS_WITH', args: { name: '$.prefix' } }, { name: 'undefined!' })).toBe(false);
  });

  it('compares null with a literal, and tests for absence with undefined', () => {
    expect([passes(equals({ a: null }), { a: null }), passes(equals({ a: null }), {})]).toEqual([true, false]);
    expect(passes({ Fn: 'NOT_EQUALS', args: { a: 1 } }, { a: null })).toBe(true);
    expect([passes(equals({ a: undefined }), {}), passes(equals({ a: undefined }), { a: 0 })]).toEqual([true, false]);
  });

  it('sees getters, in plain and in rich paths', () => {
    class Row {
      #values;
      constructor(values) {
        this.#values = values;
      }
      get id() {
        return this.#values.id;
      }
      get teams() {
        return this.#values.teams;
      }
    }
    const [one, two] = [new Row({ id: 1 }), new Row({ id: 2 })];
    const same = equals({ '$.a.id': '$.b.id' });
    expect([passes(same, { a: one, b: one }), passes(same, { a: one, b: two })]).toEqual([true, false]);
    const user = new Row({ teams: [one, two] });
    expect(getValueByPath({ user }, '$.user.teams[*].id')).toEqual([1, 2]);
    expect(getValueByPath({ user }, '$.user.teams[?(@.id > 1)]')).toBe(two);
    expect(getValueByPath({ user }, 'plain text')).toBe('plain text');
    expect(passes({ Fn: 'LIST_CONTAINS', args: { '$.user.teams[?(@.id > 1)].id': '$.team' } }, { user, team: 2 })).toBe(
      true,
    );
  });

  it.each([
    '$.a[?(@.b.constructor)]',
    '$.a[?(process.exit())]',
    '$.a[(@.length-1)]',
    '$.__proto__.a',
    '$.a[?(@.b = 1)]',
    '$.a[?(@.b(1))]',
  ])('refuses the path %s', (path) => expect(() => passes(equals({ [path]: 1 }), {})).toThrow(/path/));

  it.each([false, { Fn: 'EQUALS' }, equals({}), { Fn: 'AND', args: [] }, { Fn: 'NOT' }, { ownerId: 1 }])(
    'refuses the empty condition %o',
    (condition) => {
      expect(() => passes(condition, {})).toThrow(/Rule "grant user read on post"/);
    },
  );

  it('throws when a function returns no boolean, in either mode', async () => {
    read()
      .when((async () => 'yes') as never)
      .on('post');
    await expect(ac.can('user').execute('read').on('post')).rejects.toMatchObject({ code: 'CONDITION_RESULT' });
    expect(() => passes(() => 1, {})).toThrow(/must return true or false/);
  });

  it('keeps custom functions apart between policies', () => {
    const policy = (answer) =>
      new AccessControl([{ role: 'u', action: 'a', resource: 'r', condition: 'custom:f' }], { f: () => answer });
    expect(
      [policy(true), policy(false)].map(
        (each) => each.permissionSync({ role: 'u', action: 'a', resource: 'r' }).granted,
      ),
    ).toEqual([true, false]);
  });
});

describe('the builder', () => {
  it('ANDs two conditions or two wheres, and lets a new condition replace a carried one', () => {
    read()
      .when(equals({ a: 1 }))
      .when(equals({ b: 1 }))
      .on('post')
      .on('page')
      .when(equals({ c: 1 }))
      .on('note');
    expect([{ a: 1 }, { b: 1 }, { a: 1, b: 1 }].map((context) => ask(context).granted)).toEqual([false, false, true]);
    expect([ask({}, 'read', 'user', 'page').granted, ask({ c: 1 }, 'read', 'user', 'note').granted]).toEqual([
      false,
      true,
    ]);
    read().where({ a: 1 }).where({ b: 1 }).on('row');
    expect(
      [
        { a: 1, b: 2 },
        { a: 1, b: 1 },
      ].map((row) => ask({}, 'read', 'user', 'row').allows(row)),
    ).toEqual([false, true]);
  });

  it.each([
    ['a where after on()', () => read().on('post').where({ a: 1 })],
    [
      'a condition after on()',
      () =>
        read()
          .on('post')
          .when(equals({ a: 1 })),
    ],
    ['attributes after on()', () => read().on('post').attributes(['a'])],
    ['a deny without on()', () => (read().on('post'), ac.deny('user').execute('read'))],
  ])('throws at the next decision for %s', (_, define) => {
    const builder = define();
    expect(() => ask({})).toThrow(expect.objectContaining({ code: 'UNCOMMITTED_RULE' }));
    expect(() => ac.toJSON()).toThrow(/never committed/);
    builder.on('page');
    expect(ask({}).granted).toBe(true);
  });

  it('goes on after a restricted rule only through grant or deny', () => {
    const chain = read().where({ a: 1 }).on('post');
    expect(() => chain.execute('update')).toThrow(/start the next rule with grant/);
    chain.grant('user').execute('update').on('post');
    expect([ask({}).granted, ask({}, 'update').granted]).toEqual([false, true]);
  });

  it.each([
    [/unknown operator "\$gtee" on "a"\. Did you mean "\$gte"/, () => read().where({ a: { $gtee: 1 } })],
    [/unknown operator "\$like"/, () => read().where({ a: { [Op.like]: 'x' } })],
    [/unknown operator "\$orr"\. Did you mean "\$or"/, () => read().where({ $orr: [] })],
    [/compared with undefined/, () => read().where({ a: undefined })],
    [/Did you mean "EQUALS"/, () => read().when({ Fn: 'EQUAL', args: { a: 1 } })],
    [
      /Did you mean "custom:isOwner"/,
      () => (ac.registerConditionFunction('isOwner', () => true), read().when('custom:isOwnr')),
    ],
    [/Did you mean "last4"/, () => read().mask({ a: 'last3' })],
    [
      /covers read/,
      () =>
        ac
          .grant('user')
          .execute('*')
          .item(() => true),
    ],
    [/applies to writes/, () => read().set({ a: 1 })],
    [/leaves none to test/, () => read().check({ a: 1 })],
    [/cannot set or mask/, () => ac.deny('user').execute('read').mask({ a: 'email' })],
    [/match no field/, () => ac.deny('user').execute('read').attributes(['!a'])],
    [/only a deny or a stamp can be for everyone/, () => ac.grant('*').execute('read')],
    [/empty list/, () => ac.grant('user').execute([])],
    [/empty name/, () => read().attributes('')],
    [
      /condition depth is over the limit/,
      () => read().where(Array.from({ length: 70 }).reduce((inner) => ({ $not: inner }), { a: 1 }) as never),
    ],
  ])('names the rule and the cause: %s', (message, define) => {
    expect(() => define().named('my rule').on('post')).toThrow(message);
    expect(() => define().named('my rule').on('post')).toThrow(/^Rule "my rule": /);
    expect(ac.getRoles()).toEqual([]);
  });

  it('is not changed by later changes to what it was given', () => {
    const [where, attributes] = [{ a: [1] }, ['a']];
    read().where(where).on('post', attributes);
    where.a.push(2);
    attributes.push('b');
    ac.getGrants().user.grants.length = 0;
    expect(ask({}).filter([{ a: 1, b: 1 }, { a: 2 }])).toEqual([{ a: 1 }]);
  });
});

describe('actions, resources and roles', () => {
  it.each([
    [
      ['!delete', 'read'],
      [true, false, false],
    ],
    [
      ['!delete', '*'],
      [true, true, false],
    ],
    ['!delete', [true, true, false]],
    ['RE*', [true, false, false]],
  ])('reads the actions %j', (actions, expected) => {
    ac.grant('user').execute(actions).on('POST');
    expect(['read', 'update', 'delete'].map((action) => ask({}, action).granted)).toEqual(expected);
  });

  it('needs every action of a list, and all that a wildcard stands for', () => {
    read().on('post', ['a', 'b']);
    expect(ask({}, 'delete,read').granted).toBe(false);
    ac.grant('user').execute('delete').on('post', ['b', 'c']);
    expect(ask({}, 'delete,read').attributes).toEqual(['b']);
    ac.grant('admin').execute('*').on('post');
    expect(ask({}, '*', 'admin').granted).toBe(true);
    ac.deny('admin').execute('delete').on('post');
    expect(ask({}, '*', 'admin').granted).toBe(false);
    expect(ac.allowedActionsSync({ role: 'admin', resource: 'post' })).toEqual(['*', '!delete']);
  });

  it('passes on denies, and not grants, when the condition of an extension is unknown', () => {
    ac.grant('base').execute('update').on('post').deny('base').execute('read').on('post');
    read()
      .on('post')
      .grant('user')
      .when(equals({ a: 1 }))
      .extend('base');
    const answers = (context) => [ask(context, 'update').granted, ask(context).granted];
    expect([answers({ a: 1 }), answers({ a: 2 }), answers({})]).toEqual([
      [true, false],
      [false, true],
      [false, false],
    ]);
  });

  it('treats __proto__ as a role like any other', () => {
    ac.grant('__proto__').execute('read').on('post');
    expect([
      ask({}, 'read', '__proto__').granted,
      ({} as never as { grants }).grants,
      Object.keys(ac.getGrants()),
    ]).toEqual([true, undefined, ['__proto__']]);
    expect(() => ask({}, 'read', 'constructor')).toThrow(/Role not found/);
  });

  it('makes queries immutable', async () => {
    read()
      .when(equals({ a: 1 }))
      .on('post');
    const query = ac.can('user').execute('read');
    const answers = await Promise.all([
      query.on('post', true),
      query.on('post'),
      query.context({ a: 1 }).on('post'),
      query.on('page', true),
    ]);
    expect(answers.map(({ granted }) => granted)).toEqual([true, false, true, false]);
    const info = { role: 'user', resource: 'post' };
    await ac.allowedActions(info);
    expect(info).toEqual({ role: 'user', resource: 'post' });
  });
});

describe('attribute lists', () => {
  const data = () => ({ a: 1, n: { x: 1, y: 2 }, list: [{ id: 1, secret: 2 }], when: new Date(0) });

  it.each([
    [['n', '!n.x'], { n: { y: 2 } }],
    [['!n', 'n.x'], { n: { x: 1 } }],
    [['list', '!list.secret'], { list: [{ id: 1 }] }],
    [['list[*].id'], { list: [{ id: 1 }] }],
    [['n', 'list', '!*.secret', '!*.y'], { n: { x: 1 }, list: [{ id: 1 }] }],
    [['*', '!l*', '!n'], { a: 1, when: new Date(0) }],
    [['!a'], {}],
  ])('filter by %j, without changing their input', (attributes, expected) => {
    const input = data();
    expect(AccessControl.filter(input, attributes)).toEqual(expected);
    read().on('post', attributes);
    expect(ask({}).filter(input)).toEqual(expected);
    expect(input).toEqual(data());
  });

  it('unite across grants, with each ! local to its grant', () => {
    read().on('post', ['*', '!a', '!n']).on('post', ['a', 'n.x']);
    expect(ask({}).attributes).toEqual(['*', '!n', 'n.x']);
    ac.deny('user').execute('read').where({ a: 1 }).on('post', ['list']);
    expect(ask({}).attributes).toEqual(['*', '!n', '!list', 'n.x']);
  });
});
