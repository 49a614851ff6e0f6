import { DataTypes, Op } from 'sequelize';
import { afterAll, beforeAll, beforeEach } from 'vitest';
import { AccessControl, guard, Omnipotent } from '../../src/index.js';
import { connect, type Database } from './databases.js';

export const root = new Omnipotent();

/** With a `keyType`, every id has that type, and must be given. */
export function defineShop(sequelize, keyType?) {
  const { STRING, INTEGER, BOOLEAN, DECIMAL, JSON, VIRTUAL } = DataTypes;
  const plain = { timestamps: false };
  const KEY = keyType ?? INTEGER;
  const define = (name, attributes, options) =>
    sequelize.define(name, { ...(keyType && { id: { type: keyType, primaryKey: true } }), ...attributes }, options);
  const User = define(
    'User',
    {
      name: STRING,
      email: { type: STRING(100), field: 'email_address', unique: true },
      ssn: { type: STRING, field: 'ssn_col' },
      salary: INTEGER,
      role: { type: STRING, defaultValue: 'customer' },
      profile: JSON,
      passwordHash: STRING,
      password: {
        type: VIRTUAL,
        set(value) {
          this.setDataValue('passwordHash', `hash:${value}`);
        },
      },
      badge: {
        type: new VIRTUAL(STRING, ['name', 'ssn']),
        get() {
          return this.ssn && `${this.name}/${this.ssn.slice(-2)}`;
        },
      },
    },
    plain,
  );
  const Order = define(
    'Order',
    {
      customerId: KEY,
      status: { type: STRING, defaultValue: 'draft' },
      note: STRING,
      total: DECIMAL(10, 2),
      margin: INTEGER,
      code: { type: STRING(20), unique: true },
      editorId: INTEGER,
    },
    { underscored: true, paranoid: true, scopes: { profitable: { where: { margin: { [Op.gt]: 10 } } } } },
  );
  const Line = define('Line', { product: STRING, quantity: INTEGER, cost: INTEGER }, { ...plain, underscored: true });
  const Invoice = define('Invoice', { number: STRING }, { ...plain, version: true });
  const Tag = define('Tag', { name: STRING, internal: { type: BOOLEAN, defaultValue: false } }, plain);
  const OrderTag = sequelize.define('OrderTag', { weight: INTEGER }, plain);
  const Team = define('Team', { name: STRING, budget: INTEGER }, plain);
  const Membership = sequelize.define('Membership', { isAdmin: { type: BOOLEAN, defaultValue: false } }, plain);
  const Comment = define('Comment', { text: STRING, about: STRING, aboutId: KEY }, plain);

  const loose = { constraints: false };
  User.belongsTo(User, { as: 'manager', foreignKey: 'managerId', ...loose });
  User.hasMany(User, { as: 'reports', foreignKey: 'managerId', ...loose });
  User.hasMany(Order, { as: 'orders', foreignKey: 'customerId', ...loose });
  Order.belongsTo(User, { as: 'customer', foreignKey: 'customerId', ...loose });
  Order.hasMany(Line, { as: 'lines', foreignKey: 'orderId', ...loose });
  Line.belongsTo(Order, { as: 'order', foreignKey: 'orderId', ...loose });
  Order.hasOne(Invoice, { as: 'invoice', foreignKey: 'orderId', ...loose });
  Order.belongsToMany(Tag, { as: 'tags', through: OrderTag, foreignKey: 'orderId', otherKey: 'tagId', ...loose });
  Tag.belongsToMany(Order, { as: 'orders', through: OrderTag, foreignKey: 'tagId', otherKey: 'orderId', ...loose });
  Team.belongsToMany(User, { as: 'members', through: Membership, foreignKey: 'teamId', otherKey: 'userId', ...loose });
  User.belongsToMany(Team, { as: 'teams', through: Membership, foreignKey: 'userId', otherKey: 'teamId', ...loose });
  Team.hasMany(Membership, { as: 'memberships', foreignKey: 'teamId', ...loose });
  Membership.belongsTo(Team, { as: 'team', foreignKey: 'teamId', ...loose });
  Order.hasMany(Comment, { as: 'comments', foreignKey: 'aboutId', scope: { about: 'order' }, ...loose });
  Team.hasMany(Comment, { as: 'comments', foreignKey: 'aboutId', scope: { about: 'team' }, ...loose });
  return { User, Order, Line, Invoice, Tag, OrderTag, Team, Membership, Comment };
}

