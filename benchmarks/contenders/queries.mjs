import { DataTypes, Op } from 'sequelize';
import { checksByHand, guardShop, VISIBLE } from '../policies.mjs';
import { defineShop, orderOf, userAt } from '../shop.mjs';

/** The calls of one user, each with the checks written into it. No call needs a transaction. */
function byHand(shop, settings) {
  const { Order } = shop;
  const { attributes, where, include, beforeInsert } = checksByHand(shop, settings);
  const withPresets = (user, values) => ({ ...values, tenantId: user.tenantId, ownerId: user.id });
  return {
    // findByPk ignores a where, so by hand it is a findOne.
    findByPk: (user, id) => Order.findOne({ attributes, where: { id, ...where(user) } }),
    count: (user) => Order.count({ where: where(user) }),
    findAll: (user, options) =>
      Order.findAll({ ...options, attributes, where: where(user), include: options.include && include(user) }),
    async create(user, values) {
      await beforeInsert?.(user, [values]);
      return Order.create(withPresets(user, values));
    },
    async bulkCreate(user, rows) {
      await beforeInsert?.(user, rows);
      return Order.bulkCreate(rows.map((values) => withPresets(user, values)));
    },
    // The query that has loaded the order was its check.
    save: (_, order) => order.save(),
    update: (user, values, id) => Order.update(values, { where: { id, ...where(user) } }),
  };
}

/** Each way to keep a user to their rows gives the same calls. */
const WAYS = {
  byHand,

  async guarded(shop, settings) {
    const { Order } = shop;
    const actorOf = await guardShop(shop, settings);
    return {
      findByPk: (user, id) => Order.findByPk(id, { actor: actorOf(user) }),
      count: (user) => Order.count({ actor: actorOf(user) }),
      findAll: (user, options) => Order.findAll({ ...options, actor: actorOf(user) }),
      create: (user, values) => Order.create(values, { actor: actorOf(user) }),
      bulkCreate: (user, rows) => Order.bulkCreate(rows, { actor: actorOf(user) }),
      save: (user, order) => order.save({ actor: actorOf(user) }),
      update: (user, values, id) => Order.update(values, { where: { id }, actor: actorOf(user) }),
    };
  },

  // With a pool, a setting is safe from other requests only inside a transaction.
  rowSecurity({ sequelize, Order }, { role }) {
    sequelize.addHook('afterConnect', (connection) => connection.query(`SET ROLE ${role}`));
    const as = ({ id, tenantId }, query) =>
      sequelize.transaction(async (transaction) => {
        await sequelize.query(`SET LOCAL app.user_id = ${id}; SET LOCAL app.tenant_id = ${tenantId}`, { transaction });
        return query({ attributes: VISIBLE.Order, transaction });
      });
    const include = () => [{ association: 'owner', attributes: VISIBLE.User }, 'lines'];
    return {
      findByPk: (user, id) => as(user, (options) => Order.findByPk(id, options)),
      count: (user) => as(user, ({ transaction }) => Order.count({ transaction })),
      findAll: (user, given) =>
        as(user, (options) => Order.findAll({ ...given, ...options, include: given.include && include() })),
    };
  },

  // Another model uses the attribute rules and the history. Those of the shop do not.
  async bystander(shop, settings) {
    const { attributeRules } = await import('sequelize-grants');
    const { trackHistory } = await import('sequelize-grants/history');
    const pin = { type: DataTypes.STRING, hidden: true, trim: true, noUpdate: true };
    shop.sequelize.define('Other', { pin }, { history: true });
    attributeRules(shop.sequelize);
    trackHistory(shop.sequelize, { log() {} });
    return byHand(shop, settings);
  },
};

function reads(calls, tables) {
  const byId = ['id', 'ASC'];
  const page = (turn) => calls.findAll(userAt(turn, tables), { order: [byId], limit: 50 });
  const includes = (turn) =>
    calls.findAll(userAt(turn, tables), { include: ['owner', 'lines'], order: [byId, ['lines', ...byId]], limit: 50 });
  return {
    findByPk: {
      run(turn) {
        const user = userAt(turn, tables);
        return calls.findByPk(user, orderOf(user, turn % 18, tables));
      },
    },
    count: { run: (turn) => calls.count(userAt(turn, tables)) },
    page: { run: page },
    includes: { run: includes },
    json: { run: async (turn) => JSON.stringify(await includes(turn)), show: (text) => JSON.parse(text) },
  };
}

function writes(calls, tables, { sequelize, Order }) {
  const fresh = ({ teamId }, number) => ({ title: `New ${number}`, status: 'new', total: 1, paid: false, teamId });
  const shown = ({ title, tenantId, ownerId, teamId }) => ({ title, tenantId, ownerId, teamId });
  // Past the models, so that it is the same statement for each contender, and needs no actor.
  const removeNew = () => sequelize.getQueryInterface().bulkDelete(Order.tableName, { id: { [Op.gt]: tables.orders } });
  let counter = process.pid * 1000;
  const newTotal = () => counter++ % 1e9;
  const bulkCreate = (count) => ({
    before(turn) {
      const user = userAt(turn, tables);
      return { user, rows: Array.from({ length: count }, (_, number) => fresh(user, number)) };
    },
    run: ({ user, rows }) => calls.bulkCreate(user, rows),
    show: (rows) => rows.map(shown),
    after: removeNew,
  });
  return {
    create: {
      run(turn) {
        const user = userAt(turn, tables);
        return calls.create(user, fresh(user, turn));
      },
      show: shown,
    },
    save: {
      async run(turn) {
        const user = userAt(turn, tables);
        const order = await calls.findByPk(user, orderOf(user, 0, tables));
        return calls.save(user, order.set('total', newTotal()));
      },
      show: shown,
    },
    update: {
      run(turn) {
        const user = userAt(turn, tables);
        const ids = Array.from({ length: 40 + (turn % 2) * 20 }, (_, nth) => orderOf(user, nth, tables));
        return calls.update(user, { total: newTotal() }, ids);
      },
    },
    bulkCreate: bulkCreate(50),
    largeBulkCreate: bulkCreate(10_000),
  };
}

export async function setUp({ way, ...settings }) {
  const shop = defineShop(settings);
  const calls = await WAYS[way](shop, settings);
  return {
    works: { ...reads(calls, settings), ...writes(calls, settings, shop) },
    /** The statements of one call. */
    async inspect({ before, run, after }) {
      const input = before ? await before(3) : 3;
      const sent = [];
      shop.sequelize.options.logging = (text) => sent.push(text.replace(/^Executing \(.*?\): /, ''));
      await run(input);
      shop.sequelize.options.logging = false;
      await after?.();
      return sent;
    },
    close: () => shop.sequelize.close(),
  };
}
