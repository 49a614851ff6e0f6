import { setTimeout as sleep } from 'node:timers/promises';
import { DatabaseError, DataTypes, fn, Sequelize } from 'sequelize';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { databases, isSequelizeFrom, postgres, servers, sqliteFile } from '../../support/databases.js';
import { root } from '../../support/models.js';
import { FORBIDDEN, usePolicyOn } from '../../support/policy-on.js';
import { signal } from '../../support/signal.js';

const { INTEGER, STRING } = DataTypes;

afterEach(() => vi.restoreAllMocks());

async function withOrders(setup) {
  const Team = setup.sequelize.define('Team', { leadId: INTEGER });
  const Order = setup.sequelize.define('Order', { item: { type: STRING, unique: true }, n: INTEGER });
  Order.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Team.hasMany(Order, { as: 'orders', foreignKey: 'teamId' });
  await setup.sequelize.sync();
  await Team.create({ leadId: 1 }, root);
  const items = async () => (await Order.findAll({ order: ['item'], ...root })).map(({ item }) => item);
  return { ...setup, Team, Order, items };
}

describe.each([...databases, sqliteFile])('afterCommit on $name', (database) => {
  const open = usePolicyOn(database);

  describe.each([
    ['the write', (_, transaction, callback) => transaction.afterCommit(callback)],
    [
      'its own transaction',
      (sequelize, _, callback) => sequelize.transaction(async (own) => own.afterCommit(callback)),
    ],
    [
      'its unmanaged transaction',
      (sequelize, _, callback) => sequelize.transaction().then((own) => (own.afterCommit(callback), own.commit())),
    ],
  ])('that a hook leaves to %s', (_, leave) => {
    const inOwn = (sequelize, work) => sequelize.transaction((transaction) => work({ transaction }));
    const failing = (work) => (options) => work(options).then(() => Promise.reject(new Error('no')));
    const inSavepoint = (sequelize, work) =>
      inOwn(sequelize, (outer) => sequelize.transaction(outer, (transaction) => work({ transaction })).catch(() => {}));

    it.each([
      ['alone', (_, write) => write({}), true],
      ["in the caller's transaction", inOwn, true],
      ["in the caller's savepoint", inSavepoint, true],
      ['that fails', (_, write) => write({}, 'bad'), false],
      [
        'that fails in a committed transaction',
        (db, write) => inOwn(db, (on) => write(on, 'bad').catch(() => {})),
        false,
      ],
      ['whose transaction is undone', (db, write) => inOwn(db, failing(write)), false],
      ['whose savepoint is undone', (db, write) => inSavepoint(db, failing(write)), false],
    ])('runs after the real commit of a write %s, or never', async (_, around, isKept) => {
      const { sequelize, Order, may, me, sql, items } = await withOrders(open());
      may('create').on('Order');
      const statementsBefore = [];
      Order.afterCreate((_, { transaction }) => leave(sequelize, transaction, () => statementsBefore.push(sql.length)));
      Order.afterCreate(({ item }) => (item === 'bad' ? Promise.reject(new Error('no')) : undefined));
      const write = (options, item = 'pen') => Order.create({ item }, { ...options, ...me });
      await around(sequelize, write).catch((error) => expect(error.message).toBe('no'));
      expect(statementsBefore).toEqual(isKept ? [sql.length] : []);
      expect(await items()).toEqual(isKept ? ['pen'] : []);
    });
  });

  it("runs any number of callbacks, and one's error neither stops the others nor makes the instance new again", async () => {
    const { Order, may, me } = await withOrders(open());
    may('create').on('Order');
    let ran = 0;
    Order.afterCreate((_, { transaction }) => {
      transaction.afterCommit(() => Promise.reject(new Error('mail')));
      for (let n = 0; n < 130_000; n++) transaction.afterCommit(() => ran++);
    });
    const order = Order.build({ item: 'pen' });
    await expect(order.save(me)).rejects.toThrow('mail');
    expect([ran, order.isNewRecord, await Order.count(root)]).toEqual([130_000, false, 1]);
  });
});

