import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { isAllowed, selectedBy } from '../../support/rule-on.js';
import { ids } from '../../support/shop.js';

const { BOOLEAN, DATE, INTEGER, STRING } = DataTypes;
const PARANOID = { paranoid: true, timestamps: true };
const deletedAt = new Date('2024-01-01');
const MISSING_DATA = expect.objectContaining({ code: 'MISSING_DATA' });
const WALL = { project: { orgId: { $ne: '$.id' } } };
const recursive = await withRecursiveQueries(databases);

function define(sequelize) {
  const Project = sequelize.define('Project', { orgId: INTEGER }, PARANOID);
  const Task = sequelize.define('Task', { title: STRING, orgId: INTEGER });
  const Ban = sequelize.define('Ban', {}, PARANOID);
  const Share = sequelize.define('Share', {}, PARANOID);
  Task.belongsTo(Project, { as: 'project', foreignKey: 'projectId', constraints: false });
  Task.hasMany(Ban, { as: 'bans', foreignKey: 'taskId', constraints: false });
  Task.hasOne(Ban, { as: 'ban', foreignKey: 'taskId', constraints: false });
  Task.belongsToMany(Project, { as: 'boards', through: Share, foreignKey: 'a', otherKey: 'b', constraints: false });
  return { Project, Task, Ban, Share };
}

