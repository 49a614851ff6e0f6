import 'reflect-metadata';
import { DataTypes } from 'sequelize';
import { Column, DataType, Model, Sequelize, Table } from 'sequelize-typescript';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { parseQuery, restApi } from '../../src/http/index.js';
import { AccessControl, guard, Omnipotent } from '../../src/index.js';
import { connect, databases } from '../support/databases.js';
import { serve, type Served } from './support/servers.js';

const { INTEGER, JSON: JSON_TYPE, STRING } = DataTypes;

const shownAs = (shown: unknown, type: unknown = STRING) => ({ type, get: () => shown }) as never;

const system = { actor: new Omnipotent() };

describe.each(databases)('attributes with getters in the REST API, on $name', (database) => {
  const { sequelize, close, prefix } = connect(database, { define: { timestamps: false } }, Sequelize);
  const Hook = sequelize.define(
    'Hook',
    { url: STRING, token: shownAs('****'), pin: STRING, gone: shownAs(undefined), meta: shownAs({}, JSON_TYPE) },
    { getterMethods: { pin: () => '****' } },
  );
  const Site = sequelize.define('Site', { name: STRING });
  const Use = sequelize.define('Use', { code: shownAs('****') });
  Site.belongsTo(Hook, { as: 'hook' });
  Site.belongsToMany(Hook, { as: 'hooks', through: Use });
  const Ticket = sequelize.define('Ticket', { code: { ...shownAs('****'), primaryKey: true }, rank: INTEGER });
  const Counter = sequelize.define('Counter', {
    id: { ...shownAs('****', INTEGER), primaryKey: true, autoIncrement: true },
    rank: INTEGER,
  });

  class Card extends Model {
    get digits() {
      return '****';
    }
  }
  Column(DataType.STRING)(Card.prototype, 'digits');
  Table({ tableName: `${prefix}card` })(Card);
  (sequelize as Sequelize).addModels([Card]);

  const ac = new AccessControl();
  ac.grant('user').execute(['read', 'delete']).on('*');
  ac.grant('user').execute('update').on('Hook', ['url']);
  ac.grant('user').execute('update').on('Site');
  ac.grant('user').execute('create').on('Use', ['SiteId', 'HookId']);
  ac.grant('named').execute('read').on('Hook', ['*', 'token', 'pin', 'meta.city']);
  ac.grant('named').execute('read').on('Card', ['digits']);
  ac.extendRole('named', 'user');
  ac.grant('owner').execute('read').where({ id: 1 }).on('Hook', ['id', 'token']);
  ac.grant('partly').execute('read').on('Hook');
  ac.extendRole('partly', 'owner');
  ac.grant('alike').execute('read').where({ id: 1 }).on('Hook');
  ac.extendRole('alike', 'owner');
  ac.grant('excluding').execute('read').on('Hook', ['*', '!meta.zip']);
  ac.grant('keyless').execute('read').on('Hook', ['*', '!id', '!meta']);
  ac.grant('byPath').execute('read').on('Site', ['*', 'hook.token']);
  ac.grant('byPath').execute('read').on('Hook');
  ac.grant('byPathOfSome').execute('read').on('Hook');
  ac.grant('byPathOfSome').execute('read').where({ id: 1 }).on('Site');
  ac.grant('byPathOfSome').execute('read').where({ id: 2 }).on('Site', ['id', 'hook', 'hook.token']);
  ac.grant('twoPaths').execute('read').where({ id: 1 }).on('Hook', ['*', 'meta.zip']);
  ac.grant('twoPaths').execute('read').where({ id: 2 }).on('Hook', ['id', 'meta.city']);
  ac.grant('linker').execute('*').on('*');
  guard(sequelize, ac);

  let served: Served;
  const send = (line: string, role = 'user', body?: object) => served.send(line.replace(' ', ' /api'), body, { role });
  const statusOf = async (...request: Parameters<typeof send>) => (await send(...request)).status;
  const listed = async (path: string, role: string, key = 'id') =>
    (await send(`GET ${path}`, role)).data?.map((row) => row[key]);

  beforeAll(async () => {
    await sequelize.sync();
    const hooks = [
      { token: 'z', pin: 'z', url: 'a', meta: { city: 'Oslo', zip: 1 } },
      { token: 'k', pin: 'k', url: 'b', gone: 'x' },
    ];
    await Hook.bulkCreate(hooks, system);
    await Site.bulkCreate([{ hookId: 1 }, { hookId: 2 }], system);
    await Use.create({ SiteId: 1, HookId: 1, code: 'k' }, system);
    await Ticket.bulkCreate(
      ['a', 'b'].map((code, index) => ({ code, rank: 2 - index })),
      system,
    );
    await Counter.bulkCreate([{ rank: 2 }, { rank: 1 }], system);
    await Card.create({ digits: '4111' }, system);
    const actor = ({ headers }) => (headers['x-role'] === 'root' ? new Omnipotent() : ac.can(headers['x-role']));
    served = await serve('Express', { use: [restApi(sequelize, { actor })] });
  });
  afterAll(async () => {
    await served.stop();
    await close();
  });

  it.each([
    ...['token=k', 'filter[token][gte]=l', 'token_like=k', 'token_start=l', 'token_end=l', 'token[null]=true'],
    ...['pin=k', 'sort=token', 'order[0]=pin&order[0]=DESC', 'meta[city]=Oslo', 'meta={"city":"Oslo"}'],
  ])('refuses %s, unless a grant names the attribute', async (query) => {
    for (const role of ['user', 'root', 'excluding']) expect(await statusOf(`GET /hooks?${query}`, role)).toBe(400);
    await expect(parseQuery(Hook, query, { actor: ac.can('user') })).rejects.toMatchObject({ status: 400 });
    expect(await statusOf(`GET /hooks?${query}`, 'named')).toBe(200);
  });

  it.each([
    ...['GET /hooks/count?token=k', 'GET /sites/1/hooks?token=k', 'GET /sites/1/hooks/count?token=k'],
    ...['GET /sites?sort=hook.token', 'GET /sites?include=hooks&sort=hooks.token', 'GET /cards?digits_like=41'],
    ...['DELETE /hooks?token=none', 'DELETE /sites/2/hooks?token=none'],
  ])('does so on %s', async (line) => {
    expect([await statusOf(line), await statusOf(line, 'named')]).toEqual([400, 200]);
  });

  it('compares the stored value where a grant names it, and only as far as that grant goes', async () => {
    expect([await listed('/hooks?token=k', 'named'), await listed('/hooks?sort=token', 'named')]).toEqual([
      [2],
      [2, 1],
    ]);
    expect(await statusOf('GET /hooks?meta[zip]=1', 'named')).toBe(400);
    expect(await listed('/sites?sort=hook.token', 'byPath')).toEqual([2, 1]);
    expect(await statusOf('GET /hooks?token=k', 'byPath')).toBe(400);
    for (const role of ['owner', 'alike']) expect(await listed('/hooks?token=z', role)).toEqual([1]);
    expect(await statusOf('GET /hooks?token=k', 'partly')).toBe(400);
  });

  it('does not take the name in a narrow grant for the rows of a wider one', async () => {
    expect(await statusOf('GET /sites?sort=hook.token', 'byPathOfSome')).toBe(400);
    expect(await statusOf('GET /sites?sort=hook.url', 'byPathOfSome')).toBe(200);
    expect(await statusOf('GET /hooks?meta[city]=Oslo', 'twoPaths')).toBe(400);
  });

  it('settles no tie by a stored value that is not shown, but for a counter', async () => {
    const { order } = await parseQuery(Hook, '', { actor: ac.can('keyless') });
    expect(order).toEqual([['url', 'ASC']]);
    expect(await listed('/tickets', 'user', 'rank')).toEqual([1, 2]);
    expect(await listed('/counters', 'user', 'rank')).toEqual([2, 1]);
  });

  it('answers a right guess in a body like a wrong one', async () => {
    const patch = (body: object, id = 2) => statusOf(`PATCH /hooks/${id}`, 'user', body);
    expect([await patch({ token: 'k' }), await patch({ token: 'x' }), await patch({ pin: 'k' })]).toEqual([
      403, 403, 403,
    ]);
    expect([await patch({ gone: null }, 1), await patch({ gone: null })]).toEqual([403, 403]);
    expect(await patch((await send('GET /hooks/2')).data)).toBe(200);
    const link = (code: string) => statusOf('PUT /sites/1/hooks/1', 'user', { code });
    expect([await link('k'), await link('x'), await link('****')]).toEqual([403, 403, 403]);
    for (const hook of [1, 2]) expect(await statusOf(`PUT /sites/1/hooks/${hook}`, 'linker', { code: 'n' })).toBe(200);
    expect(await Use.count({ where: { code: 'n' }, ...system })).toBe(2);
  });

  it('lists in OpenAPI only the filters that it takes', async () => {
    const filters = async (role: string) =>
      Object.keys((await send('GET /openapi.json', role)).body.components.schemas['Hook.filter'].properties);
    expect([await filters('user'), await filters('named')]).toEqual([
      ['id', 'url'],
      ['id', 'url', 'token', 'pin'],
    ]);
  });
});
