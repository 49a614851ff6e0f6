import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, it } from 'vitest';
import { databases, sqliteFile } from '../../support/databases.js';
import { useShop } from '../../support/shop.js';

describe.each([...databases, sqliteFile])("the application's hooks on $name", (database) => {
  const { Order, Line, Team, User, sequelize, may, stored, ann } = useShop(database, {}, { pool: { acquire: 1500 } });
  beforeEach(() => void may('*').on('*'));
  const createTeam = () => Team.create({ name: 'new' }, { actor: ann });

  it.each([
    ['awaits', (query) => query],
    ['does not await', () => undefined],
  ])('may catch the error of a query that it %s', async (_, handle) => {
    let query;
    Team.addHook('afterCreate', () => {
      query = User.create({ email: 'ann@x.io' }).catch(() => undefined);
      return handle(query);
    });
    await createTeam();
    expect(await stored(Team, 'name')).toEqual(['red', 'blue', 'new']);
    // Otherwise it could take the email just after the next test has emptied the table, and before that refills it.
    await query;
  });

  it.each([
    [true, ['pen', 'ink']],
    [false, ['pen', 'ink', 'new']],
  ])("undo an association's create if an after-hook fails (%s)", async (fails, products) => {
    Line.addHook('afterCreate', () => (fails ? Promise.reject(new Error('undo')) : undefined));
    const order = await Order.findByPk(1, { actor: ann });
    await order.createLine({ product: 'new' }, { actor: ann }).catch((error) => expect(error.message).toBe('undo'));
    expect(await stored(Line, 'product', { orderId: 1 })).toEqual(products);
  });

  it('never reports a write that an error in a validator has undone', async () => {
    Team.options.validate = {
      odd: () =>
        sequelize
          .getQueryInterface()
          .select(null, 'missing', { actor: null })
          .catch(() => undefined),
    };
    Team.addHook('beforeCreate', () => undefined);
    const created = await createTeam().then(
      () => true,
      () => false,
    );
    Team.options.validate = {};
    expect((await stored(Team, 'name')).includes('new')).toBe(created);
  });

  describe.each(['beforeCreate', 'afterCreate'])('a transaction that %s does not await', (hook) => {
    const line = async (transaction, fails) => {
      await sleep(30);
      await Line.create({ product: 'late' }, { transaction });
      await sleep(30);
      if (fails) throw new Error('undo');
    };
    const managed = (fails) => sequelize.transaction((transaction) => line(transaction, fails));
    const unmanaged = (fails) =>
      sequelize.transaction().then((own) =>
        line(own, fails).then(
          () => own.commit(),
          () => own.rollback(),
        ),
      );

    it.each([
      ['is stored', managed, false],
      ['is undone alone', managed, true],
      ['is stored, unmanaged', unmanaged, false],
      ['is undone alone, unmanaged', unmanaged, true],
    ])('%s', async (_, run, fails) => {
      let background;
      Team.addHook(hook, () => void (background = run(fails).catch(() => undefined)));
      await createTeam();
      await background;
      expect((await stored(Line, 'product')).includes('late')).toBe(!fails);
      expect(await stored(Team, 'name')).toContain('new');
    });
  });

  it.each([
    ['passes its transaction on', (transaction) => ({ transaction })],
    ['passes none', () => ({})],
  ])('may call findOrCreate, if it %s', async (_, optionsOf) => {
    const created = [];
    let fails = false;
    Team.addHook('afterCreate', async (team, { transaction }) => {
      for (const product of ['pen', fails ? 'undone' : 'new'])
        created.push((await Line.findOrCreate({ where: { product }, ...optionsOf(transaction) }))[1]);
      if (fails) throw new Error('undo');
    });
    await createTeam();
    fails = true;
    await expect(createTeam()).rejects.toThrow('undo');
    expect(created).toEqual([false, true, false, true]);
    expect((await stored(Line, 'product')).filter((product) => ['new', 'undone'].includes(product))).toEqual(['new']);
  });

  it('gets an error, not a hang, for a transaction that it never ends', async () => {
    Team.addHook('afterCreate', async () => void (await sequelize.transaction()));
    await expect(createTeam()).rejects.toThrow('did not end it');
    expect(await stored(Team, 'name')).toEqual(['red', 'blue']);
  });

  it('sees what changed, also where it has to wait for later checks', async () => {
    const seen = [];
    Order.addHook(
      'afterUpdate',
      (order) => void seen.push([order.changed('customerId'), order.previous('customerId')]),
    );
    const order = await Order.findByPk(1, { actor: ann });
    const customer = await order.createCustomer({ name: 'Di' }, { actor: ann });
    expect(seen).toEqual([[true, 1]]);
    expect([order.changed(), order.previous('customerId')]).toEqual([false, customer.id]);
  });
});
