import { currentScope, runAs, type Scope } from '../../runtime/scope.js';
import { TRUE } from '../../core/conditions/condition.js';
import { hasGrant, refuse } from '../../core/policy/decision.js';
import { isSameSubject } from '../../core/policy/policy.js';
import type { WriteAction } from '../../core/policy/rule.js';
import { unsupported } from '../../core/errors.js';
import { checkOperand, checkRangeValue } from '../rewrite/expressions.js';
import { isTrusted } from '../rewrite/fragments.js';
import { QueryNode } from '../rewrite/query-node.js';
import { References } from '../rewrite/references.js';
import {
  hasAnyHook,
  isExpression,
  isInstance,
  type Instance,
  type ModelClass,
  type Options,
} from '../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../models/model-schema.js';
import { Sql } from '../../sql/sql.js';
import { keyOf } from '../stored-rows/keys.js';
import type { StoredRow } from '../stored-rows/table.js';
import { copyOf, DONE, extended } from '../../core/support.js';
import { withUnitOfWork, type UnitOfWork } from '../transactions/unit-of-work.js';
import { scrub } from '../guard/database-errors.js';
import { enter } from '../guard/enter.js';
import { settingsFor } from '../hooks/hook-query.js';
import { deciderFor, type Entry, type Routes } from '../guard/installation.js';
import type { CheckedRead } from '../read/read-call.js';
import { leastIntent } from './collect/against-stored.js';
import { withChangesOf, type Change } from './collect/changes.js';
import { outOfReach } from './decide/refusals.js';
import { lockReachable } from './decide/stored-rows.js';
import { checkWritable, type Intent } from './decide/intent.js';
import { WriteGroup } from './group.js';
import { hideAfterFailure, redactWritten } from './redact.js';

export type Kind = WriteAction | 'upsert';

const VALIDATION_HOOKS = ['beforeValidate', 'afterValidate', 'validationFailed'];
const hooksAround = (...names: string[]): string[] => names.flatMap((name) => [`before${name}`, `after${name}`]);

const HOOKS: Record<Kind, readonly string[]> = {
  create: [...VALIDATION_HOOKS, ...hooksAround('Create', 'BulkCreate')],
  update: [...VALIDATION_HOOKS, ...hooksAround('Update', 'BulkUpdate')],
  upsert: [...VALIDATION_HOOKS, ...hooksAround('Upsert')],
  delete: hooksAround('Destroy', 'BulkDestroy'),
  restore: hooksAround('Restore', 'BulkRestore'),
};

export const hasWriteHooks = (model: ModelClass, kind: Kind): boolean => hasAnyHook(model, HOOKS[kind]);

export const isAfterWrite = (type: string): boolean =>
  /^after(Bulk)?(Create|Update|Upsert|Destroy|Restore)$/.test(type);

export interface WriteEntry extends Entry {
  readonly unit: UnitOfWork;
}

type WriteRoutes<T> = Omit<Routes<T>, 'checked'> & { checked(entry: WriteEntry): Promise<T> };

/** Every guarded write starts here. If the database undoes the guard's transaction, the `retry` option may repeat it. */
export function enterWrite<T>(model: ModelClass, given: Options | undefined, routes: WriteRoutes<T>): Promise<T> {
  const checked = (entry: Entry): Promise<T> =>
    withUnitOfWork(model.sequelize, entry.options, (unit) =>
      routes.checked(extended(entry, { unit, options: copyOf(entry.options) })),
    );
  return enter(model, given, extended(routes, { checked }));
}

type Grouped = Extract<Scope['call'], { type: 'write' | 'association' }>;

/** A call that belongs to a group: a write, or an association method that makes several. */
export abstract class GroupCall {
  abstract readonly type: 'write' | 'association';
  readonly group: WriteGroup;
  /** The call that Sequelize made this one for. The application's hooks run without one, and start groups of their own. */
  readonly outer: Grouped | undefined;
  /** The hook that makes this call. */
  readonly #madeBy: Scope['hook'];

  constructor(readonly entry: WriteEntry) {
    const { call, hook } = currentScope();
    this.#madeBy = hook;
    const isGrouped = call?.type === 'write' || call?.type === 'association';
    const isInner = isGrouped && !hook && !call.group.ended && isSameSubject(call.entry.subject, entry.subject);
    this.outer = isInner ? call : undefined;
    this.group = this.outer?.group ?? new WriteGroup(deciderFor(entry), entry.unit);
  }

