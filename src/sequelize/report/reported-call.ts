import { currentScope, runAsCheckedSql, within, type Actor } from '../../runtime/scope.js';
import { hasHook, isInstance, type ModelClass, type Options } from '../internals/index.js';
import type { AssociationCall } from '../write/association-call.js';
import type { WriteCall } from '../write/write-call.js';
import type { DryRun } from './dry-run.js';
import { isFindHook, type FindHookLog } from './find-hooks.js';
import { ReachedRows } from './reached-rows.js';
import type { ReturnedRows } from './returned-rows.js';
import { ReportedStatement } from './verdicts.js';
import type { Proceed, Statement } from '../pipeline/statement.js';

/** The enforced twin of a write, with its changes collected. */
export type Collected = WriteCall | AssociationCall;

interface CallFacts {
  readonly isWrite: boolean;
  /** The call's `actor` option, which may be one that the guard cannot use. */
  readonly named?: unknown;
  /** Throws for a SELECT that joins a model which is enforced. */
  readonly checkIncludes?: (options: Options) => void;
}

/** What a dry run notes of the real call. */
export interface Watched {
  readonly run: DryRun;
  /** What the find hooks of a read have done. */
  readonly hooks?: FindHookLog;
  /** The enforced twin of a write, or undefined where that has been refused already. */
  readonly collected?: Promise<Collected | undefined>;
  readonly returned?: ReturnedRows;
  /** The `where` of a write, as the caller gave it. */
  readonly where?: unknown;
  /** Sequelize was made to run the hook that shows the rows of a `bulkCreate`, and the caller wants no hooks. */
  readonly isSilent?: boolean;
}

/** A call that runs as it would without a policy. Unless it is left out of the sample, a dry run watches it. */
export class ReportedCall {
  readonly type = 'reported';
  /** The `where` by which a bulk write has loaded the rows for its hooks. */
  loadedBy: unknown;
  #loadedRowsJudged: Promise<void> | undefined;

  constructor(
    readonly facts: CallFacts,
    readonly watched?: Watched,
  ) {}

  /** The policy's step in the pipeline, for a statement of this call. */
  async send(statement: Statement, proceed: Proceed): Promise<unknown> {
    const send = (): Promise<unknown> => runAsCheckedSql(() => proceed(statement));
    const call = await this.watched?.collected;
    if (call?.type !== 'write') return send();
    const { run, returned, where } = this.watched!;
    const { transaction } = statement.options;
    const entry = { ...call.entry, options: { ...call.entry.options, ...(transaction && { transaction }) } };
    const reported = new ReportedStatement(run, call, returned!, statement);
    await run.attempt(entry, call, () => reported.decide(where));
    const result = await send();
    reported.compareCount(result);
    if (reported.needsVerifying) await run.attempt(entry, call, () => reported.verify(result));
    return result;
  }

  /** Before a bulk update saves its rows one by one. A row that it would skip must not pass for a refused one. */
  judgeLoadedRows(call: WriteCall): Promise<void> {
    const { run, where } = this.watched!;
    this.#loadedRowsJudged ??= run.attempt(call.entry, call, async () => {
      const differences = await ReachedRows.ofLoaded(call, this.loadedBy, where);
      for (const difference of differences) run.add(difference);
      if (differences.length > 0) run.giveUp();
    });
    return this.#loadedRowsJudged;
  }

  /** What the application's hooks do is a call of its own. */
  async hook(model: ModelClass, type: string, args: unknown[], original: () => Promise<unknown>): Promise<unknown> {
    const { actor, owner } = currentScope();
    const run = (): Promise<unknown> => within({ actor, owner }, original);
    const { hooks, collected, isSilent } = this.watched ?? {};
    if (hooks && hasHook(model, type) && isFindHook(type)) return hooks.record(model, type, args, run);
    // The caller's changes are collected before any hook adds its own.
    const call = await collected;
    if (call?.type === 'write') await this.#collectAtHook(call, model, type, args);
    const options = args[1] as Options;
    // Only the batch of an include has a parent.
    if (!isSilent || type !== 'beforeBulkCreate' || options.parent) return run();
    options.hooks = false;
    return undefined;
  }

  async #collectAtHook(call: WriteCall, model: ModelClass, type: string, args: unknown[]): Promise<void> {
    const [subject] = args;
    // With `individualHooks`, the rows of a bulk update may be saved one by one.
    if (type === 'beforeUpdate' && !call.instance && isInstance(subject)) call.group.changes.set(subject, []);
    if (type === 'beforeBulkCreate')
      await this.watched!.run.attempt(call.entry, call, async () => call.beforeHook?.(model, type, args));
  }
}

/** Runs work as it would run without a policy, and with no dry run beside it. */
export const runUnwatched = <T>(actor: Actor | undefined, work: () => T): T =>
  within({ actor, owner: currentScope().owner, call: new ReportedCall({ isWrite: false }) }, work);
