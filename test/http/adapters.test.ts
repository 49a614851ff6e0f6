import express from 'express';
import { describe, expect, it } from 'vitest';
import { actorScope, fieldsAll, parseQuery, restApi } from '../../src/http/index.js';
import { system, UNSEEN } from './support/league.js';
import { ALL_VERSIONS, serve } from './support/servers.js';
import { withOwnServers } from './support/suite.js';

const { league, start } = withOwnServers();

const api = (options = {}) => restApi(league.sequelize, { ...league.options, ...options });

describe.each(ALL_VERSIONS)('%s', (framework) => {
  it("runs each of the application's own routes as its own request's actor", async () => {
    const routes = {
      '/count': async () => {
        await new Promise((resolve) => setTimeout(resolve, 5));
        return [await league.Team.count().catch(({ code }) => code)];
      },
      '/loaded': () => league.Team.findByPk(1, { actor: system }),
    };
    const send = await system.run(() =>
      start(framework, { use: [actorScope(async (req) => league.actor(req))], routes, parser: true }),
    );
    const roles = ['manager', 'admin', null, 'manager', null, 'admin'];
    const answers = await Promise.all(roles.map((role) => send('POST /count', { a: 1 }, { role })));
    expect(answers.map(({ body }) => body[0])).toEqual([3, 4, 'MISSING_ACTOR', 3, 'MISSING_ACTOR', 4]);
    const { body, text } = await send('GET /loaded');
    expect([body.name, text.includes(UNSEEN)]).toEqual(['Ants', false]);
  });

  it('takes the actor from an actorScope in front of the API', async () => {
    const send = await start(framework, { use: [actorScope(league.actor), api({ actor: undefined })] });
    expect((await send('GET /api/teams')).body.count).toBe(3);
    expect((await send('GET /api/teams', undefined, { role: null })).status).toBe(401);
  });

  it.each(['/api', ''])('leaves other paths under the prefix "%s" to the application', async (prefix) => {
    const send = await start(framework, { use: [api({ prefix })], routes: { [`${prefix}/login`]: () => ['mine'] } });
    expect((await send(`POST ${prefix}/login`, {}, { role: null })).body).toEqual(['mine']);
    expect((await send(`GET ${prefix}/nothing`)).status).toBe(404);
    expect((await send(`GET ${prefix}/`)).data[0].name).toBe('City');
    expect((await send(`GET ${prefix}/Team/1`)).data.id).toBe(1);
  });

  it('answers bad input to parseQuery and fieldsAll with a 400', async () => {
    const { Team } = league;
    const routes = {
      '/parsed': async (request) => Team.findAll(await parseQuery(Team, request)),
      '/narrowed': async (request) => Team.findAll(await fieldsAll(Team, request, { where: { id: 1 } })),
    };
    const send = await start(framework, { use: [actorScope(league.actor)], routes });
    expect((await send('GET /parsed?rating[gte]=3&sort=-id&fields=id')).body).toEqual([{ id: 3 }, { id: 2 }]);
    expect((await send('GET /narrowed', undefined, { headers: { fields: 'name' } })).body).toEqual([{ name: 'Ants' }]);
    for (const path of ['/parsed?secret=x', '/narrowed?fields=secret'])
      expect((await send(`GET ${path}`)).status).toBe(400);
  });
});

describe.each(ALL_VERSIONS.filter((name) => /Express|Koa/.test(name)))('%s with a body parser', (framework) => {
  it('reads what the parser has read', async () => {
    const send = await start(framework, { use: [api({ bodyLimit: 200 })], parser: true });
    const patch = (raw, type) =>
      send('PATCH /api/teams/1', undefined, { raw, headers: { 'content-type': `application/${type}` } });
    expect((await patch('\uFEFF{"name":"A"}', 'json')).data.name).toBe('A');
    expect((await patch('{"name":"B"}', 'merge-patch+json')).data.name).toBe('B');
    expect((await patch('\uFEFFrating=1&address[a]=b', 'x-www-form-urlencoded')).data).toMatchObject({
      rating: 1,
      address: { a: 'b' },
    });
    expect((await patch(JSON.stringify({ name: 'a'.repeat(200) }), 'json')).status).toBe(413);
    expect((await send('DELETE /api/teams/2')).status).toBe(200);
  });

  it('refuses route options that it would ignore', async () => {
    await expect(serve(framework, { use: [api({ config: { auth: 'jwt' } })] })).rejects.toThrow(/would ignore/);
  });
});

