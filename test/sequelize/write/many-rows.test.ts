import { DataTypes, Op } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { Omnipotent } from '../../../src/index.js';
import { databases } from '../../support/databases.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';

const { BIGINT, DATE, DATEONLY, DECIMAL, INTEGER, STRING, UUID } = DataTypes;
const root = { actor: new Omnipotent() };
const range = (length: number) => Array.from({ length }, (_, index) => index + 1);

/** A list of the context, and how often some statements spell it. */
const teamIds = [1, ...range(300).map((id) => 770_000 + id)];
const listsIn = (sql: string[]) => sql.join().split('770300').length - 1;

/** What PostgreSQL's `jit_above_cost` is by default. */
const JIT_COST = 100_000;

describe.each(databases)('a write of many rows on $name', (database) => {
  const policy = usePolicyOn(database);
  const isPostgres = database.dialect === 'postgres';

  const KEYS: Record<string, [type: unknown, key: (n: number) => unknown]> = {
    integers: [INTEGER, (n) => n],
    'large integers': [BIGINT, (n) => String(2n ** 52n + BigInt(n))],
    text: [STRING(40), (n) => `it's $1 ü ${n}`],
    UUIDs: [UUID, (n) => `abcdef00-0000-4000-8000-${String(n).padStart(12, '0')}`],
    days: [DATEONLY, (n) => new Date(n * 86_400_000).toISOString().slice(0, 10)],
    instants: [DATE, (n) => new Date(Date.UTC(2020, 0, 1, 0, 0, n))],
    bytes: [
      isPostgres || database.dialect === 'sqlite' ? DataTypes.BLOB : 'VARBINARY(8)',
      (n) => Buffer.from([255, n >> 8, n]),
    ],
  };

  async function projects(count: number, [type, key] = KEYS.integers!, columns = {}) {
    const set = policy();
    const id = { type: type as never, primaryKey: true };
    const Project = set.sequelize.define('Project', { id, teamId: INTEGER, budget: INTEGER, code: STRING });
    const Task = set.sequelize.define('Task', { cost: INTEGER, code: STRING, ...columns });
    Task.belongsTo(Project, { as: 'project', foreignKey: 'projectId' });
    Project.belongsTo(Project, { as: 'parent', constraints: false });
    await set.sequelize.sync();
    // The last project is another team's.
    const rows = range(count + 1).map((n) => ({ id: key(n), teamId: n > count ? 2 : 1, budget: n, code: `c${n}` }));
    await Project.bulkCreate(rows, root);
    const tasks = (last: number) => range(last).map((n) => ({ projectId: key(n), cost: n, code: `c${n}` }));
    set.sql.length = 0;
    return { ...set, Project, Task, tasks, me: { actor: set.ac.can('user').context({ teamIds }) } };
  }

  async function costOf(sequelize, sql: string[]) {
    const costs = [0];
    for (const line of isPostgres ? [...sql] : []) {
      const statement = line.replace(/^.*?: /, '');
      if (!statement.startsWith('SELECT')) continue;
      const [[row]] = await sequelize.query(`EXPLAIN (FORMAT JSON) ${statement}`, { logging: false });
      costs.push(row['QUERY PLAN'][0].Plan['Total Cost']);
    }
    return Math.max(...costs);
  }

  it.each(Object.keys(KEYS))('checks parents whose keys are %s as one set', async (kind) => {
    const { Task, tasks, may, me, sql } = await projects(120, KEYS[kind]);
    may(['create', 'read'])
      .where({ project: { teamId: '$.teamIds' } })
      .on('Task');
    await expect(Task.bulkCreate(tasks(121), me)).rejects.toMatchObject(FORBIDDEN);
    expect(listsIn(sql)).toBe(1);
    const created = await Task.bulkCreate(tasks(120), me);
    expect(created.map((task) => task.toJSON().cost)).toEqual(range(120));
    expect(listsIn(sql)).toBeLessThanOrEqual(5);
    expect((await Task.create(tasks(1)[0], me)).toJSON().cost).toBe(1);
  });

  it('checks more parents than one list holds', async () => {
    const { sequelize, Task, tasks, may, me, sql } = await projects(10_600);
    may('create')
      .where({ project: { teamId: '$.teamIds' } })
      .on('Task');
    await expect(Task.bulkCreate(tasks(10_601), me)).rejects.toMatchObject(FORBIDDEN);
    expect(listsIn(sql)).toBe(2);
    expect(await costOf(sequelize, sql)).toBeLessThan(JIT_COST);
    expect(await Task.bulkCreate(tasks(10_600), me)).toHaveLength(10_600);
  }, 120_000);

  it.each([
    ['a number', { budget: { $gte: { $outer: 'cost' } } }, { cost: 61 }],
    ['text', { code: { $outer: 'code' } }, { code: 'C60' }],
    ['a value in JSON', { budget: { $gte: { $outer: 'meta.cost' } } }, { meta: { cost: 61 } }],
  ])('compares each parent with %s of its own row', async (_, test, wrong) => {
    const { Task, tasks, may, me, sql } = await projects(60, undefined, { meta: DataTypes.JSON });
    may('create')
      .where({ project: { teamId: '$.teamIds', ...test } })
      .on('Task');
    const rows = tasks(60).map((task) => ({ ...task, meta: { cost: task.cost } }));
    await expect(Task.bulkCreate([...rows, { ...rows[59], ...wrong }], me)).rejects.toMatchObject(FORBIDDEN);
    expect(listsIn(sql)).toBe(1);
    expect(await Task.bulkCreate(rows, me)).toHaveLength(60);
  });

  it('answers several relations in one statement, also as the first of a transaction', async () => {
    const { sequelize, Task, Project, tasks, may, me, sql } = await projects(3, undefined, { backupId: INTEGER });
    Task.belongsTo(Project, { as: 'backup', foreignKey: 'backupId' });
    may('create')
      .where({ project: { teamId: '$.teamIds' }, backup: { teamId: '$.teamIds' } })
      .on('Task');
    const create = (backupId) =>
      sequelize.transaction((transaction) =>
        Task.bulkCreate(
          tasks(3).map((task) => ({ ...task, backupId })),
          { transaction, ...me },
        ),
      );
    await expect(create(4)).rejects.toMatchObject(FORBIDDEN);
    expect(sql.filter((line) => line.includes('770300'))).toHaveLength(1);
    expect(await create(3)).toHaveLength(3);
  });

  it('checks the rows of individualHooks together', async () => {
    const { Task, tasks, may, me, sql } = await projects(40);
    may(['create', 'read'])
      .where({ project: { teamId: '$.teamIds' } })
      .on('Task');
    const options = { individualHooks: true, ...me };
    expect((await Task.bulkCreate(tasks(40), options)).map((task) => task.toJSON().cost)).toEqual(range(40));
    expect(listsIn(sql)).toBeLessThanOrEqual(3);
    await expect(Task.bulkCreate(tasks(41), options)).rejects.toMatchObject(FORBIDDEN);
    expect(await Task.count(root)).toBe(40);
  });

  it('checks the rows of a nested create together', async () => {
    const { Project, Task, may, me, sql } = await projects(1);
    Project.hasMany(Task, { as: 'tasks', foreignKey: 'projectId' });
    may(['create', 'read']).on('Project', ['*', 'tasks']);
    may('create')
      .where({ project: { teamId: '$.teamIds' } })
      .on('Task');
    const create = (id, teamId) =>
      Project.create({ id, teamId, tasks: range(40).map((cost) => ({ cost })) }, { include: 'tasks', ...me });
    await create(10, 1);
    expect(listsIn(sql)).toBe(1);
    await expect(create(11, 2)).rejects.toMatchObject(FORBIDDEN);
    expect(await Task.count(root)).toBe(40);
  });

  const CODES = ['a', 'b', 'c'];
  const UUIDS = range(3).map(KEYS.UUIDs![1]);

  it.each([
    ['two enums', DataTypes.ENUM(...CODES), DataTypes.ENUM(...CODES), CODES],
    ['an enum and text', DataTypes.ENUM(...CODES), STRING, CODES],
    ['text and an enum', STRING, DataTypes.ENUM(...CODES), CODES],
    ['text and a UUID', STRING, UUID, UUIDS],
  ])('checks a relation whose keys are %s', async (_, ownType, targetType, keys) => {
    const { sequelize, may, me } = policy();
    const Kind = sequelize.define('Kind', { code: { type: targetType, primaryKey: true }, teamId: INTEGER });
    const Task = sequelize.define('Task', { code: ownType });
    Task.belongsTo(Kind, { as: 'kind', foreignKey: 'code', constraints: false });
    await sequelize.sync();
    const kinds = keys.map((code, index) => ({ code, teamId: index < 2 ? 1 : 2 }));
    await Kind.bulkCreate(kinds, root);
    may(['create', 'read'])
      .where({ kind: { teamId: 1 } })
      .on('Task');
    const tasks = keys.map((code) => ({ code }));
    await Task.create(tasks[0], me);
    await expect(Task.bulkCreate(tasks, me)).rejects.toMatchObject(FORBIDDEN);
    await Task.bulkCreate(tasks.slice(0, 2), me);
    expect(await Task.count(root)).toBe(3);
  });

  describe('with updateOnDuplicate', () => {
    async function halfStored() {
      const set = await projects(40);
      const rows = set.tasks(40).map((task) => ({ id: task.cost, ...task }));
      await set.Task.bulkCreate([...rows.slice(0, 20), { id: 50, projectId: 41 }], root);
      set
        .may(['create', 'read', 'update'])
        .where({ project: { teamId: '$.teamIds' } })
        .on('Task');
      const upsert = (records) => set.Task.bulkCreate(records, { updateOnDuplicate: ['projectId', 'cost'], ...set.me });
      set.sql.length = 0;
      return { ...set, rows, upsert };
    }

    it('asks about new and stored rows as sets', async () => {
      const { Task, rows, upsert, sql } = await halfStored();
      await upsert(rows.map((row) => ({ ...row, projectId: 41 - row.id, cost: 1 })));
      expect(listsIn(sql)).toBeLessThanOrEqual(4);
      expect(await Task.sum('cost', root)).toBe(40);
      await expect(upsert([...rows, { id: 50, projectId: 1 }])).rejects.toMatchObject(FORBIDDEN);
      await expect(upsert([rows[0], { id: 2, projectId: 41 }])).rejects.toMatchObject(FORBIDDEN);
    });

    it('judges a row as an earlier record has left it', async () => {
      const { rows, upsert, mayNot } = await halfStored();
      mayNot('update').where({ cost: 99 }).check(false).on('Task');
      await expect(upsert([{ ...rows[0], cost: 99 }, rows[0]])).rejects.toMatchObject(FORBIDDEN);
      await upsert([rows[0], { ...rows[0], cost: 99 }]);
    });
  });

  it('shows each new row by its own parent', async () => {
    const { Task, tasks, may, mayNot, me } = await projects(3);
    may(['create', 'read']).on('Task');
    mayNot('read')
      .where({ project: { budget: [2, 4] } })
      .on('Task', ['cost']);
    const created = await Task.bulkCreate([...tasks(4), { cost: 5 }], me);
    expect(created.map((task) => task.toJSON().cost)).toEqual([1, undefined, 3, undefined, 5]);
  });

  it('compares the values of a deny by the collation of their column', async () => {
    const { Task, may, mayNot, me } = await projects(1);
    may('create').on('Task');
    mayNot('create').where({ code: 'müller' }).on('Task');
    const rows = ['mäller', 'möller'].map((code) => ({ code }));
    expect(await Task.bulkCreate(rows, me)).toHaveLength(2);
    const outcome = (values) =>
      Task.bulkCreate(values, me).then(
        () => 'created',
        ({ code }) => code,
      );
    const expected = ['mysql', 'mariadb'].includes(database.dialect) ? 'FORBIDDEN' : 'created';
    expect(await outcome([...rows, { code: 'MÜLLER' }])).toBe(expected);
  });

  it('climbs a tree once for all parents', async () => {
    const { sequelize, Project, Task, tasks, may, me, sql, quote } = await projects(1500);
    const below = { teamId: 3, parentId: sequelize.literal(`${quote('id')} >> 1`) };
    await Project.update(below, { where: { id: { [Op.between]: [2, 1500] } }, ...root });
    may('read')
      .where({ $or: [{ teamId: '$.teamIds' }, { parent: { $can: 'read' } }] })
      .on('Project');
    may('create')
      .where({ project: { $can: 'read' } })
      .on('Task');
    sql.length = 0;
    await expect(Task.bulkCreate(tasks(1501), me)).rejects.toMatchObject(FORBIDDEN);
    expect(sql.join().match(/WITH RECURSIVE/g)).toHaveLength(1);
    expect(await costOf(sequelize, sql)).toBeLessThan(JIT_COST);
    expect(await Task.bulkCreate(tasks(1500), me)).toHaveLength(1500);
  });

  it('writes what the rows have in common once, where each is compared with its old value', async () => {
    const { Task, tasks, may, me, sql } = await projects(500, undefined, { price: DECIMAL(8, 1) });
    await Task.bulkCreate(
      tasks(500).map((task) => ({ ...task, price: task.cost })),
      root,
    );
    may('read').on('Task');
    may('update')
      .check({ price: { $gt: { $old: 'price' } }, cost: { $notIn: '$.teamIds' } })
      .on('Task');
    const where = { cost: { [Op.gt]: 1 } };
    sql.length = 0;
    await Task.increment({ price: 1 }, { where, ...me });
    expect(listsIn(sql)).toBeLessThanOrEqual(2);
    expect(Number(await Task.sum('price', root))).toBe(125_250 + 499);
    await expect(Task.increment({ price: 0 }, { where, ...me })).rejects.toMatchObject(FORBIDDEN);
  });

  it.each(['integers', 'text', 'UUIDs', 'instants', 'bytes'])(
    'finds rows by a key of two columns with %s',
    async (kind) => {
      const [type, key] = KEYS[kind]!;
      const { sequelize, may, me, sql } = policy();
      const Pair = sequelize.define('Pair', {
        a: { type: INTEGER, primaryKey: true },
        b: { type: type as never, primaryKey: true },
        name: STRING,
      });
      await sequelize.sync();
      await Pair.bulkCreate(
        range(300).map((n) => ({ a: n % 2, b: key(n >> 1), name: n > 250 ? 'kept' : 'old' })),
        root,
      );
      may('read').on('Pair');
      may('update')
        .item(({ row }) => row.name === 'old')
        .where({ name: 'old' })
        .check(true)
        .on('Pair');
      expect(await Pair.update({ name: 'new' }, { where: {}, ...me })).toEqual([250]);
      expect(await Pair.count({ where: { name: 'kept' }, ...root })).toBe(50);
      if (isPostgres) expect(sql.find((line) => line.includes('UPDATE "'))).toContain('VALUES');
    },
  );
});
