import { evaluate } from '../conditions/evaluate.js';
import { missingData, unsupported } from '../errors.js';
import { explain } from '../explain/explain.js';
import type { Explanation } from '../explain/explanation.js';
import type { FastPath } from '../policy/fast-path.js';
import type { RuleSet } from '../policy/rule-set.js';
import { askedRoles, type Principal } from '../permissions/principal.js';
import { filterData, redactObject, type DataFilterOptions } from '../permissions/filter-data.js';
import { AccessRequest, fastPathFor } from '../permissions/access-request.js';
import { checkPresetsOn, givenIn, itemResults, rowTest, testsOf } from '../permissions/row-test.js';
import { isPossible } from '../permissions/summary.js';
import type { Resource } from '../policy/public-types.js';

/**
 * The methods of a permission that differ between the entries. They are handed in, since making an instance of a
 * subclass would slow a decision markedly.
 * @internal
 */
export interface EntryMethods {
  filter(request: AccessRequest, data: unknown, options: DataFilterOptions): unknown;
  verify(request: AccessRequest, instance: unknown, field: string | undefined, options: object): Promise<boolean>;
  why(request: AccessRequest, rowOrKey: unknown, options: object): Promise<Explanation>;
}

const needsMainEntry = (what: string): Error =>
  unsupported(`${what} needs the AccessControl of the main entry, sequelize-grants.`);

/** @internal */
export const CORE_METHODS: EntryMethods = {
  filter(request, data, options) {
    if (options.query) throw needsMainEntry('Filtering a query');
    return filterData(data, request, options, redactObject);
  },
  verify: () => Promise.reject(needsMainEntry('verify()')),
  why: () => Promise.reject(needsMainEntry('why()')),
};

/** What one actor may do by one action on one resource. */
export class Permission {
  readonly #principal: Principal;
  readonly #methods: EntryMethods;
  #fastPath: FastPath<RuleSet> | undefined;
  #captured: readonly unknown[] | undefined;
  /** On the fast path, this is made only when it is needed. */
  #made: AccessRequest | undefined;

  /** @internal */
  constructor(principal: Principal, methods: EntryMethods) {
    this.#principal = principal;
    this.#methods = methods;
  }

  /** @internal */
  decideNow(action: unknown, resource: Resource | undefined, skips: boolean): this {
    const fastPath = skips ? undefined : fastPathFor(this.#principal, action, resource);
    this.#captured = fastPath?.capture(this.#principal.context);
    if (fastPath && this.#captured) this.#fastPath = fastPath;
    else this.#made = new AccessRequest(this.#principal, action, resource, skips).summarize();
    return this;
  }

  /** @internal */
  async decideLater(action: unknown, resource: Resource | undefined, skips: boolean): Promise<this> {
    if (!skips && fastPathFor(this.#principal, action, resource)) return this.decideNow(action, resource, skips);
    const request = new AccessRequest(this.#principal, action, resource, skips);
    this.#made = await request.decider.settle(() => request.summarize());
    return this;
  }

  get #request(): AccessRequest {
    this.#made = this.#made?.renewed() ?? AccessRequest.after(this.#principal, this.#fastPath!, this.#captured!);
    return this.#made;
  }

  /** The roles that were asked about. */
  get roles(): string[] {
    return askedRoles(this.#principal);
  }

  /** The name of the resource that was asked about. */
  get resource(): string {
    return this.#request.resource;
  }

  /** The fields that are allowed, unmasked, on every row. */
  get attributes(): string[] {
    return this.#request.attributes;
  }

  /** The action is allowed on every row. Under a rule with a `where` it is false: see `possible` and `allows`. */
  get granted(): boolean {
    return this.attributes.some((pattern) => !pattern.startsWith('!'));
  }

  /** The action may be allowed on some row: for menus and early refusals. */
  get possible(): boolean {
    return isPossible(this.#request.settledSummary);
  }

  /**
   * Tests a row, or one field of it, in memory. Throws when the row lacks what the rules need.
   *
   * @example (await actor.execute('update').on('Order')).allows(order, 'product')
   */
  allows(row: object, field?: string): boolean {
    return (field === undefined ? this.#fastPath?.allows(this.#captured!, row) : undefined) ?? this.#test(row, field);
  }

  #test(row: object, field: string | undefined): boolean {
    const { adapter } = this.#principal.policy;
    const fastPath = this.#fastPath;
    const values = field === undefined && fastPath && adapter.unalteredValues(row, fastPath.program.schema);
    const quick = values ? fastPath.allows(this.#captured!, values) : undefined;
    if (quick !== undefined) return quick;
    const request = this.#request;
    const { decider } = request;
    const decision = request.decisionFor(row);
    if (field !== undefined) request.validated(decision);
    const items = itemResults(decider, decision, row);
    checkPresetsOn(decider, decision, items, row);
    const answer = evaluate(
      rowTest(decider, decision, field, items, givenIn(decider, decision, row)),
      adapter.rowOf(row, decision),
    );
    if (typeof answer === 'string') throw missingData(decision.resource, answer);
    return answer;
  }

  /**
   * Why the action is allowed or refused, on one row or in general. It quotes the context and the row, so it is for
   * developers, not for the actor.
   *
   * @example console.log(String(permission.explain(order)))
   */
  explain(row?: object): Explanation {
    const request = this.#request;
    const { decider } = request;
    const decision = request.validated(
      row === undefined ? request.decision(request.summary.schema) : request.decisionFor(row),
    );
    return explain(decider, decision, request.partsOf(decision), (one) => testsOf(decider, one, row));
  }

  /** A redacted copy of an object or a list of them. Rows that are not allowed are left out of a list. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the policy
  filter(data: unknown, options: DataFilterOptions = {}): any {
    return this.#methods.filter(this.#request, data, options);
  }

  /** @internal */
  async verify(instance: unknown, field?: string, options: object = {}): Promise<boolean> {
    return this.#methods.verify(this.#request, instance, field, options);
  }

  /** @internal */
  async why(rowOrKey: unknown, options: object = {}): Promise<Explanation> {
    return this.#methods.why(this.#request, rowOrKey, options);
  }
}
