import type { RawResponse, RequestScope } from '../../runtime/request.js';
import { within } from '../../runtime/scope.js';
import { parserFailure, sourceOf, type Incoming } from '../body.js';
import type { Headers } from '../headers.js';
import { splitUrl } from '../query/query-string.js';
import { errorAnswer, type Answer, type Service } from '../service.js';
import { refuseConfig, type Scoping } from './scoping.js';

interface Request extends Incoming {
  readonly method: string;
  readonly url: string;
  readonly baseUrl?: string;
  readonly headers: Headers;
  readonly body?: unknown;
}

interface Response {
  statusCode: number;
  setHeader(name: string, value: string | string[] | number): unknown;
  append(name: string, value: string | string[]): unknown;
  vary(name: string | string[]): unknown;
  end(body: string): unknown;
}

type Next = (error?: unknown) => void;

function send(response: Response, { status, headers, body }: Answer): void {
  response.statusCode = status;
  for (const [name, value] of Object.entries(headers)) {
    if (name === 'vary') response.vary(value);
    else if (name === 'set-cookie') response.append(name, value);
    else response.setHeader(name, value);
  }
  response.setHeader('content-length', Buffer.byteLength(body));
  response.end(body);
}

export function expressApi(service: Service): unknown[] {
  refuseConfig(service, 'Express');
  const serve = (request: Request, response: Response, next: Next): void => {
    const [path, search] = splitUrl(request.url);
    const match = service.router.match(request.method, path);
    if (!match) return next();
    const { headers, baseUrl: base = '' } = request;
    service
      .answer({ request, match, base, search, headers, body: sourceOf(request, request.body) })
      .then((answer) => send(response, answer))
      .catch(next);
  };
  // Express would answer an error of the application's body parser with a page that shows the stack.
  const recover = (error: unknown, request: Request, response: Response, next: Next): void => {
    const { type, status } = Object(error) as { type?: unknown; status?: unknown };
    const fromParser =
      typeof type === 'string' && /^(entity\.(parse|too)|charset|encoding|parameters|querystring)/.test(type);
    if (!fromParser || !service.router.match(request.method, splitUrl(request.url)[0])) return next(error);
    send(response, errorAnswer(parserFailure(status)));
  };
  return [serve, recover];
}

type Handler = (request: object, ...rest: unknown[]) => unknown;

/** Express puts it on the request before it runs the route's handlers. */
interface Route {
  readonly stack?: readonly { handle: Handler }[];
}

const scopes = new WeakMap<object, RequestScope>();
const heldHandlers = new WeakSet<Handler>();

/** Express drops a handler's promise, which alone tells when one has finished that was streaming to a client who left. */
function holdHandlers(route: Route | undefined): void {
  for (const layer of route?.stack ?? []) {
    const { handle } = layer;
    if (heldHandlers.has(handle)) continue;
    // A proxy keeps the number of parameters, by which Express tells an error handler, and the marks of tracing libraries.
    layer.handle = new Proxy(handle, {
      apply(_, self, args: Parameters<Handler>) {
        const scope = scopes.get(args[0]);
        return scope ? scope.holding(() => handle.apply(self, args)) : handle.apply(self, args);
      },
    });
    heldHandlers.add(layer.handle);
  }
}

function followRoutes(request: { route?: Route }, scope: RequestScope): void {
  let { route } = request;
  const set = (next: Route | undefined): void => {
    route = next;
    holdHandlers(route);
  };
  scopes.set(request, scope);
  Object.defineProperty(request, 'route', { get: () => route, set, enumerable: true, configurable: true });
  holdHandlers(route);
}

export const expressScope =
  (scoping: Scoping) =>
  (request: object, response: RawResponse, next: Next): void => {
    const scope = scoping.open(response);
    if (scope.hasEnded) followRoutes(request, scope);
    scoping.find(request).then((actor) => within(scope.resolved(actor), next), next);
  };
