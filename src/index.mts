// One CommonJS build serves both module systems, so that `import` and `require` give the same classes.
export {
  AccessControl,
  AccessControlError,
  attributeRules,
  ForbiddenError,
  getValueByPath,
  guard,
  JsonField,
  lint,
  MissingActorError,
  Omnipotent,
  sql,
  ssacl,
  trusted,
} from './index.js';
export type * from './index.js';
