import { DataTypes, literal, Sequelize } from 'sequelize';
import { beforeEach, describe, expect, it } from 'vitest';
import { trackHistory } from '../../src/history/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { databases, sqliteFile } from '../support/databases.js';
import { root, useModels } from '../support/models.js';

const { STRING, INTEGER, BOOLEAN, TEXT } = DataTypes;
const modes = [...databases, sqliteFile].flatMap((database) =>
  [false, true].map((guarded) => ({ ...database, guarded })),
);

describe.each(modes)('history on $name (guarded: $guarded)', (database) => {
  const sequelize = useModels(database);
  const Project = sequelize.define(
    'project',
    {
      name: { type: STRING, unique: true },
      budget: { type: INTEGER, field: 'the_budget' },
      secret: { type: STRING, hidden: true },
    },
    { history: true },
  );
  const Task = sequelize.define('task', { name: STRING }, { paranoid: true });
  const Note = sequelize.define(
    'note',
    { createdBy: INTEGER, updatedBy: INTEGER, deletedBy: INTEGER, text: STRING },
    { paranoid: true, history: true },
  );
  const User = sequelize.define('user', { username: STRING, password: { type: STRING, hidden: true } });
  const Member = sequelize.define('member', { isAdmin: BOOLEAN });
  const Log = sequelize.define('log', { reference: STRING, data: TEXT }, { history: true });
  Project.hasMany(Task, { extendHistory: true });
  Project.belongsToMany(User, { through: Member, extendHistory: true });
  Task.belongsTo(User, { as: 'owner', extendHistory: true });

  let [calls, failing] = [[], false];
  const committed = [];
  trackHistory(sequelize, {
    async log(entries, { transaction }) {
      await Log.bulkCreate(
        entries.map(({ reference, data }) => ({ reference, data: JSON.stringify(data) })),
        { transaction },
      );
      transaction.afterCommit(() => committed.push(...entries));
      if (failing) throw new Error('The log is full.');
      calls.push(entries);
    },
  });
  const ac = new AccessControl();
  ac.grant('staff').execute('*').on(['project', 'task', 'user', 'member'], ['*', 'tasks', 'users']);
  ac.deny('staff')
    .execute('*')
    .where({ budget: { $gt: 1000 } })
    .on('project');
  ac.grant('staff').execute(['read', 'restore']).on('note');
  ac.grant('staff').execute('create').on('note', ['id', 'text']);
  ac.stamp('*').execute('create').set({ createdBy: '$.user.id' }).on('note');
  ac.grant('staff').execute('update').on('note', ['text']);
  ac.stamp('*').execute('update').set({ updatedBy: '$.user.id' }).on('note');
  ac.grant('staff').execute('delete').on('note');
  ac.stamp('*').execute('delete').set({ deletedBy: '$.user.id' }).on('note');
  if (database.guarded) guard(sequelize, ac);
  const as = { actor: ac.can('staff').context({ user: { id: 7 } }) };

  let project;
  beforeEach(async () => {
    failing = false;
    project = await Project.create({ id: 1, name: 'A', budget: 1 }, as);
    await User.bulkCreate(
      [1, 2].map((id) => ({ id, username: `u${id}`, password: 'p' })),
      as,
    );
    await Log.destroy({ where: {}, ...root });
    calls = [];
  });
  const told = () =>
    calls
      .splice(0)
      .flat()
      .map(({ reference, action, data }) => [reference, action, data.before, data.after]);

  it('tells what was created, by whom, and how long it took', async () => {
    await Project.create({ id: 2, name: 'B', secret: 's' }, as);
    expect(calls).toEqual([
      [
        {
          type: 'UPDATE',
          reference: 'project-2',
          data: { id: 2, type: 'project', before: {}, after: { name: 'B' } },
          executionTime: expect.any(Number),
          action: 'create',
          actor: { roles: ['staff'], id: 7 },
        },
      ],
    ]);
    expect(calls[0][0].executionTime).toBeGreaterThan(1000);
    await project.destroy(root);
    expect(calls[1]).toMatchObject([
      { type: 'DELETE', data: { before: { name: 'A', budget: 1 }, after: {} }, actor: { omnipotent: true } },
    ]);
  });

  it.each(
    Object.entries({
      save: () => project.update({ budget: 3, name: 'A' }, { hooks: false, ...as }),
      'bulk update': () => Project.update({ budget: 3, name: 'A' }, { where: { id: 1 }, ...as }),
      'computed update': () => Project.update({ budget: literal('the_budget + 2') }, { where: {}, ...root }),
      increment: () => project.increment({ budget: 2 }, as),
      'bulk decrement': () => Project.decrement({ budget: -2 }, { where: {}, ...as }),
      upsert: () => Project.upsert({ name: 'A', budget: 3 }, as),
      updateOnDuplicate: () => Project.bulkCreate([{ name: 'A', budget: 3 }], { updateOnDuplicate: ['budget'], ...as }),
    }),
  )('tells only the changed fields of a %s', async (_, write) => {
    await write();
    expect(told()).toEqual([['project-1', 'update', { budget: 1 }, { budget: 3 }]]);
  });

  it('tells each row that a bulk write really wrote, under its real key', async () => {
    await project.destroy(as);
    await Project.bulkCreate([{ name: 'B' }, { name: 'C' }], { returning: false, ...as });
    await Project.bulkCreate([{ name: 'D' }, { name: 'B' }, { budget: 4 }], { ignoreDuplicates: true, ...as });
    await Project.bulkCreate([{ name: 'C', budget: 5 }, { name: 'E' }], { updateOnDuplicate: ['budget'], ...as });
    await Project.upsert({ name: 'F' }, as);
    const rows = await Project.findAll(root);
    const created = told().filter(([, action]) => action === 'create');
    expect(rows).toHaveLength(6);
    expect(created.map(([reference, , , { name }]) => [reference, name]).sort()).toEqual(
      rows.map(({ id, name }) => [`project-${id}`, name ?? undefined]).sort(),
    );
    await Project.destroy({ where: {}, limit: 2, ...as });
    expect([told().length, await Project.count(root)]).toEqual([2, 4]);
  });

  it('says nothing of a write that changes nothing, and no hidden value', async () => {
    await Project.update({ budget: 1 }, { where: {}, ...as });
    expect(calls).toEqual([]);
    await project.update({ secret: 'new' }, as);
    expect(told()).toEqual([['project-1', 'update', {}, {}]]);
  });

  it('tells what a hasMany holds before and after', async () => {
    const [one, renamed] = [
      { id: 1, name: 'T' },
      { id: 1, name: 'U' },
    ];
    const task = await Task.create({ ...one, projectId: 1 }, as);
    await task.update({ name: 'U' }, as);
    await task.destroy(as);
    await task.restore(as);
    expect(told().map(([, , before, after]) => [before.tasks, after.tasks])).toEqual([
      [[], [one]],
      [[one], [renamed]],
      [[renamed], []],
      [[], [renamed]],
    ]);
    await Project.create({ id: 2 }, as);
    told();
    await Task.update({ projectId: literal('1 + 1') }, { where: {}, ...root });
    expect(told()).toEqual([
      ['project-1', 'update', { tasks: [renamed] }, { tasks: [] }],
      ['project-2', 'update', { tasks: [] }, { tasks: [renamed] }],
    ]);
  });

  it('tells what a belongsToMany holds, once for each call', async () => {
    const [first, second] = [1, 2].map((id) => ({ id, username: `u${id}` }));
    const admin = { ...second, member: { isAdmin: true } };
    await project.addUser(1, as);
    await project.setUsers([2], { through: { isAdmin: true }, ...as });
    await User.destroy({ where: { id: 2 }, ...as });
    expect(told()).toEqual([
      ['project-1', 'update', { users: [] }, { users: [first] }],
      ['project-1', 'update', { users: [first] }, { users: [admin] }],
      ['project-1', 'update', { users: [admin] }, { users: [] }],
    ]);
  });

  it('tells what a belongsTo holds', async () => {
    const task = await Task.create({ id: 1 }, as);
    await task.setOwner(1, as);
    await User.update({ username: 'new' }, { where: { id: 1 }, ...as });
    expect(told()).toEqual([
      ['task-1', 'update', { owner: null }, { owner: { id: 1, username: 'u1' } }],
      ['task-1', 'update', { owner: { id: 1, username: 'u1' } }, { owner: { id: 1, username: 'new' } }],
    ]);
  });

  it('follows a nested create', async () => {
    await Project.create({ id: 2, tasks: [{ id: 1 }] }, { include: Task, ...as });
    expect(told()).toEqual([
      ['project-2', 'create', {}, {}],
      ['project-2', 'update', { tasks: [] }, { tasks: [{ id: 1 }] }],
    ]);
  });

  it('tells writes that race one after the other', async () => {
    await Promise.all([1, 2, 3, 4, 5, 6].map((id) => Task.create({ id, projectId: 1 }, as)));
    expect(told().map(([, , before, after]) => [before.tasks.length, after.tasks.length])).toEqual(
      [0, 1, 2, 3, 4, 5].map((n) => [n, n + 1]),
    );
  });

  it('tells one create among upserts that race', async () => {
    await Promise.all([1, 2].map((budget) => Project.upsert({ id: 5, budget }, as)));
    expect(told().map(([, action]) => action)).toEqual(['create', 'update']);
  });

  it('tells association methods that race one after the other', async () => {
    await Promise.all([project.addUser(1, as), project.addUser(2, as)]);
    expect(told().map(([, , before]) => before.users.length)).toEqual([0, 1]);
  });

  it('does not run the afterCommit of a write that was undone inside a transaction that commits', async () => {
    await sequelize.transaction(async (transaction) => {
      failing = true;
      await expect(project.update({ budget: 2 }, { transaction, ...as })).rejects.toThrow('The log is full.');
      failing = false;
      committed.length = 0;
      await project.update({ budget: 3 }, { transaction, ...as });
    });
    expect(committed.map(({ data }) => data.after)).toEqual([{ budget: 3 }]);
  });

  it('commits and rolls back with the write', async () => {
    const logged = () => Log.count({ where: { reference: 'project-1' }, ...root });
    const before = await logged();
    const undone = sequelize.transaction(async (transaction) => {
      await project.update({ budget: 2 }, { transaction, ...as });
      throw new Error('No.');
    });
    await expect(undone).rejects.toThrow('No.');
    failing = true;
    await expect(Project.update({ budget: 3 }, { where: {}, ...as })).rejects.toThrow('The log is full.');
    await expect(project.addUser(1, as)).rejects.toThrow('The log is full.');
    expect([await logged(), await Project.sum('budget', root), await Member.count(root)]).toEqual([before, 1, 0]);
    failing = false;
    await project.update({ budget: 4 }, as);
    expect(await logged()).toBe(before + 1);
  });

  it('tells the rows of a truncate', async () => {
    await Note.create({ id: 1, text: 't' }, root);
    await Note.truncate({ force: true, ...root });
    expect(told().at(-1)).toEqual(['note-1', 'delete', { text: 't' }, {}]);
  });

  it.runIf(database.guarded)(
    'writes to a log that the actor cannot, and keeps nothing of a refused write',
    async () => {
      await expect(Log.create({}, as)).rejects.toMatchObject({ code: 'FORBIDDEN' });
      await expect(project.increment({ budget: 1000 }, as)).rejects.toMatchObject({ code: 'FORBIDDEN' });
      expect(await Log.count({ where: { reference: 'project-1' }, ...root })).toBe(0);
      await project.increment({ budget: 999 }, as);
      expect(await Log.count({ where: { reference: 'project-1' }, ...root })).toBe(1);
    },
  );

  it.runIf(database.guarded)('shows createdBy, updatedBy and deletedBy as the rules set them', async () => {
    const note = await Note.create({ id: 1, text: 'a' }, as);
    await note.update({ text: 'b' }, as);
    await note.destroy(as);
    await note.restore(as);
    const date = expect.any(Date);
    expect(told()).toEqual([
      ['note-1', 'create', {}, { text: 'a', createdBy: 7 }],
      ['note-1', 'update', { text: 'a', updatedBy: null }, { text: 'b', updatedBy: 7 }],
      ['note-1', 'delete', { deletedBy: null, deletedAt: null }, { deletedBy: 7, deletedAt: date }],
      ['note-1', 'restore', { deletedAt: date }, { deletedAt: null }],
    ]);
  });
});

