import { afterEach, describe, expect, it, vi } from 'vitest';
import { Table } from '../../src/sequelize/stored-rows/table.js';
import { mysqlFamily, postgres, servers, sqlite, sqliteFile } from '../support/databases.js';
import { root } from '../support/models.js';
import { usePolicyOn } from '../support/policy-on.js';
import { LAST_ADMIN, OVER_QUOTA, quotas, WITHIN_QUOTA } from '../support/quotas.js';

afterEach(() => vi.restoreAllMocks());

/** How many of the writes are allowed, and how many end in each kind of error. */
async function atOnce(length: number, write: (index: number) => Promise<unknown>) {
  const ends = Array.from({ length }, (_, index) =>
    write(index).then(
      () => 'allowed',
      (error) => error.code ?? error.parent?.message ?? error.message,
    ),
  );
  const counts = {};
  for (const end of await Promise.all(ends)) counts[end] = (counts[end] ?? 0) + 1;
  return counts;
}

function useQuotas(database) {
  const policyOn = usePolicyOn(database);
  return async (form = 'deny', guardOptions = {}) => {
    const setup = policyOn(database.url ? { pool: { max: 8 } } : {}, guardOptions);
    const { may, mayNot } = setup;
    may('read')
      .where({ org: { id: [1, 2, 3] } })
      .on('Task');
    may(['read', 'create', 'update', 'delete']).on(['User', 'Org', 'Team'], ['*']);
    mayNot(['update', 'delete']).where(LAST_ADMIN).on('User');
    may(['create', 'update'])
      .where(form === 'deny' || WITHIN_QUOTA)
      .on('Task');
    if (form === 'deny') mayNot(['create', 'update']).where(OVER_QUOTA).on('Task');
    return { ...setup, ...(await quotas(setup.sequelize, 5)) };
  };
}

/** Two admins are removed at once, in each of several ways. `run` gives a write its options. */
async function expectOneAdminStays(User, run) {
  User.afterUpdate(() => {});
  const demoted = { role: 'member' };
  const ways = [
    ({ id }, options) => User.update(demoted, { where: { id }, ...options }),
    ({ id }, options) => User.update(demoted, { where: { id }, individualHooks: true, ...options }),
    (user, options) => user.update(demoted, options),
    ({ id }, options) => User.upsert({ id, ...demoted }, options),
    ({ id }, options) => User.destroy({ where: { id }, ...options }),
  ];
  for (const [round, way] of ways.entries()) {
    for (const id of [1, 2]) await User.upsert({ id, role: 'admin', orgId: 1 }, root);
    const admins = await User.findAll({ where: { id: [1, 2] }, ...root });
    const remove = (index) => run((options) => (index ? way : ways.at(round - 1))(admins[index], options));
    expect([round, await atOnce(2, remove)]).toEqual([round, { allowed: 1, FORBIDDEN: 1 }]);
    expect(await User.count({ where: { orgId: 1, role: 'admin' }, ...root })).toBe(1);
  }
}

