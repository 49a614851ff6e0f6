import type { RawResponse } from '../../runtime/request.js';
import { within } from '../../runtime/scope.js';
import { sourceOf, type Incoming } from '../body.js';
import type { Headers } from '../headers.js';
import type { Service } from '../service.js';
import { refuseConfig, type Scoping } from './scoping.js';

interface Context {
  readonly method: string;
  readonly path: string;
  readonly querystring: string;
  /** Set by koa-mount. */
  readonly mountPath?: string;
  readonly headers: Headers;
  readonly req: Incoming;
  readonly res: RawResponse;
  readonly request: { readonly body?: unknown };
  status: number;
  body: unknown;
  set(headers: object): void;
  append(name: string, value: string | string[]): void;
  vary(name: string | string[]): void;
}

type Middleware = (context: Context, next: () => Promise<unknown>) => Promise<unknown>;

export function koaApi(service: Service): Middleware {
  refuseConfig(service, 'Koa');
  return async (context, next) => {
    const match = service.router.match(context.method, context.path);
    if (!match) return next();
    const answer = await service.answer({
      request: context,
      match,
      base: context.mountPath?.replace(/\/$/, '') ?? '',
      search: context.querystring,
      headers: context.headers,
      body: sourceOf(context.req, context.request.body),
    });
    const { vary, 'set-cookie': cookies, ...headers } = answer.headers;
    context.status = answer.status;
    context.set(headers);
    if (vary) context.vary(vary);
    if (cookies) context.append('set-cookie', cookies);
    context.body = answer.body;
    return undefined;
  };
}

export const koaScope =
  (scoping: Scoping): Middleware =>
  async (context, next) => {
    const scope = scoping.open(context.res);
    scope.resolved(await scoping.find(context));
    return scope.handling(() => within(scope, next));
  };