describe.each(databases)('soft-deleted rows on $name', (database) => {
  const policyOn = usePolicyOn(database);
  const include = ['project', 'bans', 'ban', 'boards'].map((association) => ({ association, paranoid: false }));

  /** Task n is in project n. Projects 1 and 3 are ours, and 3 and 4 are deleted. Task 5 has none. */
  async function tasks() {
    const setup = policyOn();
    const { Project, Task, Ban, Share } = define(setup.sequelize);
    await setup.sequelize.sync();
    await Project.bulkCreate([{ orgId: 1 }, { orgId: 2 }, { orgId: 1, deletedAt }, { orgId: 2, deletedAt }], root);
    await Task.bulkCreate(
      [1, 2, 3, 4, null].map((projectId) => ({ projectId, orgId: 1, title: 'old' })),
      root,
    );
    await Ban.bulkCreate([{ taskId: 1 }, { taskId: 2, deletedAt }], root);
    const shares = [
      { a: 1, b: 2 },
      { a: 2, b: 4 },
      { a: 3, b: 2, deletedAt },
    ];
    await Share.bulkCreate(shares, root);
    const selected = (where) => selectedBy(setup.ac, Task, where, { include, context: { id: 1 } });
    return { ...setup, Project, Task, selected };
  }

  it('count against the actor behind a belongsTo, and grant nothing', async () => {
    const { selected } = await tasks();
    for (const [where, expected] of [
      [WALL, { granted: [2], denied: [2, 4] }],
      [{ project: { orgId: 1 } }, { granted: [1], denied: [1, 3] }],
      [{ $not: { project: { orgId: 1 } } }, { granted: [2, 4, 5], denied: [2, 3, 4, 5] }],
      [{ project: null }, { granted: [5], denied: [3, 4, 5] }],
      [{ project: { $ne: null } }, { granted: [1, 2], denied: [1, 2, 3, 4] }],
      [{ orgId: { $lt: { $col: 'project.orgId' } } }, { granted: [2], denied: [2, 4] }],
      [{ orgId: { $ne: { $col: 'project.orgId' } } }, { granted: [2, 4, 5], denied: [2, 3, 4, 5] }],
      [{ boards: { $some: { orgId: 2 } } }, { granted: [1], denied: [1, 2] }],
      [{ boards: { $every: { orgId: 1 } } }, { granted: [3, 4, 5], denied: [2, 3, 4, 5] }],
    ])
      expect(await selected(where), JSON.stringify(where)).toEqual(expected);
  });

  it('do not count behind a hasOne or a hasMany', async () => {
    const { selected } = await tasks();
    for (const where of [{ bans: { $some: {} } }, { ban: {} }, { ban: { $ne: null } }])
      expect(await selected(where)).toEqual([1]);
    expect(await selected({ bans: { $none: {} } })).toEqual([2, 3, 4, 5]);
  });

  it('count as $withDeleted says, but for a deleted link', async () => {
    const { selected } = await tasks();
    for (const [where, withThem, without] of [
      [($withDeleted) => ({ project: { orgId: 1, $withDeleted } }), [1, 3], [1]],
      [($withDeleted) => ({ project: { $withDeleted } }), [1, 2, 3, 4], [1, 2]],
      [($withDeleted) => ({ project: { $is: null, $withDeleted } }), [5], [3, 4, 5]],
      [($withDeleted) => ({ ban: { $withDeleted } }), [1, 2], [1]],
      [($withDeleted) => ({ bans: { $some: { $withDeleted } } }), [1, 2], [1]],
      [($withDeleted) => ({ bans: { $none: {}, $withDeleted } }), [3, 4, 5], [2, 3, 4, 5]],
      [($withDeleted) => ({ bans: { $every: { id: 1, $withDeleted } } }), [1, 3, 4, 5], [1, 2, 3, 4, 5]],
      [($withDeleted) => ({ boards: { $some: { orgId: 2, $withDeleted } } }), [1, 2], [1]],
      [($withDeleted) => () => ({ project: { orgId: 2, $withDeleted } }), [2, 4], [2]],
    ] as const) {
      expect(await selected(where(true)), String(where)).toEqual(withThem);
      expect(await selected(where(false)), String(where)).toEqual(without);
    }
  });

  it('count in a $can that restricts', async () => {
    const { Task, may, mayNot, me } = await tasks();
    may('audit').where({ orgId: 2 }).on('Project');
    may('lock').where(WALL).on('Task');
    may('read').on('Task');
    may('a').on('Task');
    mayNot('a')
      .where({ project: { $can: 'audit' } })
      .on('Task');
    may('b')
      .where({ $not: { $can: 'lock' } })
      .on('Task');
    const rows = await Task.findAll({ abilities: ['lock', 'a', 'b'], ...me });
    const able = (action) => ids(rows.filter((row) => row.get('$can')[action]));
    expect(['lock', 'a', 'b'].map(able)).toEqual([[2], [1, 3, 5], [1, 3, 5]]);
  });

  it('keep a wall up in each write', async () => {
    const { Task, may, mayNot, me } = await tasks();
    may('*').on('Task');
    mayNot(['create', 'update', 'delete']).where(WALL).on('Task');
    const writes = {
      create: (projectId) => Task.create({ projectId }, me),
      bulkCreate: (projectId) => Task.bulkCreate([{ projectId: 1 }, { projectId }], me),
      move: (projectId) => Task.update({ projectId }, { where: { id: 1 }, ...me }),
      save: async (id) => (await Task.findByPk(id, root)).update({ title: 'new' }, me),
      upsert: (id) => Task.upsert({ id, projectId: id, title: 'newer' }, me),
      destroy: async (id) => (await Task.findByPk(id, root)).destroy(me),
    };
    for (const [name, write] of Object.entries(writes))
      expect([await isAllowed(write(4)), await isAllowed(write(3))], name).toEqual([false, true]);
    expect(await Task.destroy({ where: { id: 4 }, ...me })).toBe(0);
  });

  it('are not taken for absent where an include has left them out', async () => {
    const { Task, may, mayNot, me } = await tasks();
    may('read').on('Task', ['id']);
    mayNot('read').where(WALL).on('Task');
    const permission = me.actor.execute('read').sync().on(Task);
    const rows = await Task.findAll({ include: 'project', order: ['id'], ...root });
    for (const row of [rows[3], rows[3].get({ plain: true })]) {
      expect(() => permission.allows(row)).toThrow(MISSING_DATA);
      expect(() => permission.filter([row])).toThrow(MISSING_DATA);
      expect(String(permission.explain(row))).toContain('include it with paranoid: false');
    }
    expect(rows[3].toJSON(me)).toEqual({});
    expect([0, 1, 4].map((index) => permission.allows(rows[index]))).toEqual([true, false, true]);
    expect(ids(permission.filter(await Task.findAll({ include, ...root })))).toEqual([1, 3, 5]);
  });

  it('are told in memory by a marker that is not NULL on live rows', async () => {
    const { sequelize, ac } = policyOn();
    const marker = { type: DATE, defaultValue: new Date('2000-01-01') };
    const Project = sequelize.define('Project', { deletedAt: marker }, PARANOID);
    const Task = sequelize.define('Task', {});
    Task.belongsTo(Project, { as: 'project' });
    await sequelize.sync();
    await Project.bulkCreate([{}, { deletedAt }], root);
    await Task.bulkCreate([{ projectId: 1 }, { projectId: 2 }], root);
    const expected = { granted: [1], denied: [1, 2] };
    expect(await selectedBy(ac, Task, { project: {} }, { include: [include[0]] })).toEqual(expected);
  });

  describe.skipIf(!recursive.includes(database))('in a tree', () => {
    /** A chain from the locked folder 1 down to 4, in which 2 is deleted, and the folder 5 beside it. */
    async function folders() {
      const setup = policyOn();
      const Folder = setup.sequelize.define('Folder', { locked: BOOLEAN, name: STRING }, PARANOID);
      Folder.belongsTo(Folder, { as: 'parent', foreignKey: 'parentId', constraints: false });
      Folder.hasMany(Folder, { as: 'children', foreignKey: 'parentId', constraints: false });
      await setup.sequelize.sync();
      const rows = [{ locked: true }, { parentId: 1, deletedAt }, { parentId: 2 }, { parentId: 3 }, {}];
      await Folder.bulkCreate(rows, root);
      const read = async () => {
        const found = ids(await Folder.findAll(setup.me));
        for (const id of [1, 3, 4, 5]) expect((await Folder.findByPk(id, setup.me)) !== null).toBe(found.includes(id));
        return found;
      };
      return { ...setup, Folder, read };
    }
    const rule = { role: 'user', action: 'read', resource: 'Folder' };
    const below = (more = {}) => ({ parent: { $anyDepth: { locked: true, ...more } } });

    it('pass a lock on, and no right', async () => {
      const { ac, read } = await folders();
      const flows = (more = {}) => ({ $or: [{ locked: true }, { parent: { $can: 'read', ...more } }] });
      const granting = (where) => [{ ...rule, where }];
      const denying = (where) => [rule, { ...rule, effect: 'deny', where }];
      for (const [grants, expected] of [
        [denying(below()), [1, 5]],
        [granting({ $not: below() }), [1, 5]],
        [denying(below({ $withDeleted: false })), [1, 3, 4, 5]],
        [granting(below()), []],
        [granting(below({ $withDeleted: true })), [3, 4]],
        [granting({ parent: { ...below().parent, $withDeleted: true } }), [3, 4]],
        [granting(flows()), [1]],
        [granting(flows({ $withDeleted: true })), [1, 3, 4]],
        [denying({ children: { $anyDepth: { id: 4 } } }), [1, 4, 5]],
        [denying({ children: { $anyDepth: { id: 4, $withDeleted: true } } }), [4, 5]],
      ]) {
        ac.setGrants(grants as never);
        expect(await read(), JSON.stringify(grants)).toEqual(expected);
      }
    });

    it('keep a lock on writes', async () => {
      const { Folder, may, mayNot, me } = await folders();
      may('*').on('Folder');
      mayNot(['create', 'update']).where(below()).on('Folder');
      await Folder.destroy({ where: { id: 1 }, ...me });
      const rename = async (id) => isAllowed((await Folder.findByPk(id, me)).update({ name: 'new' }, me));
      const create = (parentId) => isAllowed(Folder.create({ parentId }, me));
      const move = isAllowed(Folder.update({ parentId: 4 }, { where: { id: 5 }, ...me }));
      expect([await move, await rename(4), await create(4)]).toEqual([false, false, false]);
      expect([await rename(5), await create(5)]).toEqual([true, true]);
    });
  });
});