describe('Express', () => {
  it("answers for the application's parser when that fails, without a stack", async () => {
    const send = await start('Express', { use: [api()], parser: true });
    expect((await send('POST /api/teams', undefined, { raw: '{' })).body).toMatchObject({ code: 'BAD_REQUEST' });
    expect((await send('POST /api/teams', { name: 'a'.repeat(200_000) })).body).toMatchObject({
      code: 'PAYLOAD_TOO_LARGE',
    });
  });

  it('may be mounted below a path', async () => {
    const send = await start('Express', {
      use: [],
      before: (app) => app.use('/v2', express.Router().use(api().express())),
    });
    expect((await send('GET /v2/api/openapi.json')).body.servers).toEqual([{ url: '/v2/api' }]);
  });
});

it("works with Fastify's ignoreTrailingSlash", async () => {
  const send = await start('Fastify', { use: [api()], settings: { routerOptions: { ignoreTrailingSlash: true } } });
  expect([(await send('GET /api/')).status, (await send('GET /api/Teams/')).status]).toEqual([200, 200]);
});

it('leaves a CORS preflight to hapi, under any spelling', async () => {
  const send = await start('hapi', { use: [api({ config: { cors: true } })] });
  const headers = { origin: 'http://app.test', 'access-control-request-method': 'PUT' };
  expect((await send('OPTIONS /api/Team/1', undefined, { headers })).headers['access-control-allow-methods']).toBe(
    'PUT',
  );
});

const NATIVE = {
  hapi: {
    locked: { auth: 'key' },
    open: { auth: false },
    validating: { validate: { payload: (body) => (body.name === 'no' ? Promise.reject(new Error('no')) : undefined) } },
    before(server) {
      const authenticate = ({ headers }, h) =>
        headers.key ? h.authenticated({ credentials: {} }) : h.response().code(418).takeover();
      server.auth.scheme('key', () => ({ authenticate }));
      server.auth.strategy('key', 'key');
    },
    mount: (part) => (server) => server.register(part.hapi(), { routes: { prefix: '/v2' } }),
  },
  Fastify: {
    locked: { onRequest: [async ({ headers }, reply) => (headers.key ? undefined : reply.code(418).send())] },
    open: { onRequest: [] },
    validating: { schema: { body: { type: 'object', properties: { name: { not: { const: 'no' } } } } } },
    mount: (part) => (app) => app.register(part.fastify(), { prefix: '/v2' }),
  },
};

describe.each(Object.entries(NATIVE))(
  'the route options of %s',
  (framework, { locked, open, validating, before, mount }) => {
    it('hold under every spelling of a path', async () => {
      const controllers = { Team: { '*': { config: locked }, get: { config: open } } };
      const send = await start(framework, { use: [api({ controllers })], before });
      const paths = [
        'teams',
        'teams/',
        'Team',
        'TEAMS/COUNT',
        'teams/Count',
        'te%61ms/count/',
        'teams/1/Players',
        'team/1/roles/',
      ];
      for (const path of paths) {
        const statuses = [
          await send(`GET /api/${path}`),
          await send(`GET /api/${path}`, undefined, { headers: { key: '1' } }),
        ];
        expect([path, ...statuses.map(({ status }) => status)]).toEqual([path, 418, 200]);
      }
      for (const line of ['HEAD /api/Team', 'HEAD /api/teams/count', 'DELETE /api/Team/2'])
        expect((await send(line)).status).toBe(418);
      expect((await send('GET /api/TEAM/1?fields=id')).data).toEqual({ id: 1 });
    });

    it('keep the description of a model behind its own options', async () => {
      const send = await start(framework, {
        use: [api({ controllers: { Team: { describe: { config: locked } } } })],
        before,
      });
      expect((await send('HEAD /api/teams')).headers).not.toHaveProperty('sequelize-admin');
      expect((await send('GET /api/teams')).status).toBe(200);
    });

    it('may validate the body', async () => {
      const send = await start(framework, { use: [api({ models: [{ model: 'Role', config: validating }] })] });
      expect((await send('POST /api/Role', { name: 'no' })).status).toBe(400);
      expect((await send('POST /api/Role', { name: 'yes' })).status).toBe(201);
    });

    it('include a prefix for the plugin', async () => {
      const send = await start(framework, { use: [], before: mount(api()) });
      expect((await send('GET /v2/api/Team/1/')).data.id).toBe(1);
      expect((await send('GET /v2/api')).data[0].path).toBe('/v2/api/cities');
    });
  },
);
