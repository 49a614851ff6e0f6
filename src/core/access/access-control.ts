import { readBoundary, type BoundaryOptions } from '../boundaries/boundary-rows.js';
import { Boundary } from '../boundaries/boundary.js';
import { AccessControlError } from '../errors.js';
import type { Adapter } from '../policy/adapter.js';
import { Decider } from '../policy/decider.js';
import { Functions } from '../policy/functions.js';
import { Policy } from '../policy/policy.js';
import { RuleStore } from '../policy/rule-store.js';
import { nowhere, type Locate } from '../policy/rule.js';
import type { Mistake } from '../policy/validate.js';
import { grantsByRole, loadGrants } from '../storage/load-grants.js';
import { readPolicy, refuseCode, runCode, writePolicy } from '../storage/policy-json.js';
import { checkOptionNames } from '../options.js';
import { isArray, isPlainObject } from '../support.js';
import { Access } from './access.js';
import { allowedNames, heldGrants } from '../permissions/listings.js';
import { filterAttributes } from '../permissions/filter-data.js';
import { PLAIN_ADAPTER } from '../permissions/plain-adapter.js';
import { CORE_METHODS, type Permission } from './permission.js';
import { queryClass, USUAL, type Query, type QueryClass } from './query.js';
import type { PolicyTypes, QueryInfoOf, Roles, RolesOrGrant } from './types/policy-types.js';
import type { ConditionData } from './types/typed-access.js';
import type {
  Grant,
  GrantsByRole,
  MaskFunction,
  Names,
  QueryInfo,
  RegisteredFunction,
} from '../policy/public-types.js';
import type {
  AccessControlOptions,
  AccessOf,
  BoundaryRows,
  ConditionOf,
  FromJsonOptions,
  Grants,
  LoadOptions,
  QueryOf,
  RolesOrQuery,
} from './types/signatures.js';

