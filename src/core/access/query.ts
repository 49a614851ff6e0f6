import { Boundary } from '../boundaries/boundary.js';
import { AccessControlError } from '../errors.js';
import { checkLimit } from '../limits.js';
import type { Subject } from '../policy/policy.js';
import type { Names, Resource } from '../policy/public-types.js';
import { subjectOf, type Principal } from '../permissions/principal.js';
import { isArray } from '../support.js';
import { Permission, type EntryMethods } from './permission.js';
import type { AskedAction, AskedResource, Context, Roles } from './types/policy-types.js';

/** Roles with a context: the start of a question. It is immutable, so each method returns a new one. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that a plain `Query` stands for that of every policy
export interface Query<Sync extends boolean = false, in out S = any> {
  /** @internal */
  readonly subject: Subject;
  /** The same context with other roles. */
  role(role: Roles<S>): this;
  /** What `$.` paths and condition functions read. It is read anew at each call, and never copied. */
  context(context: Context<S>): this;
  /** The same as `context`. */
  with(context: Context<S>): this;
  /**
   * The same actor, allowed only what this boundary allows too. Boundaries stack, and no later call takes one away.
   *
   * @example await Task.findAll({ actor: actor.within(ac.boundary([{ action: 'read', resource: 'Task' }])) })
   */
  within(boundary: Boundary): this;
  /** Sets the action to ask about. Follow it with `.on()`. */
  execute(action: AskedAction<S>): this;
  /** Sets the resource to ask about, for an `.on()` without arguments. */
  resource(resource: AskedResource<S>): this;
  /** Makes `granted`, `attributes` and `possible` ignore conditions on the context. Nothing else ever does. */
  skipConditions(skips: boolean): this;
  /** Makes `on` return the permission itself, not a promise of it. */
  sync(): Query<true, S>;
  /**
   * Asks what the actor may do with a resource, by the action given to `execute`.
   *
   * @example
   * const permission = await actor.execute('update').on('Order');
   * permission.allows(order);
   */
  on(resource?: AskedResource<S>, skipConditions?: boolean): Sync extends true ? Permission : Promise<Permission>;
}

/** The parts of a query that are seldom set. They are kept apart so that each step of a chain copies little. */
interface QuerySettings {
  /** The resource for an `.on()` without arguments. */
  readonly resource: Resource | undefined;
  readonly skips: boolean;
  readonly sync: boolean;
}

/** @internal */
export type QueryClass = new (
  principal: Principal,
  action: string | undefined,
  settings: QuerySettings,
) => Query<boolean>;

/** @internal */
export const USUAL: QuerySettings = { resource: undefined, skips: false, sync: false };
const SYNC: QuerySettings = { ...USUAL, sync: true };

const inSync = (settings: QuerySettings): QuerySettings => (settings === USUAL ? SYNC : { ...settings, sync: true });

function ask(
  methods: EntryMethods,
  principal: Principal,
  action: string | undefined,
  settings: QuerySettings,
  given: Resource | undefined,
  skipConditions: boolean | undefined,
): Permission | Promise<Permission> {
  const resource = given === undefined ? settings.resource : given;
  const skips = skipConditions || settings.skips;
  const permission = new Permission(principal, methods);
  return settings.sync
    ? permission.decideNow(action, resource, skips)
    : permission.decideLater(action, resource, skips);
}

/**
 * The class behind `Query`. Each entry makes its own, since a query of the main entry must also be an `Actor`. It
 * inherits the methods of `Base`, whose constructor does not run.
 * @internal
 */
export function queryClass(Base: abstract new () => object, methods: EntryMethods): QueryClass {
  class Query {
    readonly #principal: Principal;
    // These hold nothing secret. As `#` fields they would keep the engine from inlining the steps of a chain.
    declare private readonly action: string | undefined;
    declare private readonly settings: QuerySettings;

    constructor(principal: Principal, action: string | undefined, settings: QuerySettings) {
      this.#principal = principal;
      this.action = action;
      this.settings = settings;
    }

    get subject(): Subject {
      return subjectOf(this.#principal, this);
    }

    role(role: Names): Query {
      const { policy, context, boundaries } = this.#principal;
      const principal = { policy, role: isArray(role) ? [...role] : role, context, boundaries };
      return new Query(principal, this.action, this.settings);
    }

    context(context: unknown): Query {
      const { policy, role, boundaries } = this.#principal;
      return new Query({ policy, role, context, boundaries }, this.action, this.settings);
    }

    within(boundary: unknown): Query {
      const { policy, role, context, boundaries = [] } = this.#principal;
      if (!Boundary.belongsTo(boundary, policy))
        throw new AccessControlError("within() takes a boundary that this policy's boundary() has made.");
      checkLimit('number of boundaries of an actor', boundaries.length + 1);
      return new Query({ policy, role, context, boundaries: [...boundaries, boundary] }, this.action, this.settings);
    }

    with(context: unknown): Query {
      return this.context(context);
    }

    execute(action: string): Query {
      return new Query(this.#principal, action, this.settings);
    }

    resource(resource: Resource): Query {
      return new Query(this.#principal, this.action, { ...this.settings, resource });
    }

    skipConditions(skips: boolean): Query {
      return new Query(this.#principal, this.action, { ...this.settings, skips });
    }

    sync(): Query {
      return new Query(this.#principal, this.action, inSync(this.settings));
    }

    on(resource?: Resource, skipConditions?: boolean): Permission | Promise<Permission> {
      return ask(methods, this.#principal, this.action, this.settings, resource, skipConditions);
    }
  }
  // With `extends`, each step of a chain would call a second constructor, which slows a decision markedly.
  Object.setPrototypeOf(Query.prototype, Base.prototype as object);
  return Query as QueryClass;
}
