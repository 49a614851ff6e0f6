// As at the root, one CommonJS build serves both module systems.
export {
  actorScope,
  AttributesInvalidError,
  fieldsAll,
  fieldsHeaders,
  HttpError,
  parseQuery,
  restApi,
} from './index.js';
export type * from './index.js';
