import {
  ForbiddenException,
  UnauthorizedException,
  type CallHandler,
  type ExecutionContext,
  type NestInterceptor,
} from '@nestjs/common';
import { catchError, defer, finalize, map, type Observable } from 'rxjs';
import type { Actor } from '../actors/actor.js';
import type { RequestScope } from '../actors/request.js';
import type { Scope } from '../actors/scope.js';
import { ForbiddenError, MissingActorError } from '../errors.js';
import { inScope } from './in-scope.js';
import { forResolvers } from './stand-ins.js';
import type { RequestScopes } from './request-scopes.js';

/** A field's place in the answer to a GraphQL operation. */
interface Path {
  readonly prev: Path | undefined;
}

const rootOf = (path: Path): Path => (path.prev ? rootOf(path.prev) : path);

/** The engine's messages are for developers, so the client gets only the status. */
function throwForNest(cause: unknown): never {
  if (cause instanceof ForbiddenError) throw new ForbiddenException(undefined, { cause, description: 'Forbidden' });
  if (cause instanceof MissingActorError && cause.status === 401)
    throw new UnauthorizedException(undefined, { cause, description: 'Unauthorized' });
  throw cause;
}

/** Keeps the request's scope open while the handler works, also when the client has hung up. */
const holding = <T>(request: RequestScope, source: Observable<T>): Observable<T> =>
  defer(() => {
    let release: (nothing?: unknown) => void;
    const finished = new Promise((resolve) => {
      release = resolve;
    });
    void request.handling(() => finished);
    return source.pipe(finalize(() => release()));
  });

/** The first of all interceptors, and so the first thing to run after Nest's guards. */
export class ActorInterceptor implements NestInterceptor {
  /** Each field at the root of a GraphQL operation has guards of its own, and so an actor of its own. */
  readonly #rootFields = new WeakMap<Path, Scope>();

  constructor(
    private readonly scopes: RequestScopes,
    private readonly findActor: (request: object) => Promise<Actor | undefined>,
  ) {}

  async intercept(context: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const type = context.getType<string>();
    if (type !== 'http' && type !== 'graphql') return next.handle();
    const handled = type === 'http' ? this.#route(context, next) : this.#resolver(context, next);
    return (await handled.catch(throwForNest)).pipe(catchError(throwForNest));
  }

  async #route(context: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const http = context.switchToHttp();
    const scope = this.scopes.open(http.getRequest(), http.getResponse());
    scope.resolved(await this.findActor(http.getRequest()));
    return holding(
      scope,
      inScope(scope, () => next.handle()),
    );
  }

  async #resolver(context: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    const [, , { req } = {}, { path } = {}] =
      context.getArgs<[unknown, unknown, { req?: object }?, { path?: Path }?]>();
    if (!req) return next.handle();
    const request = this.scopes.find(req);
    const root = path && rootOf(path);
    const scope = (root && this.#rootFields.get(root)) ?? (await this.#scopeOfRootField(req, request));
    if (root) this.#rootFields.set(root, scope);
    const result = inScope(scope, () => next.handle()).pipe(map(forResolvers));
    return request ? holding(request, result) : result;
  }

  async #scopeOfRootField(req: object, request: RequestScope | undefined): Promise<Scope> {
    const actor = await this.findActor(req);
    // Nest runs field resolvers without interceptors, so they have only the scope of the whole request.
    if (request && (actor ?? !request.actor)) request.resolved(actor);
    const hasEnded = (): boolean => request?.hasEnded() ?? false;
    return { actor, request: { actor, isAnonymous: !actor, onLateCall: request?.onLateCall, hasEnded } };
  }
}
