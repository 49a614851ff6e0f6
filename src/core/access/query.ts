import type { Policy, Subject } from '../policy/policy.js';
import { isArray } from '../support.js';
import { Actor } from '../../runtime/actor.js';
import { subjectOf, type Principal } from '../permissions/principal.js';
import { Permission } from './permission.js';
import type { AskedAction, AskedResource, Context, Roles } from './types/policy-types.js';
import type { QueryInfo, Resource } from '../policy/public-types.js';

/** The parts of a query that are seldom set. They are kept apart so that each step of a chain copies little. */
interface QuerySettings {
  /** Sets the resource to ask about, for an `.on()` without arguments. */
  readonly resource: Resource | undefined;
  readonly skips: boolean;
  readonly sync: boolean;
}

const USUAL: QuerySettings = { resource: undefined, skips: false, sync: false };
const SYNC: QuerySettings = { ...USUAL, sync: true };

const inSync = (settings: QuerySettings): QuerySettings => (settings === USUAL ? SYNC : { ...settings, sync: true });

/**
 * Roles with a context: an actor for the guard, and the start of a question. It is immutable, so each method returns
 * a new one.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that a plain `Query` stands for that of every policy
export class Query<Sync extends boolean = false, in out S = any> extends Actor {
  readonly #principal: Principal;
  readonly #action: string | undefined;
  readonly #settings: QuerySettings;

  private constructor(principal: Principal, action: string | undefined, settings: QuerySettings) {
    super();
    this.#principal = principal;
    this.#action = action;
    this.#settings = settings;
  }

  /** @internal */
  static of(this: void, principal: Principal): Query {
    return new Query(principal, undefined, USUAL);
  }

  /** @internal */
  static from(policy: Policy, info: QueryInfo, sync = info.checkInSync ?? false): Query<boolean> {
    const { role, action, resource, skipConditions: skips = false } = info;
    return new Query({ policy, role: isArray(role) ? [...role] : role, context: info.context }, action, {
      resource,
      skips,
      sync,
    });
  }

  /** @internal */
  get subject(): Subject {
    return subjectOf(this.#principal, this);
  }

  /** The same context with other roles. */
  role(role: Roles<S>): Query<Sync, S> {
    return new Query({ ...this.#principal, role: isArray(role) ? [...role] : role }, this.#action, this.#settings);
  }

  /** What `$.` paths and condition functions read. It is read anew at each call, and never copied. */
  context(context: Context<S>): Query<Sync, S> {
    const { policy, role } = this.#principal;
    return new Query({ policy, role, context }, this.#action, this.#settings);
  }

  /** The same as `context`. */
  with(context: Context<S>): Query<Sync, S> {
    return this.context(context);
  }

  /** Sets the action to ask about. Follow it with `.on()`. */
  execute(action: AskedAction<S>): Query<Sync, S> {
    return new Query(this.#principal, action, this.#settings);
  }

  /** Sets the resource to ask about, for an `.on()` without arguments. */
  resource(resource: AskedResource<S>): Query<Sync, S> {
    return new Query(this.#principal, this.#action, { ...this.#settings, resource });
  }

  /** Makes `granted`, `attributes` and `possible` ignore conditions on the context. Nothing else ever does. */
  skipConditions(skips: boolean): Query<Sync, S> {
    return new Query(this.#principal, this.#action, { ...this.#settings, skips });
  }

  /** Makes `on` return the permission itself, not a promise of it. */
  sync(): Query<true, S> {
    return new Query(this.#principal, this.#action, inSync(this.#settings));
  }

  /**
   * Asks what the actor may do with a resource, by the action given to `execute`.
   *
   * @example
   * const permission = await actor.execute('update').on('Order');
   * permission.allows(order);
   */
  on(resource?: AskedResource<S>, skipConditions?: boolean): Sync extends true ? Permission : Promise<Permission>;
  on(resource?: Resource, skipConditions?: boolean): Permission | Promise<Permission> {
    const settings = this.#settings;
    const asked = resource === undefined ? settings.resource : resource;
    const skips = skipConditions || settings.skips;
    return Permission.ask(this.#principal, Query.of, this.#action, asked, skips, settings.sync);
  }
}
