import { AccessControlError, invalidRule } from '../errors.js';
import type { Policy } from '../policy/policy.js';
import type { Locate, Origin, RuleSource } from '../policy/rule.js';
import { parseRules, refuseDenyForPattern } from '../policy/parse-rule.js';
import { cleanRow } from '../storage/grant-row.js';
import { describeType, isArray, isPlainObject, toArray } from '../support.js';
import type {
  ContextCondition,
  FieldPattern,
  Grant,
  ItemFunction,
  Masks,
  Names,
  Presets,
  Resource,
  RowTest,
  Unchecked,
} from '../policy/public-types.js';
import type { Model, ModelClass } from '../policy/model-types.js';

/** The parts of a rule that role-acl does not have. A chain does not go on after a rule with one of them. */
const ADDITIONS = ['effect', 'where', 'check', 'item', 'set', 'mask', 'name', 'message'] as const;

/** Builds one rule after another. `.on()` commits each. */
export class Access {
  readonly #policy: Policy;
  readonly #source: RuleSource = {};
  #role: unknown;
  /** Where the next rule starts. A later rule of a chain starts at its first action or resource. */
  #locate: Locate;
  /** The condition is left from an earlier rule of the chain, so a new one replaces it. */
  #carriesCondition = false;
  #begun = true;
  #committed = false;
  #closed = false;
  /** What the last rule of the chain gave, and to whom. */
  #lastTarget: string | undefined;
  /** The parts that were given since then. */
  readonly #fresh = new Set<keyof RuleSource>();

