import { once } from 'node:events';
import { Agent, get } from 'node:http';
import express from 'express';
import { defineShop, fillShop, ORDERS_PER_USER } from '../shop.mjs';

const ORDERS = 2000;
const userOf = (req) => ({ id: Number(req.headers['x-user']) });

async function guarded({ sequelize }) {
  const { AccessControl, guard } = await import('sequelize-grants');
  const ac = new AccessControl();
  ac.grant('user').execute('read').where({ ownerId: '$.user.id' }).on('Order', ['*', '!margin']);
  ac.grant('user').execute('read').on('User', ['*', '!passwordHash']);
  ac.grant('user').execute('read').on(['Team', 'Line']);
  guard(sequelize, ac);
  return (req) => ac.can('user').context({ user: userOf(req) });
}

/** `protect` gives the find options that keep a user to their own orders, without the margin. */
const byHand = ({ Order }, protect) =>
  express.Router().get('/api/orders', async (req, res) => {
    const { status, limit, offset } = req.query;
    const { rows, count } = await Order.findAndCountAll({
      ...protect(req, { status: String(status) }),
      order: [
        ['total', 'DESC'],
        ['id', 'ASC'],
      ],
      limit: Math.min(Number(limit), 1000),
      offset: Number(offset),
    });
    res.json({ status: 'success', data: rows, count });
  });

const WAYS = {
  async generated(shop) {
    const { restApi } = await import('sequelize-grants/http');
    return restApi(shop.sequelize, { actor: await guarded(shop) }).express();
  },

  async byHandGuarded(shop) {
    const actorOf = await guarded(shop);
    return byHand(shop, (req, where) => ({ where, actor: actorOf(req) }));
  },

  byHandPlain: (shop) =>
    byHand(shop, (req, where) => ({
      where: { ...where, ownerId: userOf(req).id },
      attributes: { exclude: ['margin'] },
    })),
};

export async function setUp({ way }) {
  const shop = defineShop({ model: 'plain' });
  await fillShop(shop, ORDERS);
  // The generated route sends no ETag, so the other is spared the hashing too.
  const app = express()
    .disable('etag')
    .use(await WAYS[way](shop));
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  const agent = new Agent({ keepAlive: true });
  const { port } = server.address();
  const list = {
    async run(index) {
      const path = `/api/orders?status=open&sort=-total&limit=50&offset=${index % 3}`;
      const headers = { 'x-user': (index % (ORDERS / ORDERS_PER_USER)) + 1 };
      const [response] = await once(get({ host: '127.0.0.1', port, path, headers, agent }), 'response');
      const text = (await response.setEncoding('utf8').toArray()).join('');
      if (response.statusCode !== 200) throw new Error(text);
      return text;
    },
    show: (text) => JSON.parse(text),
  };
  return {
    works: { list },
    close: () => (agent.destroy(), server.close(), shop.sequelize.close()),
  };
}
