import { DataTypes, Op, Sequelize } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../src/index.js';
import { diffOf } from '../../src/inspect/diff/diff.js';
import { readStored } from '../../src/inspect/diff/stored-policy.js';
import { cellOf } from '../../src/inspect/matrix/cell.js';
import { PolicyAnalysis, schemasOf } from '../../src/inspect/policy-analysis.js';
import { deny, found, grant } from './lint-setup.js';

function models(indexes: object[] = []) {
  const { BOOLEAN, INTEGER, STRING } = DataTypes;
  const sequelize = new Sequelize({ dialect: 'sqlite', define: { timestamps: false } });
  const Org = sequelize.define('Org', { name: STRING, maxTasks: INTEGER, seats: { type: INTEGER, allowNull: false } });
  const Task = sequelize.define('Task', { title: STRING, open: { type: BOOLEAN, allowNull: false } }, { indexes });
  const User = sequelize.define('User', { quota: INTEGER });
  const Seat = sequelize.define('Seat', {});
  const foreignKey = { name: 'orgId', allowNull: false };
  Task.belongsTo(Org, { as: 'org', foreignKey });
  Org.hasMany(Task, { as: 'tasks', foreignKey });
  Org.belongsToMany(User, { as: 'users', through: { model: Seat, unique: false }, foreignKey: 'orgId' });
  Org.hasMany(Seat, { as: 'taken', foreignKey: 'orgId' });
  return sequelize;
}

const sequelize = models();
const schemas = schemasOf(sequelize as never);
const MAX = { $col: 'maxTasks' };
const OPEN = { open: true };
const tasks = ($count, $where?) => ({ tasks: { $count, ...($where && { $where }) } });
const read = (where) => grant('read', 'Org', { where });
const quota = (count, where?, action = 'create') => [
  grant('create', 'Task'),
  deny(action, 'Task', { name: 'quota', where: { org: tasks(count, where) } }),
];
const messages = (grants, code, database = sequelize) => found(grants, code, database).map(({ message }) => message);

describe('a count in explain and the matrix', () => {
  const org = { id: 1, maxTasks: 2, tasks: [true, true, false].map((open) => ({ open })) };
  const explain = (rules, action, model, row?) =>
    new AccessControl(rules)
      .can('user')
      .context({ most: 3, text: 'x' })
      .execute(action)
      .sync()
      .on(sequelize.models[model])
      .explain(row);
  const NUMBER = 'the number of tasks';

  it.each([
    [tasks({ $gte: 3 }), `${NUMBER} is at least 3`, `${NUMBER} is 3, at least 3`],
    [tasks({ $lt: '$.most' }), `${NUMBER} is below $.most`, `${NUMBER} is 3, at least 3`],
    [tasks(4), `${NUMBER} is 4`, `${NUMBER} is 3, below 4`],
    [tasks({ $ne: 4 }), `${NUMBER} is not 4`, `${NUMBER} is 3, below 4`],
    [tasks({ $lte: MAX }), `${NUMBER} is at most its maxTasks`, `${NUMBER} is 3, above its maxTasks (2)`],
    [
      tasks({ $gt: MAX }, OPEN),
      `${NUMBER} (where open is true) is above its maxTasks`,
      `${NUMBER} (where open is true) is 2, not above its maxTasks (2)`,
    ],
    [tasks({ $lt: '$.none' }), `${NUMBER} is below $.none`, '$.none is missing'],
    [
      tasks({ $lt: '$.text' }),
      `${NUMBER} is below $.text`,
      '$.text holds "x", which is no value of $count (a whole number)',
    ],
  ])('is put into words for %j', (where, when, because) => {
    expect(explain([read(where)], 'read', 'Org', org).rules[0]).toMatchObject({ when, because });
    const analysis = new PolicyAnalysis(AccessControl.policyOf(new AccessControl([read(where)])), schemas);
    expect(cellOf(analysis, 'user', 'read', 'Org')).toMatchObject({
      level: 'some',
      lines: [{ rows: `where ${when}` }],
    });
  });

  it('names the way to a parent, and what is open without a row', () => {
    const rules = [grant('read', 'Task', { where: { org: tasks({ $gt: MAX }) } })];
    const because = (row?) => explain(rules, 'read', 'Task', row).rules[0].because;
    expect(because({ orgId: 1, org })).toBe('the number of org.tasks is 3, above its org.maxTasks (2)');
    expect(because()).toBe('the number of org.tasks is above its org.maxTasks');
    expect(because({ orgId: 1, org: { id: 1, maxTasks: 2 } })).toContain('lacks org.tasks');
  });

  it('allows all rows or none where the number settles it', () => {
    const level = (where) =>
      cellOf(
        new PolicyAnalysis(AccessControl.policyOf(new AccessControl([read(where)])), schemas),
        'user',
        'read',
        'Org',
      ).level;
    expect([tasks({ $gte: 0 }), tasks({ $lt: 0 })].map(level)).toEqual(['all', 'none']);
  });
});

