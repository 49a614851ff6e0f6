import { DataTypes, Model, Sequelize } from 'sequelize';
import { afterAll, afterEach, beforeAll, describe, expect, it, vi } from 'vitest';
import { AccessControl, ForbiddenError, guard, Omnipotent } from '../../../src/index.js';
import { isUnpatched } from '../../../src/sequelize/internals/shortcuts/unpatched.js';
import { connect, databases } from '../../support/databases.js';
import { stateOf } from '../../support/instances.js';

const { BLOB, BOOLEAN, DATE, DATEONLY, DECIMAL, INTEGER, JSON: DOCUMENT, STRING, VIRTUAL } = DataTypes;
const root = { actor: new Omnipotent() };
/** On other releases of Sequelize, the shortcuts may be off. */
const isTested = Sequelize.version === '6.37.8';
const DAY = new Date('2025-03-01T10:00:00Z');

async function open(database, grant?: (ac: AccessControl) => void) {
  const { sequelize, close, prefix } = connect(database, { define: { timestamps: false } });
  class Order extends Model {
    notes = [];
    constructor(...args) {
      super(...args);
      this.keysAtBirth = Object.keys(this.dataValues);
    }
  }
  Order.init(
    {
      title: {
        type: STRING,
        field: 'order_title',
        get() {
          return this.getDataValue('title')?.toUpperCase();
        },
        set(title) {
          this.setDataValue('title', title.trim());
        },
      },
      paid: BOOLEAN,
      dueOn: DATEONLY,
      total: DECIMAL(8, 2),
      margin: INTEGER,
      scan: BLOB,
      extra: DOCUMENT,
      createdAt: DATE,
      label: {
        type: new VIRTUAL(STRING, ['title']),
        get() {
          return `#${this.title}`;
        },
      },
    },
    { sequelize, timestamps: true, updatedAt: false, paranoid: true },
  );
  const User = sequelize.define('User', { name: STRING, admin: BOOLEAN });
  const Line = sequelize.define('Line', {
    orderId: { type: INTEGER, primaryKey: true },
    position: { type: INTEGER, primaryKey: true },
  });
  const Tag = sequelize.define('Tag', { code: { type: STRING(8), primaryKey: true } });
  const Tagging = sequelize.define('Tagging', { pinned: BOOLEAN });
  Order.belongsTo(User, { as: 'owner' });
  User.hasMany(Order, { as: 'orders', foreignKey: 'ownerId' });
  Order.hasMany(Line, { as: 'lines', foreignKey: 'orderId' });
  Line.belongsTo(User, { as: 'packer' });
  Order.belongsToMany(Tag, { as: 'tags', through: Tagging, uniqueKey: `${prefix}pair` });
  await sequelize.sync();
  await User.bulkCreate([1, 2].map((id) => ({ id, name: `User ${id}`, admin: id === 1 })));
  const values = { dueOn: '2025-04-01', total: 1.5, margin: 3, scan: Buffer.from('a'), extra: { a: [1] } };
  await Order.bulkCreate([
    { id: 1, title: 'desk', paid: true, ownerId: 1, createdAt: DAY, ...values },
    { id: 2, title: 'lamp', paid: false, ownerId: 1, createdAt: DAY },
    { id: 3, title: 'gone', ownerId: 1, createdAt: DAY, deletedAt: DAY },
    { id: 4, title: 'sofa', ownerId: 2, createdAt: DAY, ...values },
    { id: 5, title: 'lost', createdAt: DAY },
  ]);
  await Line.bulkCreate([1, 2].flatMap((position) => [1, 4].map((orderId) => ({ orderId, position, packerId: 2 }))));
  await Tag.bulkCreate([{ code: 'a' }, { code: 'b' }]);
  await Tagging.bulkCreate(['a', 'b'].map((TagCode) => ({ OrderId: 1, TagCode, pinned: TagCode === 'a' })));
  const ac = new AccessControl();
  if (grant) {
    grant(ac);
    guard(sequelize, ac);
  }
  return { sequelize, close, Order, User, me: { actor: ac.can('user').context({ id: 1 }) } };
}

