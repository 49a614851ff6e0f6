import { randomBytes } from 'node:crypto';
import { DataTypes, Sequelize } from 'sequelize';

export const ORDERS_PER_USER = 200;
export const USERS_PER_TEAM = 5;
export const TENANTS = 20;

const { STRING, INTEGER, BOOLEAN } = DataTypes;

/** What an application's model usually has: soft delete, a default scope, a hook and a validator. */
const ORDINARY = {
  paranoid: true,
  defaultScope: { where: { archived: false } },
  hooks: {
    beforeSave(order) {
      if (order.changed('title')) order.title = order.title.trim();
    },
  },
  validate: {
    paidHasTotal() {
      if (this.paid && this.total < 0) throw new Error('A paid order cannot have a negative total.');
    },
  },
};

/**
 * The benchmark's models, on tables whose names start with `prefix`. Without a URL they are in memory. A plain shop has
 * the same tables as an ordinary one, but no scope, soft delete, hook, validator or hidden field.
 */
export function defineShop({ url, prefix = '', model = 'ordinary', connections = 1 } = {}) {
  const settings = { logging: false, pool: { max: connections, idle: 3_600_000 } };
  const sequelize = url ? new Sequelize(url, settings) : new Sequelize({ dialect: 'sqlite', ...settings });
  const isOrdinary = model === 'ordinary';
  const define = (name, attributes, indexes = [], options = {}) =>
    sequelize.define(name, attributes, {
      tableName: prefix + name.toLowerCase(),
      timestamps: name === 'Order',
      indexes: indexes.map((fields) => ({ fields })),
      ...options,
    });
  const key = () => ({ type: INTEGER, primaryKey: true });
  const tenant = () => ({ type: INTEGER, allowNull: false });
  const secret = (type) => (isOrdinary ? { type, hidden: true } : type);
  const User = define('User', { tenantId: tenant(), name: STRING, email: STRING, passwordHash: secret(STRING) });
  const Team = define('Team', { name: STRING });
  const Member = define('Member', { userId: key(), teamId: key() }, [['teamId']]);
  const Order = define(
    'Order',
    {
      tenantId: tenant(),
      title: STRING,
      status: STRING,
      total: INTEGER,
      margin: secret(INTEGER),
      paid: BOOLEAN,
      archived: { type: BOOLEAN, allowNull: false, defaultValue: false },
    },
    [['ownerId'], ['teamId']],
    isOrdinary ? ORDINARY : {},
  );
  const Line = define('Line', { tenantId: tenant(), product: STRING, quantity: INTEGER }, [['orderId']]);
  Order.belongsTo(User, { as: 'owner', foreignKey: 'ownerId' });
  Order.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Order.hasMany(Line, { as: 'lines', foreignKey: 'orderId' });
  Order.hasMany(Member, { as: 'teamMembers', sourceKey: 'teamId', foreignKey: 'teamId', constraints: false });
  return { sequelize, User, Team, Member, Order, Line };
}

/** The user whose turn it is. */
export function userAt(turn, { users, teams }) {
  const index = (turn * 7) % users;
  return { id: index + 1, teamId: (index % teams) + 1, tenantId: ((index % teams) % TENANTS) + 1 };
}

/** The key of the nth order of a user. In an ordinary shop, the last two of every twenty are out of sight. */
export const orderOf = (user, nth, { users }) => user.id + users * nth;

/** Order n belongs to user n mod users, who is in one team with four others. It has two lines. Teams belong to tenants in turn. */
export async function fillShop({ sequelize, User, Team, Member, Order, Line }, orders) {
  const users = orders / ORDERS_PER_USER;
  const teams = users / USERS_PER_TEAM;
  const dialect = sequelize.getDialect();
  const quote = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
  const numbers = {
    postgres: (count) => `generate_series(0, ${count - 1}) AS seq`,
    mariadb: (count) => `seq_0_to_${count - 1}`,
    sqlite: (count) =>
      `(WITH RECURSIVE n(seq) AS (SELECT 0 UNION ALL SELECT seq + 1 FROM n LIMIT ${count}) SELECT seq FROM n)`,
  }[dialect];
  const insert = async (model, count, values) => {
    const [table, columns] = [quote(model.tableName), Object.keys(values).map(quote)];
    await sequelize.query(`INSERT INTO ${table} (${columns}) SELECT ${Object.values(values)} FROM ${numbers(count)}`);
    await sequelize.query(
      `${{ postgres: 'VACUUM ANALYZE', mariadb: 'ANALYZE TABLE', sqlite: 'ANALYZE' }[dialect]} ${table}`,
    );
  };
  const text = (start) => `CONCAT('${start}', seq)`;
  const day = "'2025-01-01 00:00:00'";
  const timestamp = dialect === 'sqlite' ? day : `TIMESTAMP ${day}`;
  const tenantId = `seq % ${teams} % ${TENANTS} + 1`;
  const isNthOfTwenty = (nth) => `seq % ${users * 20} BETWEEN ${users * nth} AND ${users * (nth + 1) - 1}`;
  await sequelize.sync();
  await insert(User, users, { tenantId, name: text('User '), email: text('mail-'), passwordHash: text('hash-') });
  await insert(Team, teams, { name: text('Team ') });
  await insert(Member, users, { userId: 'seq + 1', teamId: `seq % ${teams} + 1` });
  await insert(Order, orders, {
    tenantId,
    title: text('Order '),
    status: "'open'",
    total: 'seq % 997',
    margin: 'seq % 89',
    paid: 'seq % 2 = 0',
    archived: isNthOfTwenty(18),
    ownerId: `seq % ${users} + 1`,
    teamId: `seq % ${teams} + 1`,
    createdAt: day,
    updatedAt: day,
    ...(Order.options.paranoid && { deletedAt: `CASE WHEN ${isNthOfTwenty(19)} THEN ${timestamp} END` }),
  });
  await insert(Line, orders * 2, {
    tenantId,
    product: text('Product '),
    quantity: 'seq % 9',
    orderId: `seq % ${orders} + 1`,
  });
}

/** Makes the tables for `use`, and drops them afterwards. It gets the shop, and what a contender must know of it. */
export async function withShop(url, orders, use) {
  const prefix = `bench${randomBytes(3).toString('hex')}_`;
  const shop = defineShop({ url, prefix });
  const users = orders / ORDERS_PER_USER;
  try {
    await fillShop(shop, orders);
    return await use(shop, { url, prefix, orders, users, teams: users / USERS_PER_TEAM });
  } finally {
    await shop.sequelize.drop({ cascade: shop.sequelize.getDialect() === 'postgres' });
    await shop.sequelize.close();
  }
}