describe.each(databases)('history of unusual models on $name', (database) => {
  const sequelize = useModels(database);
  const Day = sequelize.define('day', { at: { type: DataTypes.DATE, primaryKey: true } }, { history: true });
  const [Shelf, Book] = [sequelize.define('shelf', {}, { history: true }), sequelize.define('book', {})];
  Shelf.hasMany(Book, { extendHistory: true, constraints: false });
  Shelf.belongsToMany(Book, { as: 'loans', through: 'loan' });
  const entries = [];
  trackHistory(sequelize, { log: (more) => entries.push(...more) });
  const told = () => entries.splice(0).map(({ action, data }) => `${action} ${data.type}`);

  it('finds a row whose key the database has cut', async () => {
    await Day.create({ at: new Date(1_700_000_000_123) });
    expect(told()).toEqual(['create day']);
  });

  it('does not follow a through model because its source has a history', async () => {
    await (await Shelf.create()).createLoan({});
    expect(told()).toEqual(['create shelf']);
  });

  it.runIf(database.dialect === 'sqlite')('follows an association in another schema', async () => {
    const [shelves, books] = [Shelf.schema('tenant'), Book.schema('tenant')];
    for (const model of [shelves, books])
      await sequelize.getQueryInterface().createTable(model.getTableName(), model.getAttributes());
    await books.create({ shelfId: (await shelves.create()).id });
    expect(told()).toEqual(['create shelf', 'update shelf']);
  });
});

