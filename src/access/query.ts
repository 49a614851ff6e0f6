import { AccessControlError, located } from '../errors.js';
import { parseList } from '../policy/names.js';
import type { Policy, Subject } from '../policy/policy.js';
import { isArray } from '../support.js';
import { Actor } from './actor.js';
import { Permission } from './permission.js';
import type { Names, QueryInfo, Resource } from './types.js';

const SIMPLE_NAME = /^[^\s,;]+$/;

/** The names in a query, such as its roles or its action. */
export function askedNames(source: unknown, what: string): string[] {
  if (typeof source === 'string' && SIMPLE_NAME.test(source)) return [source];
  try {
    return parseList(source, what);
  } catch (error) {
    throw new AccessControlError((located(error, 'Invalid query') as Error).message);
  }
}

/**
 * Roles with a context: an actor for the guard, and the start of a question. It is immutable, so each method returns
 * a new one.
 */
export class Query<Sync extends boolean = false> extends Actor {
  readonly #policy: Policy;
  readonly #role: Names | undefined;
  readonly #context: unknown;
  readonly #action: string | undefined;
  readonly #resource: Resource | undefined;
  readonly #skips: boolean;
  readonly #sync: boolean;
  #subject: Subject | undefined;

  /** @internal */
  constructor(
    policy: Policy,
    role: Names | undefined,
    context?: unknown,
    action?: string,
    resource?: Resource,
    skips = false,
    sync = false,
  ) {
    super();
    this.#policy = policy;
    this.#role = isArray(role) ? [...role] : role;
    this.#context = context;
    this.#action = action;
    this.#resource = resource;
    this.#skips = skips;
    this.#sync = sync;
  }

  /** @internal */
  static from(policy: Policy, info: QueryInfo, sync = info.checkInSync): Query<boolean> {
    return new Query(policy, info.role, info.context, info.action, info.resource, info.skipConditions, sync);
  }

  /** @internal */
  get subject(): Subject {
    if (this.#subject) return this.#subject;
    const names = askedNames(this.#role, 'the role');
    const roles = names.length === 1 ? names[0]! : [...new Set(names)].sort().join();
    return (this.#subject = { policy: this.#policy, roles, context: this.#context });
  }

  role(role: Names): Query<Sync> {
    return new Query(this.#policy, role, this.#context, this.#action, this.#resource, this.#skips, this.#sync);
  }

  /** What `$.` paths and condition functions read. It is read anew at each call, and never copied. */
  context(context: unknown): Query<Sync> {
    return new Query(this.#policy, this.#role, context, this.#action, this.#resource, this.#skips, this.#sync);
  }

  with(context: unknown): Query<Sync> {
    return this.context(context);
  }

  execute(action: string): Query<Sync> {
    return new Query(this.#policy, this.#role, this.#context, action, this.#resource, this.#skips, this.#sync);
  }

  resource(resource: Resource): Query<Sync> {
    return new Query(this.#policy, this.#role, this.#context, this.#action, resource, this.#skips, this.#sync);
  }

  /** Makes `granted`, `attributes` and `possible` ignore conditions on the context. Nothing else ever does. */
  skipConditions(skips: boolean): Query<Sync> {
    return new Query(this.#policy, this.#role, this.#context, this.#action, this.#resource, skips, this.#sync);
  }

  /** Makes `on` return the permission itself, not a promise of it. */
  sync(): Query<true> {
    return new Query(this.#policy, this.#role, this.#context, this.#action, this.#resource, this.#skips, true);
  }

  on(resource?: Resource, skipConditions?: boolean): Sync extends true ? Permission : Promise<Permission>;
  on(resource = this.#resource, skipConditions = false): Permission | Promise<Permission> {
    const skips = skipConditions || this.#skips;
    if (this.#sync) return this.#ask(resource, skips).decided();
    return (async () => this.#ask(resource, skips).settled())();
  }

  #ask(resource: Resource | undefined, skips: boolean): Permission {
    return new Permission(this, this.#role!, this.#action, resource, skips);
  }
}
