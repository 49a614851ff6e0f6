import { setTimeout as sleep } from 'node:timers/promises';
import { DataTypes, fn } from 'sequelize';
import { describe, expect, it, vi } from 'vitest';
import { databases, postgres, servers, sqliteFile } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { UNSUPPORTED, usePolicyOn } from '../../support/policy-on.js';
import { signal } from '../../support/signal.js';

const { INTEGER, STRING } = DataTypes;

async function withLog(setup, options = {}) {
  const Order = setup.sequelize.define('Order', { item: STRING }, options);
  const Log = setup.sequelize.define('Log', { text: STRING });
  Log.belongsTo(Order, { foreignKey: 'orderId' });
  await setup.sequelize.sync();
  const log = (text, more = {}) => Log.create({ text }, { ...root, ...more });
  const logged = async () => (await Log.findAll({ order: ['text'], ...root })).map(({ text }) => text);
  return { ...setup, Order, Log, log, logged };
}

describe.each([...databases, sqliteFile])("a write's transaction on $name", (database) => {
  const open = usePolicyOn(database);

  describe.each(['a hook', 'a validator', 'an item function'])('is lent to %s', (who) => {
    async function run(work, fails) {
      const borrow = (...args) => work(setup, args[1]?.transaction);
      const setup = await withLog(open(), who === 'a validator' ? { validate: { borrow } } : {});
      const { Order, may, me } = setup;
      const rule = may('create');
      (who === 'an item function' ? rule.item(async () => (await borrow(), true)) : rule).on('Order');
      if (who === 'a hook') Order.beforeCreate(borrow);
      Order.afterCreate(() => sleep(50).then(() => (fails ? Promise.reject(new Error('no')) : undefined)));
      await Order.create({}, me).catch((error) => expect(error.message).toBe('no'));
      return setup;
    }

    it.each([false, true])('until its promise settles (the write fails: %s)', async (fails) => {
      const { logged } = await run(({ log }) => log('awaited'), fails);
      expect(await logged()).toEqual(fails ? [] : ['awaited']);
    });

    it.each([
      ['names no transaction', () => ({})],
      ['names the one that it was given', (transaction) => ({ transaction })],
      ['names null', () => ({ transaction: null })],
    ])('and not to a timer of it that %s', async (_, optionsOf) => {
      let late;
      const leave = ({ log }, transaction) => void (late = sleep(5).then(() => log('late', optionsOf(transaction))));
      const { logged } = await run(leave, true);
      await late;
      expect(await logged()).toEqual(['late']);
    });
  });

  it('lets a query that a hook does not await point to the new row', async () => {
    const { Order, Log, may, me } = await withLog(open());
    may('create').on('*');
    const started = [];
    Order.afterCreate(({ id }, { transaction }) => void started.push(Log.create({ orderId: id }, { transaction })));
    await Order.bulkCreate([{}, {}, {}], { individualHooks: true, ...me });
    await Promise.all(started);
    expect(await Log.count(root)).toBe(3);
  });

  it.each([
    ['OK', ['ok']],
    ['BAD', []],
  ])('checks a late write that names it in a transaction of its own: %s', async (text, stored) => {
    const { Order, Log, may, me, logged } = await withLog(open());
    may('create').on('Order');
    may('create').where({ text: 'ok' }).on('Log');
    let late;
    Order.afterCreate((_, { transaction }) => {
      late = sleep(20).then(() => Log.create({ text: fn('lower', text) }, { transaction, ...me }));
    });
    await Order.create({}, me);
    await Promise.allSettled([late]);
    expect(await logged()).toEqual(stored);
  });

  it('does not leave a transaction open for a findOrCreate that outlives its hook', async () => {
    const { Order, Log, may, me, logged } = await withLog(open({ pool: { max: 1, acquire: 3000 } }));
    may('create').on('*');
    let late;
    Order.afterCreate((_, { transaction }) => {
      late = sleep(20).then(() => Log.findOrCreate({ where: { text: 'late' }, transaction, ...root }));
    });
    await Order.create({}, me);
    await late;
    expect(await logged()).toEqual(['late']);
  });

  it.each([false, true])(
    'does not let the other branches of a failed hook store anything (it fails: %s)',
    async (fails) => {
      const { Order, may, me, log, logged } = await withLog(open());
      may('create').on('*');
      let slow;
      Order.afterCreate((_, { transaction }) => {
        slow = sleep(20).then(() => log('slow', { transaction }));
        return Promise.all([slow, fails && Promise.reject(new Error('no'))]);
      });
      await Promise.allSettled([Order.create({}, me)]);
      await Promise.allSettled([slow]);
      expect(await logged()).toEqual(fails ? [] : ['slow']);
    },
  );

  it('lets the hooks of a findOrCreate in a hook query, also beside an unmanaged transaction', async () => {
    const { sequelize, Order, Log, may, me, logged } = await withLog(
      open({ pool: { acquire: 2000 } }, { trustHooks: true }),
    );
    may('create').on('*');
    Log.beforeCreate(() => Order.count());
    Order.afterCreate(async () => {
      await Log.findOrCreate({ where: { text: 'a' } });
      const own = await sequelize.transaction();
      await Log.findOrCreate({ where: { text: 'b' } });
      await own.commit();
    });
    await Order.create({}, me);
    expect(await logged()).toEqual(['a', 'b']);
  });

  it('ends at once if a hook fails with its unmanaged transaction open', async () => {
    const { sequelize, Order, may, me, log, logged } = await withLog(open({ pool: { acquire: 600_000 } }));
    may('create').on('*');
    Order.afterCreate(async () => {
      await log('undone', { transaction: await sequelize.transaction() });
      throw new Error('no');
    });
    await expect(Order.create({}, me)).rejects.toThrow('no');
    expect(await logged()).toEqual([]);
  });

  it('runs a transaction to which a bulk hook passes its options', async () => {
    const { sequelize, Order, may, me, log, logged } = await withLog(open());
    may('*').on('*');
    Order.afterBulkUpdate((options) => sequelize.transaction(options, (transaction) => log('ran', { transaction })));
    await Order.update({ item: 'pen' }, { where: {}, ...me });
    expect(await logged()).toEqual(['ran']);
  });

  it("stores what a hook has started in the caller's transaction, if the caller commits at once", async () => {
    const { sequelize, Order, may, me, log, logged } = await withLog(open());
    may('create').on('*');
    let started;
    Order.beforeCreate((_, { transaction }) => void (started = log('started', { transaction })));
    await sequelize.transaction((transaction) => Order.create({}, { transaction, ...me }));
    await started;
    expect(await logged()).toEqual(['started']);
  });

  it("lets a query hook send a statement in the transaction of each other's", async () => {
    const { sequelize, Order, may, me } = await withLog(open());
    may('create').on('*');
    Order.afterCreate(() => Order.count(root));
    await sequelize.transaction(async (transaction) => {
      sequelize.addHook('beforeQuery', 'setting', ({ isSetting, completesTransaction }) =>
        isSetting || completesTransaction
          ? undefined
          : sequelize.query('SELECT 1', { transaction, isSetting: true, ...root }),
      );
      await Order.create({}, { transaction, ...me }).finally(() => sequelize.removeHook('beforeQuery', 'setting'));
    });
    expect(await Order.count(root)).toBe(1);
  });

  it("undoes only the one of a hook's simultaneous transactions that fails", async () => {
    const { sequelize, Order, may, me, log, logged } = await withLog(open());
    may('create').on('*');
    const managed = (text) =>
      sequelize.transaction(async (transaction) => {
        await log(text, { transaction });
        await sleep(10);
        if (text.startsWith('no')) throw new Error(text);
      });
    const unmanaged = async (text) => {
      const transaction = await sequelize.transaction();
      await log(text, { transaction });
      await sleep(10);
      await (text.startsWith('no') ? transaction.rollback() : transaction.commit());
    };
    Order.afterCreate(() => Promise.allSettled([managed('no 1'), managed('a'), unmanaged('no 2'), unmanaged('b')]));
    await Order.create({}, me);
    expect(await logged()).toEqual(['a', 'b']);
  });
});

