// One CommonJS build serves both module systems, so that `import` and `require` give the same classes.
export {
  AccessControl,
  AccessControlError,
  ForbiddenError,
  getValueByPath,
  guard,
  MissingActorError,
  Omnipotent,
  trusted,
} from './index.js';
export type * from './index.js';
