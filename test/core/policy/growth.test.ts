import { setTimeout } from 'node:timers/promises';
import { memoryUsage } from 'node:process';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { DataTypes, Op, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl, attributeRules, guard, lint, Omnipotent } from '../../../src/index.js';
import { trackHistory } from '../../../src/history/index.js';
import { restApi } from '../../../src/http/index.js';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function heapInMib() {
  collectGarbage();
  return memoryUsage().heapUsed / 2 ** 20;
}

const range = (length: number) => Array.from({ length }, (_, index) => index);
const open = () => new Sequelize({ dialect: 'sqlite', logging: false });
const read = (resource, rest = {}) => ({ role: 'user', action: 'read', resource, ...rest });

describe('the heap', () => {
  it('stays bounded for any number of role combinations', () => {
    const ac = new AccessControl(range(5000).map((n) => read(`M${n % 299}`, { role: `r${n % 100}` })));
    const before = heapInMib();
    for (const user of range(1500)) {
      const roles = range(100).filter((role) => role > 50 || (user >> (role % 11)) % 2 === 1);
      const names = roles.map((role) => `r${role}`);
      expect(ac.can(names).execute('read').sync().on('M1').granted).toBe(true);
    }
    expect(heapInMib() - before).toBeLessThan(64);
    expect(ac.hasRole('r0')).toBe(true);
  });

  it('stays bounded for any number of long resources, and the answers stay right', () => {
    const ac = new AccessControl([read('/open/*')]);
    const ask = (resource) => ac.can('user').execute('read').sync().on(resource).granted;
    const before = heapInMib();
    for (const n of range(3000)) expect(ask(`/open/${n}${'x'.repeat(50_000)}`)).toBe(true);
    expect(heapInMib() - before).toBeLessThan(64);
    expect([ask('/open/1'), ask('/shut/1')]).toEqual([true, false]);
  });
});

describe('a closed Sequelize instance', () => {
  async function serve(ac, actor) {
    const sequelize = open();
    const Order = sequelize.define('Order', {
      ownerId: DataTypes.INTEGER,
      code: { type: DataTypes.TEXT, hidden: true },
    });
    const Line = sequelize.define('Line', { price: DataTypes.INTEGER }, { history: true });
    Order.hasMany(Line, { as: 'lines' });
    attributeRules(sequelize);
    trackHistory(sequelize, { log: () => undefined });
    await sequelize.sync({ actor: new Omnipotent() });
    guard(sequelize, ac);
    restApi(sequelize, { actor: () => actor, models: ['Order'] });
    const order = await Order.create({ ownerId: 1 }, { actor });
    await Order.findAll({ actor, include: 'lines', abilities: ['update'] });
    Order.build(order.dataValues).toJSON({ actor });
    return sequelize;
  }

  function policy() {
    const attributes = ['*', 'lines.price'];
    const ac = new AccessControl([read('Order', { action: '*', where: { ownerId: '$.id' }, attributes })]);
    return { ac, actor: ac.can('user').context({ id: 1 }) };
  }

  it('is freed, while the policy, the actor and another instance live on', async () => {
    const { ac, actor } = policy();
    const closeSome = async () => {
      const instances = [];
      while (instances.length < 3) instances.push(await serve(ac, actor));
      for (const instance of instances) await instance.close();
      return instances.map((instance) => new WeakRef(instance));
    };
    const closed = await closeSome();
    expect(actor.execute('read').sync().on('Order').allows({ ownerId: 1 })).toBe(true);
    const living = await serve(ac, actor);
    closed.push(...(await closeSome()));
    expect(await living.models.Order.count({ actor })).toBe(1);
    await setTimeout(50);
    collectGarbage();
    expect(closed.filter((instance) => instance.deref()).length).toBe(0);
    await living.close();
  });

  it('still hides its hidden attributes while the application has it', async () => {
    const { ac, actor } = policy();
    const sequelize = await serve(ac, actor);
    await sequelize.close();
    collectGarbage();
    expect(actor.execute('read').sync().on('Order').filter({ ownerId: 1, code: 'a' })).toEqual({ ownerId: 1 });
    expect(sequelize.models.Order).toBeDefined();
  });
});

