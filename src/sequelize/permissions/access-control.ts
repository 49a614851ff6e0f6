import type { CreationOptional, Model as SequelizeModel, ModelStatic } from 'sequelize';
import { AccessControl as CoreAccessControl } from '../../core/access/access-control.js';
import type { PolicyTypes, QueryInfoOf, Roles } from '../../core/access/types/policy-types.js';
import type { FromJsonOptions, RolesOrQuery } from '../../core/access/types/signatures.js';
import { AccessControlError } from '../../core/errors.js';
import { filterAttributes } from '../../core/permissions/filter-data.js';
import type { Policy } from '../../core/policy/policy.js';
import type { Names } from '../../core/policy/public-types.js';
import type { Actor } from '../../runtime/actor.js';
import { callerOf } from '../../runtime/origins.js';
import { describeActors, type ActorDescription, type Actors } from '../actors/actors.js';
import { audience, type AudienceOptions, type Reader } from '../audience/audience.js';
import { SEQUELIZE_ADAPTER } from './adapter.js';
import { ActorQuery, type Permission, type Query } from './permission.js';

declare module '../../core/policy/model-types.js' {
  interface SequelizeTypes {
    model: SequelizeModel;
    statics: Omit<typeof SequelizeModel, never>;
    optionalBrand: CreationOptional<unknown>;
  }
}

/** The inherited methods that give this entry's queries and permissions. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as for the class
export interface AccessControl<in out S extends PolicyTypes = any> {
  /**
   * Makes an actor with one or more roles, to pass to Sequelize or to ask questions of.
   *
   * @example
   * const actor = ac.can('client').context({ user });
   * await Order.findAll({ actor });
   * const permission = await actor.execute('update').on('Order');
   */
  can<Sync extends boolean = false>(
    roleOrQuery?: RolesOrQuery<S, Sync>,
  ): Query<[Sync] extends [true] ? true : false, S>;
  /** The same as `can`. */
  access(roleOrQuery?: Roles<S> | Omit<QueryInfoOf<S>, 'checkInSync'>): Query<false, S>;
  /**
   * Asks a question in one call.
   *
   * @example await ac.permission({ role: 'client', action: 'read', resource: 'Order', context: { user } })
   */
  permission(query: QueryInfoOf<S>): Promise<Permission>;
  /** `permission` without a promise. It throws if a condition is async. */
  permissionSync(query: QueryInfoOf<S>): Permission;
}

/**
 * A policy: roles, their grants and their denies. A change takes effect on the next call. Given `PolicyTypes`, the
 * compiler checks the names and the values in its rules.
 *
 * @example
 * const ac = new AccessControl();
 * ac.grant('client').execute('read').where({ clientId: '$.user.id' }).on('Order', ['*', '!margin']);
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any, @typescript-eslint/no-unsafe-declaration-merging -- a plain `AccessControl` stands for every policy, and the interface only narrows what is inherited
export class AccessControl<in out S extends PolicyTypes = any> extends CoreAccessControl<S> {
  /** @internal */
  protected static override readonly adapter = SEQUELIZE_ADAPTER;
  /** @internal */
  protected static override readonly Query = ActorQuery;

  /**
   * Those of the actors who may read a row as it is stored, in their order, each with what its own `findByPk` would show.
   *
   * @example
   * for (const { actor, json } of await ac.audience(task, sockets.keys())) sockets.get(actor).send(JSON.stringify(json));
   */
  audience<A extends Actor>(
    row: SequelizeModel,
    actors: Iterable<A>,
    options: AudienceOptions<A> = {},
  ): Promise<Reader<A>[]> {
    return audience(AccessControl.policyOf(this), row, actors, options);
  }

  /**
   * Says how a row of a model becomes an actor, so that `whoCan` can find the actors for a row.
   *
   * @example
   * const users = ac.actors(User, { roles: { $col: 'role' }, context: { user: { id: { $col: 'id' } } } });
   * await User.findAll({ where: users.whoCan('read', task) });
   */
  actors(model: ModelStatic<SequelizeModel>, description: ActorDescription<S>): Actors<S> {
    return describeActors<S>(AccessControl.policyOf(this), model, description);
  }

  /** Reads what `toJSON` wrote, a JSON list of grant rows, or role-acl's JSON: as text, as bytes, or parsed. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as for the class
  static override fromJSON<S extends PolicyTypes = any>(
    json: string | Uint8Array | object,
    options: FromJsonOptions = {},
  ): AccessControl<S> {
    const ac = new AccessControl<S>();
    ac.loadJson(json, options, callerOf(AccessControl, 'fromJSON'));
    return ac;
  }

  /** A copy of an object or an instance, or of each one in a list, with only the given attributes. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the list
  static override filter(data: unknown, attributes: Names): any {
    return filterAttributes(data, attributes, SEQUELIZE_ADAPTER);
  }

  /** @internal */
  static override policyOf(ac: unknown): Policy {
    if (ac instanceof AccessControl) return super.policyOf(ac);
    throw new AccessControlError(
      'Expected an AccessControl of sequelize-grants. Import it from this package, not from sequelize-grants/core, and check that only one copy of the package is installed.',
    );
  }
}
