import { once } from 'node:events';
import express from 'express';
import { userOf } from '../client.mjs';
import { checksByHand, guardShop } from '../policies.mjs';
import { defineShop } from '../shop.mjs';
import { defineAudit } from '../soak/audit.mjs';

/** Routes on plain Sequelize. `atomically` runs a write and its hook. */
function routesOf({ Order }, { attributes, where, beforeInsert }, atomically) {
  const find = (req) => Order.findOne({ attributes, where: { id: Number(req.params.id), ...where(userOf(req)) } });
  const answer = (res, status, data) =>
    data ? res.status(status).json({ status: 'success', data }) : res.sendStatus(404);
  return express
    .Router()
    .get('/api/orders', async (req, res) => {
      const page = { order: ['id'], limit: Math.min(Number(req.query.limit), 1000) };
      const { rows, count } = await Order.findAndCountAll({ attributes, where: where(userOf(req)), ...page });
      res.json({ status: 'success', data: rows, count });
    })
    .get('/api/orders/:id', async (req, res) => answer(res, 200, await find(req)))
    .patch('/api/orders/:id', express.json(), async (req, res) => {
      const found = await find(req);
      answer(
        res,
        200,
        found && (await atomically((transaction) => found.update({ title: req.body.title }, { transaction }))),
      );
    })
    .post('/api/orders', express.json(), async (req, res) => {
      const user = userOf(req);
      const { title, teamId } = req.body;
      await beforeInsert(user, [{ teamId }]);
      const values = { title, teamId, tenantId: user.tenantId, ownerId: user.id };
      const created = await atomically((transaction) => Order.create(values, { transaction }));
      answer(res, 201, { ...created.toJSON(), margin: undefined });
    })
    .use((error, req, res, next) => (res.headersSent ? next(error) : res.sendStatus(error.status ?? 500)));
}

const WAYS = {
  async guarded(shop) {
    const { restApi } = await import('sequelize-grants/http');
    const actorOf = await guardShop(shop);
    return restApi(shop.sequelize, { actor: (req) => actorOf(userOf(req)), onError() {} }).express();
  },

  byHand: (shop) => routesOf(shop, checksByHand(shop), (write) => shop.sequelize.transaction(write)),

  /** Checks nothing, undoes each write that it acknowledges, and never ends a transaction. The soak must count all three. */
  async careless(shop) {
    const { sequelize } = shop;
    const forgotten = await sequelize.transaction();
    await shop.Order.count({ transaction: forgotten });
    return routesOf(shop, { where: () => ({}), beforeInsert() {} }, async (write) => {
      const transaction = await sequelize.transaction();
      return write(transaction).finally(() => transaction.rollback());
    });
  },
};

export async function setUp({ way, ...tables }) {
  const shop = defineShop({ ...tables, connections: 5 });
  const { sequelize } = shop;
  defineAudit(shop, tables);
  const connections = new Set();
  const idOf = (connection) => connection.processID ?? connection.threadId;
  sequelize.afterConnect((connection) => void connections.add(idOf(connection)));
  sequelize.beforeDisconnect((connection) => void connections.delete(idOf(connection)));
  // Sequelize warns of each transaction whose connection has been killed.
  console.warn = () => undefined;
  const app = express()
    .disable('etag')
    .use(await WAYS[way](shop));
  const server = app.listen(0, '127.0.0.1');
  // A socket rests while the other server has its turn.
  server.keepAliveTimeout = 0;
  await once(server, 'listening');
  const { pool } = sequelize.connectionManager;
  return {
    works: {},
    inspect: () => ({
      port: server.address().port,
      connections: [...connections],
      borrowed: pool.using + pool.waiting,
    }),
    // The process is ended next, and a pool with a forgotten transaction would never close.
    close: () => server.close(),
  };
}