describe('a change to a large policy', () => {
  async function setUp(count: number) {
    const sequelize = open();
    const models = range(count).map((n) => sequelize.define(`M${n}`, { ownerId: DataTypes.INTEGER }));
    for (const n of range(count - 1)) models[n + 1].belongsTo(models[n], { as: 'parent' });
    await models[0].sync();
    const rows = () =>
      range(count).map((n) => read(`M${n}`, { where: n ? { parent: { $can: 'read' } } : { ownerId: 1 } }));
    const ac = new AccessControl(rows());
    guard(sequelize, ac);
    const query = () => models[0].count({ actor: ac.can('user') });
    await query();
    let looks = 0;
    for (const model of models) {
      const { associations } = model;
      Object.defineProperty(model, 'associations', { get: () => (looks++, associations) });
    }
    return { ac, rows, query, looks: () => looks };
  }

  it.each([
    ['a grant', (ac) => ac.grant('other').execute('read').on('M1')],
    ['a removal', (ac) => ac.removeRoles('other')],
    ['an extension', (ac) => ac.extendRole('other', 'user')],
    ['a reload', (ac, rows) => ac.setGrants(rows())],
  ])('looks at each association a few times: %s', async (_, change) => {
    const { ac, rows, query, looks } = await setUp(100);
    change(ac, rows);
    await query();
    expect(looks()).toBeLessThan(100 * 6);
  });

  it('is checked whole, though most rules were checked before', async () => {
    const { ac, rows, query } = await setUp(3);
    const approves = read('M1', { action: 'update', where: { parent: { $can: 'approve' } } });
    ac.setGrants([...rows(), approves, read('M0', { action: 'approve' })]);
    await query();
    expect(() => ac.setGrants([...rows(), approves])).toThrow(/"approve", which nothing grants/);
  });

  it.each([
    ['a number and its text', { at: 1 }, { at: 'x1' }],
    ['two dates', { at: new Date(1) }, { at: new Date(2) }],
    ['two operators', { at: { [Op.lte]: 1 } }, { at: { [Op.gt]: 1 } }],
    ['a list and text like it', { at: ['1', 'a'] }, { at: '1,a' }],
    ['two functions', () => true, () => false],
  ])('tells a reloaded row from the last by %s', (_, first, second) => {
    const ac = new AccessControl();
    const allows = (where) => {
      const at = where.at instanceof Date ? new Date(1) : 1;
      return ac
        .setGrants([read('doc', { where })])
        .can('user')
        .execute('read')
        .sync()
        .on('doc')
        .allows({ at });
    };
    expect([first, second, first].map(allows)).toEqual([true, false, true]);
  });
});

describe('roles that extend each other', () => {
  const test = (key) => ({ Fn: 'EQUALS', args: { [key]: true } });

  it('are decided, explained and linted through 2^30 ways', () => {
    const extensions = range(30).flatMap((n) =>
      ['aa', 'ab', 'ba', 'bb'].map(([heir, parent]) => ({
        role: `${heir}${n + 1}`,
        extend: `${parent}${n}`,
        condition: test(`${parent}${n}`),
      })),
    );
    const ac = new AccessControl([read('Doc', { role: ['a0', 'b0'] }), ...extensions]);
    const context = Object.fromEntries(range(30).map((n) => [`b${n}`, true]));
    const ask = (given) => ac.can('a30').context(given).execute('read').sync().on('Doc');
    const permissions = [ask(context), ask({ ...context, b7: false }), ask({})];
    expect(permissions.map(({ granted }) => granted)).toEqual([true, false, false]);
    for (const permission of permissions) expect(JSON.stringify(permission.explain()).length).toBeLessThan(10_000);
    const sequelize = open();
    sequelize.define('Doc', {});
    expect(lint(ac, sequelize)).toEqual([]);
  });

  it('may form a chain that is longer than the stack is deep, but no circle', () => {
    const chain = range(20_000).map((n) => ({ role: `r${n + 1}`, extend: `r${n}` }));
    const ac = new AccessControl([read('Doc', { role: 'r0' }), ...chain]);
    expect(ac.can('r20000').execute('read').sync().on('Doc').granted).toBe(true);
    expect(() => ac.extendRole('r0', 'r20000')).toThrow(/would extend itself/);
  });
});

