import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { server as hapiServer } from '@hapi/hapi';
import { bodyParser } from '@koa/bodyparser';
import express from 'express';
import express4 from 'express4';
import fastify from 'fastify';
import Koa from 'koa';
import Koa2 from 'koa2';

interface Setup {
  /** What `restApi` and `actorScope` returned, in the order of their use. */
  use: object[];
  /** The application has a body parser of its own in front. */
  parser?: boolean;
  /** The application's own routes, each a function of the request, added last. */
  routes?: Record<string, (request) => unknown>;
  /** Gets the framework's own object first. */
  before?: (app) => unknown;
  /** For Fastify's constructor. */
  settings?: object;
}

async function listening(app) {
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  return { port: server.address().port, stop: () => new Promise((resolve) => server.close(resolve)) };
}

const onExpress =
  (framework) =>
  ({ use, parser, routes = {}, before }: Setup) => {
    const app = framework();
    before?.(app);
    if (parser) app.use(framework.json(), framework.urlencoded({ extended: false }));
    for (const part of use) app.use(part.express());
    for (const [path, handle] of Object.entries(routes))
      app.all(path, (req, res, next) => (async () => res.json(await handle(req)))().catch(next));
    return listening(app);
  };

const onKoa =
  (Framework) =>
  ({ use, parser, routes = {}, before }: Setup) => {
    const app = Object.assign(new Framework(), { silent: true });
    before?.(app);
    if (parser) app.use(bodyParser());
    for (const part of use) app.use(part.koa());
    app.use(async (ctx) => {
      if (routes[ctx.path]) ctx.body = JSON.stringify(await routes[ctx.path](ctx));
    });
    return listening(app);
  };

const STARTERS = {
  Express: onExpress(express),
  Koa: onKoa(Koa),
  async hapi({ use, routes = {}, before }: Setup) {
    const server = hapiServer({ port: 0, host: '127.0.0.1', debug: false });
    await before?.(server);
    for (const part of use) await server.register(part.hapi());
    for (const [path, handler] of Object.entries(routes)) server.route({ method: ['GET', 'POST'], path, handler });
    await server.start();
    return { port: server.info.port, stop: () => server.stop() };
  },
  async Fastify({ use, routes = {}, before, settings }: Setup) {
    const app = fastify(settings);
    await before?.(app);
    for (const part of use) await app.register(part.fastify());
    for (const [path, handle] of Object.entries(routes)) app.all(path, async (req) => handle(req));
    await app.listen({ port: 0, host: '127.0.0.1' });
    return { port: app.server.address().port, stop: () => app.close() };
  },
  'Express 4': onExpress(express4),
  'Koa 2': onKoa(Koa2),
};

export const FRAMEWORKS = ['Express', 'Koa', 'hapi', 'Fastify'] as const;
export const ALL_VERSIONS = Object.keys(STARTERS);

interface Sending {
  role?: string | null;
  headers?: Record<string, string>;
  /** Sent as it is, where `body` would be sent as JSON. */
  raw?: string | Buffer;
}

export async function serve(framework: string, setup: Setup) {
  const { port, stop } = await STARTERS[framework](setup);
  const agent = new Agent({ keepAlive: true });
  /** `line` is a method and a path, which unlike `fetch` this sends untouched but for spaces and other letters. */
  const send = (line: string, body?: unknown, { role = 'manager', headers = {}, raw }: Sending = {}) =>
    new Promise<{ status: number; headers: object; text: string; body; data }>((resolve, reject) => {
      const [, method, path] = /^(\w+) ([^]*)$/.exec(line)!;
      const payload = raw ?? (body === undefined ? undefined : JSON.stringify(body));
      const length = payload !== undefined &&
        !headers['transfer-encoding'] && { 'content-length': Buffer.byteLength(payload) };
      const all = {
        ...(role && { 'x-role': role }),
        ...(payload && { 'content-type': 'application/json' }),
        ...length,
        ...headers,
      };
      const target = { host: '127.0.0.1', port, agent, method, path: path.replace(/[^!-~]+/g, encodeURIComponent) };
      request({ ...target, headers: all }, async (response) => {
        const text = Buffer.concat(await response.toArray()).toString();
        const parsed = /^[[{]/.test(text) ? JSON.parse(text) : undefined;
        resolve({ status: response.statusCode!, headers: response.headers, text, body: parsed, data: parsed?.data });
      })
        .on('error', reject)
        .end(payload === undefined ? undefined : Buffer.from(payload));
    });
  return { send, port, stop: () => (agent.destroy(), stop()) };
}

export type Served = Awaited<ReturnType<typeof serve>>;
