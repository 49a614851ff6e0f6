import { Actor } from '../runtime/actor.js';
import { within } from '../runtime/scope.js';
import { AccessControlError } from '../core/errors.js';
import type { Installation } from '../sequelize/guard/installation.js';
import { describeType } from '../core/support.js';

/** `ac.can(req.user?.role)` for a visitor who is not signed in. */
function isNobody(actor: Actor): boolean {
  try {
    void actor.subject;
    return false;
  } catch (error) {
    if (error instanceof AccessControlError && error.code === 'INVALID_CALL') return true;
    throw error;
  }
}

/** What the application's function returned, as an actor. With a guard at hand, its `actor()` converts a user. */
export async function toActor(found: unknown, installation?: Installation): Promise<Actor | undefined> {
  if (found === undefined || found === null || found === false) return undefined;
  if (found instanceof Actor && isNobody(found)) return undefined;
  if (installation) return within({}, () => installation.actorFor(found, 'The API'));
  if (found instanceof Actor) return found;
  throw new AccessControlError(`The function given to actorScope() must return an actor, not ${describeType(found)}.`);
}