describe.each([sqlite, sqliteFile, ...servers])('races for a count on $name', (database) => {
  const setUp = useQuotas(database);

  it.each(['deny', 'grant'])('30 creates for 5 places give 5 rows, under a %s', async (form) => {
    const { Task, tasksOf, me } = await setUp(form);
    expect(await atOnce(30, () => Task.create({ orgId: 1 }, me))).toEqual({ allowed: 5, FORBIDDEN: 25 });
    expect(await tasksOf(1)).toEqual([5]);
  });

  it('so they do in one transaction', async () => {
    const { sequelize, Task, tasksOf, me } = await setUp();
    const ends = await sequelize.transaction((transaction) =>
      atOnce(12, () => Task.create({ orgId: 1 }, { transaction, ...me })),
    );
    expect([ends, await tasksOf(1)]).toEqual([{ allowed: 5, FORBIDDEN: 7 }, [5]]);
  });

  it.each([false, true])(
    'batches name their parents in any order, with individualHooks: %s',
    async (individualHooks) => {
      const { Task, tasksOf, me } = await setUp();
      const rows = (index) => (index % 2 ? [1, 2, 3] : [3, 2, 1]).map((orgId) => ({ orgId }));
      const ends = await atOnce(12, (index) => Task.bulkCreate(rows(index), { individualHooks, ...me }));
      expect([ends, await tasksOf(1, 2, 3)]).toEqual([{ allowed: 5, FORBIDDEN: 7 }, [5, 5, 5]]);
    },
  );

  it('nested creates lock the parent before a foreign key does', async () => {
    const { Team, tasksOf, may, me } = await setUp();
    may('create').on('Team', ['*', 'tasks.*']);
    const create = () => Team.create({ orgId: 1, tasks: [{ orgId: 1 }] }, { include: 'tasks', ...me });
    expect([await atOnce(12, create), await tasksOf(1)]).toEqual([{ allowed: 5, FORBIDDEN: 7 }, [5]]);
  });

  it.each(['create', 'bulkCreate'])('so does a %s whose hook first inserts a row for that parent', async (method) => {
    const { Task, Team, tasksOf, me } = await setUp();
    const addTeam = (_, { transaction }) => Team.create({ orgId: 1 }, { transaction });
    Task.beforeCreate(addTeam);
    Task.beforeBulkCreate(addTeam);
    const ends = await atOnce(12, () => Task[method](method === 'create' ? { orgId: 1 } : [{ orgId: 1 }], me));
    expect([ends, await tasksOf(1), await Team.count(root)]).toEqual([{ allowed: 5, FORBIDDEN: 7 }, [5], 5]);
  });

  it('and a batch with such a hook for each row, whose parent is a preset', async () => {
    const { ac, Task, Team, tasksOf } = await setUp();
    ac.grant('clerk').execute(['read', 'create']).on('Team');
    ac.grant('clerk').execute('create').set({ orgId: 1 }).on('Task', ['size']);
    ac.deny('clerk').execute('create').where(OVER_QUOTA).on('Task');
    Task.beforeCreate(({ orgId }, { transaction }) => Team.create({ orgId }, { transaction }));
    const options = { individualHooks: true, actor: ac.can('clerk').context({}) };
    const ends = await atOnce(12, () => Task.bulkCreate([{ size: 1 }], options));
    expect([ends, await tasksOf(1)]).toEqual([{ allowed: 5, FORBIDDEN: 7 }, [5]]);
  });

  it('rows that move both ways neither deadlock nor overfill', async () => {
    const { Task, tasksOf, me } = await setUp();
    await Task.bulkCreate(
      [1, 2, 1, 2, 1, 2, 1, 2].map((orgId) => ({ orgId })),
      root,
    );
    const move = (index) => Task.update({ orgId: 2 - (index % 2) }, { where: { id: index + 1 }, ...me });
    const { allowed, FORBIDDEN = 0 } = await atOnce(8, move);
    expect(allowed + FORBIDDEN).toBe(8);
    expect(Math.max(...(await tasksOf(1, 2)))).toBeLessThanOrEqual(5);
  });

  it('a many-to-many association neither overfills nor empties', async () => {
    const { Team, Seat, may, mayNot, me } = await setUp();
    may(['read', 'create', 'delete']).on('Seat');
    mayNot(['create', 'delete'])
      .where({ team: { members: { $count: { $notIn: [1, 2] } } } })
      .on('Seat');
    const team = await Team.create({}, root);
    expect(await atOnce(4, (index) => team.addMember(index + 1, me))).toEqual({ allowed: 2, FORBIDDEN: 2 });
    const seats = await Seat.findAll(root);
    expect(await atOnce(2, (index) => team.removeMember(seats[index].userId, me))).toEqual({
      allowed: 1,
      FORBIDDEN: 1,
    });
  });

  it('of two admins who remove each other, one stays', async () => {
    const { User, me } = await setUp();
    await expectOneAdminStays(User, (write) => write(me));
  });
});

