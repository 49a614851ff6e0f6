import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { catchError, defer, finalize, throwError, type Observable } from 'rxjs';
import type { Scope } from '../runtime/scope.js';
import type { RootFields } from './graphql/root-fields.js';
import type { ResolverArguments } from './graphql/types.js';
import { inScope } from './in-scope.js';
import { forClient } from './refusals.js';
import type { RequestScopes } from './request-scopes.js';
import { decidingEvents, sendsEvents } from './server-sent-events.js';

interface HandlerScope extends Scope {
  holding(step: () => Promise<unknown>): unknown;
}

/** Runs the handler in the scope, and keeps that open meanwhile, also when the client has hung up. */
const handleIn = (scope: HandlerScope, context: ExecutionContext, next: CallHandler): Observable<unknown> =>
  defer(() => {
    let release: (nothing?: unknown) => void;
    const finished = new Promise((resolve) => {
      release = resolve;
    });
    scope.holding(() => finished);
    return inScope(scope, () => decidingEvents(context, scope, next.handle())).pipe(
      finalize(() => release()),
      catchError((error) => throwError(() => forClient(error, scope))),
    );
  });

/** The first of all interceptors, and so the first thing to run after Nest's guards. */
export class ActorInterceptor implements NestInterceptor {
  constructor(
    private readonly scopes: RequestScopes,
    private readonly rootFields: RootFields,
  ) {}

  async intercept(context: ExecutionContext, next: CallHandler): Promise<Observable<unknown>> {
    try {
      const scope = await this.#scopeOf(context);
      return scope ? handleIn(scope, context, next) : next.handle();
    } catch (error) {
      throw forClient(error);
    }
  }

  async #scopeOf(context: ExecutionContext): Promise<HandlerScope | undefined> {
    const type = context.getType<string>();
    if (type === 'graphql') {
      // The resolver of a federated reference has one argument less, and runs inside a field that is covered.
      const [, , graphqlContext, info] = context.getArgs<[...Partial<ResolverArguments>]>();
      return info && (this.rootFields.find(info) ?? this.rootFields.open(graphqlContext, info));
    }
    if (type !== 'http') return undefined;
    const http = context.switchToHttp();
    const scope = this.scopes.open(http.getRequest(), http.getResponse());
    return Object.assign(scope, await this.scopes.identify(http.getRequest(), sendsEvents(context)));
  }
}
