import { DataTypes, fn, literal, col } from 'sequelize';
import strictAttributes from 'sequelize-strict-attributes';
import { SequelizeStorage, Umzug } from 'umzug';
import { describe, expect, it, onTestFinished } from 'vitest';
import { AccessControl, guard, trusted } from '../../../src/index.js';
import { connect, databases, postgres, servers, sqlite, sqliteFile } from '../../support/databases.js';
import { FORBIDDEN, ids, json, OWN, root, useShop } from '../../support/shop.js';

describe('sequelize-strict-attributes', () => {
  const { sequelize, Order, may, ann, stored } = useShop(sqlite);
  strictAttributes(sequelize);

  it('gives what is readable at every depth, and throws for what is not', async () => {
    may('read,update').on('Order', ['note', 'customer', 'lines']);
    may('read').on('User', ['*', '!ssn']);
    may('read').on('Line', ['*', '!cost']);
    const order = await Order.findByPk(1, {
      include: ['customer', { association: 'lines', separate: true }],
      actor: ann,
    });
    expect([order.note, order.customer.name, order.lines[0].product]).toEqual(['a', 'Ann', 'pen']);
    expect(() => order.customer.ssn).toThrow('omitted from attributes');
    expect(json(order).customer).toMatchObject({ name: 'Ann' });
    await order.update({ note: 'new' }, { actor: ann });
    expect(await stored(Order, 'note', { id: 1 })).toEqual(['new']);
  });
});

describe.each(databases)('umzug on $name', (database) => {
  it('keeps its table without an actor, and an actor still needs a grant for it', async () => {
    const { sequelize, close } = connect(database);
    onTestFinished(close);
    const ac = new AccessControl();
    ac.grant('user').execute('read').on('Post');
    guard(sequelize, ac);
    const migration = { name: 'first', up: async () => {}, down: async () => {} };
    const umzug = new Umzug({
      migrations: [migration],
      storage: new SequelizeStorage({ sequelize }),
      logger: undefined,
    });
    await umzug.up();
    expect(await umzug.executed()).toMatchObject([{ name: 'first' }]);
    await expect(sequelize.models.SequelizeMeta.findAll({ actor: ac.can('user') })).rejects.toMatchObject(FORBIDDEN);
    await umzug.down();
    expect(await umzug.executed()).toEqual([]);
    const Namesake = sequelize.define('SequelizeData', { secret: DataTypes.STRING });
    await expect(Namesake.findAll()).rejects.toMatchObject({ code: 'MISSING_ACTOR' });
  });
});

describe.each([sqliteFile, ...servers])('a wrapped sequelize.transaction on $name', (database) => {
  it.each(['before', 'after'])("is used for the guard's own transactions, if wrapped %s the guard", async (order) => {
    const { sequelize, close } = connect(database);
    onTestFinished(close);
    const Memo = sequelize.define('Memo', { text: DataTypes.STRING });
    await sequelize.sync();
    const memo = await Memo.create({ text: 'a' });
    const ac = new AccessControl([{ role: 'user', action: '*', resource: 'Memo' }]);
    let prepared = 0;
    if (order === 'after') guard(sequelize, ac);
    const begin = sequelize.transaction.bind(sequelize);
    sequelize.transaction = (async (options) => {
      const transaction = await begin(options);
      prepared += (await sequelize.query('SELECT 1', { transaction, type: 'SELECT' })).length;
      return transaction;
    }) as never;
    if (order === 'before') guard(sequelize, ac);
    let inHook;
    Memo.afterUpdate(async () => void (inHook = await sequelize.query('SELECT 1').catch(({ code }) => code)));
    await ac.can('user').run(() => memo.update({ text: 'b' }));
    expect([prepared, inHook, await Memo.count({ where: { text: 'b' }, actor: root })]).toEqual([1, 'RAW_SQL', 1]);
  });
});

describe('values of the application on an instance', () => {
  const { User, Order, may, ann } = useShop(sqlite);
  const shown = (row) => row.toJSON({ actor: ann });

  it.each([ann, root])('are shown whoever loaded the row, but what a query computed is not', async (actor) => {
    may('read').on('User', ['*', '!ssn']);
    const computed =
      actor === root ? [[fn('upper', col('ssn_col')), 'loud'], trusted(literal('ssn_col AS plain'))] : [];
    const user = await User.findByPk(1, { attributes: ['id', ...computed], actor });
    user.setDataValue('ticket', 'abc');
    user.dataValues.seen = { times: 2 };
    user.dataValues.ssn_col = '111-11';
    expect({ ...shown(user), ...(actor === ann && { ssn_col: undefined }) }).toEqual({
      id: 1,
      ticket: 'abc',
      seen: { times: 2 },
    });
  });

  it("may stand under an association's name, unless they may come from hidden rows", async () => {
    const products = async (actor) => {
      const order = await Order.findByPk(1, { include: 'lines', order: [['lines', 'id']], actor });
      order.dataValues.lines = order.lines.map(({ product }) => product);
      return shown(order).lines;
    };
    may('read').on('Order');
    may('read').where({ quantity: 1 }).on('Line');
    expect([await products(ann), await products(root)]).toEqual([['pen'], []]);
    may('read').on('Line');
    expect(await products(root)).toEqual(['pen', 'ink']);
  });
});

describe.each(postgres)('on $name, a column that the model does not declare', (database) => {
  const { sequelize, Line, may, ann } = useShop(database);

  it('is not taken for a value of the application', async () => {
    may('read').on('Line', ['*', '!cost']);
    await sequelize.query(`ALTER TABLE ${Line.tableName} ADD extra int DEFAULT 7`);
    const line = await (await Line.findByPk(1, { actor: root })).increment('quantity', { actor: root });
    line.setDataValue('ticket', 'abc');
    expect([line.dataValues.extra, line.toJSON({ actor: ann }).extra, line.toJSON({ actor: ann }).ticket]).toEqual([
      7,
      undefined,
      'abc',
    ]);
  });
});

describe('an include that gives its model by name', () => {
  const { User, Order, Line, may, ann } = useShop(sqlite);

  it('is resolved at any depth, for any actor, and stays under the policy', async () => {
    may('read').on(['Line', 'Order']);
    may('read').where({ id: '$.user.id' }).on('User');
    const query = {
      include: [{ model: 'Order', required: true, include: [{ model: 'User', where: { id: [1, 2] } }] }],
    };
    const before = structuredClone(query);
    expect(ids(await Line.findAll({ ...query, actor: ann }))).toEqual([1, 2, 3]);
    expect((await Line.findAndCountAll({ ...query, actor: root })).count).toBe(4);
    expect(query).toEqual(before);
    const [order] = await (
      await User.findByPk(1, { actor: ann })
    ).getOrders({ include: { model: 'Line' }, where: { id: 2 }, actor: ann });
    expect(ids(order.lines)).toEqual([3]);
  });

  it('says which names there are, and asks for the alias where it is needed', async () => {
    may('read').where(OWN).on('Order');
    may('read').on('User');
    await expect(Order.findAll({ include: [{ model: 'Usr' }], actor: ann })).rejects.toThrow('Did you mean "User"?');
    await expect(User.findAll({ include: [{ model: 'User' }], actor: ann })).rejects.toThrow('Choose one with "as"');
    expect(await User.count({ include: [{ model: 'User', as: 'manager' }], actor: ann })).toBe(3);
  });
});