describe('many rows beside a long list', () => {
  const filler = range(40).map((n) => n + 100);

  it.each([
    [
      'without a model',
      undefined,
      [1, '2', 3n, 'x', true, new Date(5)],
      [1, '1', 2, '2', 3, '3.0', 4, 'x', 'y', true, false, new Date(5), new Date(6)],
    ],
    ['as integers', DataTypes.BIGINT, [1, '2', 2n ** 60n], [1, '1', 2, 3, String(2n ** 60n)]],
    ['as text', DataTypes.TEXT, ['ab', 'Cd ', 'é'], ['ab', 'AB', 'cd', 'Cd ', 'e', 'é', 'z']],
    ['without regard to case', DataTypes.CITEXT, ['ab', 'Cd ', 'é'], ['ab', 'AB', 'cd', 'cD ', 'e', 'É', 'z']],
  ])('get the answers that each gets alone: %s', (_, type, values, stored) => {
    for (const effect of ['grant', 'deny']) {
      const rule = read('Doc', { effect, where: { at: '$.list' } });
      const ac = new AccessControl(effect === 'deny' ? [read('Doc'), rule] : [rule]);
      if (type) {
        const sequelize = open();
        sequelize.define('Doc', { at: type });
        guard(sequelize, ac);
      }
      const ask = () =>
        ac
          .can('user')
          .context({ list: [...filler, ...values] })
          .execute('read')
          .sync()
          .on('Doc');
      const shared = ask();
      const alone = stored.map((at) => ask().allows({ at }));
      expect(alone).toContain(effect === 'grant');
      for (const pass of range(2))
        expect(
          stored.map((at) => shared.allows({ at })),
          `pass ${pass}`,
        ).toEqual(alone);
    }
  });

  it('look at each item a few times', () => {
    let looks = 0;
    class Counted extends Date {
      override getTime() {
        looks++;
        return super.getTime();
      }
    }
    const ac = new AccessControl([read('Doc', { where: { at: '$.list' } })]);
    const permission = ac
      .can('user')
      .context({ list: range(500).map((n) => new Counted(2 * n)) })
      .execute('read')
      .sync()
      .on('Doc');
    expect(permission.filter(range(1000).map((n) => ({ at: new Date(n) })))).toHaveLength(500);
    expect(looks).toBeLessThan(500 * 10);
  });

  it('are serialized without a look at a frozen list for each, and see each change to the context', () => {
    const sequelize = open();
    const Doc = sequelize.define('Doc', { team: DataTypes.INTEGER });
    const ac = new AccessControl([read('Doc', { attributes: ['id'] }), read('Doc', { where: { team: '$.teams' } })]);
    guard(sequelize, ac);
    let looks = 0;
    const counting = { get: (list: object, key: string) => (looks++, Reflect.get(list, key)) };
    const context = { teams: new Proxy(Object.freeze(range(500)), counting) as number[] };
    const actor = ac.can('user').context(context);
    const rows = range(100).map((id) => Doc.build({ id, team: 7 }));
    const teamsShown = () => new Set(rows.map((row) => row.toJSON({ actor }).team));
    expect(teamsShown()).toEqual(new Set([7]));
    expect(looks).toBeLessThan(500 * 20);
    context.teams = [8];
    expect(teamsShown()).toEqual(new Set([undefined]));
    context.teams[0] = 7;
    expect(teamsShown()).toEqual(new Set([7]));
  });
});

it('spells the union of long attribute lists', () => {
  const fields = range(2000).map((n) => `f${n}`);
  const ac = new AccessControl(
    range(10).map((n) => read('doc', { attributes: fields.slice(100 * n, 100 * n + 1100) })),
  );
  expect(ac.can('user').execute('read').sync().on('doc').attributes).toEqual(fields);
});
