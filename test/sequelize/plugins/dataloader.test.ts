import { createContext, EXPECTED_OPTIONS_KEY } from 'dataloader-sequelize';
import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { defineShop, fill, FORBIDDEN, json, OWN, root } from '../../support/shop.js';

// The package patches Sequelize's own classes at the first createContext(), so these guards come before that.
const shopOn = (database, order) => {
  const sql: string[] = [];
  const { sequelize, close } = connect(database, { logging: (text) => sql.push(text) });
  const models = defineShop(sequelize);
  const ac = new AccessControl();
  if (order === 'after') createContext(sequelize);
  guard(sequelize, ac);
  return { name: database.name, order, sequelize, close, models, ac, sql };
};
const shops = ['before', 'after'].flatMap((order) => databases.map((database) => shopOn(database, order)));

describe.each(shops)(
  'dataloader-sequelize on $name, with the guard $order it',
  ({ sequelize, close, models, ac, sql }) => {
    const { User, Order } = models;
    const [ann, bob] = [1, 2].map((id) => ac.can('user').context({ user: { id } }));
    let loading;
    beforeAll(() => sequelize.sync().then(() => fill(models)));
    afterAll(close);
    beforeEach(() => {
      ac.reset();
      ac.grant('user').execute('read').where(OWN).on('Order', ['*', '!margin']);
      ac.grant('user').execute('read').where({ id: '$.user.id' }).on('User');
      ac.grant('user')
        .execute('read')
        .where({ quantity: { $gt: 1 } })
        .on('Line', ['id', 'product']);
      ac.grant('user').execute('read').where({ internal: false }).on('Tag');
      ac.grant('user').execute('read').on(['Invoice', 'OrderTag']);
      loading = { [EXPECTED_OPTIONS_KEY]: createContext(sequelize) };
    });
    const counted = async (work) => {
      sql.length = 0;
      return [json(await work()), sql.length];
    };

    it.each([
      ['getLines', { order: ['id'] }],
      ['getLines', { order: ['id'], limit: 1 }],
      ['getCustomer', {}],
      ['getInvoice', {}],
      ['getTags', {}],
    ])('makes %s(%o) one query, with the answers of single calls', async (getter, options) => {
      const orders = await Order.findAll({ where: { id: [1, 2] }, order: ['id'], actor: ann });
      const all = (more) => Promise.all(orders.map((order) => order[getter]({ ...options, ...more })));
      const [expected] = await counted(() => all({ actor: ann }));
      expect(expected.flat().filter(Boolean).length).toBeGreaterThan(0);
      expect(await counted(() => all({ ...loading, actor: ann }))).toEqual([expected, 1]);
      expect(await counted(() => ann.run(() => all(loading)))).toEqual([expected, 1]);
    });

    it('narrows a call that has can, beside those that it batches', async () => {
      ac.grant('user').execute('delete').where({ id: 2 }).on('Order');
      const find = (id, can?) => Order.findByPk(id, { ...loading, can, actor: ann }).then((order) => order?.id);
      expect(await Promise.all([find(1), find(1, 'delete'), find(2, 'delete')])).toEqual([1, undefined, 2]);
    });

    it('keeps actors apart that differ only in their boundary', async () => {
      const within = (id) => ann.within(ac.boundary([{ action: 'read', resource: 'Order', where: { id } }]));
      const find = async (actor) => {
        const orders = await Promise.all([1, 2].map((id) => Order.findByPk(id, { ...loading, actor })));
        return orders.map((order) => order?.id ?? 0);
      };
      const found = await counted(() => Promise.all([ann, within(1), within(2)].map(find)));
      expect(found).toEqual([
        [
          [1, 2],
          [1, 0],
          [0, 2],
        ],
        3,
      ]);
    });

    it.each(['getLines', 'getCustomer', 'getInvoice', 'getTags', 'countLines', 'countTags'])(
      'gives each actor its own answer to %s, in one context',
      async (getter) => {
        const orders = await Order.findAll({ order: ['id'], actor: root });
        const all = (more) =>
          Promise.all([root, ann, bob].flatMap((actor) => orders.map((order) => order[getter]({ ...more, actor }))));
        const sorted = (answers) =>
          json(answers).map((rows) => (Array.isArray(rows) ? rows.toSorted((a, b) => a.id - b.id) : rows));
        expect(sorted(await all(loading))).toEqual(sorted(await all({})));
      },
    );

    it("batches findByPk for each actor, and never gives one another's row", async () => {
      const find = (actor) => Promise.all([1, 3].map((id) => actor.run(() => Order.findByPk(id, loading))));
      loading[EXPECTED_OPTIONS_KEY].prime(await Order.findAll({ actor: root }));
      const [found, queries] = await counted(() => Promise.all([root, ann, bob].map(find)));
      const shown = found.map((rows) => rows.map((row) => row && [row.id, row.margin]));
      expect([shown, queries]).toEqual([
        [
          [
            [1, 5],
            [3, 15],
          ],
          [[1, undefined], null],
          [null, [3, undefined]],
        ],
        3,
      ]);
      expect(await Order.findByPk(1, { ...loading, actor: bob })).toBeNull();
    });

    it('gives each call a list of its own, by the where that it was made with', async () => {
      const order = await Order.findByPk(1, { actor: root });
      const where = { quantity: [0, 1, 2, 3] };
      const calls = [1, 2].map(() => order.getLines({ where, ...loading, actor: root }));
      where.quantity.length = 0;
      const [first, second] = await Promise.all(calls);
      expect(first.splice(0).length).toBeGreaterThan(0);
      expect(second.length).toBeGreaterThan(0);
    });

    it('does not go past a finder that the application has overridden', async () => {
      class Quiet extends User {
        static findOne = () => Promise.resolve(null);
      }
      const find = (model) => Promise.all([1, 2].map((id) => model.findByPk(id, { ...loading, actor: root })));
      expect(await find(Quiet)).toEqual([null, null]);
      expect(await find(User)).toMatchObject([{ id: 1 }, { id: 2 }]);
    });

    it('fails each call as it would have by itself', async () => {
      const outcomes = async (...calls) =>
        (await Promise.allSettled(calls)).map(({ value, reason }) => value?.id ?? reason?.name);
      const strict = { ...loading, actor: ann, rejectOnEmpty: true };
      expect(await outcomes(User.findByPk(1, strict), User.findByPk(2, strict))).toEqual([
        1,
        'SequelizeEmptyResultError',
      ]);
      expect(await outcomes(User.findByPk(1, loading), User.findByPk(2, loading))).toEqual(
        Array(2).fill('MissingActorError'),
      );
      const asAnn = { ...loading, actor: ann };
      expect(await outcomes(models.Team.findByPk(1, asAnn), models.Team.findByPk(2, asAnn))).toEqual(
        Array(2).fill(FORBIDDEN.name),
      );
    });
  },
);

