import { once } from 'node:events';
import { Agent, get } from 'node:http';
import express from 'express';
import { defineShop, fillShop, ORDERS_PER_USER } from '../shop.mjs';

const ORDERS = 2000;
const userOf = (req) => ({ id: Number(req.headers['x-user']) });

/** Each way serves a user's own orders without their margin, with a filter, an order, a page and a count. */
const WAYS = {
  async generated({ sequelize }) {
    const { AccessControl, guard } = await import('sequelize-grants');
    const { restApi } = await import('sequelize-grants/http');
    const ac = new AccessControl();
    ac.grant('user').execute('read').where({ ownerId: '$.user.id' }).on('Order', ['*', '!margin']);
    ac.grant('user').execute('read').on('User', ['*', '!passwordHash']);
    ac.grant('user').execute('read').on(['Team', 'Line']);
    guard(sequelize, ac);
    return restApi(sequelize, { actor: (req) => ac.can('user').context({ user: userOf(req) }) }).express();
  },

  // Plain Sequelize: no guard is installed in this process.
  byHand: ({ Order }) =>
    express.Router().get('/api/orders', async (req, res) => {
      const { status, limit, offset } = req.query;
      const { rows, count } = await Order.findAndCountAll({
        where: { ownerId: userOf(req).id, status: String(status) },
        attributes: { exclude: ['margin'] },
        order: [
          ['total', 'DESC'],
          ['id', 'ASC'],
        ],
        limit: Math.min(Number(limit), 1000),
        offset: Number(offset),
      });
      res.json({ status: 'success', data: rows, count });
    }),
};

export async function setUp({ way }) {
  const shop = defineShop();
  await fillShop(shop, ORDERS);
  // The generated route sends no ETag, so the other is spared the hashing too.
  const app = express()
    .disable('etag')
    .use(await WAYS[way](shop));
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  const agent = new Agent({ keepAlive: true });
  const { port } = server.address();
  const list = (limit) => ({
    async run(index) {
      const path = `/api/orders?status=open&sort=-total&limit=${limit}&offset=${index % 3}`;
      const headers = { 'x-user': (index % (ORDERS / ORDERS_PER_USER)) + 1 };
      const [response] = await once(get({ host: '127.0.0.1', port, path, headers, agent }), 'response');
      const text = (await response.setEncoding('utf8').toArray()).join('');
      if (response.statusCode !== 200) throw new Error(text);
      return text;
    },
    show: (text) => JSON.parse(text),
  });
  return {
    works: { list: list(50), short: list(5) },
    close: () => (agent.destroy(), server.close(), shop.sequelize.close()),
  };
}
