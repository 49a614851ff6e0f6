import type { FindOptions, Model, Transactionable } from 'sequelize';
import type { Actor } from '../../runtime/actor.js';
import { evaluate } from '../conditions/evaluate.js';
import { AccessControlError } from '../errors.js';
import type * as Explain from '../explain/explain.js';
import type { Explanation } from '../explain/explanation.js';
import type { Decision } from '../policy/decision.js';
import type { FastPath } from '../policy/fast-path.js';
import type { RuleSet } from '../policy/rule-set.js';
import { unalteredValues } from '../../sequelize/redact/evidence.js';
import { copy } from '../../sequelize/redact/trim.js';
import { missingData } from '../../sequelize/redact/viewer.js';
import { isInstance, type Options } from '../../sequelize/internals/index.js';
import { isArray } from '../support.js';
import { askedRoles, type Principal } from '../permissions/principal.js';
import { filterData, isCountedRows } from '../permissions/filter-data.js';
import { filteredQuery, type QueryFilterOptions } from '../permissions/filtered-query.js';
import { AccessRequest, fastPathFor } from '../permissions/access-request.js';
import { inputRow, itemResults, rowTest, testsOf, verifyRow } from '../permissions/row-test.js';
import { isPossible } from '../permissions/summary.js';
import { runInTransaction } from '../../sequelize/transactions/blocks.js';
import type { Resource } from '../policy/public-types.js';

export interface DataFilterOptions {
  /** Leave it out to filter data. With `true`, `filter` takes find options. */
  query?: false;
  /** The stored row, when `data` is the input of an update. */
  row?: object;
}

/** Makes the actor that a filtered query runs as. */
type AsActor = (principal: Principal) => Actor;

/** What one actor may do by one action on one resource. */
export class Permission {
  readonly #principal: Principal;
  readonly #asActor: AsActor;
  #fastPath: FastPath<RuleSet> | undefined;
  #captured: readonly unknown[] | undefined;
  /** On the fast path, this is made only when it is needed. */
  #made: AccessRequest | undefined;

  private constructor(principal: Principal, asActor: AsActor) {
    this.#principal = principal;
    this.#asActor = asActor;
  }

  /** @internal */
  static ask(
    principal: Principal,
    asActor: AsActor,
    action: unknown,
    resource: Resource | undefined,
    skips: boolean,
    sync: boolean,
  ): Permission | Promise<Permission> {
    const permission = new Permission(principal, asActor);
    return sync ? permission.#decideNow(action, resource, skips) : permission.#decideLater(action, resource, skips);
  }

  #decideNow(action: unknown, resource: Resource | undefined, skips: boolean): this {
    const fastPath = skips ? undefined : fastPathFor(this.#principal, action, resource);
    this.#captured = fastPath?.capture(this.#principal.context);
    if (fastPath && this.#captured) this.#fastPath = fastPath;
    else this.#made = AccessRequest.now(this.#principal, action, resource, skips);
    return this;
  }

  async #decideLater(action: unknown, resource: Resource | undefined, skips: boolean): Promise<this> {
    if (!skips && fastPathFor(this.#principal, action, resource)) return this.#decideNow(action, resource, skips);
    this.#made = await AccessRequest.later(this.#principal, action, resource, skips);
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
    return isPossible(this.#request.summary);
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
    const fastPath = this.#fastPath;
    const values = field === undefined && fastPath && unalteredValues(row, fastPath.program.schema);
    const quick = values ? fastPath.allows(this.#captured!, values) : undefined;
    if (quick !== undefined) return quick;
    const request = this.#request;
    const { decider } = request;
    const decision = request.decisionFor(row);
    if (field !== undefined) request.validated(decision);
    const answer = evaluate(
      rowTest(decider, decision, field, itemResults(decider, decision, row)),
      inputRow(decision, row),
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
    const parts = request.partsOf(decision).map((part) => testsOf(decider, part, row));
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- loaded on first use, since few programs explain
    const { explain } = require('../explain/explain.js') as typeof Explain;
    return explain(decider, parts.length === 1 ? parts[0]! : testsOf(decider, decision, row), parts);
  }

  /**
   * Asks the database about the stored row, whatever the instance holds. A missing row is not allowed.
   *
   * @example if (await permission.verify(order)) await refund(order);
   */
  async verify(instance: Model, field?: string, options: Transactionable = {}): Promise<boolean> {
    if (!isInstance(instance))
      throw new AccessControlError('verify() takes an instance. For a plain object, use allows().');
    const request = this.#request;
    return runInTransaction(instance.constructor.sequelize, (options as Options).transaction, async () => {
      const decision = await request.decider.settle(() => request.validated(request.decisionFor(instance)));
      return verifyRow(request.decider, decision, instance, field, options as Options);
    });
  }

  /** Rewrites find options in place so that they ask only for what is allowed, and returns them. */
  filter<T extends object>(query: T, options: QueryFilterOptions): FindOptions;
  /** A redacted copy of an object, an instance or a list of them. Rows that are not allowed are left out of a list. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the policy
  filter(data: unknown, options?: DataFilterOptions): any;
  filter(data: unknown, options: QueryFilterOptions | DataFilterOptions = {}): unknown {
    const known = options.query ? ['query', 'model', 'strict'] : ['query', 'row'];
    const stray = Object.keys(options).find((key) => !known.includes(key));
    if (stray)
      throw new AccessControlError(`filter() has no option "${stray}" for ${options.query ? 'a query' : 'data'}.`);
    const request = this.#request;
    if (options.query)
      return Object.assign(data as Options, filteredQuery(request, this.#asActor(this.#principal), data, options));
    const { schema } = request.summary;
    if (schema && isCountedRows(data, schema))
      return { count: copy(data.count), rows: this.filter(data.rows, options) as unknown };
    const decide = (item: unknown): Decision => request.validated(request.decisionFor(options.row ?? item));
    const filtered = filterData(isArray(data) ? data : [data], request.decider, decide, options.row);
    return isArray(data) ? filtered : data === null || data === undefined ? data : (filtered[0] ?? {});
  }
}