describe.each(servers)('a hook on $name', (database) => {
  const open = usePolicyOn(database);

  it.each([
    ['a query', ({ log }, options) => log('kept', options)],
    ['a guarded write', ({ Log, me }, options) => Log.create({ text: 'kept' }, { ...me, ...options })],
    [
      'a transaction',
      ({ sequelize, log }, options) => sequelize.transaction(options, (transaction) => log('kept', { transaction })),
    ],
  ])('keeps %s out of its write by transaction: null, and only so', async (_, send) => {
    const setup = await withLog(open());
    const { Order, Log, may, me, logged } = setup;
    may('create').on('*');
    Log.afterCreate(() => {});
    Order.afterCreate(async ({ item }) => {
      await send(setup, item === 'apart' ? { transaction: null } : {});
      throw new Error('no');
    });
    await expect(Order.create({ item: 'joined' }, me)).rejects.toThrow('no');
    expect(await logged()).toEqual([]);
    await expect(Order.create({ item: 'apart' }, me)).rejects.toThrow('no');
    expect([await logged(), await Order.count(root)]).toEqual([['kept'], 0]);
  });

  it('may wait for what an earlier hook has left behind', async () => {
    const { Order, may, me, log, logged } = await withLog(open());
    may('create').on('*');
    let late;
    Order.beforeCreate(() => void (late = sleep(5).then(() => log('late'))));
    Order.afterCreate(() => late.then(() => Promise.reject(new Error('no'))));
    await expect(Order.create({}, me)).rejects.toThrow('no');
    expect(await logged()).toEqual(['late']);
  });

  it.each(['an item function', 'a validator'])('and %s hold their locks until the write ends', async (who) => {
    const { sequelize, may, me } = open();
    const hasSeat = async () => {
      const { seats } = await Org.findByPk(1, { lock: true, ...root });
      return (await Member.count(root)) < seats;
    };
    const seat = async () => expect(await hasSeat()).toBe(true);
    const Org = sequelize.define('Org', { seats: INTEGER });
    const Member = sequelize.define('Member', {}, who === 'a validator' ? { validate: { seat } } : {});
    await sequelize.sync();
    await Org.create({ seats: 2 }, root);
    (who === 'a validator' ? may('create') : may('create').item(hasSeat)).on('Member');
    await Promise.allSettled([1, 2, 3, 4, 5].map(() => Member.create({}, me)));
    expect(await Member.count(root)).toBe(2);
  });

  it("may name its transaction to a worker that an earlier write's hook has started", async () => {
    const { Order, may, me, log, logged } = await withLog(open());
    may('create').on('*');
    const job = signal();
    let worker;
    Order.afterCreate(async ({ item }, { transaction }) => {
      worker ??= job.then((named) => log('undone', { transaction: named }));
      if (item === 'first') return;
      job.give(transaction);
      await worker;
      throw new Error('no');
    });
    await Order.create({ item: 'first' }, me);
    await expect(Order.create({ item: 'second' }, me)).rejects.toThrow('no');
    expect(await logged()).toEqual([]);
  });

  it.each([false, true])('stores nothing if a validator has caught the failure to begin (%s)', async (fails) => {
    const looks = () => Order.count(root).catch(() => {});
    const { sequelize, Order, may, me } = await withLog(open(), { validate: { looks } });
    may('create').on('*');
    if (fails) vi.spyOn(sequelize, 'transaction').mockRejectedValueOnce(new Error('no connection'));
    const [{ status }] = await Promise.allSettled([Order.create({}, me)]);
    expect([status, await Order.count(root)]).toEqual(fails ? ['rejected', 0] : ['fulfilled', 1]);
  });

  it('may send a query from a callback that has lost its scope, if it names the transaction', async () => {
    const { Order, may, me, log, logged } = await withLog(open({ pool: { max: 1, acquire: 3000 } }));
    may('create').on('*');
    const asked = signal();
    const elsewhere = asked.then((transaction) => log('joined', { transaction }));
    Order.afterCreate((_, { transaction }) => (asked.give(transaction), elsewhere));
    await Order.create({}, me);
    expect(await logged()).toEqual(['joined']);
  });
});

describe('a hook on a file of SQLite', () => {
  const open = usePolicyOn(sqliteFile);

  it('may read with transaction: null, but cannot wait for a second writer', async () => {
    const { Order, Log, may, me, log } = await withLog(open());
    may('create').on('*');
    const apart = { transaction: null, ...root };
    Order.afterCreate(({ item }) => (item === 'reads' ? Log.count(apart) : log('apart', apart)));
    await Order.create({ item: 'reads' }, me);
    await expect(Order.create({ item: 'writes' }, me)).rejects.toMatchObject(UNSUPPORTED);
    expect([await Order.count(root), await Log.count(root)]).toEqual([1, 0]);
  });
});

describe.each(postgres)("a hook's query on $name", (database) => {
  const open = usePolicyOn(database);

  it.each(['SELECT 1 / 0', 'SET LOCAL lock_timeout = 10; SELECT 1 / 0'])('may fail alone: %s', async (text) => {
    const { sequelize, Order, may, me } = await withLog(open());
    may('create').on('*');
    Order.afterCreate(() => expect(sequelize.query(text, root)).rejects.toThrow('division by zero'));
    await Order.create({}, me);
    expect(await Order.count(root)).toBe(1);
  });
});
