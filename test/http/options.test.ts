import { DataTypes } from 'sequelize';
import { describe, expect, it } from 'vitest';
import { HttpError, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { connect, sqlite } from '../support/databases.js';
import { system, UNSEEN } from './support/league.js';
import { withOwnServers } from './support/suite.js';

const { league, start: startServer } = withOwnServers();

async function start(options) {
  const send = await startServer('Express', { use: [restApi(league.sequelize, { actor: league.actor, ...options })] });
  const statuses = async (...lines: string[]) => {
    const found: number[] = [];
    for (const line of lines) found.push((await send(line)).status);
    return found;
  };
  return { send, statuses };
}

describe('restApi', () => {
  it('refuses to expose an unguarded model', () => {
    const { sequelize } = connect(sqlite);
    const [Post, Tag, PostTag] = ['Post', 'Tag', 'PostTag'].map((name) =>
      sequelize.define(name, { a: DataTypes.STRING }),
    );
    Post.belongsToMany(Tag, { through: PostTag });
    expect(() => restApi(sequelize)).toThrow(/Call guard/);
    guard(sequelize, new AccessControl(), { except: [PostTag] });
    expect(() => restApi(sequelize)).toThrow(/will not expose PostTag/);
    expect(() => restApi(sequelize, { models: ['Post', 'Tag'] })).toThrow(/will not expose PostTag/);
    expect(restApi(sequelize, { private: [PostTag] })).toHaveProperty('express');
  });

  it.each([
    [{ privat: [] }, /Did you mean "private"/],
    [{ private: ['Audti'] }, /Did you mean "Audit"/],
    [{ models: [{ model: 'Team', methods: ['lsit'] }] }, /Did you mean "list"/],
    [{ models: [{ model: 'Team', destory: false }] }, /Did you mean "destroy"/],
    [{ models: ['Team', 'teams'] }, /twice/],
    [{ controllers: { Team: { scopes: ['activ'] } } }, /Did you mean "active"/],
    [{ controllers: { Team: { associations: { player: false } } } }, /Did you mean "players"/],
    [{ controllers: { '*': { list: { auth: false } } } }, /no option "auth"/],
    [{ envelope: 'no' }, /true or false/],
    [{ prefix: '/:tenant' }, /without parameters/],
    [{ defaultLimit: 9, maxLimit: 3 }, /no greater/],
  ])('refuses the options %j at once', (options, message) => {
    expect(() => restApi(league.sequelize, options)).toThrow(message);
  });

  it('takes a prefix, snake case, a scope prefix, limits and bare bodies', async () => {
    const { send, statuses } = await start({
      ...{ ...league.options, prefix: 'v1/', snakeCase: true, scopePrefix: 'by' },
      ...{ envelope: false, defaultLimit: 1, maxLimit: 2 },
    });
    expect(await send('GET /v1/teams/by/active?fields=id')).toMatchObject({
      body: [{ id: 1 }],
      headers: { 'x-total-count': '2' },
    });
    expect((await send('GET /v1')).body.map(({ path }) => path)).toContain('/v1/team_roles');
    expect(
      await statuses('GET /v1/team_roles', 'GET /v1/teamRoles', 'GET /v1/teams?limit=3', 'GET /api/teams'),
    ).toEqual([200, 200, 400, 404]);
  });

  it('reaches a model that `models` leaves out only through an association that is switched on', async () => {
    const { statuses } = await start({ models: [{ model: 'Team', associations: { city: true } }, league.Player] });
    expect(await statuses('GET /api/teams/1/players', 'GET /api/teams/1/city', 'GET /api/teams?include=city')).toEqual([
      200, 200, 200,
    ]);
    expect(await statuses('GET /api/cities', 'GET /api/teams/1/roles', 'GET /api/teams?include=roles')).toEqual([
      404, 404, 400,
    ]);
  });

  it('shows and takes nothing of a private through model', async () => {
    const { send } = await start({ private: ['TeamRole'] });
    expect((await send('GET /api/teams/1/roles')).data[0]).toEqual({ id: 1, name: 'home' });
    expect((await send('GET /api/teams/1?include=roles')).text).not.toContain('level');
    expect((await send('PUT /api/teams/1/roles/3', { level: 1 })).status).toBe(400);
    expect((await send('PUT /api/teams/1/roles/3')).status).toBe(200);
  });

  it('serves only the listed methods, also by way of an association', async () => {
    const { statuses } = await start({
      models: ['Team', { model: 'Role', methods: ['GET'] }, { model: 'City', methods: ['get'] }],
    });
    expect(await statuses('GET /api/roles', 'GET /api/cities/1', 'GET /api/cities', 'DELETE /api/roles/1')).toEqual([
      200, 200, 404, 405,
    ]);
    const via = '/api/teams/1/roles';
    expect(await statuses(`POST ${via}`, `PATCH ${via}/1`, `DELETE ${via}/1?destroy=true`, `DELETE ${via}/1`)).toEqual([
      405, 405, 403, 200,
    ]);
  });

  it('lets the more particular switch win', async () => {
    const { statuses } = await start({
      controllers: {
        '*': { destroy: false, get: { handler: (_, next) => next() } },
        Team: { '*': (_, next) => next(), associations: { players: false, roles: { '*': false, listRelated: true } } },
        Role: { destroy: true },
        City: { '*': false, count: true },
      },
    });
    expect(
      await statuses('DELETE /api/teams/2', 'DELETE /api/roles/3', 'GET /api/cities/1', 'GET /api/cities/count'),
    ).toEqual([405, 200, 404, 200]);
    expect(
      await statuses('GET /api/teams/1/players', 'GET /api/teams?include=players', 'GET /api/teams?sort=players.id'),
    ).toEqual([404, 400, 400]);
    expect(await statuses('GET /api/teams/1/roles', 'GET /api/teams/1/roles/1')).toEqual([200, 404]);
  });

  it('loads controllers from a folder', async () => {
    const { send, statuses } = await start({ controllers: 'test/http/controllers' });
    expect((await send('GET /api/teams/count')).data).toEqual({ count: 3, from: 'file' });
    expect(await statuses('GET /api/teams/s/active', 'DELETE /api/roles?id=3')).toEqual([200, 405]);
  });

  it('redacts what a replacement handler returns, whoever loaded it', async () => {
    const list = () => league.Team.findAll({ where: { id: 1 }, actor: system });
    const { body, text } = await (await start({ controllers: { Team: { list } } })).send('GET /api/teams');
    expect(body).toMatchObject({ count: 1, data: [{ name: 'Ants' }] });
    expect(text).not.toContain(UNSEEN);
  });

  it('lets a handler change the input, and undoes its writes when it fails', async () => {
    const errors: Error[] = [];
    const create = async (call, next) => {
      call.body.name = call.body.name.toUpperCase();
      const row = await next();
      if (row.name === 'LATE') throw new HttpError(409, 'TOO_LATE', 'The season has begun.');
      if (row.name === 'BUG') throw new Error(UNSEEN);
      return row;
    };
    const { send } = await start({ controllers: { Role: { create } }, onError: (error) => errors.push(error) });
    expect((await send('POST /api/roles', { name: 'late' })).body).toMatchObject({ code: 'TOO_LATE' });
    const crash = await send('POST /api/roles', { name: 'bug' });
    expect([crash.status, crash.text.includes(UNSEEN), errors[0].message]).toEqual([500, false, UNSEEN]);
    await send('POST /api/roles', { name: 'new' });
    expect((await league.stored('Role', 'name')).slice(4)).toEqual(['NEW']);
  });

  it('takes a loaded record from the hook, and believes it only if this actor loaded it', async () => {
    const loaders = {
      mine: () => league.Team.findByPk(2),
      none: () => null,
      seen: () => league.Team.findByPk(3, { actor: system }),
      unseen: () => league.Team.findByPk(4, { actor: system }),
    };
    const { send, statuses } = await start({
      prepare: async ({ params }) => ({ record: await loaders[params.id]?.() }),
    });
    expect((await send('GET /api/teams/mine')).data.id).toBe(2);
    expect(league.statements).toHaveLength(1);
    expect((await send('PATCH /api/teams/mine', { rating: 9 })).data).toMatchObject({ id: 2, rating: 9 });
    expect((await send('GET /api/teams/seen')).text).not.toContain(UNSEEN);
    const paths = ['1', 'seen/city', 'none', 'unseen', 'unseen/city'];
    expect(await statuses(...paths.map((path) => `GET /api/teams/${path}`))).toEqual([200, 200, 404, 404, 404]);
  });

  it('adds the scopes that the hook gives to every route of the model', async () => {
    const prepare = () => ({ scopes: ['active', { where: { ownerId: 1 } }] });
    const { send, statuses } = await start({ controllers: { Team: { prepare } } });
    expect((await send('GET /api/teams?ownerId[gte]=1&fields=id')).body).toMatchObject({ count: 1, data: [{ id: 1 }] });
    expect(
      await statuses('GET /api/teams/3', 'DELETE /api/teams/2', 'GET /api/teams/2/city', 'GET /api/teams/1'),
    ).toEqual([404, 404, 404, 200]);
  });

  it('writes nothing of a built-in handler whose failure the replacement catches', async () => {
    const { send } = await start({ controllers: { Team: { create: (_, next) => next().catch(() => 'caught') } } });
    expect((await send('POST /api/teams', [{ name: 'Eels' }, { name: 'Ants' }])).data).toBe('caught');
    expect(await league.stored('Team', 'id')).toEqual([1, 2, 3, 4]);
  });

  it('answers 401 when actor() trips over a missing user, and 500 when it fails otherwise', async () => {
    const errors: Error[] = [];
    const actor = (req) => (req.headers['x-role'] ? JSON.parse('{') : league.ac.can(req.user.role));
    const { send } = await start({ actor, onError: (error) => errors.push(error) });
    expect((await send('GET /api/teams', undefined, { role: null })).status).toBe(401);
    expect((await send('GET /api/teams')).status).toBe(500);
    expect(errors.map(({ name }) => name)).toEqual(['TypeError', 'SyntaxError']);
  });

  it('lists in allowing-fields what each context and each version of the policy allows', async () => {
    const { ac } = league;
    ac.grant('guest').execute('read').on('Team', ['name', 'city']);
    ac.grant('guest')
      .execute('read')
      .condition((user) => user.local)
      .on('City', ['name']);
    ac.deny('guest')
      .execute('read')
      .condition((user) => user.shy)
      .on('Team', ['name']);
    const { send } = await start({
      actor: ({ headers }) => ac.can('guest').context({ local: !!headers.local, shy: !!headers.shy }),
    });
    const allowing = async (headers = {}) =>
      (await send('GET /api/teams', undefined, { headers })).headers['allowing-fields'];
    expect([await allowing({ local: '1' }), await allowing(), await allowing({ local: '1', shy: '1' })]).toEqual([
      'name,city.name',
      'name',
      'city.name',
    ]);
    ac.grant('guest').execute('read').on('Team', ['kind']);
    expect(await allowing()).toBe('name,kind');
  });

  it('answers 401 for an actor without a role, 403 for an unknown role, and serves Omnipotent', async () => {
    const actor = ({ headers }) => (headers['x-role'] === 'system' ? system : league.ac.can(headers['x-role']));
    const { send } = await start({ actor, onError: () => undefined });
    const as = (role) => send('GET /api/teams', undefined, { role });
    expect([(await as(null)).status, (await as('nobody')).status, (await as('system')).body.count]).toEqual([
      401, 403, 4,
    ]);
  });
});
