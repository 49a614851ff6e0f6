import { AsyncLocalStorage } from 'node:async_hooks';
import { AccessControlError } from '../errors.js';
import type { Subject } from '../policy/policy.js';
import { isolateIncomingRequests } from './incoming-requests.js';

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
    return runAs(this, undefined, work);
  }
}

/**
 * What a piece of asynchronous work inherits. One storage serves the layers above too: `guard/calls.ts` adds the
 * current `call`, and `transactions/blocks.ts` the open `block`.
 */
export interface Scope {
  readonly actor?: Actor | undefined;
  /** The SQL that is sent from here has passed the guard. */
  readonly sending?: boolean;
}

const storage = new AsyncLocalStorage<Scope>();
const OUTSIDE: Scope = {};

export const currentScope = (): Scope => storage.getStore() ?? OUTSIDE;

let isolatesRequests = false;

export function within<T>(scope: Scope, work: () => T): T {
  if (!isolatesRequests) {
    isolatesRequests = true;
    isolateIncomingRequests(outsideScope);
  }
  return storage.run(scope, work);
}

/** Where there is no scope to leave, it does not start the storage, whose hooks slow every promise of the process. */
export const outsideScope = <T>(work: () => T): T => (storage.getStore() ? storage.run(OUTSIDE, work) : work());

/**
 * Runs work as this actor and as part of this call. The open block stays.
 * @internal
 */
export const runAs = <T>(actor: Actor, call: Scope['call'], work: () => T): T =>
  within({ actor, call, block: currentScope().block }, work);

export function sending<T>(work: () => T): T {
  const { actor, block, call } = currentScope();
  return storage.run({ actor, block, call, sending: true }, work);
}
