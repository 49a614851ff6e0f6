import { createParamDecorator } from '@nestjs/common';
import { currentScope } from '../runtime/scope.js';

/**
 * Gives a handler or a resolver the request's actor, or undefined where it has none.
 *
 * @example list(@CurrentActor() actor: Query) {}
 */
export const CurrentActor: () => ParameterDecorator = createParamDecorator(() => {
  const { actor, request } = currentScope();
  return request?.isAnonymous ? undefined : actor;
});
