import { DataTypes, fn, literal, Op } from 'sequelize';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { trackHistory } from '../../src/history/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, databases, mysqlFamily, postgres, sendOn, servers } from '../support/databases.js';
import { root, useModels } from '../support/models.js';

const { INTEGER, STRING } = DataTypes;

/** Under a condition the guard sends an upsert in its own way, and under a grant of everything it leaves that to the history. */
const POLICIES = { none: undefined, everything: {}, 'a condition': { where: { size: { $lt: 100 } } } };
const setups = (some) => some.flatMap((database) => Object.keys(POLICIES).map((policy) => ({ ...database, policy })));

/** Numbers rows in steps of three, as each node of a cluster does. */
const inSteps = (database) =>
  mysqlFamily.some(({ name }) => name === database.name)
    ? { hooks: { afterConnect: (connection) => sendOn(connection, 'SET SESSION auto_increment_increment = 3') } }
    : {};

function useTasks(database) {
  const sql: string[] = [];
  const sequelize = useModels(database, {
    define: { timestamps: false },
    logging: (text) => sql.push(text),
    ...inSteps(database),
  });
  const Task = sequelize.define('task', { name: { type: STRING, unique: true }, size: INTEGER }, { history: true });
  const entries = [];
  trackHistory(sequelize, { log: (more) => entries.push(...more) });
  const ac = new AccessControl();
  ac.setGrants([{ role: 'user', action: '*', resource: 'task', ...POLICIES[database.policy] }]);
  if (POLICIES[database.policy]) guard(sequelize, ac);
  const me = { actor: ac.can('user').context({ user: { id: 1 } }) };

  let interruption;
  sequelize.addHook('beforeQuery', async ({ type }) => {
    if (!interruption?.types.includes(type)) return;
    const { start, work } = interruption;
    interruption = undefined;
    start();
    await work;
  });
  beforeEach(() => void (interruption = undefined));
  const stored = () => Task.findAll({ order: ['id'], raw: true, ...root });
  return {
    sequelize,
    Task,
    me,
    sql,
    stored,
    idOf: async (name) => (await stored()).find((row) => row.name === name)?.id,
    /** The entries of the call, without those of other writers. */
    async toldBy(call) {
      entries.length = 0;
      await call();
      expect(interruption, 'a statement that the other writer waits for').toBeUndefined();
      return entries.filter(({ actor }) => actor.id === 1).map(({ action, data }) => [action, data.id, data.after]);
    },
    /** Lets another connection write just before the next statement of one of these types. */
    before(types: string[], write) {
      let start;
      const work = new Promise((resolve) => (start = resolve)).then(write);
      interruption = { types, start, work };
    },
  };
}

const task = (name, more = {}) => ({ name, size: 1, ...more });

describe.each(setups(databases))('the new rows in the history on $name, with a policy of $policy', (database) => {
  const { Task, me, sql, stored, toldBy } = useTasks(database);
  const creations = async (...names) =>
    (await stored()).filter(({ name }) => names.includes(name)).map(({ id, ...after }) => ['create', id, after]);
  const byId = (told) => told.toSorted((a, b) => a[1] - b[1]);
  // A row with a key of its own puts a gap into the numbers.
  beforeEach(async () => {
    const { id } = await Task.create(task('old'), root);
    if (database.dialect !== 'postgres') await Task.create(task('far', { id: id + 2 }), root);
  });

  it.each(
    Object.entries({
      plain: [[task('a'), task('b'), task('c')], {}],
      'with mixed keys': [[task('a'), task('b', { id: -5 }), task('c')], {}],
      'that ignores duplicates': [
        [task('a'), task('old'), task('b'), task('a'), task('c')],
        { ignoreDuplicates: true },
      ],
      'that updates duplicates': [[task('a'), task('old'), task('b'), task('c')], { updateOnDuplicate: ['size'] }],
      'that leaves given keys out': [[task('a', { id: -1 }), task('b'), task('c')], { fields: ['name', 'size'] }],
    }),
  )('names those of a bulkCreate %s', async (_, [records, options]) => {
    const told = await toldBy(() => Task.bulkCreate(records, { ...options, ...me }));
    expect(told).toHaveLength(3);
    expect(byId(told)).toEqual(await creations('a', 'b', 'c'));
  });

  it('names that of a create whose given key was not written', async () => {
    const [{ id }] = await stored();
    const told = await toldBy(() => Task.create(task('a', { id }), { fields: ['name', 'size'], ...me }));
    expect(told).toEqual(await creations('a'));
  });

  it.runIf(database.dialect.startsWith('m'))('names those that are numbered for a key of 0', async () => {
    const told = await toldBy(async () => {
      await Task.create(task('a', { id: 0 }), me);
      await Task.bulkCreate([task('b', { id: 0 }), task('c', { id: 0 })], me);
    });
    expect(told).toEqual(await creations('a', 'b', 'c'));
  });

  it.runIf(database.dialect.startsWith('m'))('upserts no row by a key that only starts with its number', async () => {
    const before = await stored();
    const [{ id }] = before;
    const upsert = (key) => Task.bulkCreate([task('a', { id: key, size: 2 })], { updateOnDuplicate: ['size'], ...me });
    await expect(upsert(`${id}abc`)).rejects.toThrow();
    expect(await stored()).toEqual(before);
    expect(await toldBy(() => upsert(`${id}`))).toEqual([['update', id, { size: 2 }]]);
  });

  it('sends many as one statement, and gives the instances their keys', async () => {
    sql.length = 0;
    const records = Array.from({ length: 50 }, (_, index) => task(`n${index}`));
    const made = await Task.bulkCreate(records, me);
    expect(sql.filter((text) => text.includes('INSERT'))).toHaveLength(1);
    expect(made.map(({ id, name }) => ({ id, name }))).toMatchObject(
      (await stored()).slice(-50).map(({ id, name }) => ({ id, name })),
    );
  });
});

