import type { AbstractHttpAdapter } from '@nestjs/core';
import { RequestScope, type RawResponse } from '../runtime/request.js';
import { within, type Actor } from '../runtime/scope.js';
import { layer } from '../sequelize/internals/patch.js';
import { remember } from '../core/support.js';

/** Fastify wraps Node's request and response. Express extends them. */
const rawOf = <Raw>(message: Raw): Raw => (message as { raw?: Raw }).raw ?? message;

type Hook = (request: object, response: RawResponse, next: () => void) => void;

type Reply = (response: RawResponse, ...rest: unknown[]) => unknown;

export interface Identity {
  readonly actor: Actor | undefined;
  readonly isAnonymous: boolean;
}

const patch = layer();

/**
 * An interceptor surrounds only the handler. Nest serializes the result and runs exception filters outside it.
 * So each request starts in a scope without an actor, which the interceptor fills in.
 */
export class RequestScopes {
  /** By Node's request, and by its response. */
  readonly #scopes = new WeakMap<object, RequestScope>();

  constructor(
    readonly expires: boolean,
    private readonly findActor: (request: object) => Promise<Actor | undefined>,
    /** An actor without any role. Undefined where the guard lets calls without an actor through. */
    private readonly nobody: Actor | undefined,
  ) {}

  /** Without an actor a row shows all that its loader saw, so a visitor who `listens` for others' events needs one. */
  visitor(listens: boolean): Identity {
    return { actor: listens ? this.nobody : undefined, isAnonymous: true };
  }

  async identify(request: object, listens: boolean): Promise<Identity> {
    const actor = await this.findActor(request);
    return actor ? { actor, isAnonymous: false } : this.visitor(listens);
  }

  open(request: object, response: RawResponse): RequestScope {
    const raw = rawOf(response);
    const scope = remember(this.#scopes, raw, () => new RequestScope(raw, this.expires));
    this.#scopes.set(rawOf(request), scope);
    return scope;
  }

  find(requestOrResponse: object): RequestScope | undefined {
    return this.#scopes.get(rawOf(requestOrResponse));
  }

  openOn(adapter: AbstractHttpAdapter): void {
    const hook: Hook = (request, response, next) => within(this.open(request, response), next);
    const fastify = adapter.getInstance<{ addHook(name: string, hook: Hook): void }>();
    if (adapter.getType() === 'fastify') fastify.addHook('preHandler', hook);
    else adapter.use(hook);

    // A middleware that goes on from a pool's callback loses the scope, or brings another request's.
    const inOwnScope = (original: Reply): Reply => {
      return (response, ...rest) => {
        const scope = this.find(response);
        const send = (): unknown => original.call(adapter, response, ...rest);
        return scope ? within(scope, send) : send();
      };
    };
    patch(adapter, 'reply', inOwnScope);
    patch(adapter, 'render', inOwnScope);
  }
}
