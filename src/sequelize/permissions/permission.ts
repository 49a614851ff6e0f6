/** What the main entry adds to a question and to its answer. Each of the two makes the other. */
import type { FindOptions, Model, Transactionable } from 'sequelize';
import { Permission as CorePermission, type DataFilterOptions } from '../../core/access/permission.js';
import { queryClass, USUAL, type Query as CoreQuery } from '../../core/access/query.js';
import type { AskedResource } from '../../core/access/types/policy-types.js';
import type { Schema } from '../../core/conditions/schema.js';
import { AccessControlError } from '../../core/errors.js';
import { checkOptionNames } from '../../core/options.js';
import type { FilteredRow } from '../../core/permissions/filter-data.js';
import type { Subject } from '../../core/policy/policy.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { Actor } from '../../runtime/actor.js';
import { isInstance, type Options } from '../internals/index.js';
import { toPlain } from '../redact/to-json.js';
import { copy } from '../redact/trim.js';
import { Viewer } from '../redact/viewer.js';
import { lendTransaction } from '../transactions/owners.js';
import { filteredQuery, type QueryFilterOptions } from './filtered-query.js';
import { verifyRow } from './verify.js';

/** What `findAndCountAll` returns. */
const isCountedRows = (data: unknown, schema: Schema): data is { count: unknown; rows: unknown[] } =>
  isPlainObject(data) &&
  Object.keys(data).sort().join() === 'count,rows' &&
  isArray(data.rows) &&
  !schema.members().includes('rows');

/** What one actor may do by one action on one resource. */
export class Permission extends CorePermission {
  /**
   * Asks the database about the stored row, whatever the instance holds. A missing row is not allowed.
   *
   * @example if (await permission.verify(order)) await refund(order);
   */
  async verify(instance: Model, field?: string, options: Transactionable = {}): Promise<boolean> {
    if (!isInstance(instance))
      throw new AccessControlError('verify() takes an instance. For a plain object, use allows().');
    const { request } = this;
    return lendTransaction((options as Options).transaction, async () => {
      const decision = await request.decider.settle(() => request.validated(request.decisionFor(instance)));
      return verifyRow(request.decider, decision, instance, field, options as Options);
    });
  }

  /** Rewrites find options in place so that they ask only for what is allowed, and returns them. */
  override filter<T extends object>(query: T, options: QueryFilterOptions): FindOptions;
  /** A redacted copy of an object, an instance or a list of them. Rows that are not allowed are left out of a list. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the policy
  override filter(data: unknown, options?: DataFilterOptions): any;
  override filter(data: unknown, options: QueryFilterOptions | DataFilterOptions = {}): unknown {
    const { request } = this;
    if (options.query) {
      checkOptionNames(options, ['query', 'model', 'strict'], 'filter()');
      const actor = new ActorQuery(this.principal, undefined, USUAL) as Query;
      return Object.assign(data as Options, filteredQuery(request, actor, data, options));
    }
    const { schema } = request.summary;
    if (!schema || !isCountedRows(data, schema)) return super.filter(data, options);
    return { count: copy(data.count), rows: super.filter(data.rows, options) as unknown };
  }

  /** @internal */
  protected override redact({ data, decider, decision, view, tested }: FilteredRow): unknown {
    const { action, resource, schema } = decision;
    const readsModel = action === 'read' && resource.toLowerCase() === schema?.name.toLowerCase();
    const viewer = new Viewer(decider.subject, view, {
      action,
      requiresData: true,
      accepts: ({ visibleFields }) => readsModel && visibleFields?.view.decider.rules === decider.rules,
      stored: () => decider.adapter.rowOf(tested, decision),
    });
    return toPlain(data, viewer);
  }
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

/** @internal */
export const ActorQuery = queryClass(Actor, Permission);
