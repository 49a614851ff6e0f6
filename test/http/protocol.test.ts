import { describe, expect, it } from 'vitest';
import { DataTypes } from 'sequelize';
import { actorScope, HttpError, restApi } from '../../src/http/index.js';
import { AccessControl, guard } from '../../src/index.js';
import { sqlite } from '../support/databases.js';
import { root, useModels } from '../support/models.js';
import { ALL_VERSIONS } from './support/servers.js';
import { withOwnServers } from './support/suite.js';

const { league, start } = withOwnServers();

const api = (options = {}) => restApi(league.sequelize, { ...league.options, ...options });

const boom = (statusCode: number, headers: object) =>
  Object.assign(new Error('Said'), { isBoom: true, output: { statusCode, headers } });
const httpError = (status: number, headers: object) =>
  Object.assign(new Error('Said'), { status, expose: status < 500, headers });

describe.each(ALL_VERSIONS)('HTTP on %s', (framework) => {
  async function answerTo(error: unknown) {
    const heard: unknown[] = [];
    const send = await start(framework, {
      use: [api({ actor: () => Promise.reject(error), onError: (one) => heard.push(one) })],
    });
    return { ...(await send('GET /api/teams')), heard };
  }

  it.each([
    [401, boom(401, { 'WWW-Authenticate': 'Bearer' }), { 'www-authenticate': 'Bearer' }],
    [401, httpError(401, { 'Set-Cookie': ['a=1', 'b=2'] }), { 'set-cookie': ['a=1', 'b=2'] }],
    [429, httpError(429, { 'Retry-After': 5 }), { 'retry-after': '5' }],
    [402, new HttpError(402, 'PAY', 'Pay.', { headers: { Link: '</pay>' } }), { link: '</pay>' }],
  ])('answers a thrown %i with its headers', async (status, error, headers) => {
    expect(await answerTo(error)).toMatchObject({ status, headers, heard: [] });
  });

  it('keeps the status and headers of a 503, and tells only onError its text', async () => {
    for (const error of [boom(503, { 'Retry-After': 9 }), httpError(503, { 'Retry-After': 9 })]) {
      const answer = await answerTo(error);
      expect(answer).toMatchObject({ status: 503, headers: { 'retry-after': '9' }, heard: [error] });
      expect(answer.text).not.toContain('Said');
    }
  });

  it('leaves out headers that would break the answer, or that another server has sent', async () => {
    const broken = await answerTo(httpError(400, { 'Content-Length': 1, 'a b': 1, c: 'x\ny', d: 'kept' }));
    expect(broken).toMatchObject({ status: 400, headers: { d: 'kept' }, body: { message: 'Said' } });
    const headers = { 'www-authenticate': 'Basic', 'set-cookie': 'upstream=1' };
    const foreign = await answerTo(Object.assign(new Error('Said'), { statusCode: 401, headers }));
    expect([foreign.headers['www-authenticate'], foreign.headers['set-cookie']]).toEqual(['Basic', undefined]);
  });

  it("sends the headers of an HttpError from the application's own route", async () => {
    const error = new HttpError(429, 'SLOW', 'Slow down.', { headers: { 'retry-after': '3' } });
    const routes = { '/own': () => Promise.reject(error) };
    const send = await start(framework, { use: [actorScope(league.actor)], routes });
    expect(await send('GET /own')).toMatchObject({ status: 429, headers: { 'retry-after': '3' } });
  });

  it.each([
    ['PUT /api/teams', ['DELETE', 'GET', 'HEAD', 'POST']],
    ['POST /api/teams/1', ['DELETE', 'GET', 'HEAD', 'PATCH', 'PUT']],
    ['TRACE /api/teams/count', ['GET', 'HEAD']],
    ['POST /api/openapi.json', ['GET', 'HEAD']],
    ['POST /api/OpenAPI.json/', ['GET', 'HEAD']],
    ['POST /api', ['GET', 'HEAD']],
    ['DELETE /api/', ['GET', 'HEAD']],
  ])('answers %s with each method that the path takes', async (line, methods) => {
    const { status, headers } = await (await start(framework, { use: [api()] }))(line);
    expect([status, headers.allow?.split(', ').sort()]).toEqual([405, methods]);
  });

  it('answers at the root if it has no prefix', async () => {
    const send = await start(framework, { use: [api({ prefix: '' })] });
    expect([(await send('GET /')).status, (await send('POST /')).status]).toEqual([200, 405]);
  });

  it('takes a whole URL as the target', async () => {
    const send = await start(framework, { use: [api()] });
    expect((await send('GET http://127.0.0.1/api/Team/1?fields=id')).data).toEqual({ id: 1 });
  });
});