describe.each(servers)('counts in transactions of the application on $name', (database) => {
  const setUp = useQuotas(database);

  it.each([true, false])('the limits hold where each has read before: %s', async (hasRead) => {
    const { sequelize, Task, User, tasksOf, me } = await setUp('grant');
    const inTransaction = (write) => (index) =>
      sequelize.transaction(async (transaction) => {
        if (hasRead) await Task.count({ transaction, ...root });
        await write({ transaction, ...me }, index);
      });
    const create = inTransaction((options, index) => Task.create({ orgId: 1 + (index % 3) }, options));
    expect(await atOnce(30, create)).toEqual({ allowed: 15, FORBIDDEN: 15 });
    expect(await tasksOf(1, 2, 3)).toEqual([5, 5, 5]);
    await expectOneAdminStays(User, (write) => inTransaction(write)(0));
  });

  it('a write for another parent does not wait', async () => {
    const { sequelize, Task, tasksOf, me } = await setUp();
    await sequelize.transaction({ isolationLevel: 'READ COMMITTED' }, async (transaction) => {
      await Task.create({ orgId: 2 }, { transaction, ...me });
      await Task.bulkCreate([{ orgId: 1 }, { orgId: 3 }], me);
    });
    expect(await tasksOf(1, 2, 3)).toEqual([1, 1, 1]);
  });
});

describe.each(servers)('a parent that is committed between the lock and the INSERT on $name', (database) => {
  const setUp = useQuotas(database);

  it.each([0, 1])('is counted, with room for %i', async (maxTasks) => {
    const { sequelize, Org, Task, tasksOf, me } = await setUp();
    sequelize.addHook('beforeQuery', async ({ type, model }) => {
      if (type === 'INSERT' && model === Task) await Org.create({ id: 9, maxTasks }, { transaction: null, ...root });
    });
    const ends = await atOnce(1, () => Task.create({ orgId: 9 }, me));
    expect([ends, await tasksOf(9)]).toEqual([maxTasks ? { allowed: 1 } : { FORBIDDEN: 1 }, [maxTasks]]);
  });
});

describe('deferred transactions of the application on a file of SQLite', () => {
  const setUp = useQuotas(sqliteFile);

  // Each that waits for the write lock takes one of Node's four threads.
  it('wait for each other', async () => {
    const { sequelize, Org, Task, tasksOf, me } = await setUp();
    await Org.update({ maxTasks: 2 }, { where: {}, ...root });
    const create = () => sequelize.transaction((transaction) => Task.create({ orgId: 1 }, { transaction, ...me }));
    expect([await atOnce(3, create), await tasksOf(1)]).toEqual([{ allowed: 2, FORBIDDEN: 1 }, [2]]);
  });
});

describe.each(mysqlFamily)('REPEATABLE READ transactions of the application on $name', (database) => {
  const setUp = useQuotas(database);

  it.each([true, false])('report mode lets all creates pass, where each has read before: %s', async (hasRead) => {
    const findings = [];
    const { sequelize, Org, Task, tasksOf, me } = await setUp('deny', {
      report: true,
      onReport: (one) => findings.push(one),
    });
    await Org.update({ maxTasks: 0 }, { where: {}, ...root });
    const create = () =>
      sequelize.transaction(async (transaction) => {
        if (hasRead) await Task.count({ transaction, ...root });
        await Task.create({ orgId: 1 }, { transaction, ...me });
      });
    expect([await atOnce(12, create), await tasksOf(1)]).toEqual([{ allowed: 12 }, [12]]);
    await expect.poll(() => findings.length).toBe(hasRead ? 12 : 0);
  });

  it.each([
    ['role', 0],
    ['name', 1],
  ])('after an upsert of a %s, %i of the rows that others add are seen', async (name, seen) => {
    const { sequelize, Team, User, me } = await setUp();
    await sequelize.transaction(async (transaction) => {
      await User.upsert({ id: 1, [name]: 'member' }, { transaction, ...me });
      await Team.create({}, root);
      expect(await Team.count({ transaction, ...root })).toBe(seen);
    });
  });
});

describe.each(postgres)('without the lock on $name', (database) => {
  const setUp = useQuotas(database);

  it('two creates take the last place', async () => {
    const { sequelize, Org, Task, tasksOf, me } = await setUp();
    await Org.update({ maxTasks: 1 }, { where: {}, ...root });
    const { find } = Table.prototype;
    vi.spyOn(Table.prototype, 'find').mockImplementation(function (search) {
      return find.call(this, { ...search, lock: false });
    });
    await sequelize.transaction(async (transaction) => {
      await Task.create({ orgId: 1 }, { transaction, ...me });
      await Task.create({ orgId: 1 }, me);
    });
    expect(await tasksOf(1)).toEqual([2]);
  });
});