const rows = (keys: string, ...values: unknown[][]) =>
  values.map((row) => Object.fromEntries(keys.split(' ').map((key, index) => [key, row[index]])));

const day = new Date('2024-01-01T00:00:00Z');

export const SEED = {
  User: rows(
    'id name email ssn salary managerId profile',
    [1, 'Ann', 'ann@x.io', '111-11', 100, 3, { city: 'Oslo', pin: 1 }],
    [2, 'Bob', 'bob@x.io', '222-22', 300, 3, { city: 'Rome', pin: 2 }],
    [3, 'Cy', 'cy@x.io', '333-33', 200, null, null],
  ),
  Order: rows(
    'id customerId status note total margin code deletedAt',
    [1, 1, 'draft', 'a', 10, 5, 'A', null],
    [2, 1, 'paid', 'b', 20, 50, 'B', null],
    [3, 2, 'draft', 'c', 30, 15, 'C', null],
    [4, null, 'paid', 'd', 40, 1, 'D', null],
    [5, 1, 'draft', 'e', 50, 2, 'E', day],
  ).map((order) => ({ ...order, createdAt: day, updatedAt: day })),
  Line: rows(
    'id orderId product quantity cost',
    [1, 1, 'pen', 1, 3],
    [2, 1, 'ink', 2, 9],
    [3, 2, 'pad', 3, 4],
    [4, 3, 'gem', 4, 99],
  ),
  Invoice: rows('id orderId number', [1, 2, 'I-2'], [2, 3, 'I-3']),
  Tag: rows('id name internal', [1, 'gift', false], [2, 'fraud', true], [3, 'rush', false]),
  OrderTag: rows('orderId tagId weight', [1, 1, 7], [1, 2, 8], [3, 1, 9]),
  Team: rows('id name budget', [1, 'red', 10], [2, 'blue', 20]),
  Membership: rows('teamId userId isAdmin', [1, 1, true], [1, 2, false], [2, 2, true]),
  Comment: rows('id text about aboutId', [1, 'on order', 'order', 1], [2, 'on team', 'team', 1]),
};

export function fill(models, seed = SEED) {
  return root.run(async () => {
    for (const [name, records] of Object.entries(seed)) {
      const model = models[name];
      await model.destroy({ where: {}, force: true, hooks: false, logging: false });
      await model.bulkCreate(records, { hooks: false, logging: false });
      if (model.sequelize.getDialect() === 'postgres' && model.rawAttributes.id?.autoIncrement) {
        await model.sequelize.query(`SELECT setval('${model.tableName}_id_seq', 100)`, { logging: false });
      }
    }
  });
}

/** The shop on one database, with fresh rows, no hooks and an empty policy before each test. */
export function useShop(database: Database, guardOptions = {}, options = {}) {
  const sql: string[] = [];
  const { sequelize, close } = connect(database, { logging: (text) => sql.push(text), ...options });
  const models = defineShop(sequelize);
  const ac = new AccessControl();
  guard(sequelize, ac, guardOptions);
  beforeAll(() => sequelize.sync());
  afterAll(close);
  beforeEach(async () => {
    ac.reset();
    for (const model of Object.values(models)) model.options.hooks = {};
    await fill(models);
    sql.length = 0;
  });
  const as = (id, role: string | string[] = 'user') => ac.can(role).context({ user: { id } });
  /** The start of a grant to the role that `as` uses by default. */
  const may = (action) => ac.grant('user').execute(action);
  /** One column, or all, of what is really stored. */
  const stored = async (model, column?, where = {}) => {
    const found = await model.findAll({
      where,
      order: model.primaryKeyAttributes,
      paranoid: false,
      actor: root,
      logging: false,
    });
    return found.map((row) => (column ? row.get(column) : row.get({ plain: true })));
  };
  return { ...models, models, sequelize, ac, sql, as, may, stored, ann: as(1), bob: as(2) };
}

export const OWN = { customerId: '$.user.id' };

export const ids = (found) => found.map(({ id }) => id).sort((a, b) => a - b);

export const json = (value) => JSON.parse(JSON.stringify(value));

export const FORBIDDEN = { name: 'ForbiddenError', code: 'FORBIDDEN' };
