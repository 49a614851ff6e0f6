/** What the main entry adds to a question and to its answer. */
import type { FindOptions, Model, Transactionable } from 'sequelize';
import type { Permission as CorePermission } from '../../core/access/permission.js';
import { queryClass, USUAL, type Query as CoreQuery } from '../../core/access/query.js';
import type { AskedResource } from '../../core/access/types/policy-types.js';
import type { Explanation } from '../../core/explain/explanation.js';
import { checkOptionNames } from '../../core/options.js';
import type { AccessRequest } from '../../core/permissions/access-request.js';
import type { DataFilterOptions } from '../../core/permissions/filter-data.js';
import type { Subject } from '../../core/policy/policy.js';
import { Actor } from '../../runtime/actor.js';
import { filteredData } from './filtered-data.js';
import { filteredQuery, type QueryFilterOptions } from './filtered-query.js';
import { verify } from './verify.js';
import { why } from './why/why.js';

interface VerifyOptions extends Transactionable {
  /** For an update, the attributes to write and their values. */
  changes?: Readonly<Record<string, unknown>>;
}

/** What one actor may do by one action on one resource. */
export interface Permission extends CorePermission {
  /**
   * Asks the database about the stored row, whatever the instance holds. A missing row is not allowed.
   * With `changes`, the answer is what the policy would say to that update. Nothing is written.
   *
   * @example
   * if (await permission.verify(order)) await refund(order);
   * await permission.verify(expense, undefined, { changes: { status: 'approved' } });
   */
  verify(instance: Model, field?: string, options?: VerifyOptions): Promise<boolean>;
  /**
   * What `explain` gives, from the database, with the verdict of `verify`. It takes an instance or a primary key, and a key
   * of several columns as an object. It quotes stored values, so it is for logs and support tools, not for the actor.
   *
   * @example console.log(String(await permission.why(7, { changes: { status: 'approved' } })))
   */
  why(rowOrKey: object | string | number | bigint, options?: VerifyOptions): Promise<Explanation>;
  /** Rewrites find options in place so that they ask only for what is allowed, and returns them. */
  filter<T extends object>(query: T, options: QueryFilterOptions): FindOptions;
  /** A redacted copy of an object, an instance or a list of them. Rows that are not allowed are left out of a list. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the policy
  filter(data: unknown, options?: DataFilterOptions): any;
}

/**
 * Roles with a context: an actor for the guard, and the start of a question. It is immutable, so each method returns
 * a new one.
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- so that a plain `Query` stands for that of every policy
export interface Query<Sync extends boolean = false, in out S = any> extends CoreQuery<Sync, S>, Actor {
  /** @internal */
  readonly subject: Subject;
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

function filter(request: AccessRequest, data: unknown, options: QueryFilterOptions | DataFilterOptions): unknown {
  if (!options.query) return filteredData(request, data, options);
  checkOptionNames(options, ['query', 'model', 'strict'], 'filter()');
  const actor = new ActorQuery(request.principal, undefined, USUAL) as Query;
  return Object.assign(data as object, filteredQuery(request, actor, data, options));
}

/** @internal */
export const ActorQuery = queryClass(Actor, { filter, verify, why });