describe('a count in lint', () => {
  it('must use names that exist', () => {
    const mistakes = (where) => messages([read(where)], 'invalid-rule');
    expect(mistakes(tasks({ $gt: { $col: 'maxTask' } }))).toEqual([expect.stringContaining('Did you mean "maxTasks"')]);
    expect(mistakes(tasks(2, { opn: true }))).toEqual([expect.stringContaining('Did you mean "open"')]);
    expect(mistakes({ taks: { $count: 2 } })).toEqual([expect.stringContaining('Did you mean "tasks"')]);
    expect(mistakes(tasks({ $gt: MAX }, OPEN))).toEqual([]);
  });

  it('wants an index on the key, also in a deny of a create', () => {
    for (const rules of [quota({ $gt: 5 }), [read(tasks({ $lt: 5 }, { title: 'a' }))]]) {
      expect(messages(rules, 'missing-index')).toEqual([expect.stringContaining('counts rows by Task.orgId')]);
      expect(messages(rules, 'missing-index', models([{ fields: ['orgId'] }]))).toEqual([]);
    }
  });

  it('is lifted by a limit that is NULL', () => {
    const lifted = (count) => messages(quota(count), 'null-lifts-deny');
    for (const count of [{ $gt: MAX }, { $lt: MAX }])
      expect(lifted(count)).toEqual([expect.stringContaining('where Org.maxTasks is NULL')]);
    for (const count of [{ $gt: { $col: 'seats' } }, { $gt: 5 }, { $not: { $lte: MAX } }])
      expect(lifted(count)).toEqual([]);
  });

  it('can be escaped by a write to its limit, or by one that its deny does not cover', () => {
    const risks = (...rules) => messages(rules, 'writable-condition').map((text) => /can write (\S+?),/.exec(text)![1]);
    const update = (model, ...attributes) => grant('update', model, { attributes });
    const wall = deny('*', 'Task', { where: { orgId: { $ne: '$.orgId' } } });
    expect(risks(...quota({ $gt: MAX }), update('Org', '*'))).toEqual(['Org.maxTasks']);
    expect(risks(...quota({ $gt: MAX }), update('Org', '*', '!maxTasks'))).toEqual([]);
    expect(risks(read(tasks({ $lte: MAX })), update('Org', '*'))).toEqual(['Org.maxTasks']);
    expect(risks(...quota({ $gt: '$.user.quota' }), update('User', 'quota'))).toEqual(['User.quota']);
    expect(risks(...quota({ $gt: 5 }, OPEN), update('Task', '*'))).toEqual(['Task.orgId', 'Task.open']);
    expect(risks(...quota({ $gt: 5 }, OPEN, 'create,update'), update('Task', '*'))).toEqual([]);
    expect(risks(...quota({ $gt: 5 }), update('Task', '*'), wall)).toEqual([]);
    const lastStays = deny('update,delete', 'Task', { where: { ...OPEN, org: tasks({ $lt: 1 }, OPEN) } });
    expect(risks(lastStays, grant('*', 'Task'))).toEqual([]);
  });

  it.each([
    [tasks({ $gt: 5, $lt: 6 }), tasks({ $gt: 5, $lt: 7 })],
    [{ tasks: { $count: { $gt: 1 }, $none: {} } }, { tasks: { $count: { $gt: 1 }, $none: OPEN } }],
    [
      [tasks({ $gt: 3 }, OPEN), tasks({ $lt: 3 })],
      [tasks({ $gt: 3 }), tasks({ $lt: 3 }, OPEN)],
    ],
    [tasks({ $gt: MAX, $lt: MAX }), tasks({ $gte: MAX, $lte: MAX })],
    [
      { users: { $count: { $gt: 0 } }, taken: { $count: 0 } },
      { users: { $count: 1 }, taken: { $count: { $gt: 1 }, $where: { UserId: { $ne: null } } } },
    ],
  ])('makes a grant dead with %j', (dead, live) => {
    expect([dead, live].map((where) => messages([read(where)], 'never-holds').length)).toEqual([1, 0]);
  });

  it('may take away all that a grant gives', () => {
    const denied = (limit) =>
      messages([read(tasks({ $gt: 5 })), deny('read', 'Org', { where: tasks({ $gt: limit }) })], 'wholly-denied');
    expect([5, 6].map((limit) => denied(limit).length)).toEqual([1, 0]);
  });
});

