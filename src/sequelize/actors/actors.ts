import type { Model, WhereOptions } from 'sequelize';
import type { Action, OneOrMore, Role } from '../../core/access/types/policy-types.js';
import { AccessControlError } from '../../core/errors.js';
import type { Policy } from '../../core/policy/policy.js';
import { describeType } from '../../core/support.js';
import { isModel } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { Description } from './description.js';
import { WhoCan } from './who-can.js';

/** A column of an actor's row, in an `ActorDescription`. */
export interface ActorColumn {
  /** Its name, after those of any associations: `'orgId'`, `'org.plan'`. Behind a to-many association it gives a list. */
  readonly $col: string;
}

/** How a row of a model becomes an actor. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that it fits every policy
export interface ActorDescription<S = any> {
  /** Names of roles, and columns that hold a name or a list of names. A name that the policy lacks gives nothing. */
  readonly roles: OneOrMore<Role<S> | ActorColumn>;
  /** What you would pass to `.context()`, with `{ $col: name }` for each value that differs from actor to actor. */
  readonly context?: object;
}

/** The rows of a model as actors. `ac.actors()` makes it. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that it fits every policy
export interface Actors<S = any> {
  /**
   * A `where` for the actors' model, which finds those who may do an action to a stored row. It finds nobody if the row is
   * missing, or the caller may not read it. It knows no boundaries, and throws `UNSUPPORTED` for a rule with a function.
   *
   * @example await User.findAndCountAll({ where: users.whoCan('read', task), order: ['name'], limit: 20 })
   */
  whoCan(action: Exclude<Action<S>, 'create'>, row: Model): WhereOptions;
}

/** @internal */
export function describeActors<S>(policy: Policy, model: unknown, description: unknown): Actors<S> {
  if (!isModel(model)) throw new AccessControlError(`actors() takes a model, not ${describeType(model)}.`);
  const question = new WhoCan(policy, model, new Description(schemaOf(model), description));
  return { whoCan: (action, row) => question.where(action, row) };
}