/**
 * A policy: roles, their grants and their denies. A change takes effect on the next call. Given `PolicyTypes`, the
 * compiler checks the names and the values in its rules.
 *
 * @example
 * const ac = new AccessControl();
 * ac.grant('client').execute('read').where({ clientId: '$.user.id' }).on('Order', ['*', '!margin']);
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that a plain `AccessControl` stands for every policy
export class AccessControl<in out S extends PolicyTypes = any> {
  /** `AccessControlError`, under role-acl's name. */
  static readonly Error = AccessControlError;
  /** @internal */
  protected static readonly adapter: Adapter = PLAIN_ADAPTER;
  /** @internal */
  protected static readonly Query: QueryClass = queryClass(Object, CORE_METHODS);
  readonly #policy: Policy;
  readonly #Query: QueryClass;

  /**
   * Starts with no rules, or with stored ones: a list of grant rows, or role-acl's object keyed by role. `conditions`
   * holds the functions that they name.
   */
  constructor(
    grants?: Grants | null,
    conditions?: Record<string, RegisteredFunction> | null,
    options: AccessControlOptions = {},
  ) {
    checkOptionNames(options, ['ignore', 'masks'], 'AccessControl');
    this.#policy = new Policy(new.target.adapter);
    this.#Query = new.target.Query;
    this.#register(conditions, options.masks);
    this.#load(grants ?? {}, options.ignore, this.#callerOf('constructor'));
  }

  /** Reads what `toJSON` wrote, a JSON list of grant rows, or role-acl's JSON: as text, as bytes, or parsed. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as for the class
  static fromJSON<S extends PolicyTypes = any>(
    json: string | Uint8Array | object,
    options: FromJsonOptions = {},
  ): AccessControl<S> {
    const ac = new AccessControl<S>();
    ac.loadJson(json, options, nowhere);
    return ac;
  }

  /** A copy of an object, or of each object in a list, with only the given attributes. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the list
  static filter(data: unknown, attributes: Names): any {
    return filterAttributes(data, attributes, PLAIN_ADAPTER);
  }

  /** The same as `isAccessControlError`. */
  static isACError(value: unknown): value is AccessControlError {
    return value instanceof AccessControlError;
  }

  /** Whether a value is an `AccessControlError`, such as a `ForbiddenError`. */
  static isAccessControlError(value: unknown): value is AccessControlError {
    return value instanceof AccessControlError;
  }

  /** @internal */
  static policyOf(ac: AccessControl): Policy {
    return ac.#policy;
  }

  /**
   * Starts a rule that allows something. End it with `.on()`. It also takes a grant row.
   *
   * @example ac.grant('client').execute('read').where({ clientId: '$.user.id' }).on('Order', ['*', '!margin'])
   */
  grant(roleOrGrant?: RolesOrGrant<S>): AccessOf<S> {
    return this.#startRule(undefined, roleOrGrant, this.#callerOf('grant'));
  }

  /** The same as `grant`. */
  allow(roleOrGrant?: RolesOrGrant<S>): AccessOf<S> {
    return this.#startRule(undefined, roleOrGrant, this.#callerOf('allow'));
  }

  /**
   * Starts a rule that beats every grant. The role `'*'` means everyone.
   *
   * @example ac.deny('*').execute('update').where({ status: 'paid' }).on('Order')
   */
  deny(roleOrGrant?: RolesOrGrant<S, '*'>): AccessOf<S> {
    return this.#startRule('deny', roleOrGrant, this.#callerOf('deny'));
  }

  /**
   * Starts a rule that forces values on each write that it matches, and grants nothing. The role `'*'` means everyone.
   *
   * @example ac.stamp('*').execute('update').set({ updatedBy: '$.user.id' }).on('Note')
   */
  stamp(roleOrGrant?: RolesOrGrant<S, '*'>): AccessOf<S> {
    return this.#startRule('stamp', roleOrGrant, this.#callerOf('stamp'));
  }

  /**
   * Starts a question for one or more roles.
   *
   * @example await ac.can('client').context({ user }).execute('update').on('Order')
   */
  can<Sync extends boolean = false>(roleOrQuery?: RolesOrQuery<S, Sync>): QueryOf<S, Sync> {
    if (typeof roleOrQuery === 'string') {
      const principal = { policy: this.#policy, role: roleOrQuery, context: undefined };
      return new this.#Query(principal, undefined, USUAL) as QueryOf<S, Sync>;
    }
    return this.#query(isPlainObject(roleOrQuery) ? roleOrQuery : { role: roleOrQuery }) as QueryOf<S, Sync>;
  }

  /** The same as `can`. */
  access(roleOrQuery?: Roles<S> | Omit<QueryInfoOf<S>, 'checkInSync'>): Query<false, S> {
    return this.can(roleOrQuery as Roles<S>);
  }

  /**
   * Asks a question in one call.
   *
   * @example await ac.permission({ role: 'client', action: 'read', resource: 'Order', context: { user } })
   */
  permission(query: QueryInfoOf<S>): Promise<Permission> {
    return (this.#query(query, false) as Query).on();
  }

  /** `permission` without a promise. It throws if a condition is async. */
  permissionSync(query: QueryInfoOf<S>): Permission {
    return (this.#query(query, true) as Query<true>).on();
  }

  /**
   * Makes a boundary for `actor.within()`: what that actor may do at most. Its rows are grant rows without a role, and
   * may come from a customer. An error gives the row, and can be shown to that customer.
   *
   * @example ac.boundary([{ extend: 'member' }, { action: 'update', resource: 'Task', attributes: ['title'] }])
   */
  boundary<Given extends readonly unknown[] | []>(
    rows: BoundaryRows<S, Given>,
    options: BoundaryOptions = {},
  ): Boundary {
    return new Boundary(this.#policy, readBoundary(rows, options, this.#policy));
  }

  /** A copy of the rules, keyed by role. */
  getGrants(): GrantsByRole {
    return grantsByRole(this.#policy.store) as GrantsByRole;
  }

  /** Replaces all rules and roles. If any row is wrong, or under a guard does not fit the models, the old ones stay. */
  setGrants(grants: Grants, options: LoadOptions = {}): this {
    checkOptionNames(options, ['ignore'], 'setGrants()');
    this.#load(grants, options.ignore, this.#callerOf('setGrants'));
    this.#policy.noteLoad();
    return this;
  }

  /** Removes all rules, roles and registered functions. */
  reset(): this {
    this.#policy.functions = new Functions();
    this.#policy.replace(new RuleStore());
    return this;
  }

  /** The names of all roles. */
  getRoles(): string[] {
    return [...this.#policy.store.roles.keys()];
  }

  /** Whether the policy has a role of exactly this name. */
  hasRole(role: string): boolean {
    return this.#policy.store.roles.has(role);
  }

  /** Removes roles with their rules. Other roles stop inheriting from them. */
  removeRoles(roles: Roles<S>): this {
    this.#policy.change((store) => store.remove(store.namedBy(roles)));
    return this;
  }

  /**
   * Makes `roles` inherit the grants and the denies of `extended`, in contexts that meet the condition.
   *
   * @example ac.extendRole('manager', 'employee')
   */
  extendRole<const Given extends ConditionData = never>(
    roles: Roles<S>,
    extended: Roles<S>,
    condition?: ConditionOf<S, Given>,
  ): this {
    this.#policy.change((store) => store.extend(roles, extended, condition, this.#policy.functions));
    return this;
  }

  /** The same as `extendRole`. */
  extendRoleSync<const Given extends ConditionData = never>(
    roles: Roles<S>,
    extended: Roles<S>,
    condition?: ConditionOf<S, Given>,
  ): this {
    return this.extendRole<Given>(roles, extended, condition);
  }

  /** Names a function for `.condition()`, `.where()`, `.check()` or `.item()`, as `'custom:name'`. */
  registerConditionFunction(name: string, fn: RegisteredFunction): this {
    this.#policy.functions.addCondition(name, fn);
    return this;
  }

  /**
   * Names a function for `.mask()`, so that rules which use it can be stored.
   *
   * @example ac.registerMask('initial', (name) => `${name[0]}.`)
   */
  registerMask(name: string, fn: MaskFunction): this {
    this.#policy.functions.addMask(name, fn);
    return this;
  }

  /** The policy as JSON text. Functions are stored by their registered names. */
  toJSON(): string {
    this.#policy.current();
    return writePolicy(this.#policy.store, this.#policy.functions);
  }

  /** The grants that the roles hold, inherited ones too. Only the conditions of extensions are tested. */
  async allowedGrants(query: QueryInfoOf<S>): Promise<Grant[]> {
    return this.#decider(query, query.skipConditions).settle(heldGrants);
  }

  /** `allowedGrants` without a promise. It throws if a condition is async. */
  allowedGrantsSync(query: QueryInfoOf<S>): Grant[] {
    return heldGrants(this.#decider(query, query.skipConditions));
  }

  /**
   * The resources on which the roles may be allowed something. Without a context, conditions are skipped.
   *
   * @example await ac.allowedResources({ role: 'client' }) // ['Order']
   */
  async allowedResources(query: QueryInfoOf<S>): Promise<string[]> {
    return this.#namesDecider(query).settle((decider) => allowedNames(decider, 'resources'));
  }

  /** `allowedResources` without a promise. It throws if a condition is async. */
  allowedResourcesSync(query: QueryInfoOf<S>): string[] {
    return allowedNames(this.#namesDecider(query), 'resources');
  }

  /**
   * The actions that the roles may be allowed on some row. Without a context, conditions are skipped.
   *
   * @example await ac.allowedActions({ role: 'client', resource: 'Order' }) // ['read']
   */
  async allowedActions(query: QueryInfoOf<S>): Promise<string[]> {
    return this.#namesDecider(query).settle((decider) => allowedNames(decider, 'actions', query.resource));
  }

  /** `allowedActions` without a promise. It throws if a condition is async. */
  allowedActionsSync(query: QueryInfoOf<S>): string[] {
    return allowedNames(this.#namesDecider(query), 'actions', query.resource);
  }

  /** The roles that may be allowed this action on some row of this resource. For menus, not for decisions. */
  async allowingRoles(query: QueryInfoOf<S>): Promise<string[]> {
    const roles = this.getRoles();
    const permissions = await Promise.all(roles.map((role) => this.permission({ ...query, role })));
    return roles.filter((_, index) => permissions[index]!.possible);
  }

  /** `allowingRoles` without a promise. It throws if a condition is async. */
  allowingRolesSync(query: QueryInfoOf<S>): string[] {
    return this.getRoles().filter((role) => this.permissionSync({ ...query, role }).possible);
  }

  /** @internal */
  protected loadJson(json: unknown, options: FromJsonOptions, locate: Locate): void {
    checkOptionNames(options, ['conditions', 'masks', 'ignore', 'trustFunctions'], 'fromJSON()');
    const { conditions = {}, masks, ignore, trustFunctions } = options;
    this.#register(conditions, masks);
    const { functions } = this.#policy;
    const revive = trustFunctions === true ? runCode : refuseCode;
    this.#policy.replace(readPolicy(json, { functions, ignore, supplied: Object.keys(conditions), revive, locate }));
  }

  #register(conditions: FromJsonOptions['conditions'] | null, masks: FromJsonOptions['masks'] = {}): void {
    for (const [name, fn] of Object.entries(conditions ?? {})) this.registerConditionFunction(name, fn);
    for (const [name, fn] of Object.entries(masks)) this.registerMask(name, fn);
  }

  #callerOf(method: keyof this | 'constructor'): Locate {
    return this.#policy.adapter.callerOf(this, method);
  }

  #query(info: QueryInfo, sync = info.checkInSync ?? false): Query<boolean> {
    const { role, action, resource, skipConditions: skips = false } = info;
    const context: unknown = info.context;
    const principal = { policy: this.#policy, role: isArray(role) ? [...role] : role, context };
    return new this.#Query(principal, action, { resource, skips, sync });
  }

  #startRule(effect: 'deny' | 'stamp' | undefined, roleOrGrant: unknown, locate: Locate): AccessOf<S> {
    return new Access(this.#policy, effect, roleOrGrant as Names | Grant, locate) as AccessOf<S>;
  }

  #load(grants: Grants, ignore: readonly string[] | undefined, locate: Locate): void {
    const policy = this.#policy;
    const findMistake = (store: RuleStore): Mistake | undefined => policy.findMistake(store);
    const { functions, store } = policy;
    policy.replace(loadGrants(grants, { functions, ignore, locate, findMistake, parsedRows: store.parsedRows }));
  }

  #decider(query: QueryInfo, skips: boolean | undefined): Decider {
    return new Decider(this.#query(query).subject, skips ? 'skip' : 'exact');
  }

  /** A list of actions or resources skips conditions where the query has no context. */
  #namesDecider(query: QueryInfo): Decider {
    return this.#decider(query, query.skipConditions || !query.context);
  }
}
