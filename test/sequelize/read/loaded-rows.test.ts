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

const grantOwn = (ac) => {
  ac.grant('user').execute('read').where({ ownerId: '$.id' }).on('Order', ['*', '!margin']);
  ac.deny('user').execute('read').where({ paid: false }).on('Order', ['total']);
  ac.grant('user').execute('read').on('User');
};

describe.each(databases)('a read of a model with its own methods on $name', (database) => {
  let shop;
  beforeAll(async () => {
    shop = await open(database, grantOwn);
  });
  afterAll(() => shop.close());
  afterEach(() => vi.restoreAllMocks());

  it.each([
    [1, 1],
    ['1', 1],
    [4, undefined],
    [99, undefined],
  ])('finds by the key %j through an override of findOne', async (key, expected) => {
    const { Order, me } = shop;
    const findOne = vi.spyOn(Order, 'findOne');
    expect((await Order.findByPk(key, me))?.id).toBe(expected);
    expect(findOne).toHaveBeenCalledOnce();
  });

  it('refuses a column that is hidden on all rows, and reads one that is hidden on some as NULL', async () => {
    const { Order, me } = shop;
    await expect(Order.count({ where: { margin: 3 }, ...me })).rejects.toThrow(ForbiddenError);
    await expect(Order.findAll({ order: [['margin', 'ASC']], ...me })).rejects.toThrow(ForbiddenError);
    await Order.update({ total: 9 }, { where: { id: 2 }, ...root });
    expect(await Order.count({ where: { total: 9 }, ...me })).toBe(0);
    expect(await Order.count({ where: { total: 1.5 }, ...me })).toBe(1);
  });

  it('passes through a plugin, and heeds rejectOnEmpty', async () => {
    const { sequelize, Order, me } = shop;
    const { queryGenerator } = sequelize.getQueryInterface();
    const selectQuery = vi.spyOn(queryGenerator, 'selectQuery');
    expect([await Order.count(me), (await Order.findAll(me)).length]).toEqual([2, 2]);
    expect(selectQuery).toHaveBeenCalledTimes(2);
    selectQuery.mockRestore();
    await expect(Order.findByPk(4, { ...me, rejectOnEmpty: true })).rejects.toThrow(Sequelize.EmptyResultError);
  });

  it.each(['getTableName', '_paranoidClause', '_expandAttributes', '_injectScope'])(
    'calls an override of %s',
    async (name) => {
      const { Order, me } = shop;
      const override = vi.spyOn(Order, name);
      expect(await Order.findAll(me)).toHaveLength(2);
      expect(override).toHaveBeenCalled();
    },
  );

  it('lets an overridden count call findAll', async () => {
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
    [Model.prototype, '_initValues', 'set'],
    [sequelize, 'runHooks'],
    [queryInterface.queryGenerator, '_quoteIdentifier'],
    [Query, '_groupJoinData'],
    [Query.prototype, 'handleSelectQuery'],
  ];
  for (const [owner, ...names] of owners)
    for (const name of names) expect(isUnpatched(name, owner[name]), name).toBe(true);
  expect(isUnpatched('set', function set() {})).toBe(false);
});
