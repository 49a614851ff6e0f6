import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { bounding, read, row } from '../support/boundaries.js';
import { databases } from '../support/databases.js';
import { OWN, useShop } from '../support/shop.js';
import { serve, type Served } from './support/servers.js';

describe.each(databases)('the REST API within a boundary, on $name', (database) => {
  const shop = useShop(database);
  const { ac, sequelize, Order, OrderTag, may, stored } = shop;
  let served: Served;
  beforeAll(async () => {
    const actor = ({ headers }) => bounding(shop)(JSON.parse(headers['x-scopes']));
    served = await serve('hapi', { use: [restApi(sequelize, { prefix: '', actor })] });
  });
  afterAll(() => served.stop());
  const send = (rows, line, body?) => served.send(line, body, { headers: { 'x-scopes': JSON.stringify(rows) } });
  const status = async (...request: Parameters<typeof send>) => (await send(...request)).status;
  const documentFor = async (rows) => (await send(rows, 'GET /openapi.json')).body;

  it('reads and names only what both allow', async () => {
    may('read').where(OWN).on('Order', ['id', 'status', 'note', 'lines.product']);
    for (const name of ['note', 'status']) {
      const rows = [read('Order', { where: { status: 'paid' }, attributes: ['id', name, 'margin'] })];
      const { data, headers } = await send(rows, 'GET /orders');
      expect([data, headers['allowing-fields']]).toEqual([[{ id: 2, [name]: expect.any(String) }], `id,${name}`]);
      expect([await status(rows, 'GET /orders/1'), await status(rows, 'GET /orders/2')]).toEqual([404, 200]);
      expect(await status(rows, 'GET /orders?note=b')).toBe(name === 'note' ? 200 : 400);
      expect(await status(rows, 'GET /orders?include=lines')).toBe(400);
    }
    expect((await send([read('*')], 'GET /orders/2/lines')).data).toEqual([{ product: 'pad' }]);
    expect(await status([], 'GET /orders')).toBe(404);
  });

  it('refuses a write without naming a rule', async () => {
    may('*').named('secret label').on('Order');
    const rows = [read('Order'), row('update', 'Order', { where: { status: 'paid' }, attributes: ['note'] })];
    for (const [line, body] of [
      ['PATCH /orders/1', { note: 'x' }],
      ['PATCH /orders/2', { margin: 1 }],
      ['DELETE /orders/2'],
      ['POST /orders', {}],
    ]) {
      const answer = await send(rows, line, body);
      expect([answer.status, /label|boundary/.test(answer.text)]).toEqual([403, false]);
    }
    expect(await status(rows, 'PATCH /orders/2', { note: 'x' })).toBe(200);
    expect(await stored(Order, 'note', { id: [1, 2] })).toEqual(['a', 'x']);
  });

  it('documents only what both allow', async () => {
    may('*').on(['Order', 'Tag']);
    const document = await documentFor([row(['read', 'update'], 'Order', { attributes: ['id', 'note'] })]);
    expect(Object.keys(document.paths['/orders/{id}'])).toEqual(expect.arrayContaining(['get', 'patch']));
    expect(JSON.stringify(document)).not.toMatch(/margin|\/tags|"delete":|"post":/);
    expect(JSON.stringify(await documentFor([row('*', '*')]))).toMatch(/(?=.*margin)(?=.*\/tags)(?=.*"delete":)/);
  });

  describe.each([
    ['the roles have a wildcard, and the boundary a path', 'admin', 'tagger'],
    ['the roles have a path, and the boundary a wildcard', 'tagger', 'admin'],
  ])('links where %s', (_, role, extend) => {
    const define = (attributes) => {
      ac.grant('admin').execute(['read', 'create', 'delete']).on('*');
      ac.grant('tagger').execute('read').on(['Order', 'Tag']);
      ac.grant('tagger').execute(['read', 'update']).on('Order', attributes);
      ac.extendRole('user', role);
    };
    const rows = [{ extend }];

    it('writes the columns that the path lists', async () => {
      define(['id', 'tags', 'tags.OrderTag.weight']);
      expect(await status(rows, 'PUT /orders/2/tags/3', { weight: 4 })).toBe(200);
      expect(await stored(OrderTag, 'weight', { orderId: 2 })).toEqual([4]);
      expect((await documentFor(rows)).components.schemas['Order.tags.link'].properties).toHaveProperty('weight');
    });

    it('refuses those that it does not', async () => {
      define(['id', 'tags', '!tags.OrderTag.weight']);
      expect(await status(rows, 'PUT /orders/2/tags/3', { weight: 4 })).toBeOneOf([400, 403]);
      expect(await stored(OrderTag, 'weight', { orderId: 2 })).toEqual([]);
      expect(await status(rows, 'PUT /orders/2/tags/3')).toBe(200);
      expect(await status([read('*')], 'PUT /orders/2/tags/1')).toBe(403);
    });
  });
});