describe('trackHistory', () => {
  const sequelize = useModels(databases[0]);
  const Seat = sequelize.define(
    'seat',
    { row: { type: STRING, primaryKey: true }, place: { type: INTEGER, primaryKey: true } },
    { history: true },
  );
  const entries = [];
  trackHistory(sequelize, { log: (more) => entries.push(...more), identify: (_, options) => options.user?.name });

  it('names a row by all of its key, and asks identify() who wrote it', async () => {
    await Seat.create({ row: 'A', place: 1 }, { user: { name: 'ann' } });
    await Seat.create({ row: 'A', place: 2 });
    expect(entries).toMatchObject([
      { reference: 'seat-A-1', data: { id: { row: 'A', place: 1 } }, actor: { id: 'ann' } },
      { actor: null },
    ]);
  });

  it('refuses what it cannot follow', () => {
    expect(() => trackHistory(sequelize, {})).toThrow(/takes \{ log \}/);
    expect(() => trackHistory(sequelize, { log() {} })).toThrow(/tracked already/);
    expect(() => sequelize.define('bad', {}, { history: 'yes' })).toThrow('"history" of bad must be true or false.');
    const secret = { extendHistory: true, foreignKey: { name: 'by', hidden: true } };
    const other = new Sequelize({ dialect: 'sqlite' });
    trackHistory(other, { log() {} });
    expect(() => other.define('review', {}).belongsTo(other.define('user', {}), secret)).toThrow(/hidden foreign key/);
    expect(sequelize.models.bad).toBeUndefined();
  });
});
