import { isSameSubject } from '../core/policy/policy.js';
import { Actor } from './scope.js';

export { Actor };

/**
 * The actor for system work, such as seeds and jobs. No rule restricts it, and it may run raw SQL.
 *
 * @example await User.findOne({ where: { email }, actor: new Omnipotent() })
 */
export class Omnipotent extends Actor {
  /** @internal */
  get subject(): undefined {
    return undefined;
  }
}

/** The actor of the guard's own work. */
export const SYSTEM = new Omnipotent();

/** Whether two actors, or the lack of one, have the same rights. */
export function isSameActor(a: Actor | undefined, b: Actor | undefined): boolean {
  if (a === b || !a || !b) return a === b;
  return a.subject && b.subject ? isSameSubject(a.subject, b.subject) : a.subject === b.subject;
}
