import type { RawResponse, RequestScope } from '../../runtime/request.js';
import { within } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import type { Dictionary } from '../../core/support.js';
import { parserFailure, type Incoming } from '../body.js';
import type { Headers } from '../headers.js';
import { pathOf, type Match, type Route } from '../router.js';
import { errorAnswer, type Answer, type Service } from '../service.js';
import { freeName, splitMounted } from './mounting.js';
import type { Scoping } from './scoping.js';

interface Request {
  readonly method: string;
  readonly path: string;
  readonly url: { readonly search: string };
  readonly headers: Headers;
  readonly payload: unknown;
  readonly info: { readonly hostname: string };
  readonly raw: { readonly res: RawResponse };
  setUrl(url: string): void;
  /** Private to hapi: they run the route's steps, and send the response. */
  _lifecycle?: (...args: unknown[]) => unknown;
  _reply?: (...args: unknown[]) => unknown;
}

interface Response {
  code(status: number): Response;
  header(name: string, value: string, options: { append: boolean }): Response;
  takeover(): Response;
}

interface Toolkit {
  readonly continue: symbol;
  response(body: string): Response;
}

interface Server {
  readonly realm: { readonly modifiers: { readonly route: { readonly prefix?: string } } };
  route(route: object): void;
  ext(event: string, method: (request: Request, h: Toolkit) => unknown): void;
  match(method: string, path: string, host?: string): { readonly path: string; readonly realm: unknown } | null;
}

/** hapi has no HEAD routes. So that one may have options of its own, it is a GET at a path that no other has. */
const HEAD_PATH = '/-/-/-/-/head';

function respond(h: Toolkit, { status, headers, body }: Answer): Response {
  const response = h.response(body).code(status);
  for (const [name, values] of Object.entries(headers))
    for (const value of [values].flat()) response.header(name, value, { append: true });
  return response;
}

/** hapi validates only a payload that it has parsed itself. Otherwise the body is read as on every other framework. */
function payloadOptions({ bodyLimit }: Service, { payload, validate }: Dictionary): Dictionary {
  if (!payload && !(validate as Dictionary | undefined)?.payload)
    return { parse: false, output: 'stream', override: 'application/octet-stream', maxBytes: Number.MAX_SAFE_INTEGER };
  const failAction = (_: unknown, h: Toolkit, error: { output?: { statusCode: number } }): Response =>
    respond(h, errorAnswer(parserFailure(error.output?.statusCode))).takeover();
  return { maxBytes: bodyLimit, failAction, ...(payload as object | undefined) };
}

