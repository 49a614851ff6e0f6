import { DataTypes, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { AccessControl } from '../../../src/index.js';
import { databases, sqlite } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { usePolicyOn } from '../../support/policy-on.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { selectedBy } from '../../support/rule-on.js';
import { ids } from '../../support/shop.js';

const { BOOLEAN, DECIMAL, INTEGER, JSON: JSON_TYPE, STRING } = DataTypes;

/** Org n has n - 1 live tasks, of which the first is done. Org 1 also has a deleted one. */
async function orgs({ sequelize, ac }) {
  const Org = sequelize.define('Org', {
    name: STRING,
    max: { type: INTEGER, field: 'max_tasks' },
    share: DECIMAL(4, 1),
    settings: JSON_TYPE,
  });
  const Task = sequelize.define('Task', { done: BOOLEAN, size: INTEGER }, { paranoid: true, timestamps: true });
  const Tag = sequelize.define('Tag', {});
  const Label = sequelize.define('Label', { id: { type: INTEGER, primaryKey: true, autoIncrement: true } });
  const loose = { foreignKey: 'orgId', constraints: false };
  Org.hasMany(Task, { as: 'tasks', ...loose });
  Org.hasMany(Task, { as: 'openTasks', scope: { done: false }, ...loose });
  Task.belongsTo(Org, { as: 'org', ...loose });
  Org.belongsToMany(Tag, { as: 'tags', through: { model: Label, unique: false }, otherKey: 'tagId', ...loose });
  Org.belongsTo(Org, { as: 'parent', foreignKey: 'parentId', constraints: false });
  Org.hasMany(Org, { as: 'children', foreignKey: 'parentId', constraints: false });
  await sequelize.sync();
  const rows = [
    { max: 0, share: -1, settings: { seats: 0 }, parentId: 4 },
    { max: null, share: 0.5, settings: { seats: '9' }, parentId: 1 },
    { max: 1, share: 2, settings: { seats: 2.5 } },
    { max: 3, share: 3.5, settings: {} },
  ];
  await Org.bulkCreate(rows, root);
  const tasks = [2, 3, 4].flatMap((orgId) => [0, 1, 2].slice(0, orgId - 1).map((n) => ({ orgId, done: !n, size: n })));
  await Task.bulkCreate([...tasks, { orgId: 1, done: false, deletedAt: new Date() }], root);
  await Tag.bulkCreate([{ id: 1 }, { id: 2 }], root);
  const labels = ['11', '11', '21', '22'].map(([orgId, tagId]) => ({ orgId, tagId }));
  await Label.bulkCreate(labels, root);
  const include = [{ association: 'tasks', paranoid: false }, 'openTasks', 'tags'];
  const select = (where, context = {}) => selectedBy(ac, Org, where, { include, context });
  return { ac, Org, Task, select };
}

describe.each(databases)('$name', (database) => {
  const policyOn = usePolicyOn(database);

  it('compares a count with numbers and columns', async () => {
    const { select } = await orgs(policyOn());
    const [max, share, seats] = ['max', 'share', 'settings.seats'].map(($col) => ({ $col }));
    const cases = [
      [0, [1]],
      [2, [3]],
      [{ $ne: 2 }, [1, 2, 4]],
      [{ [Op.gt]: 1 }, [3, 4]],
      [{ $gte: 0 }, [1, 2, 3, 4]],
      [{ $lt: 2 }, [1, 2]],
      [{ $lte: 2, $gte: 1 }, [2, 3]],
      [{ $between: [2, 9] }, [3, 4]],
      [{ $in: [0, 3] }, [1, 4]],
      [{ $notIn: [0, 3] }, [2, 3]],
      [{ $or: [{ $lt: 1 }, { $gt: 2 }] }, [1, 4]],
      [max, [1, 4]],
      [{ $ne: max }, [2, 3]],
      [{ $gt: max }, [3]],
      [{ $gte: max }, [1, 3, 4]],
      [{ $lt: max }, []],
      [{ $lte: max }, [1, 4]],
      [{ $gt: share }, [1, 2]],
      [{ $lt: share }, [4]],
      [{ $lte: seats }, [1, 3]],
    ];
    for (const [$count, expected] of cases)
      expect([$count, await select({ tasks: { $count } })]).toEqual([$count, expected]);
  });

  it('counts the rows that the association finds and $where picks, each once', async () => {
    const { select } = await orgs(policyOn());
    expect(await select({ tasks: { $count: 1, $where: { done: false } } })).toEqual([3]);
    expect(await select({ openTasks: { $count: 2 } })).toEqual([4]);
    expect(await select({ tasks: { $count: { $lte: { $col: 'max' } }, $withDeleted: true } })).toEqual([4]);
    expect(await select({ tasks: { $count: 1, $where: { done: false, $withDeleted: true } } })).toEqual([1, 3]);
    expect(await select({ tasks: { $count: 3, $where: { size: { $lt: { $outer: 'max' } } } } })).toEqual([4]);
    expect(await select({ tasks: { $count: { $gt: 1 }, $none: { size: 2 } } })).toEqual([3]);
    expect(await select({ tags: { $count: 1 } })).toEqual([1]);
    expect(await select({ tags: { $count: { $gt: { $col: 'share' } }, $where: { id: 1 } } })).toEqual([1, 2]);
    // Alternatives across one association are joined into one subquery where they ask for some row.
    const twice = [0, 1, 2, 3, 4].map((size) => ({ tasks: { $count: { $gte: 2 }, $where: { size } } }));
    expect(await select({ $or: twice })).toEqual([]);
  });

  it('counts behind another relation', async () => {
    const { ac, Task } = await orgs(policyOn());
    const include = [{ association: 'org', include: ['tasks'] }];
    const over = { org: { tasks: { $count: { $gt: { $col: 'max' } } } } };
    expect(await selectedBy(ac, Task, over, { include })).toEqual([2, 3]);
    expect(await selectedBy(ac, Task, { $not: over }, { include })).toEqual([1, 4, 5, 6]);
  });

  it('takes a bound from the context, and one that is unknown helps no grant and lifts no deny', async () => {
    const { ac, Org, select } = await orgs(policyOn());
    for (const where of [{ tasks: { $count: { $lt: '$.n' } } }, ({ n }) => ({ tasks: { $count: { $lt: n } } })]) {
      expect(await select(where, { n: '2' })).toEqual([1, 2]);
      expect(await select(where, { n: 10n ** 30n })).toEqual([1, 2, 3, 4]);
      for (const n of [null, 1.5, 'x', { $gt: 0 }])
        expect(await select(where, { n })).toEqual({ granted: [], denied: [1, 2, 3, 4] });
    }
    const unknownRows = { tasks: { $count: { $lt: 2 }, $where: { size: '$.size' } } };
    expect(await select(unknownRows)).toEqual({ granted: [1, 2], denied: [1, 2, 3, 4] });
    ac.setGrants([{ role: 'user', action: 'read', resource: 'Org', where: { tasks: { $count: '$.n' } } }]);
    for (const n of [1, 2, 3])
      expect(ids(await Org.findAll({ actor: ac.can('user').context({ n }) }))).toEqual([n + 1]);
  });
});

describe.each(await withRecursiveQueries(databases))('in trees on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('counts at the start of a recursive test, and counts the rows that one finds', async () => {
    const { ac, Org } = await orgs(policyOn());
    const read = async (where, filter = {}) => {
      const actor = ac.setGrants([{ role: 'user', action: 'read', resource: 'Org', where }]).can('user');
      return ids(await Org.findAll({ actor, where: filter }));
    };
    const below = ($gte) => ({ $or: [{ tasks: { $count: { $gte } } }, { parent: { $can: 'read' } }] });
    expect(await read(below(3))).toEqual([1, 2, 4]);
    expect([await read(below(3), { id: 2 }), await read(below(4), { id: 2 })]).toEqual([[2], []]);
    expect(await read({ tasks: { $count: 1, $where: { org: { parent: { $anyDepth: { id: 4 } } } } } })).toEqual([2]);
  });
});

