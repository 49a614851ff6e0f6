export { AttributesInvalidError, HttpError } from './errors.js';
export { fieldsAll, fieldsHeaders, parseQuery } from './own-routes.js';
export { actorScope, restApi } from './rest-api.js';

export type { ParseQueryOptions } from './own-routes.js';
export type { ActorScopeOptions } from './rest-api.js';
export type { RouteName } from './routes.js';
export type { Call, Controller, Handler, RestApiOptions } from './types.js';