const grantAll = (ac) => ac.grant('user').execute('read').on(['Order', 'User', 'Line', 'Tag', 'Tagging']);

const byId = ['id', 'ASC'];
const QUERIES = [
  { order: [byId] },
  { order: [byId], paranoid: false },
  { order: [byId], attributes: ['label', 'paid', ['margin', 'profit']] },
  { order: [byId], include: 'owner' },
  { where: { id: 1 }, include: ['owner', 'lines'], order: [['lines', 'position', 'ASC']], plain: true },
  { order: [byId, ['lines', 'position', 'ASC'], ['tags', 'code', 'ASC']], include: { all: true } },
  { order: [byId, ['lines', 'position', 'ASC']], limit: 3, include: { association: 'lines', include: 'packer' } },
  { order: [byId], include: { association: 'lines', separate: true, order: ['position'], include: 'packer' } },
  { order: [byId, ['owner', 'orders', 'id', 'ASC']], include: { association: 'owner', include: 'orders' } },
  // A parent with no columns of its own is left to Sequelize.
  { order: [byId], include: { association: 'lines', attributes: [], include: 'packer' } },
  { where: { id: 99 }, include: 'lines' },
];

describe.each(databases)('loaded rows on $name', (database) => {
  let plain, guarded;
  beforeAll(async () => {
    plain = await open(database);
    guarded = await open(database, grantAll);
  });
  afterAll(() => Promise.all([plain.close(), guarded.close()]));
  afterEach(() => vi.restoreAllMocks());

  it.each(QUERIES)('are the instances that Sequelize builds, for %j', async (query) => {
    const expected = stateOf(await plain.Order.findAll(query));
    expect(stateOf(await guarded.Order.findAll({ ...query, ...guarded.me }))).toEqual(expected);
    expect(stateOf(await guarded.Order.findAll({ ...query, ...root }))).toEqual(expected);
  });

  it('track their changes', async () => {
    const [order, other] = await guarded.Order.findAll({ order: [byId], ...guarded.me });
    order.title = ' chair ';
    order.paid = true;
    expect([order.changed(), order.previous(), other.changed()]).toEqual([['title'], { title: 'desk' }, false]);
    expect(order.notes).not.toBe(other.notes);
  });

  it.each(['set', '_initValues'])('pass through a %s that a plugin puts on the base class', async (method) => {
    const original = Model.prototype[method];
    const callsOf = async ({ Order }, options) => {
      const spy = vi.spyOn(Model.prototype, method);
      // The guard's own wrapper of a model with setters holds on to the method that it found.
      await Order.associations.owner.target.findAll(options);
      const { length } = spy.mock.calls;
      spy.mockRestore();
      return length;
    };
    const expected = await callsOf(plain, {});
    expect(expected).toBeGreaterThan(1);
    expect(await callsOf(guarded, guarded.me)).toBe(expected);
    expect(Model.prototype[method]).toBe(original);
  });

  it('pass through a set that a plugin had patched before the guard came', async () => {
    const set = vi.spyOn(Model.prototype, 'set');
    const late = await open(database, grantAll);
    set.mockClear();
    await late.Order.findByPk(1, late.me);
    expect(set).toHaveBeenCalledWith('title', 'desk', expect.objectContaining({ raw: true }));
    await late.close();
  });
});

describe.each(databases)('dates on $name', (database) => {
  const DATES = ['2025-03-01T10:20:30.456Z', '1000-01-01T00:00:00Z', '0099-12-31T23:59:59.999Z', '+010000-01-01', 'no'];

  function spellings(isGuarded, options, Class = Date) {
    const { sequelize } = connect(database, options);
    const { rawAttributes } = sequelize.define('Event', { at: DATE, exactlyAt: DATE(3) });
    if (isGuarded) guard(sequelize, new AccessControl());
    const { queryGenerator } = sequelize.getQueryInterface();
    const spell = (text) =>
      ['at', 'exactlyAt'].map((name) => queryGenerator.escape(new Class(text), rawAttributes[name]));
    return DATES.map(spell);
  }

  const zones = database.dialect === 'sqlite' ? ['+00:00'] : ['+00:00', '+05:30'];

  it.each(zones)('are written as Sequelize writes them, in %s', (timezone) => {
    expect(spellings(true, { timezone })).toEqual(spellings(false, { timezone }));
  });

  it('are taken by their instant, whatever a subclass makes of it', () => {
    class ZonedDate extends Date {
      toISOString = () => '2025-03-01T19:20:30.456+09:00';
    }
    expect(spellings(true, {}, ZonedDate)).toEqual(spellings(false, {}));
  });

  it('are left to a plugin that has patched their type', () => {
    const zone = vi.spyOn(DATE.prototype, '_applyTimezone');
    spellings(true, {});
    expect(zone).toHaveBeenCalledTimes(DATES.length * 2);
    zone.mockRestore();
  });
});