describe('in memory and at start-up', () => {
  const policyOn = usePolicyOn(sqlite);

  it('answers from a part of a list only where that part decides', async () => {
    const { ac, Org } = await orgs(policyOn());
    const allows = ($count, row) => {
      ac.setGrants([{ role: 'user', action: 'read', resource: 'Org', where: { tasks: { $count } } }]);
      return ac.can('user').execute('read').sync().on(Org).allows(row);
    };
    const part = await Org.findByPk(4, { include: { association: 'tasks', where: { done: false } }, ...root });
    expect([allows({ $gte: 2 }, part), allows({ $lt: 2 }, part)]).toEqual([true, false]);
    const missing = expect.objectContaining({ code: 'MISSING_DATA' });
    expect(() => allows(2, part)).toThrow(missing);
    const bare = await Org.findByPk(4, root);
    expect(() => allows({ $gte: 2 }, bare)).toThrow(missing);
  });

  it('counts the lists of plain objects, without a model', () => {
    const ac = new AccessControl();
    const where = { seats: { $count: { $lte: { $col: 'max' } } } };
    ac.grant('user').execute('read').where(where).on('Room');
    const permission = ac.can('user').execute('read').sync().on('Room');
    const answers = [2, 1, null, 'x'].map((max) => permission.allows({ max, seats: [{}, {}] }));
    expect(answers).toEqual([true, false, false, false]);
  });

  it.each([
    [{ tasks: { $count: -1 } }, /whole number/],
    [{ tasks: { $count: '3' } }, /whole number/],
    [{ tasks: { $count: null } }, /whole number/],
    [{ tasks: { $count: {} } }, /whole number/],
    [{ tasks: { $count: { $gt: { $outer: 'max' } } } }, /whole number/],
    [{ tasks: { $count: { $in: '$.sizes' } } }, /written list/],
    [{ tasks: { $count: 1, done: true } }, /belongs in a \$where/],
    [{ tasks: { $where: { done: true } } }, /Put a \$count beside it/],
    [{ $count: 1 }, /belongs under a to-many association/],
    [{ parent: { $count: 1 } }, /association to many rows/],
    [{ max: { $count: 1 } }, /association to many rows/],
    [{ tasks: { $count: { $lt: { $col: 'name' } } } }, /compared with a number/],
    [{ tasks: { $count: { $lt: { $col: 'parent.max' } } } }, /column of Org itself/],
    [{ children: { $count: { $gte: 2 }, $where: { $can: 'read' } } }, /cycle.*through a \$count/],
    [() => ({ children: { $count: { $gte: 2 }, $where: { $can: 'read' } } }), /cycle.*through a \$count/],
  ])('refuses %j', async (where, message) => {
    const { select } = await orgs(policyOn());
    await expect(select(where)).rejects.toThrow(message);
  });
});
