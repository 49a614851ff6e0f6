// One CommonJS build serves both module systems, so that `import` and `require` give the same classes.
export { AccessControl, AccessControlError, ForbiddenError, getValueByPath, MissingActorError } from './index.js';
export type * from './index.js';