function register(service: Service, server: Server): void {
  const { router } = service;
  const prefix = server.realm.modifiers.route.prefix ?? '';
  // A parameter such as {name*2} stands for that many segments.
  const widths = prefix.split('/').map((segment) => Number(/\*(\d+)\}$/.exec(segment)?.[1] ?? 1));
  const depth = widths.reduce((sum, width) => sum + width) - 1;
  const matches = new WeakMap<Request, Match>();
  const baseOf = ({ path }: Request): string => splitMounted(path, depth)[0];
  const matchOf = (method: string, { path }: Request): Match | undefined =>
    router.match(method.toUpperCase(), splitMounted(path, depth)[1]);

  const add = (method: string, path: string, config: Dictionary, own?: Route): void => {
    const payload = method === 'GET' ? undefined : payloadOptions(service, config);
    const handler = async (request: Request, h: Toolkit): Promise<Response> => {
      const found = matches.get(request) ?? matchOf(request.method, request) ?? { parts: [], others: [] };
      // A route runs only behind its own options, which may demand a login.
      const match = !found.route || found.route === own ? found : { parts: [], others: [] };
      const body = payload?.output === 'stream' ? { stream: request.payload as Incoming } : { parsed: request.payload };
      const { headers, url } = request;
      const base = baseOf(request);
      return respond(h, await service.answer({ request, match, base, search: url.search.slice(1), headers, body }));
    };
    const { payload: _, ...rest } = config;
    const { payload: __, ...checks } = (rest.validate ?? {}) as Dictionary;
    // hapi refuses these on a GET, and options for all routes may well hold them.
    const options = payload ? { ...rest, payload } : { ...rest, ...(rest.validate ? { validate: checks } : {}) };
    server.route({ method, path: router.prefix + path || '/', options, handler });
  };

  for (const route of router.routes) {
    const path =
      pathOf(route, (name) => `{${freeName(name, prefix)}}`, true) + (route.method === 'HEAD' ? HEAD_PATH : '');
    add(route.method === 'HEAD' ? 'GET' : route.method, path, (route.config ?? {}) as Dictionary, route);
  }
  const below = `{${freeName('rest', prefix)}*}`;
  for (const { text } of router.heads.values()) add('*', `/${encodeURIComponent(text)}/${below}`, {});
  if (router.routes.some(({ name }) => name === 'openapi')) add('*', '/openapi.json', {});
  if (router.routes.some(({ name }) => name === 'index')) add('*', '', {});

  // hapi's router knows one spelling of each path, so the others are turned into it, unless they are the application's.
  server.ext('onRequest', (request, h) => {
    const preflight = request.method === 'options' && request.headers['access-control-request-method'];
    const method = String(preflight || request.method);
    const match = matchOf(method, request);
    if (!match) return h.continue;
    // Without a route, the path leads to one of those above that take any method.
    const parts = match.head
      ? [encodeURIComponent(match.head), ...match.parts.slice(1)]
      : match.parts.map((part) => part.toLowerCase());
    const known = router.canonical(match) ?? [router.prefix, ...parts].join('/');
    const path = baseOf(request) + known + (match.route?.method === 'HEAD' ? HEAD_PATH : '') || '/';
    if (path === request.path || !mayRewrite(server, request, method, path)) return h.continue;
    if (!preflight) matches.set(request, match);
    request.setUrl(path + request.url.search);
    return h.continue;
  });
}

/** Whether the new path leads to the API, which shows that it fits the prefix, and the given one to no route of the application's. */
function mayRewrite(server: Server, request: Request, method: string, path: string): boolean {
  const routeAt = (verb: string, at: string): ReturnType<Server['match']> =>
    server.match(/^head$/i.test(verb) ? 'get' : verb, at, request.info.hostname || undefined);
  try {
    const given = routeAt(request.method, request.path);
    const isTaken = given !== null && given.realm !== server.realm && !given.path.includes('*}');
    return !isTaken && routeAt(method, path)?.realm === server.realm;
  } catch {
    // The path is malformed, and hapi is about to say so.
    return false;
  }
}

export const hapiApi = (service: Service): object => ({
  name: 'sequelize-grants-api',
  multiple: true,
  register: (server: Server) => register(service, server),
});

/**
 * No extension point of hapi surrounds the handler, so its steps are started in a scope whose actor is filled in once
 * the request is authenticated.
 */
export function hapiScope(scoping: Scoping): object {
  const scopes = new WeakMap<Request, RequestScope>();
  const install = (server: Server): void => {
    server.ext('onRequest', (request, h) => {
      const scope = scoping.open(request.raw.res);
      scopes.set(request, scope);
      for (const name of ['_lifecycle', '_reply'] as const) {
        const step = request[name];
        if (!step)
          throw new AccessControlError(
            'actorScope() does not know this version of hapi. Use hapi 21, or call actor.run() in each handler.',
            'UNSUPPORTED',
          );
        request[name] = (...args) => scope.handling(() => within(scope, () => step.apply(request, args)));
      }
      return h.continue;
    });
    server.ext('onPostAuth', async (request, h) => {
      scopes.get(request)!.resolved(await scoping.find(request));
      return h.continue;
    });
  };
  return { name: 'sequelize-grants-actor-scope', register: install };
}
