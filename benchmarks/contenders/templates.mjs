import { col, literal } from 'sequelize';
import { guardShop, teamsSql } from '../policies.mjs';
import { defineShop, orderOf, userAt } from '../shop.mjs';

async function withTemplates(shop) {
  const { sequelize, Order, User } = shop;
  const { sql } = await import('sequelize-grants');
  const actorOf = await guardShop(shop);
  const select = (user, template) => sequelize.query(template, { type: 'SELECT', actor: actorOf(user) });
  return {
    byKey: (user, id) => select(user, sql`SELECT id, title FROM ${Order} o WHERE id = ${id}`),
    byKeys: (user, ids) => select(user, sql`SELECT id, title FROM ${Order} o WHERE id IN ${ids} ORDER BY id`),
    totals: (user, least) =>
      select(
        user,
        sql`SELECT paid, sum(total) AS total FROM ${Order} o WHERE total > ${least} GROUP BY paid ORDER BY 1`,
      ),
    subquery(user, page) {
      const count = sql`(SELECT count(*) FROM ${Order} o WHERE o.id = ${col('User.id')})`;
      return User.findAll({ ...page, attributes: ['id', [count, 'orders']], actor: actorOf(user) });
    },
  };
}

/** The same statements with the policy written into them. Their values are numbers, which need no escaping. */
function byHand(shop) {
  const { sequelize, Order, User } = shop;
  const [table, users, tenant, team] = [Order.tableName, 'User', 'tenantId', 'teamId'].map((name) =>
    sequelize.getQueryInterface().quoteIdentifier(name),
  );
  const teamsOf = teamsSql(shop);
  const readable = ({ id, tenantId }) => `${table} o WHERE o.${tenant} = ${tenantId} AND o.${team} IN ${teamsOf(id)}`;
  const select = (text) => sequelize.query(text, { type: 'SELECT' });
  return {
    byKey: (user, id) => select(`SELECT id, title FROM ${readable(user)} AND id = ${id}`),
    byKeys: (user, ids) => select(`SELECT id, title FROM ${readable(user)} AND id IN (${ids}) ORDER BY id`),
    totals: (user, least) =>
      select(`SELECT paid, sum(total) AS total FROM ${readable(user)} AND total > ${least} GROUP BY paid ORDER BY 1`),
    subquery(user, page) {
      const count = literal(`(SELECT count(*) FROM ${readable(user)} AND o.id = ${users}.id)`);
      return User.findAll({ ...page, attributes: ['id', [count, 'orders']], where: { tenantId: user.tenantId } });
    },
  };
}

export async function setUp({ guarded, ...tables }) {
  const shop = defineShop(tables);
  const calls = guarded ? await withTemplates(shop) : byHand(shop);
  const work = (name, inputFor) => ({
    run(turn) {
      const user = userAt(turn, tables);
      return calls[name](user, inputFor(user, turn));
    },
  });
  return {
    works: {
      byKey: work('byKey', (user, turn) => orderOf(user, turn % 18, tables)),
      byKeys: work('byKeys', (user) => Array.from({ length: 200 }, (_, nth) => orderOf(user, nth, tables))),
      totals: work('totals', (_, turn) => turn % 99),
      subquery: work('subquery', () => ({ order: ['id'], limit: 10 })),
    },
    close: () => shop.sequelize.close(),
  };
}