describe.each([
  ['without', []],
  ['with', schemas],
])('a count in a diff %s models', (_, known) => {
  const stored = (rules) => readStored(Buffer.from(JSON.stringify([rules].flat())), undefined);
  const directions = (before, after) =>
    diffOf(stored(before), stored(after), known).changes.map(({ direction }) => direction);
  const deleteIfAny = grant('delete', 'Task', { where: { org: tasks({ $gte: 1 }) } });

  it.each([
    ['a higher limit', quota({ $gt: 5 }), quota({ $gt: 10 })],
    ['fewer rows that count', quota({ $gt: 5 }), quota({ $gt: 5 }, OPEN)],
    ['one more than a column', quota({ $gte: MAX }), quota({ $gt: MAX })],
    ['one more than a value of the context', quota({ $gte: '$.most' }), quota({ $gt: '$.most' })],
    ['a lower minimum', quota({ $lt: 2 }), quota({ $lt: 1 })],
    ['a higher limit in a grant', read(tasks({ $lt: 5 })), read(tasks({ $lte: 5 }))],
    ['any row in place of several', read(tasks({ $gt: 1 })), read({ tasks: { $some: {} } })],
    ['no deny of the last delete', [deleteIfAny, quota({ $lt: 1 }, undefined, 'delete')[1]], deleteIfAny],
  ])('gains by %s', (_, before, after) => {
    expect([directions(before, after), directions(after, before)]).toEqual([['gains'], ['loses']]);
  });

  it('is the same however it is spelled', () => {
    expect(directions(quota({ $gt: 5 }), quota({ $gte: 6 }))).toEqual([]);
    expect(directions(read(tasks(0)), read({ tasks: { $none: {} } }))).toEqual([]);
    // Without a model, soft-deleted rows may count against the actor and not for it, and then these two differ.
    if (known.length > 0) expect(directions(read(tasks([2, 3])), read(tasks({ $between: [2, 3] })))).toEqual([]);
  });

  it('may go either way with another kind of limit', () => {
    expect(directions(quota({ $gt: 5 }), quota({ $gt: MAX }))).toEqual(['gains and loses']);
  });
});

it('a stored count decides as the one that was written', () => {
  const ac = new AccessControl();
  ac.grant('user')
    .execute('read')
    .where(tasks({ [Op.gte]: '$.least', [Op.lte]: MAX }, OPEN))
    .on('Org');
  const answers = (policy) => {
    const permission = policy.can('user').context({ least: 1 }).execute('read').sync().on(sequelize.models.Org);
    return [0, 1, 2, 3].map((length) =>
      permission.allows({ maxTasks: 2, tasks: [{ open: false }, ...Array(length).fill(OPEN)] }),
    );
  };
  const where = tasks({ $gte: '$.least', $lte: MAX }, OPEN);
  const fromRows = [where, JSON.stringify(where)].map((given) => new AccessControl([read(given)]));
  for (const policy of [ac, AccessControl.fromJSON(ac.toJSON()), ...fromRows]) {
    expect(answers(policy)).toEqual([false, true, true, false]);
    expect(policy.toJSON()).toBe(ac.toJSON());
  }
});