describe.each(servers)('the end of a write on $name', (database) => {
  const open = usePolicyOn(database);

  it.each([
    ['create', ({ Order }, me) => Order.create({ item: 'b', teamId: 1 }, me)],
    ['create with a computed value', ({ Order }, me) => Order.create({ item: fn('lower', 'B'), teamId: 1 }, me)],
    ['bulkCreate', ({ Order }, me) => Order.bulkCreate([{ item: 'b', teamId: 1 }], me)],
    [
      'bulkCreate that ignores',
      ({ Order }, me) => Order.bulkCreate([{ item: 'a' }], { ...me, ignoreDuplicates: true }),
    ],
    ['upsert', ({ Order }, me) => Order.upsert({ item: 'a', n: 2 }, me)],
    ['save', ({ order }, me) => order.update({ n: 2 }, me)],
    ['increment', ({ order }, me) => order.increment('n', me)],
    ['bulk update', ({ Order }, me) => Order.update({ n: 2 }, { where: {}, returning: true, ...me })],
    ["an association's create", ({ team }, me) => team.createOrder({ item: 'b' }, me)],
  ])('is followed by no statement: %s', async (_, write) => {
    const setup = await withOrders(open());
    const { Order, Team, may, me, sql } = setup;
    const order = await Order.create({ item: 'a', n: 1, teamId: 1 }, root);
    const team = await Team.findByPk(1, root);
    may(['create', 'update']).on('Order');
    may('read').on('Team');
    may('read')
      .where({ team: { leadId: 1, orders: { $none: { item: 'z' } } } })
      .on('Order');
    sql.length = 0;
    await write({ ...setup, order, team }, me);
    const began = sql.findIndex((text) => text.includes('START TRANSACTION'));
    const wrote = sql.findIndex((text) => /: (INSERT|UPDATE)/.test(text));
    expect(wrote === sql.length - 1 || (began >= 0 && began < wrote && /COMMIT/.test(sql.at(-1)))).toBe(true);
  });

  it.each([
    ['allowed', 'pen', ['pen']],
    ['refused', 'BAD', []],
  ])('comes before a commit that has not awaited it (%s)', async (_, item, stored) => {
    const { sequelize, Order, may, me, items } = await withOrders(open());
    may('create')
      .where({ item: { $ne: 'bad' } })
      .on('Order');
    const began = signal();
    Order.beforeCreate(() => (began.give(), sleep(20)));
    const transaction = await sequelize.transaction();
    const writing = Order.create({ item: fn('lower', item) }, { transaction, ...me }).catch((error) => error);
    await began;
    await transaction.commit();
    expect(await writing).toMatchObject(stored.length > 0 ? { isNewRecord: false } : FORBIDDEN);
    expect(await items()).toEqual(stored);
  });

  it('undoes nothing of what others have sent in the transaction, and fails none of it', async () => {
    const { sequelize, Order, may, me, items, quote } = await withOrders(open());
    may('create').on('Order');
    Order.beforeCreate(() => {});
    await Order.create({ item: 'taken' }, root);
    const returning = database.dialect === 'postgres' ? { type: 'SELECT' } : {};
    await sequelize.transaction(async (transaction) => {
      const options = { transaction, ...root };
      const insert = (n) =>
        sequelize.query(`INSERT INTO ${quote(Order.tableName)} (item) VALUES ('raw ${n}')`, {
          ...returning,
          ...options,
        });
      const others = async () => {
        for (let n = 0; n < 8; n++) await Promise.all([insert(n), Order.count(options), Order.findAll(options)]);
      };
      const failing = async () => {
        for (let n = 0; n < 8; n++)
          await expect(Order.create({ item: 'taken' }, { transaction, ...me })).rejects.toThrow('Validation error');
      };
      let isDone = false;
      const reading = (async () => {
        while (!isDone) await Order.count(options);
      })();
      await Promise.all([others(), failing()]).finally(() => (isDone = true));
      await reading;
    });
    expect(await items()).toHaveLength(9);
  });

  it("lets a model's read pass while a hook waits for it", async () => {
    const { sequelize, Order, may, me } = await withOrders(open());
    may('create').on('Order');
    const began = signal();
    await sequelize.transaction(async (transaction) => {
      const reading = began.then(() => Order.count({ transaction, ...root }));
      Order.beforeCreate(() => (began.give(), reading));
      await Order.create({}, { transaction, ...me });
      expect(await reading).toBe(0);
    });
  });

  it.each([true, false])('dooms the transaction if its rollback fails (%s)', async (rollbackFails) => {
    const { sequelize, Order, may, me, items } = await withOrders(open());
    may('create').on('Order');
    Order.afterCreate(({ item }) => (item === 'bad' ? Promise.reject(new Error('no')) : undefined));
    const transaction = await sequelize.transaction();
    await Order.create({ item: 'pen' }, { transaction, ...me });
    // Sequelize logs a statement just before it sends it, or just after.
    const logging = (text) => {
      if (rollbackFails && text.includes('ROLLBACK TO')) throw new Error('timed out');
    };
    await expect(Order.create({ item: 'bad' }, { transaction, logging, ...me })).rejects.toThrow('no');
    const outcome = await transaction.commit().catch((error) => error.message);
    expect(outcome).toEqual(rollbackFails ? expect.stringContaining('whole transaction') : undefined);
    expect([await items(), sequelize.connectionManager.pool.using]).toEqual([rollbackFails ? [] : ['pen'], 0]);
  });
});

