import { DataTypes, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { cellOf } from '../../src/inspect/matrix/cell.js';
import { PolicyAnalysis, schemasOf } from '../../src/inspect/policy-analysis.js';
import { deny, found, grant, ME } from './lint-setup.js';

const { ARRAY, DATE, INTEGER, JSONB, STRING } = DataTypes;

function models(dialect = 'postgres', options = {}) {
  const sequelize = new Sequelize({ dialect: dialect as never, define: { timestamps: false } });
  const Project = sequelize.define(
    'Project',
    { budget: INTEGER, siteId: INTEGER },
    { timestamps: true, paranoid: true },
  );
  const structured = dialect === 'postgres' && { settings: JSONB, tags: ARRAY(STRING) };
  const attributes = { title: STRING, amount: INTEGER, siteId: INTEGER, ownerId: INTEGER, due: DATE, ...structured };
  const Task = sequelize.define('Task', attributes as never, options);
  Task.belongsTo(Project, { as: 'project', foreignKey: 'projectId' });
  Project.hasMany(Task, { as: 'tasks', foreignKey: 'projectId' });
  return sequelize;
}

const sequelize = models();
const schemas = schemasOf(sequelize as never);
const read = (where) => grant('read', 'Task', { where });
const update = (rest) => grant('update', 'Task', rest);
const messages = (grants, code, database = sequelize) => found(grants, code, database).map(({ message }) => message);

const WITHIN_BUDGET = { amount: { $lte: { $col: 'project.budget' } } };
const ROW = {
  title: 'A',
  amount: 5,
  siteId: 1,
  projectId: 1,
  project: { budget: 4, siteId: 1 },
  settings: { open: 'true' },
  tags: ['a'],
};

describe('explain and the matrix', () => {
  it.each([
    [{ 'settings.open': true }, 'settings.open is true', 'settings.open is "true", not true'],
    [{ tags: { $contains: 'b' } }, 'tags has the item "b"', `tags is ["a"], which does not have the item "b"`],
    [{ tags: { $overlap: '$.tags' } }, 'tags has one of $.tags', `tags is ["a"], which has one of "a", "b"`],
    [{ 'settings.open': '$.tags[5]' }, 'settings.open is $.tags[5]', '$.tags[5] is missing'],
    [
      { 'settings.open': '$.user' },
      'settings.open is $.user',
      '$.user holds an object, which is no value of settings.open (JSONB)',
    ],
    [{ title: { $ne: 'a', $ignoreCase: true } }, 'title is not "a" in any letter case', 'title is "A"'],
    [WITHIN_BUDGET, 'amount is at most its project.budget', 'project.budget is 4, not at least its amount (5)'],
    [
      { project: { siteId: { $outer: 'siteId' } } },
      'project.siteId is its siteId',
      'project.siteId is 1, its siteId (1)',
    ],
  ])('put %j into words', (where, when, because) => {
    const ac = AccessControl.fromJSON(new AccessControl([read(where)]).toJSON());
    const permission = ac
      .can('user')
      .context({ tags: ['a', 'b'], user: {} })
      .execute('read')
      .sync()
      .on(sequelize.models.Task);
    expect(permission.explain(ROW).rules[0]).toMatchObject({ when, because });
    const cell = cellOf(new PolicyAnalysis(AccessControl.policyOf(ac), schemas), 'user', 'read', 'Task');
    expect(cell).toMatchObject({ level: 'some', lines: [{ rows: `where ${when}` }] });
  });

  it('name the stored value', () => {
    const ac = new AccessControl([update({ check: { amount: { $lte: { $old: 'amount' } } } })]);
    const words = 'afterwards amount is at most the stored amount';
    const { rules } = ac.can('user').execute('update').sync().on(sequelize.models.Task).explain();
    expect(rules[0]).toMatchObject({ when: words, because: words });
  });
});

describe('lint', () => {
  it('wants a GIN index where one would serve', () => {
    const indexed = models('postgres', { indexes: [{ fields: ['settings', 'tags'], using: 'GIN' }] } as never);
    for (const where of [{ 'settings.open': true }, { tags: { $contains: 'a' } }]) {
      expect(messages([read(where)], 'missing-index')).toEqual([expect.stringContaining("using: 'gin'")]);
      expect(messages([read(where)], 'missing-index', indexed)).toEqual([]);
    }
    expect(messages([read({ 'settings.size': { $gt: 1 } })], 'missing-index')).toEqual([]);
  });

  it('sees a missing key and both sides of a comparison lift a deny', () => {
    const lifted = (where) =>
      messages([deny('read', 'Task', { where })], 'null-lifts-deny').map((text) => /where (\S+)/.exec(text)![1]);
    expect(lifted({ 'settings.locked': true })).toEqual(['Task.settings.locked']);
    expect(lifted({ 'settings.locked': { $eq: true, $ne: null } })).toEqual([]);
    expect(lifted(WITHIN_BUDGET)).toEqual(['Task.projectId', 'Project.budget', 'Task.amount']);
    expect(lifted({ $not: WITHIN_BUDGET })).toEqual([]);
  });

  it('sees what a write can change, and that $old pins it', () => {
    const risks = (...grants) =>
      messages(grants, 'writable-condition').map((text) => /can write (\S+?),/.exec(text)![1]);
    const writes = (name, rest = {}) => update({ attributes: [name], ...rest });
    expect(risks(read({ 'settings.open': true }), writes('settings'))).toEqual(['Task.settings']);
    expect(risks(read({ tags: { $contains: ME } }), writes('tags'))).toEqual(['Task.tags']);
    expect(risks(read(WITHIN_BUDGET), writes('amount'))).toEqual(['Task.amount']);
    expect(risks(read(WITHIN_BUDGET), grant('update', 'Project', { attributes: ['budget'] }))).toEqual([
      'Project.budget',
    ]);
    expect(risks(read({ ownerId: ME }), writes('ownerId', { check: { ownerId: { $old: 'ownerId' } } }))).toEqual([]);
    expect(risks(read({ ownerId: ME }), writes('ownerId', { check: { siteId: { $old: 'siteId' } } }))).toEqual([
      'Task.ownerId',
    ]);
  });

  it('calls a grant dead only where no value of any type meets it', () => {
    const isDead = (where) => messages([read(where)], 'never-holds').length > 0;
    expect(isDead({ 'settings.size': { $gt: 2, $lt: 1 } })).toBe(true);
    expect(isDead({ due: { $gt: { $now: 0 }, $lt: { $now: '-1d' } } })).toBe(true);
    expect(isDead({ 'settings.size': { $ne: null, $not: { $or: [{ $gt: 1 }, { $lte: 1 }] } } })).toBe(false);
    expect(isDead([{ tags: { $contains: 'a' } }, { tags: { $contains: 'b' } }])).toBe(false);
  });
});

describe.each([
  ['without', []],
  ['with', schemas],
])('a diff %s models', (_, known) => {
  const stored = (rule) => readStored(Buffer.from(JSON.stringify([rule])), undefined);
  const directions = (before, after) =>
    diffOf(stored(before), stored(after), known).changes.map(({ direction }) => direction);

  it.each([
    [read({ due: { $gt: { $now: '-15m' } } }), read({ due: { $gt: { $now: '-1h' } } })],
    [read({ 'settings.size': { $lt: 5 } }), read({ 'settings.size': { $lt: 10 } })],
    [read({ 'settings.open': true }), read({ 'settings.open': [true, 'true'] })],
    [read({ tags: { $contains: ['a', 'b'] } }), read({ tags: { $overlap: ['a', 'b'] } })],
    [read({ title: ME }), read({ title: { $eq: ME, $ignoreCase: true } })],
    [read(WITHIN_BUDGET), read({ project: {} })],
    [update({ check: { amount: { $lte: { $old: 'amount' } } } }), update({})],
  ])('sees %j gain as %j', (before, after) => {
    expect([directions(before, after), directions(after, before)]).toEqual([['gains'], ['loses']]);
  });

  it('sees a deny let deleted parents and other spellings pass, and a grant reach into the trash', () => {
    const database = models('mysql');
    const policy = (rules) => readStored(Buffer.from(JSON.stringify(rules)), undefined);
    const change = (before, after) =>
      diffOf(policy(before), policy(after), known.length > 0 ? schemasOf(database as never) : []).changes.map(
        ({ direction }) => direction,
      );
    const denying = (where) => [read({}), deny('read', 'Task', { where })];
    const site = (more = {}) => ({ project: { siteId: 1, ...more } });
    expect(change(denying(site()), denying(site({ $withDeleted: false })))).toEqual(['gains']);
    expect(change([read(site())], [read(site({ $withDeleted: true }))])).toEqual(['gains']);
    expect(change([read(site())], [read(site({ $withDeleted: false }))])).toEqual([]);
    expect(change(denying({ title: 'a' }), denying({ title: { $eq: 'a', $ignoreCase: false } }))).toEqual(['gains']);
    expect(change(denying({ title: ['a', 'b'] }), denying({ $or: [{ title: 'b' }, { title: 'a' }] }))).toEqual([]);
  });

  it('tells $col, $outer and $old apart', () => {
    const [col, outer, old] = ['$col', '$outer', '$old'].map((key) =>
      update({ check: { project: { budget: { [key]: 'siteId' } } } }),
    );
    expect([directions(col, outer), directions(outer, old)]).toEqual([['gains and loses'], ['gains and loses']]);
  });
});