describe.each(setups(servers))('the history beside other writers on $name, with a policy of $policy', (database) => {
  const { sequelize, Task, me, stored, idOf, toldBy, before } = useTasks(database);
  const isPostgres = database.dialect === 'postgres';
  const INSERTS = ['INSERT', 'UPSERT'];
  // Until InnoDB has purged a deleted row, inserting its name again locks a gap, in which the other writer would wait.
  beforeEach(() => sequelize.query(`TRUNCATE TABLE ${Task.tableName}`, root));

  // Above READ COMMITTED, PostgreSQL fails a write that meets a newer row.
  describe.each(isPostgres ? ['READ COMMITTED'] : ['READ UNCOMMITTED', 'READ COMMITTED', 'REPEATABLE READ'])(
    'under %s',
    (isolationLevel) => {
      /** The transaction reads first, so that it has a snapshot and holds no locks. */
      const toldIn = (write, meanwhile = async () => {}) =>
        toldBy(() =>
          sequelize.transaction({ isolationLevel }, async (transaction) => {
            await Task.count({ transaction, ...root });
            await meanwhile();
            await write({ transaction, ...me });
          }),
        );

      it.each(
        Object.entries({
          upsert: (options) => Task.upsert(task('a'), options),
          bulkCreate: (options) => Task.bulkCreate([task('a')], options),
          updateOnDuplicate: (options) => Task.bulkCreate([task('a')], { updateOnDuplicate: ['size'], ...options }),
        }),
      )('leaves the row that another has inserted out of an %s', async (_, write) => {
        before(INSERTS, () => Task.create(task('theirs'), root));
        expect(await toldIn(write)).toEqual([['create', await idOf('a'), task('a')]]);
      });

      it('leaves out rows that others insert right after its own', async () => {
        const write = (options) => {
          before(['INSERT'], async () => before(['SELECT'], () => Task.create(task('theirs'), root)));
          return Task.bulkCreate([task('a'), task('b')], options);
        };
        const told = await toldIn(write);
        expect(told).toEqual([
          ['create', await idOf('a'), task('a')],
          ['create', await idOf('b'), task('b')],
        ]);
        expect(await stored()).toHaveLength(3);
      });

      it('leaves out a duplicate that another was faster to insert', async () => {
        before(INSERTS, () => Task.create(task('theirs', { id: -1 }), root));
        const records = [task('a', { id: -1 }), task('b', { id: -2 })];
        const told = await toldIn((options) => Task.bulkCreate(records, { ignoreDuplicates: true, ...options }));
        expect(told).toEqual([['create', -2, task('b')]]);
      });

      it('tells an update where another was faster to insert the row of an upsert', async () => {
        before(INSERTS, () => Task.create(task('a'), root));
        const told = await toldIn((options) => Task.upsert(task('a', { size: 2 }), options));
        expect(told).toEqual([['update', await idOf('a'), { size: 2 }]]);
      });

      it('tells a create where the row of an upsert has lost its key', async () => {
        const old = await Task.create(task('a'), root);
        const rename = () => old.update({ name: 'renamed' }, root);
        const told = await toldIn((options) => Task.upsert(task('a', { size: 2 }), options), rename);
        expect(told).toEqual([['create', await idOf('a'), task('a', { size: 2 })]]);
      });

      it.runIf(!isPostgres)('writes no row that has appeared under another key of the record', async () => {
        const { id } = await Task.create(task('a'), root);
        const write = (options) =>
          Task.bulkCreate([task('a', { id: -1, size: 2 })], { updateOnDuplicate: ['size'], ...options });
        const told = await toldIn(write, () => Task.create(task('theirs', { id: -1 }), root));
        const changed = (await stored()).filter(({ size }) => size === 2);
        expect(told).toEqual(changed.map((row) => ['update', row.id, { size: 2 }]));
        expect([[id], [-1]]).toContainEqual(changed.map((row) => row.id));
      });
    },
  );

  it.each(['REPEATABLE READ', 'SERIALIZABLE'])('lets bulk inserts overlap under %s', async (isolationLevel) => {
    const transactions = await Promise.all([1, 2].map(() => sequelize.transaction({ isolationLevel })));
    onTestFinished(() => Promise.all(transactions.map((transaction) => transaction.rollback())).then(() => {}));
    for (const [index, transaction] of transactions.entries()) {
      const records = [task(`a${index}`), task(`b${index}`)];
      let made;
      const told = await toldBy(async () => (made = await Task.bulkCreate(records, { transaction, ...me })));
      expect(told).toEqual(made.map(({ id }, at) => ['create', id, records[at]]));
    }
  });

  it.each(
    Object.entries({
      update: [() => Task.update({ size: 2 }, { where: {}, ...me }), 'BULKUPDATE', ['update', -1, { size: 2 }]],
      destroy: [() => Task.destroy({ where: {}, ...me }), 'BULKDELETE', ['delete', -1, {}]],
    }),
  )('keeps a bulk %s to the rows that it tells', async (_, [write, type, entry]) => {
    await Task.create(task('a', { id: -1 }), root);
    before([type], () => Task.create(task('theirs', { id: -2 }), root));
    expect(await toldBy(write)).toEqual([entry]);
    expect((await stored())[0]).toEqual(task('theirs', { id: -2 }));
  });

  it.runIf(database.policy === 'none')('does not save unseen to a row that has just appeared', async () => {
    const instance = Task.build(task('a', { id: -1 }), { isNewRecord: false, raw: true });
    before(['UPDATE'], () => Task.create(task('a', { id: -1 }), root));
    const told = await toldBy(() => instance.update({ size: 2 }, me));
    expect([told, await stored()]).toEqual([[], [task('a', { id: -1 })]]);
  });
});

