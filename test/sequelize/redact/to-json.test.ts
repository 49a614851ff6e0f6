import { DataTypes, fn, col, Model } from 'sequelize';
import { afterAll, afterEach, beforeAll, describe, expect, it } from 'vitest';
import { AccessControl, guard } from '../../../src/index.js';
import { connect, databases, sqlite } from '../../support/databases.js';
import { json, OWN, root, useShop } from '../../support/shop.js';

describe.each(databases)('toJSON on $name', (database) => {
  const { User, Order, ac, may, ann, bob } = useShop(database);
  const before = [User, Order].map((model) => [model, model.prototype.toJSON]);
  afterEach(() => before.forEach(([model, toJSON]) => (model.prototype.toJSON = toJSON)));
  const whole = (id = 1) => Order.findByPk(id, { include: ['customer', 'lines'], actor: root });
  const shop = () => {
    may('read').where(OWN).on('Order', ['id', 'customer', 'lines']);
    may('read').mask({ email: 'email' }).on('User', ['name', 'email']);
    may('read').where({ quantity: 1 }).on('Line', ['product']);
  };
  const ANNS = { id: 1, customer: { name: 'Ann', email: 'a***@x.io' }, lines: [{ product: 'pen' }] };

  it("redacts for the given actor, else the scope's, else the loader", async () => {
    shop();
    const order = await whole();
    expect(order.toJSON({ actor: ann })).toEqual(ANNS);
    expect(ann.run(() => json(order))).toEqual(ANNS);
    expect(bob.run(() => [json(order), order.toJSON({ actor: ann })])).toEqual([{}, ANNS]);
    expect(order.toJSON().customer.ssn).toBe('111-11');
    const own = await Order.findByPk(1, { include: ['customer', 'lines'], actor: ann });
    expect([json(own), json(own.customer), own.toJSON({ actor: bob })]).toEqual([ANNS, ANNS.customer, {}]);
  });

  it('leaves out what memory cannot decide', async () => {
    may('read').on('Order', ['id']);
    may('read')
      .where({ customer: { name: 'Ann' } })
      .on('Order', ['note']);
    may('read')
      .when(async () => true)
      .on('Order', ['code']);
    expect((await Order.findByPk(1, { actor: root })).toJSON({ actor: ann })).toEqual({ id: 1 });
    expect((await whole()).toJSON({ actor: ann })).toEqual({ id: 1, note: 'a' });
    expect(json(await Order.findByPk(1, { actor: ann }))).toEqual({ id: 1, note: 'a', code: 'A' });
  });

  it("takes neither another's computed value nor a forged one at face value", async () => {
    may('read').where(OWN).on('Order', ['*', '!margin']);
    const load = (attributes) => Order.findByPk(3, { attributes, actor: root });
    expect((await load(['customerId', [fn('abs', col('margin')), 'gain']])).toJSON({ actor: bob })).toEqual({
      customerId: 2,
    });
    ac.grant('clerk').execute('read').on('Order');
    const forged = await Order.findByPk(1, { attributes: ['note', ['id', 'editorId']], actor: ac.can('clerk') });
    ac.grant('editor').execute('read').where({ editorId: 1 }).on('Order');
    expect([json(forged), forged.toJSON({ actor: ac.can('editor') })]).toEqual([{ note: 'a', editorId: 1 }, {}]);
  });

  it('hides what the application later puts into an unreadable field, and shows what it adds', async () => {
    shop();
    const user = await User.findByPk(1, { actor: ann });
    user.set({ ssn: 'x', email: 'new@x.io' }).setDataValue('latest', await whole(3));
    user.setDataValue('greeting', 'hi');
    expect(json(user)).toEqual({ name: 'Ann', email: 'n***@x.io', greeting: 'hi', latest: null });
  });

  it('does not redact an instance that no actor loaded, outside any scope', () => {
    shop();
    const user = User.build({ name: 'Di', salary: 1 });
    expect(user.toJSON()).toMatchObject({ name: 'Di', salary: 1 });
    expect(ann.run(() => user.toJSON())).toEqual({ name: 'Di' });
  });

  it('shares nothing mutable with the instance', async () => {
    may('read').on('*');
    const order = await Order.findByPk(1, { include: 'customer', actor: ann });
    const copy = order.toJSON();
    copy.createdAt.setTime(0);
    copy.customer.profile.city = 'x';
    expect([order.createdAt.getFullYear() > 2000, order.customer.profile.city]).toEqual([true, 'Oslo']);
  });

  it("calls each included model's own toJSON, for any actor", async () => {
    may('read').on('*');
    User.prototype.toJSON = function () {
      const values = this.get();
      delete values.ssn;
      return { ssnShown: 'ssn' in values, name: values.name };
    };
    for (const order of [await whole(), await Order.findByPk(1, { include: 'customer', actor: ann })]) {
      expect(json(order).customer).toEqual({ ssnShown: false, name: 'Ann' });
      expect(order.customer.ssn).toBe('111-11');
    }
  });

  it.each([
    [
      'get()',
      function () {
        return { ...this.get() };
      },
    ],
    [
      'get({ plain })',
      function () {
        return this.get({ plain: true });
      },
    ],
    [
      'dataValues',
      function () {
        return this.dataValues;
      },
    ],
    [
      "the base class's toJSON",
      function () {
        return Model.prototype.toJSON.call(this);
      },
    ],
    [
      'the earlier toJSON',
      function () {
        return before[1][1].call(this);
      },
    ],
    [
      'properties',
      function () {
        return {
          id: this.id,
          margin: this.margin ?? this.previous('margin'),
          customer: this.customer.toJSON(),
          lines: this.lines.map(({ product, cost }) => ({ product, cost })),
        };
      },
    ],
  ])('lets an override that reads %s reveal no more', async (_, toJSON) => {
    shop();
    Order.prototype.toJSON = toJSON;
    User.prototype.toJSON = function () {
      return { ...this.get(), own: true };
    };
    const order = await whole();
    expect(json(order.toJSON({ actor: ann }))).toEqual({ ...ANNS, customer: { ...ANNS.customer, own: true } });
    expect([order.margin, order.lines.length, order.customer.email]).toEqual([5, 2, 'ann@x.io']);
  });
});

