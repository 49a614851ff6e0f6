import type { QueryOptions, Utils } from 'sequelize';
import type { Actor } from './access/actor.js';

export { AccessControl } from './access/access-control.js';
export { Omnipotent } from './access/actor.js';
export { getValueByPath } from './conditions/path.js';
export { AccessControlError, ForbiddenError, MissingActorError } from './errors.js';
export { guard } from './guard/guard.js';
export { trusted } from './rewrite/fragments.js';

export type { Access } from './access/access.js';
export type { Actor } from './access/actor.js';
export type { Permission } from './access/permission.js';
export type { Query } from './access/query.js';
export type { ContextCondition, Grant, RowCondition } from './access/types.js';
export type { ErrorCode } from './errors.js';
export type { GuardOptions } from './guard/guard.js';

/**
 * What the `actor` option accepts besides actors. If the guard has an `actor()` function, add its input:
 *
 * @example
 * declare module 'sequelize-grants' {
 *   interface ActorInputs { user: User | null }
 * }
 */
export interface ActorInputs {
  actor: Actor;
}

declare module 'sequelize' {
  interface Transactionable {
    /** On whose behalf the call is made. By default, the actor whose `run()` it is inside. */
    actor?: ActorInputs[keyof ActorInputs];
  }

  interface Sequelize {
    /** Raw SQL under an actor, as `trusted(literal(sql))`. */
    query(sql: Utils.Literal, options?: QueryOptions): Promise<unknown>;
  }

  interface Projectable {
    /** Throw on a selected field or include that is never readable, where it would otherwise be dropped. */
    strict?: boolean;
  }

  // eslint-disable-next-line @typescript-eslint/no-unused-vars, @typescript-eslint/no-empty-object-type, @typescript-eslint/no-explicit-any -- must repeat Sequelize's own parameters
  interface Model<TModelAttributes extends {} = any, TCreationAttributes extends {} = TModelAttributes> {
    /** The row and its includes, with only what this actor may read. */
    toJSON(options: { actor?: ActorInputs[keyof ActorInputs] }): Partial<TModelAttributes>;
  }
}
