import { col, DataTypes, fn } from 'sequelize';
import { afterAll, beforeAll, beforeEach, describe, expect, it } from 'vitest';
import { restApi } from '../../src/http/index.js';
import { AccessControl, attributeRules, guard } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { system } from './support/league.js';
import { serve, type Served } from './support/servers.js';

const { STRING, INTEGER } = DataTypes;

describe.each(databases)('links and scopes on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const order = [['id', 'DESC']];
  const Shop = sequelize.define(
    'Shop',
    { code: { type: STRING(9), unique: true }, name: STRING },
    { version: true, scopes: { latest: { order, limit: 2 }, none: { where: { name: '' }, limit: 1 } } },
  );
  const Item = sequelize.define('Item', { name: STRING }, { scopes: { second: { order, limit: 1, offset: 1 } } });
  const Sign = sequelize.define('Sign', { name: STRING });
  const Clerk = sequelize.define('Clerk', { name: STRING });
  const Shift = sequelize.define('ClerkShift', { hours: INTEGER }, { timestamps: true, paranoid: true });
  const Receipt = sequelize.define('Receipt', { name: STRING });
  const Note = sequelize.define('Note', { name: STRING });
  const Shelf = sequelize.define('Shelf', {
    aisle: { type: STRING(9), primaryKey: true },
    level: { type: INTEGER, primaryKey: true },
  });
  Shop.addScope('loudest', {
    attributes: ['name', [fn('UPPER', col('name')), 'loud']],
    order: [[col('loud'), 'DESC']],
    limit: 2,
  });
  const byCode = { foreignKey: 'shopCode', sourceKey: 'code' };
  Shop.hasMany(Item, { as: 'items', ...byCode });
  Shop.hasOne(Sign, { as: 'sign', ...byCode });
  Item.belongsTo(Shop, { as: 'shop', foreignKey: 'shopCode', targetKey: 'code' });
  Shop.belongsToMany(Clerk, { as: 'clerks', through: Shift, foreignKey: 'shopId', otherKey: 'clerkId' });
  Shop.hasMany(Receipt, { as: 'receipts', foreignKey: 'shopId' });
  Shop.hasMany(Receipt, { as: 'refunds', foreignKey: 'refundShopId' });
  Shop.hasMany(Note, { as: 'notes', foreignKey: 'shopId' });
  Note.belongsTo(Clerk, { as: 'author' });
  Note.addScope('defaultScope', { include: ['author'] }, { override: true });
  Shop.beforeCreate((shop) => void (shop.name === 'auto' && shop.set('code', 'auto')));

  const ac = new AccessControl();
  ac.grant('manager').execute('*').on('*');
  ac.grant('temp').execute('*').on('Shop', ['*', '!code', '!version']);
  ac.grant('temp').execute('update').on('Shop', ['version']);
  ac.grant('temp').execute(['read', 'create', 'update', 'delete']).on(['Item', 'Sign', 'Clerk', 'ClerkShift']);
  attributeRules(sequelize, { case: 'snake' });
  guard(sequelize, ac);

  const named = (...rows: object[]) => rows.map((row, at) => ({ id: 101 + at, name: 'abc'[at], ...row }));
  const rows = new Map<typeof Shop, object[]>([
    [Shop, named({ code: 'x' }, {}, { code: 'z' })],
    [Item, named({}, { shopCode: 'x' }, { shopCode: 'x' })],
    [Sign, named({})],
    [Clerk, named({}, {})],
    [Shift, [{ shopId: 101, clerkId: 101, hours: 8 }]],
    [Receipt, named({ shopId: 101 })],
    [Note, named({ shopId: 101, authorId: 101 })],
    [Shelf, [{ aisle: 'a,b', level: 1 }]],
  ]);
  let served: Served;
  const send = (line: string, body?: unknown, role = 'manager') => served.send(line, body, { role });
  const status = async (...request: Parameters<typeof send>) => (await send(...request)).status;
  const ids = async (path: string, role?: string) =>
    (await send(`GET ${path}`, undefined, role)).data.map(({ id }) => id);
  beforeAll(async () => {
    await sequelize.sync();
    const api = restApi(sequelize, {
      prefix: '',
      actor: ({ headers }) => ac.can(headers['x-role']),
      controllers: {
        Shop: { scopes: ['latest', 'none', 'loudest'], associations: { refunds: { link: true } } },
        Item: { scopes: ['second'] },
        Receipt: { update: false },
      },
    });
    served = await serve('hapi', { use: [api] });
  });
  beforeEach(() =>
    system.run(async () => {
      for (const model of [...rows.keys()].reverse()) await model.unscoped().destroy({ where: {}, force: true });
      for (const [model, values] of rows) await model.bulkCreate(values);
    }),
  );
  afterAll(async () => (await served.stop(), close()));

  it.each(['manager', 'temp'])('relates no rows by a key that is NULL, for a %s', async (role) => {
    expect((await send('GET /shops/102/items', undefined, role)).body).toMatchObject({ data: [], count: 0 });
    expect(await ids('/shops/101/items', role)).toEqual([102, 103]);
    for (const path of ['/items/101/shop', '/shops/102/sign'])
      for (const line of [`GET ${path}`, `DELETE ${path}?destroy=true`])
        expect(await status(line, undefined, role)).toBe(404);
    expect((await send('DELETE /shops/102/items?destroy=true', undefined, role)).data).toEqual({ count: 0 });
  });

  it.each(['manager', 'temp'])('links nothing to a parent whose key is NULL, for a %s', async (role) => {
    for (const line of [
      'PUT /shops/102/items/102',
      'PUT /shops/102/items?id=102',
      'POST /shops/102/items',
      'POST /shops/102/sign',
    ])
      expect(await status(line, undefined, role)).toBe(422);
    expect(await status('PUT /shops/103/items/102', undefined, role)).toBe(200);
    expect((await send('GET /items')).data.map((item) => item.shop_code)).toEqual([null, 'z', 'x']);
  });

  it('links a target only if it has the key, which a hook may give it', async () => {
    expect([await status('PUT /items/102/shop/102'), await status('POST /items/102/shop', { name: 'n' })]).toEqual([
      422, 422,
    ]);
    expect(await ids('/shops')).toEqual([101, 102, 103]);
    expect((await send('POST /items/102/shop', { name: 'auto' })).data.code).toBe('auto');
    expect((await send('GET /items/102')).data.shop_code).toBe('auto');
  });

  it('filters, sorts and deletes only among the rows of a scope with a limit', async () => {
    expect((await send('GET /shops/s/latest?name=a')).body).toMatchObject({ data: [], count: 0 });
    expect(await ids('/shops/s/latest?name[ne]=c')).toEqual([102]);
    expect(await ids('/shops/s/latest?sort=name')).toEqual([102, 103]);
    expect((await send('GET /shops/s/loudest?name[ne]=c')).data).toMatchObject([{ name: 'b', loud: 'B' }]);
    expect(await ids('/shops/s/none?sort=name')).toEqual([]);
    expect(await ids('/shops/101/items/s/second?name=b')).toEqual([102]);
    expect((await send('DELETE /shops/s/latest?name=a')).data).toEqual({ count: 0 });
    expect((await send('DELETE /shops/s/latest?name[ne]=c')).data).toEqual({ count: 1 });
    expect(await ids('/shops')).toEqual([101, 103]);
  });

  it('links again what was softly unlinked, for an actor who may restore it', async () => {
    await send('DELETE /shops/101/clerks/101');
    expect(await status('PUT /shops/101/clerks/101', undefined, 'temp')).toBe(409);
    const { data } = await send('PUT /shops/101/clerks/101?fields=clerk_shift', { hours: 4 });
    expect(data).toEqual({ clerk_shift: expect.objectContaining({ hours: 4, deleted_at: null }) });
    await send('DELETE /shops/101/clerks');
    await send('PUT /shops/101/clerks?id=101,102');
    expect(await ids('/shops/101/clerks')).toEqual([101, 102]);
  });

  it('moves rows whose update is off only by a route that the association names', async () => {
    const lines = [
      'PUT /shops/103/receipts/101',
      'PUT /shops/103/receipts?id=101',
      'DELETE /shops/101/receipts/101',
      'DELETE /shops/101/receipts',
    ];
    expect(await Promise.all(lines.map((line) => status(line)))).toEqual([405, 405, 403, 403]);
    expect((await send('PUT /shops/103/refunds/101')).data).toMatchObject({ shop_id: 101, refund_shop_id: 103 });
    expect((await send('DELETE /shops/101/receipts?destroy=true')).data).toEqual({ count: 1 });
  });

  it.each(['/notes/101', '/shops/101/clerks/101', '/shops/101?include=notes,items.shop'])(
    'takes back the row of %s with all that it includes',
    async (path) => {
      const { data } = await send(`GET ${path}`);
      expect((await send(`PATCH ${path}`, { ...data, name: 'new' })).data.name).toBe('new');
    },
  );

  it('takes back an include in any order, and refuses a changed one', async () => {
    const { data } = await send('GET /shops/101?include=items');
    expect(await status('PUT /shops/101', { ...data, items: data.items.toReversed() })).toBe(200);
    expect((await send('PUT /shops/101', { ...data, items: data.items.slice(1) })).body.parameter).toBe('items');
    expect((await send('PATCH /shops/101/clerks/101', { clerk_shift: { hours: 1 } })).body.parameter).toBe(
      'clerk_shift',
    );
  });

  it('does not confirm a guess at what only a supplied record holds', async () => {
    const api = restApi(sequelize, {
      prefix: '',
      actor: () => ac.can('manager'),
      private: ['Sign'],
      prepare: async () => ({ record: await Shop.findByPk(101, { include: 'sign' }) }),
    });
    const own = await serve('Koa', { use: [api] });
    const { body } = await own.send('PATCH /shops/101', { sign: null }).finally(own.stop);
    expect(body.message).toMatch(/is no field here/);
  });

  it("lets a body repeat the path's key", async () => {
    expect((await send('POST /shops/101/notes', { shop_id: '101' })).data.shop_id).toBe(101);
    expect((await send('POST /shops/101/notes', { shop_id: 103 })).body.fields).toHaveProperty('shop_id');
  });

  it('compares a version by its value, and only where the actor sees it', async () => {
    expect(await status('PATCH /shops/101', { version: '0', name: 'n' })).toBe(200);
    expect(await status('PATCH /shops/101', { version: '0', name: 'm' })).toBe(409);
    for (const version of [0, 1]) expect(await status('PATCH /shops/101', { version }, 'temp')).toBe(422);
  });

  it('takes a key whose part holds a comma as a JSON list', async () => {
    expect((await send(`GET /shelves/${encodeURIComponent('["a,b",1]')}`)).data).toEqual({ aisle: 'a,b', level: 1 });
    for (const key of ['["a,b"]', '[{},1]', 'a,b,1'])
      expect(await status(`GET /shelves/${encodeURIComponent(key)}`)).toBe(400);
  });

  it('says so when a field is given both with and without an operator', async () => {
    expect((await send('GET /shops?name=a&name[ne]=b')).body.message).toMatch(/with and without an operator/);
  });
});
