import { AsyncLocalStorage } from 'node:async_hooks';
import { AccessControlError } from '../core/errors.js';
import type { Subject } from '../core/policy/policy.js';
import { extended } from '../core/support.js';
import { isolateIncomingRequests } from './incoming-requests.js';
import { followRequests } from './served-request.js';

/** On whose behalf a query runs: `ac.can(roles).context(context)`, or `new Omnipotent()`. */
export abstract class Actor {
  /** Keeps objects that merely look like an actor from passing the type checker. */
  declare private readonly brand: never;

  /**
   * Undefined for an actor to whom no rule applies.
   * @internal
   */
  abstract get subject(): Subject | undefined;

  /**
   * Makes this the actor of everything that `work` starts, awaited or not.
   *
   * @example app.use((req, res, next) => ac.can(req.user.role).context(req).run(next))
   */
  run<T>(work: () => T): T {
    if (typeof work !== 'function') throw new AccessControlError('run() takes the function to run.');
    const { owner, hook, request } = currentScope();
    return within({ actor: this, isNamed: true, owner, hook, request: request && ANY_REQUEST }, work);
  }

  /**
   * Returns a function that runs `callback` as this actor, whoever calls it and however late.
   *
   * @example emitter.once('ready', actor.bind(() => Order.findAll()))
   */
  bind<This, Args extends unknown[], Result>(
    callback: (this: This, ...args: Args) => Result,
  ): (this: This, ...args: Args) => Result {
    if (typeof callback !== 'function') throw new AccessControlError('bind() takes the function to run later.');
    const run = this.run.bind(this);
    function bound(this: This, ...args: Args): Result {
      return run(() => callback.apply(this, args));
    }
    // Express, for one, tells an error handler by the number of its parameters.
    return Object.defineProperty(bound, 'length', { value: callback.length });
  }
}

/** The HTTP request that a piece of work was started for. */
export interface ServedRequest {
  /** The actor that `actorScope` found for it. */
  readonly actor?: Actor | undefined;
  /** `actorScope` found no actor for it. */
  readonly isAnonymous?: boolean;
  /** Whether the request is over. Undefined where the actor does not expire. */
  readonly hasEnded?: (() => boolean) | undefined;
}

/** A request whose actor, if it has one, the application has named itself. That one does not expire. */
const ANY_REQUEST: ServedRequest = {};

/**
 * What a piece of asynchronous work inherits. One storage serves the layers above too: `sequelize/guard/calls.ts` adds the
 * current `call`, `hooks/running-hook.ts` the `hook`, and `transactions/owners.ts` the `owner` of its queries.
 */
export interface Scope {
  readonly actor?: Actor | undefined;
  /** The application has named the actor, by `run()` or `bind()`. */
  readonly isNamed?: boolean;
  /** The SQL that is sent from here has passed the guard. */
  readonly isCheckedSql?: boolean;
  /** Every scope inherits it from the one around it. */
  readonly request?: ServedRequest | undefined;
}

const storage = new AsyncLocalStorage<Scope>();
const OUTSIDE: Scope = {};

export const currentScope = (): Scope => storage.getStore() ?? OUTSIDE;

followRequests(() => currentScope().request);

let isolatesRequests = false;

const INCOMING: Scope = { request: ANY_REQUEST };

/** From now on, each incoming request starts in a scope of its own, which has no actor. */
export function isolateRequests(): void {
  if (isolatesRequests) return;
  isolatesRequests = true;
  isolateIncomingRequests((emit) => storage.run(INCOMING, emit));
}

export function within<T>(scope: Scope, work: () => T): T {
  isolateRequests();
  const request = scope.request ? undefined : currentScope().request;
  return storage.run(request ? extended(scope, { request }) : scope, work);
}

/** Where there is no scope to leave, it does not start the storage, whose hooks slow every promise of the process. */
export const outsideScope = <T>(work: () => T): T => (storage.getStore() ? storage.run(OUTSIDE, work) : work());

/**
 * Runs work as this actor and as part of this call. Its queries keep their owner.
 * @internal
 */
export const runAs = <T>(actor: Actor, call: Scope['call'], work: () => T): T =>
  within({ actor, call, owner: currentScope().owner }, work);

export function runAsCheckedSql<T>(work: () => T): T {
  const { actor, owner, call, request } = currentScope();
  return storage.run({ actor, owner, call, request, isCheckedSql: true }, work);
}
