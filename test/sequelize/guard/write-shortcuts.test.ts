import { createNamespace } from 'cls-hooked';
import { DataTypes, fn, Model, Op, Sequelize } from 'sequelize';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, vi } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../../src/index.js';
import { connect, databases } from '../../support/databases.js';
import { stateOf } from '../../support/instances.js';

const { BLOB, BOOLEAN, DATE, DATEONLY, DECIMAL, INTEGER, JSON: DOCUMENT, NOW, STRING, VIRTUAL } = DataTypes;
const root = { actor: new Omnipotent() };
/** On other releases of Sequelize, the shortcuts may be off. */
const isTested = Sequelize.version === '6.37.8';
const DAY = new Date('2025-03-01T10:00:00Z');

function define(sequelize) {
  const Order = sequelize.define(
    'Order',
    {
      title: {
        type: STRING,
        field: 'order_title',
        allowNull: false,
        get() {
          return this.getDataValue('title')?.toUpperCase();
        },
      },
      email: { type: STRING, validate: { isEmail: true } },
      paid: { type: BOOLEAN, defaultValue: false },
      dueOn: DATEONLY,
      total: DECIMAL(8, 2),
      scan: BLOB,
      extra: DOCUMENT,
      hash: STRING,
      password: {
        type: VIRTUAL,
        set(password) {
          this.setDataValue('hash', `#${password}`);
        },
      },
    },
    { paranoid: true },
  );
  const Tag = sequelize.define(
    'Tag',
    {
      code: { type: STRING(8), primaryKey: true, defaultValue: 'new' },
      name: STRING,
      createdAt: { type: DATE, defaultValue: NOW },
    },
    { updatedAt: false },
  );
  const Line = sequelize.define(
    'Line',
    { orderId: { type: INTEGER, primaryKey: true }, position: { type: INTEGER, primaryKey: true }, note: STRING },
    { timestamps: false, underscored: true },
  );
  const Counter = sequelize.define('Counter', {}, { timestamps: false });
  class Draft extends Model {
    changed(...args) {
      const changed = super.changed(...args);
      return args.length === 0 && this.dataValues.body?.isDirty ? [...new Set([...(changed || []), 'body'])] : changed;
    }
  }
  class Vote extends Model {
    validate = () => Promise.reject(new RangeError('closed'));
  }
  Draft.init({ body: DOCUMENT }, { sequelize, timestamps: false });
  Vote.init({ choice: STRING }, { sequelize, timestamps: false });
  const Post = sequelize.define('Post', { list: { type: DOCUMENT, field: 'tags' }, tags: VIRTUAL });
  return { Order, Tag, Line, Counter, Draft, Vote, Post };
}

async function fill(shop) {
  const { sequelize, models, Order, Tag, Line } = shop;
  shop.synced ??= sequelize.sync();
  await shop.synced;
  for (const model of Object.values(models)) await model.destroy({ where: {}, force: true, ...root });
  const times = { createdAt: DAY, updatedAt: DAY };
  const orders = [{ title: 'desk' }, { title: 'lamp', paid: true }, { title: 'gone', deletedAt: DAY }];
  await Order.bulkCreate(
    orders.map((order, index) => ({ id: 1001 + index, ...order, ...times })),
    root,
  );
  await Tag.bulkCreate([{ code: 'a', createdAt: DAY }], root);
  await Line.bulkCreate([{ orderId: 1, position: 1 }], root);
}

function open(database, isGuarded, options = {}, Class = Sequelize) {
  const { sequelize, close, prefix } = connect(database, options, Class);
  const models = define(sequelize);
  const ac = new AccessControl();
  ac.grant('user').execute('*').on(Object.keys(models));
  if (isGuarded) guard(sequelize, ac);
  return { ...models, models, sequelize, close, prefix, ac, me: { actor: ac.can('user') } };
}

const ALL_TYPES = { dueOn: '2025-04-01', total: 1.5, scan: Buffer.from('a'), extra: { a: ['$1'] }, paid: 'true' };
const first = (model, options) => model.findOne({ order: model.primaryKeyAttributes, actor: options.actor });
const changing = (name, values, more?) => async (shop, options) =>
  (await first(shop[name], options)).set(values).save({ ...options, ...more });
const creating = (name, values, more?) => (shop, options) => shop[name].create(values, { ...options, ...more });
const updating = (name, values, where) => (shop, options) => shop[name].update(values, { ...options, where });

