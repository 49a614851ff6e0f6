/** The policy engine alone. It needs neither Sequelize nor Node. */
export { AccessControl } from './access/access-control.js';
export { getValueByPath } from './conditions/path.js';
export { AccessControlError, ForbiddenError, MissingActorError } from './errors.js';

export type { Access } from './access/access.js';
export type { Permission } from './access/permission.js';
export type { Query } from './access/query.js';
export type { PolicyTypes } from './access/types/policy-types.js';
export type { TypedAccess } from './access/types/typed-access.js';
export type { Boundary } from './boundaries/boundary.js';
export type { ErrorCode } from './errors.js';
export type { Explanation } from './explain/explanation.js';
export type { ContextCondition, Grant, RowCondition } from './policy/public-types.js';
