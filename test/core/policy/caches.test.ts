import fc from 'fast-check';
import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../../src/index.js';

function models(ac) {
  const sequelize = new Sequelize({ dialect: 'sqlite', logging: false });
  const Doc = sequelize.define('Doc', {
    ownerId: DataTypes.INTEGER,
    state: DataTypes.STRING,
    open: DataTypes.BOOLEAN,
    data: DataTypes.JSON,
  });
  guard(sequelize, ac);
  return { sequelize, Doc };
}

const outcome = (work) => {
  try {
    return work();
  } catch (error) {
    return error.code;
  }
};

describe('a question that is asked again and again', () => {
  const value = fc.constantFrom(1, 2, '1', '01', 1n, 1.5, 'a', 'A', '', true, false, null, undefined, [1, 2], {});
  const where = fc.record(
    {
      ownerId: fc.constantFrom('$.a', '$.b', 1),
      state: fc.constantFrom('$.a', '$.b', 'a'),
      open: fc.constantFrom('$.b', true),
    },
    { requiredKeys: [] },
  );
  const rule = fc.record({ effect: fc.constantFrom('grant', 'grant', 'deny'), where });
  const row = fc.record({ ownerId: value, state: value, open: value }, { requiredKeys: [] });

  it.each([false, true])('gets the answers that it got the first time (with models: %s)', (typed) => {
    const seen = new Set();
    const property = fc.property(fc.array(rule, { maxLength: 3 }), value, value, row, (rules, a, b, data) => {
      const ac = new AccessControl();
      ac.grant('user').execute('update').on('Doc');
      for (const { effect, where } of rules) ac[effect]('user').execute('read').where(where).on('Doc');
      if (typed) models(ac);
      const ask = () => {
        const permission = ac.can('user').context({ a, b }).execute('read').sync().on('Doc');
        return [outcome(() => permission.allows(data)), permission.granted, permission.possible];
      };
      const first = ask();
      seen.add(first[0]);
      for (let again = 0; again < 4; again++) expect(ask()).toEqual(first);
    });
    fc.assert(property, { numRuns: typed ? 600 : 2000, seed: 1 });
    expect([...seen]).toEqual(expect.arrayContaining([true, false, 'MISSING_DATA']));
  });

  it.each([
    ['a method of the context', { ownerId: '$.user.name' }, { user: function bob() {} }, { ownerId: 'bob' }, false],
    ['a method as a value', { ownerId: '$.user.id' }, { user: { id: Date } }, { ownerId: 1 }, false],
    ['a context without the holder', { ownerId: '$.user.id' }, { user: null }, { ownerId: 1 }, false],
    ['a method of the row', { ownerId: '$.user.id' }, { user: { id: 1 } }, { ownerId: Date }, 'MISSING_DATA'],
    ['a prototype', JSON.parse('{"__proto__": 1}'), {}, JSON.parse('{"__proto__": 1}'), 'MISSING_DATA'],
    ['plain values', { ownerId: '$.user.name' }, { user: { name: 'bob' } }, { ownerId: 'bob' }, true],
  ])('has one answer for %s', (_, condition, context, data, answer) => {
    const ac = new AccessControl();
    ac.grant('user').execute('read').where(condition).on('Doc');
    const ask = () => ac.can('user').context(context).execute('read').sync().on('Doc').allows(data);
    expect(Array.from({ length: 5 }, () => outcome(ask))).toEqual(Array(5).fill(answer));
  });

  it('is answered for the role that asks, whichever asked before', () => {
    const ac = new AccessControl();
    ac.grant('user').execute('read').on('Doc');
    ac.grant('guest').execute('read').on('Page');
    const ask = (role) => outcome(() => ac.can(role).execute('read').sync().on('Doc').allows({}));
    for (let times = 0; times < 5; times++)
      expect(['user', 'guest', 'user', 'user', 'nobody'].map(ask)).toEqual([true, false, true, true, 'ROLE_NOT_FOUND']);
  });

  function warm() {
    const ac = new AccessControl();
    ac.grant('user').execute('read').where({ ownerId: '$.id' }).on('Doc');
    const ask = (context) => ac.can('user').context(context).execute('read').sync().on('Doc');
    for (let times = 0; times < 5; times++) ask({ id: 1 }).allows({ ownerId: 1 });
    return { ac, ask };
  }

  it('is answered for the context as it was when asked', () => {
    const context = { id: 1 };
    const permission = warm().ask(context);
    context.id = 2;
    expect([permission.allows({ ownerId: 1 }), permission.allows({ ownerId: 2 })]).toEqual([true, false]);
    expect(permission.filter([{ ownerId: 1 }, { ownerId: 2 }])).toEqual([{ ownerId: 1 }]);
  });

  it('follows a change of the rules at once', () => {
    const { ac, ask } = warm();
    expect(ask({ id: 1 }).allows({ ownerId: 1 })).toBe(true);
    ac.deny('user').execute('read').on('Doc');
    expect(ask({ id: 1 }).allows({ ownerId: 1 })).toBe(false);
  });

  it('follows a model that is defined later', () => {
    const { ac, ask } = warm();
    expect(() => ask({ id: 1 }).filter({ ownerId: 1 })).not.toThrow();
    const sequelize = new Sequelize({ dialect: 'sqlite' });
    guard(sequelize, ac);
    sequelize.define('Doc', { title: DataTypes.STRING });
    expect(() => ask({ id: 1 }).allows({ ownerId: 1 })).toThrow(/ownerId/);
  });
});

describe('JSON for an actor who did not load the row', () => {
  function setUp() {
    const ac = new AccessControl();
    ac.grant('user').execute('read').where({ ownerId: '$.ids' }).on('Doc');
    const context = { ids: [1] as unknown };
    const doc = models(ac).Doc.build(
      { ownerId: 1, state: 'a', data: { tags: ['x'] }, createdAt: new Date(0) },
      { raw: true },
    );
    const actor = ac.can('user').context(context);
    const state = () => doc.toJSON({ actor }).state;
    expect([state(), state()]).toEqual(['a', 'a']);
    return { ac, context, state, doc, actor };
  }

  it('follows a value of the context', () => {
    const { context, state } = setUp();
    context.ids = 2;
    expect(state()).toBeUndefined();
  });

  it('follows a list that is changed in place', () => {
    const { context, state } = setUp();
    context.ids[0] = 2;
    expect(state()).toBeUndefined();
  });

  it('follows the rules', () => {
    const { ac, state } = setUp();
    ac.deny('user').execute('read').on('Doc', ['state']);
    expect(state()).toBeUndefined();
  });

  it.each(['tested', 'loaded'])('shares nothing mutable with the instance (%s)', async (how) => {
    const { doc, actor } = setUp();
    let row = doc;
    if (how === 'loaded') {
      await doc.sequelize.sync();
      await doc.save({ actor: new Omnipotent() });
      row = await doc.constructor.findOne({ actor });
    }
    const json = row.toJSON({ actor });
    json.data.tags.push('y');
    json.createdAt.setTime(5);
    json.state = 'b';
    expect(row.dataValues).toMatchObject({ data: { tags: ['x'] }, createdAt: new Date(0), state: 'a' });
  });
});