describe.each(postgres)('a commit that fails on $name', (database) => {
  const open = usePolicyOn(database);

  it.skipIf(!isSequelizeFrom(37)).each([
    [{ max: 5, match: [DatabaseError], backoffBase: 1 }, ['fulfilled', 'fulfilled']],
    [undefined, ['fulfilled', 'rejected']],
  ])('is repeated as the retry option says: %j', async (retry, outcomes) => {
    vi.spyOn(console, 'warn').mockReturnValue();
    const { sequelize, Order, may, me } = await withOrders(open({ isolationLevel: 'SERIALIZABLE', retry }));
    may(['read', 'create']).on('Order');
    let [committed, arrived] = [0, 0];
    const met = signal();
    Order.afterCreate((_, { transaction }) => (transaction.afterCommit(() => committed++), Order.count()));
    sequelize.addHook('beforeQuery', ({ completesTransaction }) => {
      if (completesTransaction && ++arrived === 2) met.give();
      return completesTransaction && met;
    });
    const orders = [Order.build({ item: 'a' }), Order.build({ item: 'b' })];
    const settled = await Promise.allSettled(orders.map((order) => order.save(me)));
    const stored = settled.filter(({ status }) => status === 'fulfilled').length;
    expect(settled.map(({ status }) => status).sort()).toEqual(outcomes);
    expect([await Order.count(root), committed]).toEqual([stored, stored]);
    expect(orders.filter(({ isNewRecord }) => !isNewRecord)).toHaveLength(stored);
  });

  it('runs no afterCommit of a hook, also where the database rolls back without an error', async () => {
    const { sequelize, Order, may, me } = await withOrders(open({}, {}));
    may('create').on('Order');
    const callback = vi.fn();
    Order.afterCreate((_, { transaction }) => transaction.afterCommit(callback));
    await sequelize.transaction(async (transaction) => {
      await Order.create({}, { transaction, ...me });
      await Order.count({ where: Sequelize.literal('1 / 0 = 1'), transaction, ...root }).catch(() => {});
    });
    expect([await Order.count(root), callback.mock.calls]).toEqual([0, []]);
  });
});
