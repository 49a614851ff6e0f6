import type { Sequelize } from 'sequelize';
import { checkOptionNames } from '../core/options.js';
import { RequestScope } from '../runtime/request.js';
import { AccessControlError } from '../core/errors.js';
import { installationOf } from '../sequelize/guard/installation.js';
import type { Database } from '../sequelize/internals/index.js';
import { describeType } from '../core/support.js';
import { toActor } from './actors.js';
import { expressApi, expressScope } from './adapters/express.js';
import { fastifyApi, fastifyScope } from './adapters/fastify.js';
import { hapiApi, hapiScope } from './adapters/hapi.js';
import { koaApi, koaScope } from './adapters/koa.js';
import type { Scoping } from './adapters/scoping.js';
import { checkApiOptions } from './options.js';
import { Service } from './service.js';
import type { ActorResolver, AnyRequest, RestApiOptions } from './types.js';

/** The same thing in the form that each framework takes. The types name none of them, so none need be installed. */
export interface Adapters {
  /** For `app.use()`. */
  express(): ((request: unknown, response: unknown, next: (error?: unknown) => void) => void)[];
  /** For `app.use()`. */
  koa(): (context: unknown, next: () => Promise<unknown>) => Promise<unknown>;
  /** For `server.register()`. */
  hapi(): {
    /** The plugin's name. */
    name: string;
    /** Is called by hapi. */
    register: (server: unknown) => void;
  };
  /** For `fastify.register()`. */
  fastify(): (instance: unknown, options: unknown, done: (error?: Error) => void) => void;
}

/**
 * A REST API for the models that are defined by now, in which every query passes the guard.
 *
 * @example
 * const api = restApi(sequelize, { actor: (req) => req.user && ac.can(req.user.role).context(req) });
 * app.use(api.express());
 */
export function restApi<Request = AnyRequest>(sequelize: Sequelize, options: RestApiOptions<Request> = {}): Adapters {
  const installation = installationOf(sequelize as unknown as Database);
  if (!installation)
    throw new AccessControlError('restApi() will not expose unguarded models. Call guard(sequelize, ac) first.');
  checkApiOptions(options);
  const service = new Service(installation, options);
  return {
    express: () => expressApi(service),
    koa: () => koaApi(service),
    hapi: () => hapiApi(service),
    fastify: () => fastifyApi(service),
  } as Adapters;
}

/** The options of `actorScope`. */
export interface ActorScopeOptions {
  /** A guarded call that begins after its request's response has ended throws. With `false` it runs. Default: `true`. */
  expire?: boolean;
}

/**
 * Runs the application's own routes as the request's actor. Without one they run too, and a guarded query throws an
 * error whose status is 401.
 *
 * @example app.use(actorScope((req) => req.user && ac.can(req.user.role).context(req)).express());
 */
export function actorScope<Request = AnyRequest>(
  resolve: ActorResolver<Request>,
  options: ActorScopeOptions = {},
): Adapters {
  if (typeof resolve !== 'function')
    throw new AccessControlError(`actorScope() takes a function, not ${describeType(resolve)}.`);
  checkOptionNames(options, ['expire'], 'actorScope()');
  if (options.expire !== undefined && typeof options.expire !== 'boolean')
    throw new AccessControlError(
      `The "expire" of actorScope() must be true or false, not ${describeType(options.expire)}.`,
    );
  const scoping: Scoping = {
    find: async (request) => toActor(await resolve(request as Request)),
    open: (response) => new RequestScope(response, options.expire ?? true),
  };
  return {
    express: () => [expressScope(scoping)],
    koa: () => koaScope(scoping),
    hapi: () => hapiScope(scoping),
    fastify: () => fastifyScope(scoping),
  } as Adapters;
}