const WRITES = {
  'a create with every type': creating('Order', { title: "d'esk $1", ...ALL_TYPES }),
  'a create with a key and times': creating('Order', { id: 999, title: 'a', createdAt: DAY, updatedAt: DAY }),
  'a create through a setter': creating('Order', { title: 'a', password: 'x' }),
  'a create with an expression': creating('Order', { title: 'a', hash: fn('upper', 'a') }),
  'a create of some fields': creating('Order', { title: 'a', total: 2 }, { fields: ['title'] }),
  'a create with a default key': creating('Tag', { name: 'a' }, { fields: ['name'] }),
  'a create with two keys': creating('Line', { orderId: 1, position: 2, note: null }),
  'a create of nothing': creating('Counter', {}),
  'a create that lacks a value': creating('Order', {}),
  'a create with an object for text': creating('Order', { title: { a: 1 } }),
  'a create with a date for text': creating('Order', { title: DAY }),
  'a create with a good email': creating('Order', { title: 'a', email: 'a@example.com' }),
  'a create with a bad email': creating('Order', { title: 'a', email: 'a' }),
  'a create with a taken key': creating('Tag', { code: 'a' }),
  'a save of every type': changing('Order', { title: 'a', ...ALL_TYPES }),
  'a save through a setter': changing('Order', { password: 'x' }),
  'a save with an expression': changing('Order', { hash: fn('upper', 'a') }),
  'a save of some fields': changing('Order', { title: 'a', total: 2 }, { fields: ['total'] }),
  'a save of no fields': changing('Order', { title: 'a' }, { fields: [] }),
  'a save of nothing': changing('Order', {}),
  'a save of an unchanged field': changing('Order', {}, { fields: ['title'] }),
  'a save of null where none may be': changing('Order', { title: null }),
  'a save of a bad email': changing('Order', { email: 'a' }),
  'a save without updatedAt': changing('Tag', { name: 'b' }),
  'a save with two keys': changing('Line', { note: 'b' }),
  "an instance's update": async (shop, options) =>
    (await first(shop.Order, options)).set('total', 2).update({ title: 'a', password: 'x' }, options),
  'a change right after the call': async (shop, options) => {
    const order = (await first(shop.Order, options)).set('title', 'a');
    const saving = order.save(options);
    order.set({ title: 'b', total: 2 });
    return saving;
  },
  'an update of every type': updating('Order', { title: 'a', ...ALL_TYPES }, { title: ['desk', 'gone'] }),
  'an update through a setter': updating('Order', { password: 'x' }, { [Op.or]: [{ title: 'desk' }, { id: 1002 }] }),
  'an update with an expression': updating('Order', { hash: fn('upper', 'a') }, {}),
  'an update of nothing': updating('Order', { title: undefined }, {}),
  'an update with an unknown key': updating('Order', { title: 'a', colour: 'red' }, { id: 1001 }),
  'an update to null where none may be': updating('Order', { title: null }, {}),
  'an update to a bad email': updating('Order', { email: 'a' }, {}),
  'an update of a key': updating('Tag', { code: 'b' }, { code: 'a' }),
  'an update without timestamps': updating('Line', { note: 'b' }, { orderId: 1 }),
  'a create with a function for text': creating('Order', { title: () => 'a' }),
  'a save with a function for text': changing('Order', { hash: () => 'a' }),
  'an update with a function for text': updating('Order', { hash: () => 'a' }, {}),
  'a save that an overridden changed() asks for': async ({ Draft }, options) => {
    const draft = await Draft.create({ body: {} }, options);
    draft.body = { isDirty: true };
    draft._changed.clear();
    return draft.save(options);
  },
  'a create that a class field validates': creating('Vote', { choice: 'a' }),
  'an update that a class field validates': updating('Vote', { choice: 'a' }, {}),
  'an update of a column with the name of a virtual attribute': updating('Post', { list: ['a'] }, {}),
  'an update without a where': updating('Line', { note: 'b' }, undefined),
};

/** What a write sends, gives and leaves. */
async function outcomeOf(shop, write, options) {
  await fill(shop);
  const sent = [];
  const logging = (sql, { bind, type, instance, model }) =>
    sent.push([sql.replaceAll(shop.prefix, ''), bind, type, Boolean(instance), model.name]);
  const result = await write(shop, { ...options, logging }).then(stateOf, ({ name, errors }) => ({
    name,
    items: errors?.map(({ type, validatorKey }) => [type, validatorKey]),
  }));
  const stored = {};
  for (const [name, model] of Object.entries(shop.models))
    stored[name] = await model.findAll({ order: model.primaryKeyAttributes, paranoid: false, raw: true, ...root });
  return { sent, result, stored };
}

