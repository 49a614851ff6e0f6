import { once } from 'node:events';
import express from 'express';
import { clientOf, userOf } from '../client.mjs';
import { checksByHand, guardShop } from '../policies.mjs';
import { defineShop, orderOf } from '../shop.mjs';

/** The same routes on plain Sequelize, with the checks written into them. */
function byHand(shop) {
  const { Order } = shop;
  const { attributes, where, beforeInsert } = checksByHand(shop);
  const find = (req) => Order.findOne({ attributes, where: { id: Number(req.params.id), ...where(userOf(req)) } });
  const order = [
    ['total', 'DESC'],
    ['id', 'ASC'],
  ];
  return express
    .Router()
    .get('/api/orders', async (req, res) => {
      const { status, limit, offset } = req.query;
      const { rows, count } = await Order.findAndCountAll({
        attributes,
        where: { status: String(status), ...where(userOf(req)) },
        order,
        limit: Math.min(Number(limit), 1000),
        offset: Number(offset),
      });
      res.json({ status: 'success', data: rows, count });
    })
    .get('/api/orders/:id', async (req, res) => res.json({ status: 'success', data: await find(req) }))
    .patch('/api/orders/:id', express.json(), async (req, res) => {
      const found = await find(req);
      res.json({ status: 'success', data: await found.update({ title: req.body.title }) });
    })
    .post('/api/orders', express.json(), async (req, res) => {
      const user = userOf(req);
      const { title, total, teamId } = req.body;
      await beforeInsert(user, [{ teamId }]);
      const created = await Order.create({ title, total, teamId, tenantId: user.tenantId, ownerId: user.id });
      res.status(201).json({ status: 'success', data: { ...created.toJSON(), margin: undefined } });
    });
}

async function generated(shop) {
  const { restApi } = await import('sequelize-grants/http');
  const actorOf = await guardShop(shop);
  return restApi(shop.sequelize, { actor: (req) => actorOf(userOf(req)) }).express();
}

export async function setUp({ guarded, ...tables }) {
  const shop = defineShop(tables);
  // The generated routes send no ETag, so the others are spared the hashing too.
  const app = express()
    .disable('etag')
    .use(guarded ? await generated(shop) : byHand(shop));
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  const list = (limit) => (_, turn) => ['GET', `/api/orders?status=open&sort=-total&limit=${limit}&offset=${turn % 3}`];
  let counter = process.pid * 1000;
  const requests = {
    get: (user, turn) => ['GET', `/api/orders/${orderOf(user, turn % 18, tables)}`],
    list: list(50),
    longList: list(800),
    update: (user) => ['PATCH', `/api/orders/${orderOf(user, 0, tables)}`, { title: `Order ${counter++}` }],
    create: ({ teamId }) => ['POST', '/api/orders', { title: 'New', total: 1, teamId }],
  };
  const client = clientOf(server, tables, requests, () => (server.close(), shop.sequelize.close()));
  // Each contender writes other keys, titles and times.
  const withoutNewValues = (text) => ({ ...JSON.parse(text).data, id: 0, title: '', createdAt: 0, updatedAt: 0 });
  client.works.update.show = withoutNewValues;
  client.works.create.show = withoutNewValues;
  return client;
}