describe('$withDeleted', () => {
  const policyOn = usePolicyOn(sqlite);
  const $withDeleted = true;

  it.each([
    [{ $withDeleted }, 'belongs directly inside the test of an association'],
    [{ project: { $or: [{ $withDeleted, orgId: 1 }] } }, 'belongs directly inside'],
    [{ title: { $eq: 'a', $withDeleted } }, '"title" is tested as a column'],
    [{ title: { $is: null, $withDeleted } }, '"title" is tested as a column'],
    [{ title: { $withDeleted } }, '"title" is tested as a column'],
    [{ orgId: { $col: 'project.orgId', $withDeleted } }, '"orgId" is tested as a column'],
    [{ project: { $withDeleted: '$.all' } }, '$withDeleted on "project" takes true or false'],
    [{ bans: { $some: { $withDeleted: 1 } } }, '$withDeleted on "bans" takes true or false'],
    [{ bans: { $withDeleted } }, 'put its condition under $some'],
    [{ project: { orgId: 1, $withdeleted: true } }, 'Did you mean "$withDeleted"'],
  ])('is refused in %j', async (where, message) => {
    const { sequelize, may, me } = policyOn();
    const { Task } = define(sequelize);
    await expect(async () => may('read').where(where).on('Task') && Task.findAll(me)).rejects.toThrow(message);
  });

  it('is stored, and put into words', () => {
    const { sequelize, ac, may } = policyOn();
    const { Task } = define(sequelize);
    may('read')
      .where({ project: { orgId: 1, $withDeleted }, bans: { $none: { $withDeleted: false } } })
      .on('Task');
    const loaded = AccessControl.fromJSON(ac.toJSON());
    expect(loaded.can('user').execute('read').sync().on(Task).explain().rules[0].when).toBe(
      '(it has project (deleted or not) where orgId is 1) and it has no bans (not deleted)',
    );
  });
});
