import { DataTypes, Sequelize } from 'sequelize';

export const ORDERS_PER_USER = 200;
export const USERS_PER_TEAM = 5;

/** The benchmark's models, on tables whose names start with `prefix`. Without a URL they are in memory. */
export function defineShop(url, prefix = '', options = {}) {
  const settings = { logging: false, ...options };
  const sequelize = url ? new Sequelize(url, settings) : new Sequelize({ dialect: 'sqlite', ...settings });
  const define = (name, attributes, indexes = []) =>
    sequelize.define(name, attributes, {
      tableName: prefix + name.toLowerCase(),
      timestamps: name === 'Order',
      indexes: indexes.map((fields) => ({ fields })),
    });
  const { STRING, INTEGER, BOOLEAN } = DataTypes;
  const key = () => ({ type: INTEGER, primaryKey: true });
  const User = define('User', { name: STRING, email: STRING, passwordHash: STRING });
  const Team = define('Team', { name: STRING });
  const Member = define('Member', { userId: key(), teamId: key() }, [['teamId']]);
  const Order = define('Order', { title: STRING, status: STRING, total: INTEGER, margin: INTEGER, paid: BOOLEAN }, [
    ['ownerId'],
    ['teamId'],
  ]);
  const Line = define('Line', { product: STRING, quantity: INTEGER }, [['orderId']]);
  Order.belongsTo(User, { as: 'owner', foreignKey: 'ownerId' });
  Order.belongsTo(Team, { as: 'team', foreignKey: 'teamId' });
  Order.hasMany(Line, { as: 'lines', foreignKey: 'orderId' });
  Team.hasMany(Member, { as: 'members', foreignKey: 'teamId' });
  Order.hasMany(Member, { as: 'teamMembers', sourceKey: 'teamId', foreignKey: 'teamId', constraints: false });
  return { sequelize, User, Team, Member, Order, Line };
}

/** Order n belongs to user n mod users, who is in one team with four others. It has two lines. */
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
  await sequelize.sync();
  await insert(User, users, { name: text('User '), email: text('mail-'), passwordHash: text('hash-') });
  await insert(Team, teams, { name: text('Team ') });
  await insert(Member, users, { userId: 'seq + 1', teamId: `seq % ${teams} + 1` });
  await insert(Order, orders, {
    title: text('Order '),
    status: "'open'",
    total: 'seq % 997',
    margin: 'seq % 89',
    paid: 'seq % 2 = 0',
    ownerId: `seq % ${users} + 1`,
    teamId: `seq % ${teams} + 1`,
    createdAt: day,
    updatedAt: day,
  });
  await insert(Line, orders * 2, { product: text('Product '), quantity: 'seq % 9', orderId: `seq % ${orders} + 1` });
}
