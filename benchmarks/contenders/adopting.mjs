import { col, literal } from 'sequelize';
import { AccessControl, guard, sql } from 'sequelize-grants';
import { defineShop } from '../shop.mjs';

/** With `options` the shop is guarded. Its queries by hand hold the owner's condition themselves. */
export function setUp({ url, prefix, users, options }) {
  const { sequelize, Order, User } = defineShop({ url, prefix, model: 'plain' });
  const ac = new AccessControl();
  ac.grant('user').execute('read,update').where({ ownerId: '$.user.id' }).on('Order');
  ac.grant('user').execute('read').on('User');
  const fail = (finding) => process.exit(console.error(finding) ?? 1);
  if (options) guard(sequelize, ac, { ...options, ...(options.report && { onReport: fail }) });

  const quote = (name) => sequelize.getQueryInterface().quoteIdentifier(name);
  const [table, owner] = [quote(Order.tableName), quote('ownerId')];
  const userOf = (index) => ((index * 7) % users) + 1;
  const asUser = (index) => options && { actor: ac.can('user').context({ user: { id: userOf(index) } }) };
  const select = (index, template, byHand) =>
    sequelize.query(options ? template() : byHand(), { type: 'SELECT', ...asUser(index) });

  const totals = (index) =>
    select(
      index,
      () => sql`SELECT paid, sum(total) AS total FROM ${Order} o WHERE total > ${index % 99} GROUP BY paid ORDER BY 1`,
      () =>
        `SELECT paid, sum(total) AS total FROM ${table} o WHERE ${owner} = ${userOf(index)} AND total > ${index % 99} GROUP BY paid ORDER BY 1`,
    );
  const byKey = (index) =>
    select(
      index,
      () => sql`SELECT id, title FROM ${Order} o WHERE id = ${userOf(index)}`,
      () => `SELECT id, title FROM ${table} o WHERE ${owner} = ${userOf(index)} AND id = ${userOf(index)}`,
    );
  function subquery(index) {
    const count = options
      ? sql`(SELECT count(*) FROM ${Order} o WHERE o.total > ${col('User.id')})`
      : literal(
          `(SELECT count(*) FROM ${table} o WHERE ${owner} = ${userOf(index)} AND o.total > ${quote('User')}.id)`,
        );
    return User.findAll({ attributes: ['id', [count, 'orders']], order: ['id'], limit: 10, ...asUser(index) });
  }
  const page = (index) =>
    Order.findAll({ where: { ownerId: userOf(index) }, order: ['id'], limit: 50, ...asUser(index) });
  const save = {
    before: async (index) => [await Order.findByPk(userOf(index), asUser(index)), index],
    run: ([order, index]) => order.update({ title: `${process.pid} ${index}` }, asUser(index)),
    show: ({ id }) => id,
  };
  return {
    works: { totals: { run: totals }, byKey: { run: byKey }, subquery: { run: subquery }, page: { run: page }, save },
    close: () => sequelize.close(),
  };
}