const grantOwn = (ac) => {
  ac.grant('user').execute('read').where({ ownerId: '$.id' }).on('Order', ['*', '!margin']);
  ac.deny('user').execute('read').where({ paid: false }).on('Order', ['total']);
  ac.grant('user').execute('read').on('User');
};

const PLAIN_READS = [
  ['Order', 'findAll', { order: [byId] }],
  ['Order', 'findAll', { where: { title: "d'esk" } }],
  ['Order', 'findAll', { where: { paid: false, ownerId: 1 }, raw: true }],
  ['Order', 'findAll', { where: { paid: null }, paranoid: false }],
  [
    'Order',
    'findAll',
    {
      order: [
        ['createdAt', 'ASC'],
        ['title', 'DESC'],
      ],
      limit: 1,
      offset: 1,
    },
  ],
  ['Order', 'findAll', { order: [byId], offset: 1, abilities: ['read'] }],
  ['Order', 'findAll', { order: ['createdAt', 'title'] }],
  ['Order', 'findOne', { where: { id: 4 } }],
  ['Order', 'findOne', { where: { title: 'desk' } }],
  ['Order', 'count', {}],
  ['Order', 'count', { where: { title: 'desk' }, limit: 0, offset: 5 }],
  ['Order', 'count', { paranoid: false }],
  ['User', 'findAll', { order: [byId] }],
  ['User', 'count', { where: { admin: true } }],
];

