import type { RawResponse, RequestScope } from '../../runtime/request.js';
import { within } from '../../runtime/scope.js';
import { toArray, type Dictionary } from '../../core/support.js';
import { parserFailure, readBody, type Incoming } from '../body.js';
import { HttpError } from '../errors.js';
import type { Headers } from '../headers.js';
import { percentDecoded, splitUrl } from '../query/query-string.js';
import { pathOf, type Match, type Route } from '../router.js';
import { errorAnswer, type Answer, type Service } from '../service.js';
import { freeName, splitMounted } from './mounting.js';
import type { Scoping } from './scoping.js';

interface Request {
  readonly method: string;
  readonly headers: Headers;
  readonly body: unknown;
  readonly params: Dictionary;
  readonly raw: { url: string };
}

interface Reply {
  readonly raw: RawResponse;
  code(status: number): Reply;
  headers(headers: object): Reply;
  getHeader(name: string): string | string[] | undefined;
  send(body: string): Reply;
  hijack(): void;
  callNotFound(): void;
}

type Done = (error?: unknown) => void;

type Handler = (this: unknown, request: Request, reply: Reply) => unknown;

interface Instance {
  readonly prefix: string;
  readonly supportedMethods?: readonly string[];
  readonly initialConfig: Dictionary & { readonly routerOptions?: Dictionary };
  route(route: object): void;
  hasRoute(route: { method: string; url: string }): boolean;
  routing(request: unknown, response: unknown): void;
  addHook(name: 'preHandler', hook: (request: Request, reply: Reply, done: Done) => void): void;
  addHook(name: 'onRoute', hook: (route: { handler: Handler }) => void): void;
  removeAllContentTypeParsers(): void;
  addContentTypeParser(type: string, parser: (request: Request, stream: Incoming) => Promise<unknown>): void;
  setErrorHandler(handler: (error: Error & Dictionary, request: Request, reply: Reply) => unknown): void;
}

type Plugin = (instance: Instance, options: unknown, done: Done) => void;

const METHODS = ['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE'];
const NO_ROUTE: Match = { parts: [], others: [] };

function send(reply: Reply, { status, headers, body }: Answer): Reply {
  const vary = headers.vary && [reply.getHeader('vary') ?? [], headers.vary].flat().join(', ');
  return reply
    .code(status)
    .headers({ ...headers, ...(vary && { vary }) })
    .send(body);
}

/** Fastify's router takes a pattern, but no flags for it. */
const inAnyCase = (name: string): string =>
  name.replace(/[^\d_]/gu, (letter) => (/\p{L}/u.test(letter) ? `[${letter}${letter.toUpperCase()}]` : '.'));

/** Stands in a path for a key that is longer than Fastify's `maxParamLength`. */
const STAND_IN = '-';