describe.each(databases)('the history of unusual keys on $name', (database) => {
  function open() {
    const { sequelize, close } = connect(database, { define: { timestamps: false, history: true } });
    onTestFinished(close);
    const entries = [];
    trackHistory(sequelize, { log: (more) => entries.push(...more) });
    return { sequelize, told: () => entries.splice(0).map(({ action, reference }) => `${action} ${reference}`) };
  }

  it('names a row whose key is computed in SQL, or else refuses it', async () => {
    const { sequelize, told } = open();
    const Code = sequelize.define('code', { code: { type: STRING, primaryKey: true } });
    await sequelize.sync();
    await Code.create({ code: 'a' });
    const computed = Code.bulkCreate([{ code: fn('lower', 'B') }]);
    if (database.dialect === 'postgres') await computed;
    else await expect(computed).rejects.toThrow('The history cannot name this new code');
    expect(told()).toEqual((await Code.findAll({ order: ['code'] })).map(({ code }) => `create code-${code}`));
  });

  it('names rows whose number is a part of their key, or is marked as generated', async () => {
    const { sequelize, told } = open();
    const id = { type: INTEGER, primaryKey: true, autoIncrement: true };
    const part = database.dialect === 'sqlite' ? {} : { type: INTEGER, primaryKey: true };
    const Part = sequelize.define('part', { id: { ...id, generated: true }, site: { type: INTEGER, ...part } });
    await sequelize.sync();
    await Part.bulkCreate([{ site: 7 }, { site: 7 }]);
    await Part.create({ site: 7 });
    expect(told()).toEqual([1, 2, 3].map((number) => `create part-${number}${part.type ? '-7' : ''}`));
  });

  it.runIf(database.dialect.startsWith('m'))('tells a record that an earlier one has left without a row', async () => {
    const { sequelize, told } = open();
    const Task = sequelize.define('task', { name: { type: STRING, unique: true } });
    await sequelize.sync();
    await Task.create({ id: 1, name: 'a' });
    const records = [
      { id: 1, name: 'b' },
      { id: 2, name: 'a' },
    ];
    await Task.bulkCreate(records, { updateOnDuplicate: ['name'] });
    expect(told()).toEqual(['create task-1', 'update task-1', 'create task-2']);
  });

  it.runIf(postgres.includes(database))('names a row whose key has more digits than a Date', async () => {
    const { sequelize, told } = open();
    const Tick = sequelize.define('tick', { at: { type: DataTypes.DATE, primaryKey: true } });
    await sequelize.sync();
    const tick = await Tick.create({ at: literal("'2020-01-01 00:00:00.000123Z'") });
    await Tick.bulkCreate([{ at: literal("'2021-01-01 00:00:00.000123Z'") }]);
    expect(told()).toEqual([2020, 2021].map((year) => `create tick-${year}-01-01T00:00:00.000Z`));
    expect(Object.keys(tick.dataValues)).toEqual(['at']);
  });

  it.runIf(database.dialect === 'sqlite')('does not tell the deletion of a row that a trigger spares', async () => {
    const { sequelize, told } = open();
    const Task = sequelize.define('task', {});
    await sequelize.sync();
    await Task.bulkCreate([{ id: 1 }, { id: 2 }]);
    await sequelize.query(
      `CREATE TRIGGER spare BEFORE DELETE ON ${Task.tableName} WHEN OLD.id = 1 BEGIN SELECT RAISE(IGNORE); END`,
    );
    await Task.destroy({ where: { id: { [Op.gt]: 0 } } });
    expect(told().slice(2)).toEqual(['delete task-2']);
  });
});