describe('toJSON of a class model', () => {
  const { sequelize, close } = connect(sqlite);
  class Account extends Model {
    #mark = '!';
    override toJSON() {
      const { password, ...rest } = super.toJSON();
      return { ...rest, mark: this.#mark };
    }
  }
  const tail = {
    type: DataTypes.VIRTUAL,
    get() {
      return this.getDataValue('iban').slice(-2);
    },
  };
  const ac = new AccessControl();
  guard(sequelize, ac);
  Account.init({ password: DataTypes.STRING, iban: DataTypes.STRING, tail }, { sequelize, timestamps: false });
  const Product = sequelize.define('Product', {}, { timestamps: false });
  Product.belongsTo(Account);
  ac.grant('all').execute('read').on('*').grant('some').execute('read').on('*', ['*', '!iban']);
  beforeAll(async () => {
    await sequelize.sync();
    await Product.create({ Account: { password: 'pw', iban: 'NO42' } }, { include: Account, actor: root });
  });
  afterAll(close);
  const account = async (role) => json(await Product.findOne({ include: Account, actor: ac.can(role) })).Account;

  it('keeps out of an include the password that the model takes out', async () => {
    expect(await account('all')).toEqual({ id: 1, iban: 'NO42', tail: '42', mark: '!' });
  });

  it('leaves out a virtual that reads a hidden column without declaring it', async () => {
    expect(await account('some')).toEqual({ id: 1, mark: '!' });
  });
});

describe('toJSON by other routes', () => {
  const { User, sequelize, ac, may, as, ann } = useShop(sqlite);

  it('redacts an override that is a class field, or a method of a subclass', () => {
    class Field extends User {
      toJSON = () => ({ ...this.get(), own: true });
    }
    class Method extends User {
      toJSON() {
        return { ...this.get(), own: true };
      }
    }
    may('read').on('User', ['name']);
    for (const model of [Field, Method])
      expect(model.build({ name: 'x', ssn: 'y' }).toJSON({ actor: ann })).toEqual({ name: 'x', own: true });
  });

  it('lets an override call no getter of a hidden field', () => {
    const File = sequelize.define('File', { link: { type: DataTypes.VIRTUAL, get: () => 'signed' } });
    File.prototype.toJSON = function () {
      return { id: this.id, link: this.link };
    };
    may('read').on('File', ['id']);
    expect(json(File.build({ id: 1 }).toJSON(ann))).toEqual({ id: 1 });
    may('read').on('File', ['link']);
    expect(File.build({ id: 1 }).toJSON(ann)).toEqual({ id: 1, link: 'signed' });
    sequelize.modelManager.removeModel(File);
  });

  it("does not show one actor's mask to an actor who has another", async () => {
    may('read').mask({ email: 'email' }).on('User', ['email']);
    ac.grant('guest')
      .execute('read')
      .mask({ email: () => '-' })
      .on('User', ['email']);
    const user = await User.findByPk(1, { actor: ann });
    expect([user.toJSON({ actor: as(2) }), user.toJSON({ actor: as(2, 'guest') })]).toEqual([
      { email: 'a***@x.io' },
      {},
    ]);
  });
});