describe.each(databases)('the short path of a write on $name', (database) => {
  const plain = open(database, false);
  const guarded = open(database, true);
  beforeAll(() => vi.useFakeTimers({ toFake: ['Date'], now: new Date('2025-06-01T12:00:00Z') }));
  afterAll(async () => {
    vi.useRealTimers();
    await Promise.all([plain.close(), guarded.close()]);
  });
  afterEach(() => vi.restoreAllMocks());

  it.each(Object.entries(WRITES))('does what Sequelize does, for %s', async (_, write) => {
    expect(await outcomeOf(guarded, write, root)).toEqual(await outcomeOf(plain, write, {}));
    // Once more, so that both databases have given out the same numbers.
    const expected = await outcomeOf(plain, write, {});
    const { sent, result, stored } = await outcomeOf(guarded, write, guarded.me);
    expect([sent.length, result, stored]).toEqual([expected.sent.length, expected.result, expected.stored]);
  });

  it('checks a change that only an overridden changed() reports', async () => {
    await fill(guarded);
    guarded.ac.grant('reader').execute('read').on('Draft');
    guarded.ac.grant('reader').execute('update').on('Draft', ['id']);
    const draft = await guarded.Draft.create({ body: {} }, root);
    draft.body.isDirty = true;
    await expect(draft.save({ actor: guarded.ac.can('reader') })).rejects.toMatchObject({ fields: ['body'] });
    await draft.save(guarded.me);
    expect((await guarded.Draft.findOne(root)).changed()).toEqual(['body']);
  });

  const USUAL = ['a create with every type', 'a save of every type', 'an update of every type'];

  it.runIf(isTested).each(USUAL)('is taken for %s, unless the model has a hook', async (name) => {
    // Only Sequelize's own methods ask for the hooks, which is where the guard would hand over to them.
    const hooksAskedFor = async () => {
      await fill(guarded);
      const asked = [];
      const { hooks } = guarded.Order.options;
      guarded.Order.options.hooks = new Proxy(hooks, { get: (_, type) => (asked.push(type), hooks[type]) });
      await WRITES[name](guarded, guarded.me);
      guarded.Order.options.hooks = hooks;
      return asked.filter((type) => /^after(Bulk)?(Create|Update)$/.test(type));
    };
    expect(await hooksAskedFor()).toEqual([]);
    const hook = vi.fn();
    guarded.Order.addHook('afterValidate', 'mark', hook);
    const asked = await hooksAskedFor().finally(() => guarded.Order.removeHook('afterValidate', 'mark'));
    expect([asked.length > 0, hook.mock.calls.length > 0]).toEqual([true, true]);
  });

  it.each([
    ['validate', USUAL, () => Model.prototype],
    ['insertQuery', USUAL.slice(0, 1), ({ sequelize }) => sequelize.getQueryInterface().queryGenerator],
    ['updateQuery', USUAL.slice(1), ({ sequelize }) => sequelize.getQueryInterface().queryGenerator],
  ])('is not taken past a plugin that has patched %s', async (method, names, ownerIn) => {
    for (const name of names) {
      await fill(guarded);
      const spy = vi.spyOn(ownerIn(guarded), method);
      await WRITES[name](guarded, guarded.me);
      expect(spy, name).toHaveBeenCalled();
      spy.mockRestore();
    }
  });
});

describe.each(databases)('the settings of Sequelize in a write on $name', (database) => {
  it('reach a function that logs it', async () => {
    const keysIn = async (isGuarded) => {
      const shop = open(database, isGuarded);
      await fill(shop);
      const keys = [];
      const logging = (_, options) => keys.push(Object.keys(shop.sequelize.options).filter((key) => key in options));
      for (const name of ['a create through a setter', 'a save through a setter', 'an update through a setter'])
        await WRITES[name](shop, { ...root, logging });
      await shop.close();
      return keys;
    };
    expect(await keysIn(true)).toEqual(await keysIn(false));
  });

  it('reach a statement that nothing logs', async () => {
    const errorWith = async (options) => {
      const shop = open(database, true, options);
      await fill(shop);
      const error = await shop.Tag.create({ code: 'a' }, root).catch((thrown) => thrown);
      await shop.close();
      return error instanceof Sequelize.UniqueConstraintError;
    };
    expect([await errorWith({}), await errorWith({ rawErrors: true })]).toEqual([true, false]);
  });
});

describe.each(databases.filter(({ url }) => url))('the short path under useCLS on $name', (database) => {
  const shop = open(database, true);
  beforeAll(() => void Sequelize.useCLS(createNamespace('write-shortcuts')));
  beforeEach(() => fill(shop));
  afterAll(() => {
    delete Sequelize._cls;
    return shop.close();
  });

  it.each([
    [true, ['a', 'b', 'c']],
    [false, ['desk', 'lamp']],
  ])('joins the transaction, whether or not that commits (%s)', async (commits, titles) => {
    const { sequelize, Order, me } = shop;
    const work = async () => {
      await (await Order.findByPk(1001, me)).update({ title: 'a' }, me);
      await Order.update({ title: 'b' }, { where: { id: 1002 }, ...me });
      await Order.create({ id: 1004, title: 'c' }, me);
      if (!commits) throw new Error('undo');
    };
    await sequelize.transaction(work).catch((error) => expect(error.message).toBe('undo'));
    const stored = await Order.findAll({ order: ['id'], raw: true, ...root });
    expect(stored.map(({ title }) => title)).toEqual(titles);
  });
});
