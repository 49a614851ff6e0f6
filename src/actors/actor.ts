import { AccessControlError } from '../errors.js';
import type { Subject } from '../policy/policy.js';
import { currentScope, within } from './scope.js';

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
    return within({ actor: this, unit: currentScope().unit }, work);
  }
}

/** The actor for system work, such as seeds and jobs. No rule restricts it, and it may run raw SQL. */
export class Omnipotent extends Actor {
  /** @internal */
  get subject(): undefined {
    return undefined;
  }
}