  settle<T>(work: () => T): Promise<T> {
    return this.group.decider.settle(work);
  }

  /** Whether a database error may show its value for this column. */
  knows?(field: string): boolean;

  /** Runs the call, then the hooks that waited, then redacts what comes back. With `atomic`, the unit begins at once. */
  async run<T>(this: Grouped, atomic: boolean, work: (options: Options) => Promise<T>): Promise<T> {
    const { group, entry, outer } = this;
    if (entry.isDry) return this as T;
    const { unit } = group;
    const complete = async (): Promise<T> => {
      if (atomic) entry.options.transaction = await unit.begin();
      const result = await work(entry.options);
      if (outer) return result;
      if (group.hasWaitingWork) await group.runWaitingWork();
      if (group.hookRefusal) throw group.hookRefusal;
      const redacting = redactWritten(group, entry.options, this.#madeBy);
      if (redacting) await redacting;
      return result;
    };
    try {
      return await runAs(entry.actor, this, outer ? complete : () => unit.run(complete));
    } catch (error) {
      // Sequelize reads the values of a unique error in findOrCreate, and an outer call scrubs for this one.
      if (outer) throw error;
      hideAfterFailure(group, error);
      if (unit.hasBegun) for (const undo of group.undo.reverse()) undo();
      // Sequelize wraps the error of a validator in `bulkCreate`.
      if (group.hookRefusal) throw group.hookRefusal;
      throw scrub(
        error,
        (field) => this.knows?.(field) ?? false,
        () => group.input,
      );
    } finally {
      if (!outer) group.ended = true;
    }
  }
}

/** One write on one model, from the caller's input to the statements that Sequelize sends for it. */
export class WriteCall extends GroupCall {
  readonly type = 'write';
  readonly schema: ModelSchema;
  intents: readonly Intent[] = [];
  /** The row that an instance method writes. Such a write throws where a bulk write would skip. */
  instance: Instance | undefined;
  /** An association method names its rows, so it too throws where a bulk write would skip. At least this many exist. */
  namedRows: number | undefined;
  /** Attributes that `fields` lists, although they are unchanged and not the caller's to write. */
  unchanged: readonly string[] = [];
  /** The instance's values have been set beside its stored row, which is locked. */
  resolved = false;
  /** A hook makes this write on an instance of which it sees everything. */
  isWholeInHook = false;
  /** The rows of a `bulkCreate`, by the options that Sequelize will hand to the query interface. */
  readonly batches = new Map<Options, readonly Instance[]>();
  /** The instance's row as it was locked for its hooks, while that is sure to be what is stored. */
  lockedRow: (() => StoredRow | undefined) | undefined;
  sent = false;
  hooksRunning = 0;
  /** Runs before one of the application's hooks, and returns whether the hook itself is to run. */
  beforeHook: ((model: ModelClass, type: string, args: unknown[]) => boolean | Promise<boolean>) | undefined;
  afterHook: ((type: string, args: unknown[]) => void) | undefined;
  /** Set where Sequelize loads rows for this write, as with `individualHooks`. */
  checkInnerRead: ((model: ModelClass, entry: Entry) => Promise<CheckedRead | undefined>) | undefined;
  #references: References | undefined;
  #modelHasHooks: boolean | undefined;

  constructor(
    entry: WriteEntry,
    readonly model: ModelClass,
    readonly kind: Kind,
  ) {
    super(entry);
    this.schema = schemaOf(model);
  }

  /** Whether the application has hooks for this kind of write, be they turned off or not. */
  get modelHasHooks(): boolean {
    this.#modelHasHooks ??= hasWriteHooks(this.model, this.kind);
    return this.#modelHasHooks;
  }

  get hasHooks(): boolean {
    const { hooks, individualHooks } = this.entry.options;
    return (hooks !== false || Boolean(individualHooks)) && this.modelHasHooks;
  }

