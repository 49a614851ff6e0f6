import { DataTypes } from 'sequelize';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { parseQuery, restApi } from '../../src/http/index.js';
import { AccessControl, guard, Omnipotent } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { serve, type Served } from './support/servers.js';

const METAS = {
  key: { by: { 7: 'x' } },
  scalar: { by: 'x' },
  first: { by: ['x', 'y'] },
  zeroKey: { by: { 0: 'x' } },
  eighth: { by: [0, 1, 2, 3, 4, 5, 6, 'x'] },
  object: { by: { name: 'x' } },
  objects: { by: [{ name: 'x' }] },
  deep: { 2024: { 12: [{ 5000: 'x' }] } },
  long: { by: { 1700000000000: 'x', '007': 'y' } },
  list: ['x'],
  text: 'x',
};

const system = { actor: new Omnipotent() };

describe.each(databases)('the keys and values of a query string, on $name', (database) => {
  const { sequelize, close } = connect(database, { define: { timestamps: false } });
  const Item = sequelize.define('Item', { name: DataTypes.STRING, meta: DataTypes.JSON });
  const ac = new AccessControl();
  ac.grant('manager').execute('*').on('Item');
  ac.grant('partial').execute('read').on('Item', ['name', 'meta.by.name']);
  guard(sequelize, ac);
  const servers: Served[] = [];
  const send: Served['send'] = (...request) => servers[0].send(...request);
  const names = async (query: string, role?: string) => {
    const { data, status } = await send(`GET /api/items?${query}`, undefined, { role });
    return data?.map(({ name }) => name) ?? status;
  };

  beforeAll(async () => {
    await sequelize.sync();
    await Item.bulkCreate(
      [...Object.entries(METAS).map(([name, meta]) => ({ name, meta })), { name: 'a[b]=c' }],
      system,
    );
    const api = restApi(sequelize, { actor: ({ headers }) => ac.can(headers['x-role']) });
    for (const parser of [false, true]) servers.push(await serve('Express', { use: [api], parser }));
  });
  afterAll(async () => {
    for (const { stop } of servers) await stop();
    await close();
  });

  it.each([
    ['meta[by][7]=x', ['key', 'eighth']],
    ['filter[meta][by][7]=x', ['key', 'eighth']],
    ['meta={"by":{"7":"x"}}', ['key', 'eighth']],
    ['meta[by][0]=x', ['first', 'zeroKey']],
    ['meta[by][0]=x&meta[by][1]=y', ['first']],
    ['meta={"by":["x","y"]}', ['first']],
    ['meta[by][0][name]=x', ['objects']],
    ['meta[2024][12][0][5000]=x', ['deep']],
    ['meta[by][1700000000000]=x&meta[by][007]=y', ['long']],
    ['meta[0]=x', ['list']],
    ['meta[by][]=x&meta[by][]=z', ['scalar']],
    ['name[0]=key&name[1]=list', ['key', 'list']],
    ['name[in][0]=key&name[in][1]=list&order[0][0]=name&order[0][1]=DESC&fields[0]=name', ['list', 'key']],
    ['meta[null]=true', ['a[b]=c']],
    ['name=a[b]=c', ['a[b]=c']],
  ])('reads %s as it is written', async (query, expected) => {
    expect(await names(query)).toEqual(expected);
    const found = await Item.findAll(await parseQuery(Item, query, { actor: ac.can('manager') }));
    expect(found.map((item) => item.get('name'))).toEqual(expected);
  });

  it.each([
    ...['name[7]=key', 'name[0]=key&name[2]=list', 'name=key&name[0]=list', 'meta[by]=x&meta[by][7]=x'],
    ...['meta[by][][name]=x', 'meta={"by":"x","by":"y"}', 'meta={"by":9007199254740993}'],
  ])('refuses %s, of which a part would be lost', async (query) => {
    expect(await names(query)).toBe(400);
  });

  it('takes no key of digits for a place in a list, of which a field is readable', async () => {
    expect(await names('meta[by][0][name]=x', 'partial')).toBe(400);
    expect(await names('meta={"by":[{"name":"x"}]}', 'partial')).toEqual(['objects']);
  });

  it.each([0, 1])("keeps the keys of a form (the application's parsers: %i)", async (server) => {
    const raw = 'meta[by][7]=x&meta[list][0]=a&meta[list][1]=b&meta[one][]=c&name=a ';
    const headers = { 'content-type': 'application/x-www-form-urlencoded' };
    const { data } = await servers[server].send('POST /api/items', undefined, { raw, headers });
    await Item.destroy({ where: { id: data.id }, ...system });
    expect(data.meta).toEqual({ by: { 7: 'x' }, list: ['a', 'b'], one: ['c'] });
    expect(data.name).toBe('a ');
  });

  it('deletes only the rows that have the key', async () => {
    expect((await send('DELETE /api/items?meta[by][7]=x')).data).toEqual({ count: 2 });
    expect(await names('meta[by]=x')).toEqual(['scalar']);
  });
});