it.each([
  ['Fastify', (app) => void app.post('/api', async () => ['mine'])],
  ['hapi', (server) => server.route({ method: 'POST', path: '/api', handler: () => ['mine'] })],
])("leaves the application's own route at the bare prefix to it, on %s", async (framework, before) => {
  const send = await start(framework, { use: [api()], before });
  expect((await send('POST /api')).body).toEqual(['mine']);
  expect((await send('PUT /api')).status).toBe(405);
});

const MOUNTS = {
  Express: (part, name) => (app) => app.use(`/orgs/:${name}`, part.express()),
  'Express 4': (part, name) => (app) => app.use(`/orgs/:${name}`, part.express()),
  hapi: (part, name) => (server) => server.register(part.hapi(), { routes: { prefix: `/orgs/{${name}}` } }),
  Fastify: (part, name) => (app) => app.register(part.fastify(), { prefix: `/orgs/:${name}` }),
};
const CONFIGS = { hapi: { config: { app: {} } }, Fastify: { config: { config: {} } } };

describe.each(Object.entries(MOUNTS))('a prefix with a parameter on %s', (framework, mount) => {
  it.each(['tenant', 'id', 'model', 'rest'])(
    'serves every spelling, and leaves "%s" to the application',
    async (name) => {
      const seen = new Set();
      const actor = (request) => (seen.add(request.params[name]), league.actor(request));
      const send = await start(framework, { use: [], before: mount(api({ actor, ...CONFIGS[framework] }), name) });
      for (const path of ['teams/1', 'Team/1/']) expect((await send(`GET /orgs/a%20b/api/${path}`)).data.id).toBe(1);
      for (const path of ['', '/teams/1']) expect((await send(`POST /orgs/a%20b/api${path}`)).status).toBe(405);
      expect((await send('GET /orgs/a%20b/api/openapi.json')).body.servers).toEqual([{ url: '/orgs/a%20b/api' }]);
      expect([...seen]).toEqual(['a b']);
    },
  );

  it('leaves a path under another prefix as it is', async () => {
    const routes = { '/else/a/api/Team': () => ['mine'] };
    const send = await start(framework, { use: [], before: mount(api(), 'tenant'), routes });
    expect((await send('GET /else/a/api/Team')).body).toEqual(['mine']);
    expect((await send('GET /else/a/api/teams')).status).toBe(404);
  });
});

describe('keys and names in paths', () => {
  const sequelize = useModels(sqlite);
  const key = { type: DataTypes.STRING, primaryKey: true };
  const [Page, Tag] = [sequelize.define('Page', { key }), sequelize.define('Tag', { key })];
  Page.belongsToMany(Tag, { through: 'PageTag' });
  Tag.belongsToMany(Page, { through: 'PageTag' });
  Page.belongsToMany(Tag, { through: 'page_labels', as: 'labels' });
  const ac = new AccessControl([{ role: 'user', action: '*', resource: '*' }]);
  guard(sequelize, ac);
  const pages = (options = {}) => restApi(sequelize, { actor: () => ac.can('user'), ...options });
  const long = 'a/b:c; é?'.repeat(25);
  const path = `/api/pages/${encodeURIComponent(long)}`;

  it.each(ALL_VERSIONS)('may be long and hold any character, on %s', async (framework) => {
    await Promise.all([Page.create({ key: long }, root), Tag.create({ key: long }, root)]);
    const send = await start(framework, { use: [pages(CONFIGS[framework])] });
    expect((await send(`GET ${path}?fields=key`)).data).toEqual({ key: long });
    expect((await send(`PUT ${path}/tags/${encodeURIComponent(long)}`)).data.key).toBe(long);
  });

  it("reach Fastify's route options whole, however long", async () => {
    await Page.create({ key: long }, root);
    const onRequest = async ({ headers, params }, reply) =>
      headers.key && params.id === long ? undefined : reply.code(418).send();
    const send = await start('Fastify', { use: [pages({ config: { onRequest } })] });
    expect((await send(`GET ${path}`)).status).toBe(418);
    expect((await send(`GET ${path}`, undefined, { headers: { key: '1' } })).status).toBe(200);
  });

  it('call a through model that is given by name after itself', async () => {
    const listed = async (options) =>
      (await (await start('Express', { use: [pages(options)] }))('GET /api')).data.map((one) => one.path);
    expect(await listed({})).toEqual(['/api/pages', '/api/tags', '/api/pageTags', '/api/page_labels']);
    expect(await listed({ private: ['pageTags'] })).toEqual(['/api/pages', '/api/tags', '/api/page_labels']);
  });
});