  /** Resolves the columns that the caller names in a `where` or in a computed value, which is reading them. */
  get references(): References {
    if (this.#references) return this.#references;
    const anchor = { alias: Sql.of(this.model.sequelize).bareName(this.model), isWritten: true };
    const root = QueryNode.root(this.group.view(this.schema), this.model, anchor);
    this.#references = new References(root, settingsFor(this.entry));
    return this.#references;
  }

  override run<T>(atomic: boolean, work: (options: Options) => Promise<T>): Promise<T> {
    if (!this.#references?.readsInstance) return super.run(atomic, work);
    return super.run(true, (options) => this.#lockReadable(options).then(() => work(options)));
  }

  /** Locks the instance's row, and throws unless the actor may read it. */
  async #lockReadable(options: Options): Promise<void> {
    const { group, schema, intents } = this;
    const search = { key: keyOf(this.instance!), values: false };
    const stored = await lockReachable(group, group.table(this.model, options), intents, search);
    if (!stored.holds(group.view(schema).rows)) throw outOfReach(group.decide('read', schema));
  }

  /** Throws if the intent can succeed on no row. */
  intend(action: WriteAction, changes: readonly Change[], schema = this.schema): Intent {
    const decision = this.group.decide(action, schema);
    if (!hasGrant(decision)) throw refuse(decision, this.entry.subject);
    const intent = { decision, changes };
    checkWritable(action === 'update' ? leastIntent(intent, this.group.view(schema)) : intent);
    return intent;
  }

  /** Checks a value that the caller sent, and returns what to write in its place. */
  checkValue(name: string, value: unknown, schema = this.schema): unknown {
    this.group.input.push(value);
    if (typeof value === 'number' || typeof value === 'boolean') return value;
    const column = schema.column(name);
    if (column) checkRangeValue(column, value);
    if (!isExpression(value)) return value;
    const isVouchedFor = isTrusted(value) || this.entry.installation.settings.trustsSql;
    if (column?.type.kind === 'json' && this.kind !== 'create' && !isVouchedFor && this.withholds(column))
      throw unsupported(`SQL for "${name}" would erase the parts of it that cannot be read. Give it a plain value.`);
    // An instance may be written without being readable, and then its columns must not be copied into view.
    const unseen = this.instance !== undefined && !this.instance.isNewRecord;
    const checked = checkOperand(value, {
      references: this.references,
      node: this.references.root,
      early: unseen,
      fallible: unseen,
    });
    return this.entry.isDry ? value : checked;
  }

  /** Whether the actor cannot read this column on some row. */
  withholds(column: ModelColumn): boolean {
    const view = this.group.view(schemaOf(column.attribute.Model));
    return view.unmaskedCondition(column) !== TRUE || !view.possible;
  }

  override knows(field: string): boolean {
    const column = this.schema.find(field);
    if (!column) return false;
    const view = this.group.view(this.schema);
    if (view.rows === TRUE && view.unmaskedCondition(column) === TRUE) return true;
    // What is written to a JSON column may hold stored parts.
    if (column.type.kind === 'json' && this.kind !== 'create') return false;
    const sent = [...this.intents.map(({ changes }) => changes), ...this.group.changes.values()];
    return sent.some((changes) => changes.some(({ name }) => name === column.name));
  }

  /** The guard has work of its own to do around hooks, whether or not the model has any. */
  get followsHooks(): boolean {
    return this.beforeHook !== undefined || this.afterHook !== undefined || this.group.hasWaitingWork;
  }

  /** The after-hooks of inner writes wait, so that none runs before the last check has passed. */
  hook(model: ModelClass, type: string, args: unknown[], run: () => Promise<unknown>, exists: boolean): Promise<void> {
    return exists || this.followsHooks ? this.#hook(model, type, args, run, exists) : DONE;
  }

  async #hook(
    model: ModelClass,
    type: string,
    args: unknown[],
    run: () => Promise<unknown>,
    exists: boolean,
  ): Promise<void> {
    if (this.beforeHook && !(await this.beforeHook(model, type, args))) return;
    this.group.hooked ||= exists;
    if (isAfterWrite(type)) {
      const [first] = this.batches.keys();
      if (this.outer || (type === 'afterBulkCreate' && args[1] !== first)) {
        if (exists) this.group.hooks.push(isInstance(args[0]) ? withChangesOf(args[0], run) : run);
        return;
      }
      await this.group.runWaitingWork();
    }
    this.hooksRunning++;
    try {
      if (exists) await run();
    } finally {
      this.hooksRunning--;
      this.afterHook?.(type, args);
    }
  }
}