function register(service: Service, instance: Instance): void {
  const { router } = service;
  const { initialConfig, prefix } = instance;
  const isSet = (name: string): boolean => Boolean(initialConfig[name]) || Boolean(initialConfig.routerOptions?.[name]);
  const depth = prefix.split('/').filter(Boolean).length;
  const locate = ({ method, raw }: Request): { base: string; search: string; match: Match | undefined } => {
    const [path, search] = splitUrl(raw.url);
    const [base, rest] = splitMounted(isSet('ignoreDuplicateSlashes') ? path.replace(/\/+/g, '/') : path, depth);
    return { base, search, match: router.match(method, rest) };
  };
  /** The real URL of each request that has been routed again. */
  const rerouted = new WeakMap<object, string>();

  // The plugin has a context of its own, so the application's routes keep their parsers and their error handler.
  instance.removeAllContentTypeParsers();
  instance.addContentTypeParser('*', (request, stream) => readBody({ stream }, request.headers, service.bodyLimit));
  instance.setErrorHandler((error, _, reply) => {
    if (error instanceof HttpError) return send(reply, errorAnswer(error));
    if (String(error.code).startsWith('FST_ERR_CTP_')) return send(reply, errorAnswer(parserFailure(error.statusCode)));
    throw error;
  });

  const add = (method: string | string[], path: string, own?: Route): void => {
    const config = (own?.config ?? {}) as Dictionary;
    /** A route runs only behind its own options, which may demand a login. */
    const isMisplaced = ({ route }: Match): boolean => !!route && route !== own && !!(route.config ?? own?.config);
    const restoreKeys = (request: Request): void => {
      request.raw.url = rerouted.get(request.raw)!;
      const { route, parts } = locate(request).match ?? NO_ROUTE;
      for (const [at, { parameter }] of route?.segments.entries() ?? [])
        if (parameter) request.params[freeName(parameter, prefix)] = percentDecoded(parts[at]!, parameter);
    };
    /** Another spelling of a path, or one with a long key, misses its own route. It is sent there under one that fits. */
    const reroute = (request: Request, reply: Reply, done: Done): void => {
      if (rerouted.has(request.raw)) {
        restoreKeys(request);
        return done();
      }
      const { base, search, match } = locate(request);
      if (!match || !isMisplaced(match)) return done();
      const urlOf = (parts: readonly string[]): string =>
        (base + router.canonical({ ...match, parts })! || '/') + (search && `?${search}`);
      const lengths = [initialConfig.maxParamLength, initialConfig.routerOptions?.maxParamLength];
      const isLong = (part: string): boolean => lengths.some((most) => part.length > Number(most));
      reply.hijack();
      rerouted.set(request.raw, urlOf(match.parts));
      request.raw.url = urlOf(match.parts.map((part) => (isLong(part) ? STAND_IN : part)));
      instance.routing(request.raw, reply.raw);
    };
    const handler = async (request: Request, reply: Reply): Promise<Reply> => {
      const { base, search, match: found } = locate(request);
      if (!found) {
        reply.callNotFound();
        return reply;
      }
      const { headers, body } = request;
      const match = isMisplaced(found) ? NO_ROUTE : found;
      return send(reply, await service.answer({ request, match, base, search, headers, body: { read: body } }));
    };
    const { body, ...schema } = (config.schema ?? {}) as Dictionary;
    // Fastify refuses a schema for the body of a GET, and options for all routes may well hold one.
    const bodiless = body !== undefined && (method === 'GET' || method === 'HEAD');
    const onRequest = [reroute, ...toArray(config.onRequest ?? [])];
    const url = router.prefix + path || '/';
    instance.route({ ...config, ...(bodiless && { schema }), method, url, onRequest, handler, exposeHeadRoute: false });
  };

  for (const route of router.routes) {
    const path = pathOf(route, (name) => `:${freeName(name, prefix)}`);
    const described =
      route.name === 'list' && router.routes.some((one) => one.name === 'describe' && one.schema === route.schema);
    add(route.method, path, route);
    if (route.method === 'GET' && !described) add('HEAD', path, route);
  }
  // All other spellings of those paths, and whatever else starts with a model's name.
  const names = [...router.heads.values()].flatMap(({ spellings }) => spellings.map(inAnyCase));
  const own = router.routes.filter(({ schema }) => !schema);
  const head = `/:${freeName('model', prefix)}(${[...names, ...own.filter(({ segments }) => segments.length > 0).map(() => inAnyCase('openapi.json'))].join('|')})`;
  const methods = (instance.supportedMethods ?? METHODS).filter((method) => method !== 'OPTIONS');
  if (names.length > 0) for (const path of [head, `${head}/*`]) add(methods, path);
  if (!own.some(({ name }) => name === 'index')) return;
  // The bare prefix, with and without a slash. The application may have routes of its own there.
  for (const path of router.prefix && !isSet('ignoreTrailingSlash') ? ['', '/'] : ['']) {
    const url = prefix + router.prefix + path;
    const urls = router.prefix ? [url] : [url || '/', `${url}/`];
    const free = methods.filter((method) => !urls.some((one) => instance.hasRoute({ method, url: one })));
    if (free.length > 0) add(free, path);
  }
}

export const fastifyApi =
  (service: Service): Plugin =>
  (instance, _, done) => {
    try {
      register(service, instance);
    } catch (error) {
      return done(error);
    }
    done();
  };

export function fastifyScope(scoping: Scoping): Plugin {
  const scopes = new WeakMap<Request, RequestScope>();
  const plugin: Plugin = (instance, _, ready) => {
    // Only its promise tells when a handler has finished that was streaming to a client who left.
    instance.addHook('onRoute', (route) => {
      const { handler } = route;
      route.handler = function held(request, reply) {
        const scope = scopes.get(request);
        return scope ? scope.holding(() => handler.call(this, request, reply)) : handler.call(this, request, reply);
      };
    });
    instance.addHook('preHandler', (request, reply, done) => {
      const scope = scoping.open(reply.raw);
      scopes.set(request, scope);
      scoping.find(request).then((actor) => within(scope.resolved(actor), done), done);
    });
    ready();
  };
  // As fastify-plugin does: the hook is for the routes of the context that registers it.
  return Object.assign(plugin, { [Symbol.for('skip-override')]: true });
}
