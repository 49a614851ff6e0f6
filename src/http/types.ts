import type { Model, ModelStatic, Transaction } from 'sequelize';
import type { Actor } from '../runtime/actor.js';
import type { ActorInputs, AskedChange } from '../index.js';
import type { RouteName } from './routes.js';

/** The request of Express, Fastify or hapi, or the context of Koa. Annotate the parameter of `actor` to type it. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- none of the frameworks need be installed
export type AnyRequest = any;

export type ModelName = string | ModelStatic<Model>;

type Found = ActorInputs[keyof ActorInputs] | null | undefined | false;

/** Says on whose behalf a request runs. Nothing, for a request that is not signed in. */
export type ActorResolver<Request = AnyRequest> = (request: Request) => Found | Promise<Found>;

/** One request to a route of a model. */
export interface Call<Request = AnyRequest> {
  /** The framework's own request, or Koa's context. */
  readonly request: Request;
  /** On whose behalf the request runs. */
  readonly actor: Actor;
  /** The name of the route. */
  readonly route: RouteName;
  /** The model that the path starts with. */
  readonly model: ModelStatic<Model>;
  /** The association's name, on a route that has one. */
  readonly association: string | undefined;
  /** The variable parts of the path. */
  readonly params: {
    /** The row's key. */
    readonly id?: string;
    /** The related row's key. */
    readonly aid?: string;
    /** The scope's name. */
    readonly scope?: string;
  };
  /** The parsed query string, not yet checked. The built-in handler reads it as it is when `next` is called. */
  query: Record<string, unknown>;
  /** The same for the body. */
  body: unknown;
  /** That of a request which writes. Queries join it whether or not they name it. */
  readonly transaction: Transaction | undefined;
}

/**
 * Runs in the actor's scope, and returns the answer's `data`; for a list, an array or `{ rows, count }`. `next` runs the
 * built-in handler.
 */
export type Handler<Request = AnyRequest> = (call: Call<Request>, next: () => Promise<unknown>) => unknown;

export interface Prepared {
  /** The row that `:id` means, or null if there is none. */
  record?: Model | null | undefined;
  /** Scopes of the path's model that must hold as well, in any form that `Model.scope()` takes. */
  scopes?: readonly (string | object)[] | undefined;
}

export type Prepare<Request = AnyRequest> = (
  call: Call<Request>,
) => Prepared | undefined | Promise<Prepared | undefined>;

/** A switch, a replacement handler, or a handler and the route options of hapi or Fastify. */
export type RouteSetting<Request = AnyRequest> =
  | boolean
  | Handler<Request>
  | {
      /** Runs in place of the built-in handler. */
      handler?: Handler<Request>;
      /** Route options of hapi or Fastify. */
      config?: object;
    };

export type RouteSettings<Request = AnyRequest> = { [Name in RouteName | '*']?: RouteSetting<Request> };

/**
 * Turns a model's routes on or off, or replaces their handlers.
 *
 * @example restApi(sequelize, { controllers: { Team: { destroyAll: false, scopes: ['active'] } } })
 */
export interface Controller<Request = AnyRequest> extends RouteSettings<Request> {
  /** The model's scopes that clients may name. */
  scopes?: readonly string[];
  /** The changes and further actions that clients may name in `can`, besides `update` and `delete`, and in `abilities`. */
  can?: readonly (string | AskedChange)[];
  /** By name, or `'*'`. `false` takes away an association's routes, and its use in `include`, `fields` and `sort`. */
  associations?: Record<string, boolean | RouteSettings<Request>>;
  /** Supplies a loaded record or extra scopes for a request. */
  prepare?: Prepare<Request>;
}

export interface ModelOptions<Request = AnyRequest> extends Controller<Request> {
  /** The model, or its name. */
  model: ModelName;
  /** The only routes to serve, by name or by HTTP method. */
  methods?: readonly (RouteName | 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE')[];
  /** Route options of hapi or Fastify. */
  config?: object;
}

/** The options of `restApi`. */
export interface RestApiOptions<Request = AnyRequest> {
  /** By default, the actor of the enclosing `actorScope`. */
  actor?: ActorResolver<Request>;
  /**
   * A guarded call that a handler or a hook begins after the request is answered throws. With `false` it runs. Default:
   * `true`, or the setting of the `actorScope` that gave the actor.
   */
  expire?: boolean;
  /** Default: `'/api'`. */
  prefix?: string;
  /** The only models to expose. Default: all. */
  models?: readonly (ModelName | ModelOptions<Request>)[];
  /** Models that have no routes, and cannot be reached from others. */
  private?: readonly ModelName[];
  /** By model name, with `'*'` for all; or the path of a folder with a file for each, and `_default`. */
  controllers?: string | Record<string, Controller<Request>>;
  /** Supplies a loaded record or extra scopes, for the models whose controller has no `prepare`. */
  prepare?: Prepare<Request>;
  /** Route options of hapi or Fastify, for every route. */
  config?: object;
  /** `/order_lines` for `/orderLines`. Default: `false`. */
  snakeCase?: boolean;
  /** The segment before a scope's name. Default: `'s'`. */
  scopePrefix?: string;
  /** With `false`, an answer is its bare `data`. Default: `true`. */
  envelope?: boolean;
  /** Default: 100. */
  defaultLimit?: number;
  /** Default: 1000. */
  maxLimit?: number;
  /** A request that would load more rows, includes counted, is a 400. Default: 100,000, or ten times a greater `maxLimit`. */
  maxRows?: number;
  /** In bytes. Default: 1 MiB. */
  bodyLimit?: number;
  /** Gets each error whose cause the client is not told. Default: `console.error`. */
  onError?: (error: unknown, request: Request) => void;
}