it.each(databases)('finds in a batch the keys that $name spells otherwise', async (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  onTestFinished(close);
  const type = sequelize.getDialect() === 'sqlite' ? 'TEXT COLLATE NOCASE' : DataTypes.STRING(2);
  const Country = sequelize.define('Country', { code: { type, primaryKey: true } });
  const City = sequelize.define('City', {});
  City.belongsTo(Country, { as: 'country', foreignKey: 'code', constraints: false });
  await sequelize.sync();
  const codes = ['DE', 'de', 'xx'];
  await Country.create({ code: 'de' });
  const cities = await City.bulkCreate(codes.map((code) => ({ code })));
  const ac = new AccessControl();
  ac.grant('user').execute('read').on(['Country', 'City']);
  guard(sequelize, ac);
  const actor = ac.can('user').context({});
  const all = (options) =>
    Promise.all([
      ...cities.map((city) => city.getCountry(options)),
      ...codes.map((code) => Country.findByPk(code, options)),
    ]);
  const expected = json(await all({ actor }));
  expect(expected.filter(Boolean)).toHaveLength(sequelize.getDialect() === 'postgres' ? 2 : 4);
  expect(json(await all({ actor, [EXPECTED_OPTIONS_KEY]: createContext(sequelize) }))).toEqual(expected);
});