describe.each(databases)('the short path of a read on $name', (database) => {
  let shop;
  beforeAll(async () => {
    shop = await open(database, grantOwn);
  });
  afterAll(() => shop.close());
  afterEach(() => vi.restoreAllMocks());

  async function outcomeOf(name, method, options) {
    const sent = [];
    // Sequelize leaves these in the options of a read that it carries out itself.
    const logging = (sql, given) =>
      sent.push({ sql: sql.replace(/[()]/g, ''), bySequelize: 'rejectOnEmpty' in given || 'dataType' in given });
    const result = await shop[name][method]({ ...options, ...shop.me, logging });
    return { state: stateOf(result), ...sent.at(-1) };
  }

  it.each(PLAIN_READS)('sends and gives what the long path does, for %s.%s(%j)', async (name, method, options) => {
    const short = await outcomeOf(name, method, options);
    shop[name].addHook('beforeFind', 'mark', () => undefined);
    shop[name].addHook('beforeCount', 'mark', () => undefined);
    const long = await outcomeOf(name, method, options);
    shop[name].removeHook('beforeFind', 'mark').removeHook('beforeCount', 'mark');
    expect(long.bySequelize).toBe(true);
    expect(short).toEqual({ ...long, bySequelize: isTested ? false : short.bySequelize });
  });

  it.each([1, '1', 4, 99])('finds by the key %j what findOne does, and never past an override of it', async (id) => {
    const { Order, me } = shop;
    const find = async () => {
      const sent = [];
      const order = await Order.findByPk(id, { ...me, logging: (sql) => sent.push(sql) });
      return [stateOf(order), sent];
    };
    const direct = await find();
    const findOne = vi.spyOn(Order, 'findOne');
    expect(await find()).toEqual(direct);
    expect(findOne).toHaveBeenCalledOnce();
  });

  it('is not taken for a column that is hidden on some rows or on all', async () => {
    const { Order, me } = shop;
    await expect(Order.count({ where: { margin: 3 }, ...me })).rejects.toThrow(ForbiddenError);
    await expect(Order.findAll({ order: [['margin', 'ASC']], ...me })).rejects.toThrow(ForbiddenError);
    await Order.update({ total: 9 }, { where: { id: 2 }, ...root });
    expect(await Order.count({ where: { total: 9 }, ...me })).toBe(0);
    expect(await Order.count({ where: { total: 1.5 }, ...me })).toBe(1);
  });

  it('is not taken past a plugin, or past rejectOnEmpty', async () => {
    const { sequelize, Order, me } = shop;
    const { queryGenerator } = sequelize.getQueryInterface();
    const selectQuery = vi.spyOn(queryGenerator, 'selectQuery');
    expect([await Order.count(me), (await Order.findAll(me)).length]).toEqual([2, 2]);
    expect(selectQuery).toHaveBeenCalledTimes(2);
    selectQuery.mockRestore();
    await expect(Order.findByPk(4, { ...me, rejectOnEmpty: true })).rejects.toThrow(Sequelize.EmptyResultError);
  });

  it.each(['getTableName', '_paranoidClause', '_expandAttributes', '_injectScope'])(
    'is not taken past a model that overrides %s',
    async (name) => {
      const { Order, me } = shop;
      const override = vi.spyOn(Order, name);
      const { bySequelize } = await outcomeOf('Order', 'findAll', {});
      expect([bySequelize, override.mock.calls.length > 0, (await Order.findAll(me)).length]).toEqual([true, true, 2]);
    },
  );

  it('is not taken by a findAll that an overridden count calls', async () => {
    const { sequelize, close } = connect(database);
    class Pet extends Model {
      static async count(options) {
        return (await this.findAll({ ...options, attributes: ['kind'], group: ['kind'] })).length;
      }
    }
    Pet.init({ kind: STRING }, { sequelize });
    await sequelize.sync();
    await Pet.bulkCreate(['cat', 'cat', 'dog'].map((kind) => ({ kind })));
    const ac = new AccessControl();
    ac.grant('user').execute('read').on('Pet');
    guard(sequelize, ac);
    expect(await Pet.count({ actor: ac.can('user') })).toBe(2);
    await close();
  });

  it('follows a change to the attributes of a model', async () => {
    const { User, me } = shop;
    expect((await User.findByPk(1, me)).toJSON()).toEqual({ id: 1, name: 'User 1', admin: true });
    User.removeAttribute('admin');
    expect((await User.findByPk(1, me)).toJSON()).toEqual({ id: 1, name: 'User 1' });
  });
});

it.runIf(isTested).each(['postgres', 'mysql', 'mariadb', 'sqlite'])('recognizes the methods of %s', (dialect) => {
  const sequelize = new Sequelize({ dialect });
  const queryInterface = sequelize.getQueryInterface();
  const { Query } = sequelize.dialect;
  const owners = [
    [Model, 'findAll', 'count', 'aggregate', '_injectScope', '_expandAttributes', '_paranoidClause', 'getTableName'],
    [Model, 'findByPk', 'findOne', 'update', 'runHooks'],
    [Model.prototype, '_initValues', 'set', 'save', 'changed', 'validate'],
    [sequelize, 'runHooks', 'query'],
    [queryInterface, 'select', 'rawSelect', 'insert', 'update', 'bulkUpdate'],
    [queryInterface.queryGenerator, 'insertQuery', ...(dialect === 'sqlite' ? [] : ['updateQuery'])],
    [queryInterface.queryGenerator, '_quoteIdentifier', 'selectQuery', 'escapeAttributes', 'selectFromTableFragment'],
    [queryInterface.queryGenerator, 'getWhereConditions', 'whereItemsQuery', 'getQueryOrders', 'quote'],
    [DataTypes[dialect].DATE.prototype, '_stringify', '_applyTimezone'],
    [Query, '_groupJoinData'],
    [Query.prototype, 'handleSelectQuery'],
  ];
  for (const [owner, ...names] of owners)
    for (const name of names) expect(isUnpatched(name, owner[name]), name).toBe(true);
  expect(isUnpatched('set', function set() {})).toBe(false);
});
