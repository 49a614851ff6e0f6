import { DataTypes, literal } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { trusted } from '../../../src/index.js';
import { databases, postgres } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, isMysqlFamily, UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';
import { ADMIN_STAYS, LAST_ADMIN, OVER_QUOTA, quotas, WITHIN_QUOTA } from '../../support/quotas.js';
import { withRecursiveQueries } from '../../support/recursion.js';
import { isAllowed } from '../../support/rule-on.js';

const inOrg = (orgId, length) => Array.from({ length }, () => ({ orgId }));

/** Which of the writes are allowed, one after the other. */
async function outcomes(...writes: (() => Promise<unknown>)[]) {
  const allowed = [];
  for (const write of writes) allowed.push(await isAllowed(write()));
  return allowed;
}

describe.each(databases)('$name', (database) => {
  const policyOn = usePolicyOn(database);

  async function setUp(options = {}) {
    const setup = policyOn();
    setup.may('read').on('*');
    return { ...setup, ...(await quotas(setup.sequelize, 2, options)) };
  }

  describe.each(['deny', 'grant'])('as a %s', (form) => {
    function limit({ may, mayNot }, actions, model, denied, granted) {
      if (form === 'grant') return may(actions).where(granted).on(model);
      may(actions).on(model);
      mayNot(actions).where(denied).on(model);
    }

    it('a quota holds for creates, batches and upserts', async () => {
      const setup = await setUp();
      const { Org, Task, tasksOf, me } = setup;
      limit(setup, 'create', 'Task', OVER_QUOTA, WITHIN_QUOTA);
      setup.may('update').on('Task');
      const org = await Org.findByPk(1, me);
      expect(
        await outcomes(
          () => Task.bulkCreate([...inOrg(2, 1), ...inOrg(1, 3)], me),
          () => Task.bulkCreate(inOrg(1, 3), { individualHooks: true, ...me }),
          () => Task.create({ orgId: 1, code: 'a' }, me),
          () => org.createTask({}, me),
          () => Task.create({ orgId: '1' }, me),
          () => org.createTask({}, me),
          () => Task.upsert({ orgId: 1, code: 'b' }, me),
          () => Task.upsert({ orgId: 1, code: 'a', size: 1 }, me),
          () => Task.bulkCreate(inOrg(2, 3), { updateOnDuplicate: ['size'], ...me }),
          () => Task.bulkCreate(inOrg(2, 2), { updateOnDuplicate: ['size'], ...me }),
          () => Task.bulkCreate(inOrg(3, 2), { individualHooks: true, ...me }),
        ),
      ).toEqual([false, false, true, true, false, false, false, true, false, true, true]);
      expect(await tasksOf(1, 2, 3)).toEqual([2, 2, 2]);
    });

    it('a quota holds for moves, setters and restores', async () => {
      const setup = await setUp({ paranoid: true });
      const { Org, Task, tasksOf, me } = setup;
      limit(setup, ['update', 'restore'], 'Task', OVER_QUOTA, { $or: [{ orgId: null }, WITHIN_QUOTA] });
      await Task.bulkCreate([...inOrg(1, 2), ...inOrg(2, 2), { orgId: 3, deletedAt: new Date() }], root);
      const [org, task] = [await Org.findByPk(3, me), await Task.findByPk(1, me)];
      expect(
        await outcomes(
          () => task.update({ orgId: 2 }, me),
          () => Task.update({ orgId: 3 }, { where: { id: [1, 2, 3] }, ...me }),
          () => Task.update({ orgId: 3 }, { where: { id: [1, 2, 3] }, individualHooks: true, ...me }),
          () => org.setTasks([1, 2, 3], me),
          () => org.setTasks([1, 2], me),
          () => org.setTasks([2, 3], me),
          () => org.addTask(4, me),
          () => Task.restore({ where: { id: 5 }, ...me }),
          () => org.removeTask(2, me),
          () => Task.restore({ where: { id: 5 }, ...me }),
        ),
      ).toEqual([false, false, false, false, true, true, false, false, true, true]);
      expect(await tasksOf(1, 2, 3)).toEqual([0, 1, 2]);
    });

    it.each([false, true])('the last admin stays, with paranoid: %s', async (paranoid) => {
      const setup = await setUp({ paranoid });
      const { User, me } = setup;
      limit(setup, ['update', 'delete'], 'User', LAST_ADMIN, ADMIN_STAYS);
      const [first, second, member] = await User.findAll({ order: ['id'], ...me });
      expect(
        await outcomes(
          () => User.destroy({ where: { orgId: 1 }, ...me }),
          () => User.destroy({ where: { orgId: 1 }, individualHooks: true, ...me }),
          () => User.update({ role: 'member' }, { where: { orgId: 1 }, ...me }),
          () => first.destroy(me),
          () => second.destroy(me),
          () => second.update({ role: 'member' }, me),
          () => second.reload(me).then(() => second.update({ orgId: 2 }, me)),
          () => User.upsert({ id: 2, role: 'member' }, me),
          () => second.reload(me).then(() => second.update({ name: 'Bo' }, me)),
          () => member.update({ role: 'admin' }, me),
          () => second.update({ orgId: 2 }, me),
        ),
      ).toEqual([false, false, false, true, false, false, false, false, true, true, true]);
      const left = await User.findAll({ attributes: ['id', 'orgId'], order: ['id'], raw: true, ...root });
      expect(left.map(({ id, orgId }) => `${id} in ${orgId}`)).toEqual(['2 in 2', '3 in 1', '4 in 2']);
      await expect(User.truncate({ force: true, ...me })).rejects.toMatchObject(FORBIDDEN);
    });

    it('permissions and abilities say what a create or a delete would', async () => {
      const setup = await setUp();
      const { Org, Task, User, me } = setup;
      limit(setup, 'create', 'Task', OVER_QUOTA, WITHIN_QUOTA);
      limit(setup, 'delete', 'User', LAST_ADMIN, ADMIN_STAYS);
      await Org.update({ maxTasks: 0 }, { where: { id: 3 }, ...root });
      await Task.bulkCreate([...inOrg(1, 1), ...inOrg(2, 2)], root);
      const create = me.actor.execute('create').sync().on(Task);
      const orgs = await Org.findAll({ include: 'tasks', order: ['id'], ...root });
      expect(orgs.map((org) => create.allows({ orgId: org.id, org }))).toEqual([true, false, false]);
      const verified = await Promise.all(orgs.map(({ id }) => create.verify(Task.build({ orgId: id }))));
      expect(verified).toEqual([true, false, false]);
      expect(String(create.explain({ orgId: 2, org: orgs[1] }))).toContain('the number of org.tasks would be 3');
      const users = await User.findAll({ abilities: ['delete'], order: ['id'], ...me });
      expect(users.map((user) => user.toJSON().$can.delete)).toEqual([true, true, true, false]);
    });

    it('the seats of a many-to-many association are limited', async () => {
      const setup = await setUp();
      const { Team, Seat, me, may } = setup;
      const members = (operator) => ({ team: { members: { $count: { [operator]: { $col: 'seats' } } } } });
      limit(setup, 'create', 'Seat', members('$gt'), members('$lte'));
      may('delete').on('Seat');
      may('create').on('User');
      const team = await Team.create({ seats: 2 }, root);
      expect(
        await outcomes(
          () => team.addMembers([1, 2, 3], me),
          () => team.addMembers([1, 2], me),
          () => team.addMember(3, me),
          () => team.createMember({}, me),
          () => team.setMembers([3, 4], me),
          () => team.setMembers([1, 3, 4], me),
        ),
      ).toEqual([false, true, false, false, true, false]);
      expect((await Seat.findAll({ order: ['userId'], ...root })).map(({ userId }) => userId)).toEqual([3, 4]);
    });
  });

  it('counts behind a way that the write takes away, and only where the rest of the rule holds', async () => {
    const { User, Team, may, mayNot, me } = await setUp();
    may('delete').on('User');
    const orphaned = { seats: { $gt: 0 }, members: { $count: 0, $where: { role: 'admin' } } };
    mayNot('delete')
      .where({ teams: { $some: orphaned } })
      .on('User');
    for (const [seats, members] of [
      [9, [1, 2]],
      [0, [1]],
    ])
      await (await Team.create({ seats }, root)).addMembers(members, root);
    const remove = (id) => () => User.destroy({ where: { id }, ...me });
    expect(await outcomes(remove([1, 2]), remove(1), remove(2), remove(3))).toEqual([false, true, false, true]);
  });

  it("holds an actor to its role's quota and to its boundary's", async () => {
    const { ac, Task, may, me } = await setUp();
    may('create').where(WITHIN_QUOTA).on('Task');
    const upTo = ($lte) => {
      const where = { org: { tasks: { $count: { $lte } } } };
      const actor = me.actor.within(ac.boundary([{ action: 'create', resource: 'Task', where }]));
      return () => Task.create({ orgId: 1 }, { actor });
    };
    expect(await outcomes(upTo(1), upTo(1), upTo(9), upTo(9))).toEqual([true, false, true, false]);
  });

  it('counts the rows that a cascade takes', async () => {
    const { User, Team, Seat, may, mayNot, me } = await setUp();
    Team.hasMany(Seat, { as: 'taken', foreignKey: 'teamId' });
    may('delete').on('User');
    mayNot('delete')
      .where({ teams: { $some: { taken: { $count: 0 } } } })
      .on('User');
    await (await Team.create({}, root)).addMembers([1, 2], root);
    const remove = (id) => () => User.destroy({ where: { id }, ...me });
    expect(await outcomes(remove(1), remove(2))).toEqual([true, false]);
  });

  it('finds the parent by a key of text as the database compares it, in the schema of the written table', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Shop = sequelize.define('Shop', { code: { type: DataTypes.STRING(9), unique: true } });
    const Item = sequelize.define('Item', { shopCode: DataTypes.STRING(9) });
    const keys = { foreignKey: 'shopCode', constraints: false };
    Shop.hasMany(Item, { as: 'items', sourceKey: 'code', ...keys });
    Item.belongsTo(Shop, { as: 'shop', targetKey: 'code', ...keys });
    may('create').on('Item');
    mayNot('create')
      .where({ shop: { items: { $count: { $gt: 1 } } } })
      .on('Item');
    const tenant = `${Shop.tableName}_tenant`;
    const hasSchemas = ['postgres', 'mariadb'].includes(database.dialect);
    if (hasSchemas) await sequelize.createSchema(tenant, root);
    try {
      for (const model of [Shop, Item]) await model.schema(tenant).sync();
      await Shop.schema(tenant).create({ code: 'a$b' }, root);
      const create = (shopCode) => () => Item.schema(tenant).create({ shopCode }, me);
      const results = await outcomes(create('a$b'), create('a$b'), create('A$B'));
      expect(results).toEqual([true, false, !isMysqlFamily(database)]);
    } finally {
      for (const model of [Shop, Item]) await model.schema(tenant).drop();
      if (hasSchemas) await sequelize.dropSchema(tenant, root);
    }
  });

  it('counts nested rows, behind $can and further relations', async () => {
    const { Org, Team, tasksOf, may, mayNot, me } = await setUp();
    may('fill').where(WITHIN_QUOTA).on('Team');
    may('create').on(['Team', 'Org'], ['*', 'tasks.*']);
    may('create')
      .where({ $or: [{ teamId: null }, { team: { $can: 'fill' } }] })
      .on('Task');
    mayNot('create').where(OVER_QUOTA.org).on('Org');
    mayNot('create')
      .where({ team: { $not: { $can: 'fill' } } })
      .on('Task');
    const nested = { include: 'tasks', ...me };
    expect(
      await outcomes(
        () => Team.create({ orgId: 1, tasks: inOrg(1, 3) }, nested),
        () => Team.create({ orgId: 1, tasks: inOrg(1, 2) }, nested),
        () => Org.create({ id: 8, maxTasks: 1, tasks: [{}, {}] }, nested),
        () => Org.create({ maxTasks: 1, tasks: [{}, {}] }, nested),
        () => Org.create({ id: 9, maxTasks: 1, tasks: [{}] }, nested),
      ),
    ).toEqual([false, true, false, false, true]);
    expect(await tasksOf(1, 8, 9)).toEqual([2, 0, 1]);
  });

  it('lets no row vouch for itself, by a minimum or beside a count', async () => {
    const { ac, User, may, me } = await setUp();
    const hasAdmin = { users: { $count: { $gte: 1 }, $where: { role: 'admin' } } };
    const create = (orgId) => () => User.create({ orgId, role: 'admin' }, me);
    may('create').where({ org: hasAdmin }).on('User');
    expect(await outcomes(create(3), create(2))).toEqual([false, true]);
    const where = { org: { $or: [{ users: { $some: { role: 'admin' } } }, { users: { $count: 0 } }] } };
    ac.setGrants([{ role: 'user', action: 'create', resource: 'User', where }]);
    expect(await outcomes(create(3), create(2))).toEqual([false, true]);
  });

  it('keeps a bound from being lowered below its count, and tests the own counts of a deleted row first', async () => {
    const { Org, Task, may, mayNot, me } = await setUp();
    may('update').check(WITHIN_QUOTA.org).on('Org');
    may('delete').on('Org');
    mayNot('delete')
      .where({ tasks: { $count: { $gt: 0 } } })
      .on('Org');
    await Task.create({ orgId: 1 }, root);
    const [org, , empty] = await Org.findAll({ order: ['id'], ...me });
    const lower = () => Org.decrement('maxTasks', { where: { id: 1 }, ...me });
    expect(
      await outcomes(
        () => org.update({ maxTasks: 0 }, me),
        lower,
        lower,
        () => org.destroy(me),
        () => empty.destroy(me),
      ),
    ).toEqual([false, true, false, false, true]);
  });

  it('follows presets, $outer and the columns that $where tests, and names the rule', async () => {
    const { Task, may, mayNot, me, ac } = await setUp();
    may('create').set({ orgId: '$.id' }).on('Task');
    may('update').on('Task');
    const big = { $count: { $gt: 1 }, $where: { size: { $gte: 5 } } };
    const where = { done: false, org: { maxTasks: { $lt: { $outer: 'size' } }, tasks: big } };
    ac.deny('user').execute('create').where(where).on('Task');
    mayNot('update')
      .check({ org: { tasks: big } })
      .on('Task');
    const create = (values) => () => Task.create(values, me);
    expect(await outcomes(create({ size: 5 }), create({ size: 5 }), create({ size: 4 }))).toEqual([true, false, true]);
    await expect(Task.increment('size', { where: { size: 4 }, ...me })).rejects.toMatchObject({
      ...FORBIDDEN,
      rule: expect.stringContaining('update'),
      message: expect.stringContaining('denies it, by the rows that this write would leave'),
    });
    expect(await outcomes(create({ size: 5, done: true }), create({ size: 2 }))).toEqual([true, true]);
  });

  it('adds nothing to a write that cannot change a count, and refuses a key that the database computes', async () => {
    const { Task, User, may, mayNot, me, sql } = await setUp();
    may(['update', 'create']).on(['User', 'Task']);
    mayNot('update').where(LAST_ADMIN).on('User');
    mayNot('create').where(OVER_QUOTA).on('Task');
    await User.create({ role: 'member', orgId: 3 }, root);
    await User.update({ role: 'admin' }, { where: { id: 5 }, ...me });
    sql.length = 0;
    expect(await User.update({ name: 'x' }, { where: { id: 1 }, ...me })).toEqual([1]);
    expect(sql.filter((text) => /FROM \S+org\W+AS \S+org\W/.test(text))).toEqual([]);
    await expect(Task.create({ orgId: trusted(literal('1')) }, me)).rejects.toMatchObject(UNSUPPORTED);
  });

  it('takes as many statements for a batch over many parents as for one row', async () => {
    const { Task, may, mayNot, me, sql } = await setUp();
    may('create').on('Task');
    mayNot('create').where(OVER_QUOTA).on('Task');
    const statements = async (rows) => {
      sql.length = 0;
      await Task.bulkCreate(rows, me);
      return sql.length;
    };
    await statements([{ id: 9, orgId: 3 }]);
    const rows = [1, 2, 2, 3].map((orgId, index) => ({ id: index + 1, orgId }));
    expect(await statements(rows)).toBe(await statements([{ id: 8, orgId: 1 }]));
    // One statement finds and locks the parent, and one counts.
    expect(sql.filter((text) => text.includes('SELECT'))).toHaveLength(2);
  });
});