  /** @internal */
  constructor(
    policy: Policy,
    effect: 'deny' | 'stamp' | undefined,
    roleOrGrant: Names | Grant | undefined,
    locate: Locate,
  ) {
    this.#policy = policy;
    this.#locate = locate;
    const { role, extend, ...source } = isPlainObject(roleOrGrant)
      ? cleanRow(roleOrGrant)
      : { role: roleOrGrant, extend: undefined };
    this.#role = role;
    Object.assign(this.#source, source);
    if (effect) this.#source.effect = effect;
    if (isPlainObject(roleOrGrant)) {
      if (extend !== undefined) this.extend(extend as Names);
      else if (['role', 'action', 'resource'].every((key) => roleOrGrant[key] !== undefined)) this.commit();
    }
    if (!this.#committed && (this.#source.condition !== undefined || this.#hasAdditions()) && extend === undefined) {
      policy.drafts.add(this);
    }
  }

  /** Sets the roles that the rule is for. */
  role(roles: Names): this {
    this.#open();
    this.#role = roles;
    return this;
  }

  /** Names the models or other resources first. End the rule with `.commit()`, or `.on()` without arguments. */
  resource(resources: Resource | readonly Resource[]): this {
    this.#begin('resource');
    const nameOf = (resource: unknown): unknown => (this.#policy.adapter.isModel(resource) ? resource.name : resource);
    return this.#name('resource', isArray(resources) ? resources.map(nameOf) : nameOf(resources));
  }

  /**
   * Lists the fields that the rule is about, as the second argument of `.on()` does.
   *
   * @example ac.grant('client').execute('read').resource('Order').attributes(['*', '!margin']).commit()
   */
  attributes(attributes: Names): this {
    if (this.#committed) this.#restrict();
    return this.#name('attributes', attributes);
  }

  /**
   * Sets the actions. The guard asks for `read`, `create`, `update`, `delete` and `restore`. Other names are yours.
   *
   * @example ac.grant('admin').execute(['*', '!delete']).on('Order')
   */
  execute(actions: Names, ...more: never[]): this {
    this.#begin('execute');
    if (more.length > 0) throw invalidRule(`${this.describeDraft()}: several actions are given as one list.`);
    return this.#name('action', actions);
  }

  /** The same as `execute`. */
  action(actions: Names, ...more: never[]): this {
    this.#begin('action');
    return this.execute(actions, ...more);
  }

  /**
   * A test on the context. Several calls must all hold.
   *
   * @example ac.grant('client').execute('create').condition(({ user }) => user.verified).on('Order')
   */
  condition(condition: ContextCondition | null | undefined): this {
    const earlier = this.#carriesCondition ? undefined : this.#source.condition;
    this.#carriesCondition = false;
    if (condition === undefined || condition === null) this.#open().condition = earlier;
    else this.#restrict().condition = earlier === undefined ? condition : { Fn: 'AND', args: [earlier, condition] };
    return this;
  }

  /** The same as `condition`. */
  when(condition: ContextCondition | null | undefined): this {
    return this.condition(condition);
  }

  /**
   * A test on the stored row, or for a create on the new one. Several calls must all hold.
   *
   * @example ac.grant('client').execute('read').where<Order>({ clientId: '$.user.id' }).on(Order)
   */
  where<M extends Model = Model>(test: RowTest<NoInfer<M>>): this {
    return this.#append('where', test);
  }

  /**
   * A test on the row after a write. Without one, the rule's `where` is used.
   *
   * @example ac.grant('client').execute('update').where({ status: 'draft' }).check({ status: 'paid' }).on('Order')
   */
  check<M extends Model = Model>(test: RowTest<NoInfer<M>> | boolean): this {
    return this.#append('check', test);
  }

  /**
   * A function that must approve each row of a write. It sees the whole stored row.
   *
   * @example ac.grant('clerk').execute('delete').item(({ row }) => isCancellable(row)).on('Order')
   */
  item<M extends Model = Model>(test: ItemFunction<M> | `custom:${string}`): this {
    return this.#append('item', test);
  }

  /**
   * Values that are forced on the write, over whatever the caller sent.
   *
   * @example ac.grant('client').execute('create').set({ clientId: '$.user.id' }).on('Order', ['product'])
   */
  set<M extends Model = Model>(values: Presets<NoInfer<M>>): this {
    return this.#merge('set', values);
  }

  /**
   * Fields that this grant shows only through a function: `'email'`, `'last4'`, a registered name, or your own.
   *
   * @example ac.grant('employee').execute('read').mask({ email: 'email' }).on('Client') // a***@example.com
   */
  mask<M extends Model = Model>(masks: Masks<NoInfer<M>>): this {
    return this.#merge('mask', masks);
  }

  /** A label for errors. */
  named(label: string): this {
    this.#restrict().name = label;
    return this;
  }

  /**
   * What the end user is told when this deny holds, or when this grant would have allowed a write and does not.
   *
   * @example ac.deny('*').execute('update').where({ paid: true }).message('This is paid already.').on('Order')
   */
  message(text: string): this {
    const source = this.#restrict();
    if (typeof text !== 'string') throw this.#refuse('message', text);
    source.message = text;
    return this;
  }

  /** Commits the rule, for all fields unless `attributes` lists some. */
  on<M extends Model>(model: ModelClass<M>, attributes?: readonly FieldPattern<M>[]): this;
  /** Commits the rule, for all fields unless `attributes` lists some. */
  on<const List extends Names>(model: ModelClass, attributes: Unchecked<List>): this;
  /** Commits the rule, for all fields unless `attributes` lists some. */
  on(resources?: Names | readonly Resource[], attributes?: Names): this;
  on(resources?: Resource | readonly Resource[], attributes?: Names): this {
    this.#begin('on');
    if (resources !== undefined) this.resource(resources);
    if (attributes !== undefined) this.#name('attributes', attributes);
    this.commit();
    delete this.#source.attributes;
    return this;
  }

  /** Commits a rule whose resources were given to `.resource()`. */
  commit(): this {
    const { action, resource, attributes = '*' } = this.#open();
    const target = [this.#role, action, resource, attributes].map((part) => toArray(part).join()).join('|');
    // The earlier rule would still give all of it. The draft stays, so that no decision is made on that rule.
    if (this.#committed && this.#hasAdditions() && (target === this.#lastTarget || this.#fresh.size === 0))
      throw invalidRule(
        `${this.describeDraft()} cannot narrow the rule that is committed already. Put it before .on().`,
      );
    this.#settle(() => {
      const rules = parseRules(this.#role, this.#source, this.#policy.functions, this.#locate);
      for (const rule of rules) refuseDenyForPattern(rule, this.#policy.store.roles);
      this.#policy.change((store) => store.add(rules));
    });
    this.#lastTarget = target;
    this.#fresh.clear();
    this.#committed = true;
    this.#begun = false;
    this.#closed = this.#hasAdditions();
    return this;
  }

  /** Makes the role inherit the grants and the denies of others, under the chain's condition if it has one. */
  extend(roles: Names): this {
    const { condition } = this.#open();
    this.#settle(() => {
      if (this.#hasAdditions())
        throw invalidRule(
          'extend() takes a condition on the context, and nothing else of a rule. Put the rest on the grants of the extended role.',
        );
      this.#policy.change((store) => store.extend(this.#role, roles, condition, this.#policy.functions));
    });
    return this;
  }

  /** The same as `extend`. */
  extendSync(roles: Names): this {
    return this.extend(roles);
  }

  /** Starts the next rule, a grant. */
  grant(roleOrGrant?: Names | Grant): Access {
    return new Access(this.#policy, undefined, roleOrGrant, this.#policy.adapter.callerOf(this, 'grant'));
  }

  /** Starts the next rule, a deny. */
  deny(roleOrGrant?: Names | Grant): Access {
    return new Access(this.#policy, 'deny', roleOrGrant, this.#policy.adapter.callerOf(this, 'deny'));
  }

  /** Starts the next rule, a stamp. */
  stamp(roleOrGrant?: Names | Grant): Access {
    return new Access(this.#policy, 'stamp', roleOrGrant, this.#policy.adapter.callerOf(this, 'stamp'));
  }

  /** @internal */
  describeDraft(): string {
    const { effect, name, action } = this.#source;
    const what = effect
      ? `A ${effect === 'stamp' ? effect : 'deny'}`
      : this.#committed
        ? 'A restriction written after .on()'
        : 'A restricted grant';
    const label =
      typeof name === 'string' ? name : [this.#role, action].flatMap((part) => toArray(part ?? [])).join(' ');
    return `${what} ("${label}")`;
  }

  /** @internal */
  locateDraft(): Origin | undefined {
    return this.#locate();
  }

  #begin(method: keyof this): void {
    if (!this.#begun) this.#locate = this.#policy.adapter.callerOf(this, method);
    this.#begun = true;
  }

  #hasAdditions(): boolean {
    return ADDITIONS.some((key) => this.#source[key] !== undefined);
  }

  /** A rule that is refused with an error is no longer pending: its author has been told. */
  #settle(commit: () => void): void {
    this.#policy.drafts.delete(this);
    commit();
    this.#carriesCondition = true;
  }

  #open(): RuleSource {
    if (!this.#closed) return this.#source;
    throw new AccessControlError(
      'This rule is committed, and its restrictions would not carry over. Put .on() last, and start the next rule with grant() or deny().',
      'INVALID_RULE',
    );
  }

  /** As in role-acl, a later list replaces an earlier one, unless a restriction would go with it. */
  #name(key: 'action' | 'resource' | 'attributes', names: unknown): this {
    const source = this.#open();
    const earlier = toArray(source[key]).join();
    if (this.#fresh.has(key) && (source.effect || earlier.includes('!')) && earlier !== toArray(names).join())
      throw invalidRule(
        `${this.describeDraft()} is given its ${key} twice, and "${earlier}" would be lost. Give one list.`,
      );
    this.#fresh.add(key);
    source[key] = names;
    return this;
  }

  #restrict(): RuleSource {
    const source = this.#open();
    this.#policy.drafts.add(this);
    return source;
  }

  #refuse(key: string, value: unknown): Error {
    this.#policy.drafts.delete(this);
    return invalidRule(`${this.describeDraft()}: .${key}() cannot take ${describeType(value)}.`);
  }

  #append(key: 'where' | 'check' | 'item', value: unknown): this {
    const source = this.#restrict();
    if (value === undefined || value === null) throw this.#refuse(key, value);
    source[key] = source[key] === undefined ? value : [...toArray(source[key]), ...toArray(value)];
    return this;
  }

  #merge(key: 'set' | 'mask', values: unknown): this {
    const source = this.#restrict();
    if (!isPlainObject(values)) throw this.#refuse(key, values);
    source[key] = { ...(source[key] as object | undefined), ...values };
    return this;
  }
}
