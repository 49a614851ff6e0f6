import { TRUE } from '../../core/conditions/condition.js';
import { Decider } from '../../core/policy/decider.js';
import { hasGrant, type Applied } from '../../core/policy/decision.js';
import type { WriteAction } from '../../core/policy/rule.js';
import { unsupported } from '../../core/errors.js';
import { checkOperand, checkRangeValue } from '../rewrite/expressions.js';
import { isTrusted } from '../rewrite/fragments.js';
import { QueryNode } from '../rewrite/query-node.js';
import { References } from '../rewrite/references.js';
import { isExpression, isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../models/model-schema.js';
import { Sql } from '../../sql/sql.js';
import type { StoredRow } from '../stored-rows/table.js';
import { DONE } from '../../core/support.js';
import { settingsFor } from '../hooks/hook-query.js';
import type { Entry } from '../guard/entry.js';
import type { CheckedRead } from '../read/read-call.js';
import { leastIntent } from './collect/against-stored.js';
import { withChangesOf, type Change } from './collect/changes.js';
import { outOfReach } from './decide/refusals.js';
import { lockReachable } from './decide/stored-rows.js';
import type { Intent } from './decide/intent.js';
import { checkIntent } from './early-refusals.js';
import { GroupCall, type WriteEntry } from './group-call.js';
import { runsHooks, isAfterWrite, type Kind } from './hook-types.js';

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
  isUnredactedInHook = false;
  /** The rows of a `bulkCreate`, by the options that Sequelize will hand to the query interface. */
  readonly batches = new Map<Options, readonly Instance[]>();
  /** The instance's row as it was locked for its hooks, while that is sure to be what is stored. */
  lockedRows: (() => readonly StoredRow[] | undefined) | undefined;
  sent = false;
  hooksRunning = 0;
  /** Runs before one of the application's hooks, and returns whether the hook itself is to run. */
  beforeHook: ((model: ModelClass, type: string, args: unknown[]) => boolean | Promise<boolean>) | undefined;
  afterHook: ((type: string, args: unknown[]) => void) | undefined;
  /** Set where Sequelize loads rows for this write, as with `individualHooks`. */
  checkInnerRead: ((model: ModelClass, entry: Entry) => Promise<CheckedRead | undefined>) | undefined;
  #references: References | undefined;

  constructor(
    entry: WriteEntry,
    readonly model: ModelClass,
    readonly kind: Kind,
  ) {
    super(entry);
    this.schema = schemaOf(model);
  }

  get hasHooks(): boolean {
    return runsHooks(this.model, this.kind, this.entry.options, !this.instance);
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
    const search = { instance: this.instance!, values: false };
    const stored = await lockReachable(group, group.table(this.model, options), intents, search);
    if (!stored.holds(group.view(schema).rows)) throw outOfReach(group.decide('read', schema));
  }

  /** Throws if the intent can succeed on no row. */
  intend(action: WriteAction, changes: readonly Change[], schema = this.schema): Intent {
    const decision = this.group.decide(action, schema);
    const intent = { decision, changes };
    const { subject, rules } = this.group.decider;
    const allGrants = (): readonly Applied[] =>
      new Decider(subject, 'skip', rules).decide(action, schema.name, schema).grants;
    const least = action === 'update' && hasGrant(decision) ? leastIntent(intent, this.group.view(schema)) : intent;
    checkIntent(this.group.decider, least, this.instance, allGrants);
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