describe.each(await withRecursiveQueries(databases))('in a tree on $name', (database) => {
  const policyOn = usePolicyOn(database);

  it('counts at each row above, also of one batch, and ends at a loop', async () => {
    const { sequelize, may, mayNot, me } = policyOn();
    const Folder = sequelize.define('Folder', { max: DataTypes.INTEGER });
    Folder.belongsTo(Folder, { as: 'parent', foreignKey: 'parentId', constraints: false });
    Folder.hasMany(Folder, { as: 'children', foreignKey: 'parentId', constraints: false });
    await sequelize.sync();
    may('create').on('Folder');
    mayNot('create')
      .where({ parent: { $anyDepth: { children: { $count: { $gt: { $col: 'max' } } } } } })
      .on('Folder');
    const folders = [
      [1, 3, 1],
      [2, 1, 1],
      [3, 2, 2],
    ];
    await Folder.bulkCreate(
      folders.map(([id, parentId, max]) => ({ id, parentId, max })),
      root,
    );
    const create = (id, parentId) => () => Folder.create({ id, parentId }, me);
    const batch = (max) => () =>
      Folder.bulkCreate([{ id: 20, max }, ...[21, 22].map((id) => ({ id, parentId: 20 }))], me);
    const results = await outcomes(create(10, 1), create(11, 3), create(12, 3), create(13, 11), batch(1), batch(2));
    expect(results).toEqual([false, true, false, true, false, true]);
    await Folder.update({ max: 0 }, { where: { id: 1 }, ...root });
    expect(await outcomes(create(14, 13))).toEqual([false]);
  });
});

describe.each(postgres)('the isolation levels of $name', (database) => {
  const policyOn = usePolicyOn(database);

  it.each([
    ['READ COMMITTED', undefined, true],
    ['REPEATABLE READ', undefined, false],
    ['SERIALIZABLE', undefined, false],
    ['SERIALIZABLE', 'SERIALIZABLE', true],
  ])('a count in %s beside %s holds: %s', async (isolationLevel, usual, holds) => {
    const { sequelize, may, me } = policyOn({ isolationLevel: usual });
    const { Task } = await quotas(sequelize);
    may('create').where(WITHIN_QUOTA).on('Task');
    const create = sequelize.transaction({ isolationLevel }, (transaction) =>
      Task.create({ orgId: 1 }, { transaction, ...me }),
    );
    expect(await create.then(Boolean, ({ code }) => code)).toBe(holds || 'UNSUPPORTED');
  });
});
