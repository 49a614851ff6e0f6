import { ForbiddenException, UnauthorizedException } from '@nestjs/common';
import type { Scope } from '../runtime/scope.js';
import { ForbiddenError, MissingActorError } from '../core/errors.js';

/** GraphQL takes the code from here. Apollo would add it, but not to what it sends over a WebSocket. */
const withCode = (exception: Error, code: string): Error => Object.assign(exception, { extensions: { code } });

/** A refusal as Nest's exception, and any other error as it is. Only a rule's own message is for the client. */
export function forClient(cause: unknown, { request }: Scope = {}): unknown {
  const isForbidden = cause instanceof ForbiddenError;
  // A visitor who listens for events has an actor without a role.
  const needsLogin = isForbidden
    ? request?.isAnonymous === true && request.actor !== undefined
    : cause instanceof MissingActorError && cause.status === 401;
  if (needsLogin)
    return withCode(new UnauthorizedException(undefined, { cause, description: 'Unauthorized' }), 'UNAUTHENTICATED');
  if (!isForbidden) return cause;
  return withCode(
    new ForbiddenException(cause.expose && cause.message, { cause, description: 'Forbidden' }),
    'FORBIDDEN',
  );
}
