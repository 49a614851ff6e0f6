import { retryAsPromised, type Options as RetryOptions } from 'retry-as-promised';
import { currentScope, within } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { extended, promised } from '../../core/support.js';
import { takeAfterCommit, type Database, type Options, type Transaction } from '../internals/index.js';
import { beginAsPartOf, beginSavepoint, beginTransaction, type Begun } from './begin.js';
import { watchCommits } from './commits.js';
import { dropEndedOwners, hasTurn, runOwnedBy, type Loan, type Unit } from './owners.js';
import { namedBy, queueOf, requireLive, type Named, type Placement } from './placement.js';
import { Queue } from './queue.js';
import { connectionOf, hasOneWriter, stateOf } from './transaction-state.js';
import { awaitPlacement, takeTurn } from './waiting.js';

/**
 * The work of one call, which is kept whole or not at all. It begins a transaction, or a savepoint in the caller's, only
 * when that is needed, and then holds it until the call ends.
 */
export class UnitOfWork implements Unit {
  readonly type = 'unit';
  readonly queue = new Queue();
  readonly loans = new Set<Loan>();
  outer = currentScope().owner;
  state: Unit['state'] = 'idle';
  transaction: Transaction | null | undefined;
  parent: Unit | undefined;
  child: Unit | undefined;
  borrower: Loan | undefined;
  heldQueue: Queue | undefined;
  closing: Promise<void> | undefined;
  borrowedStatements = 0;
  error: unknown;
  failure: Error | undefined;
  /** Whether it is a guarded write. Other units are there for their savepoint. */
  isWrite = false;
  /** Whether its work never goes on after a write of its own has failed. */
  failsWithItsWrites = false;
  /** Whether its savepoint may be left to end with the unit around it, which saves a statement. */
  mayStayOpen = false;
  readonly #given: Named;
  readonly #logging: Options;
  #beginning: Promise<Transaction> | undefined;
  #begun: Begun | undefined;
  #close: (() => void) | undefined;
  #afterCommit: readonly (() => unknown)[] = [];
  #mayRetry: ((error: unknown) => boolean) | undefined;

  constructor(
    readonly database: Database,
    options: Options,
  ) {
    this.#given = namedBy(database, options.transaction);
    this.transaction = this.#given;
    this.#logging = 'logging' in options ? { logging: options.logging } : {};
  }

  get hasBegun(): boolean {
    return this.#beginning !== undefined;
  }

  /** Gives the transaction in which the unit's statements are to be sent. */
  begin(): Promise<Transaction> {
    this.#beginning ??= promised(() => {
      // The application's commit() must wait for this unit from now on.
      if (this.transaction) watchCommits(this.transaction);
      const placement = awaitPlacement(this.database, this.transaction, this.outer);
      return placement instanceof Promise ? placement.then((ready) => this.#beginAt(ready)) : this.#beginAt(placement);
    });
    return this.#beginning;
  }

  /**
   * The options for a statement of the unit's own. Sequelize hands on the caller's transaction, which is not the one that
   * has begun if it was null, or one of ours that has ended.
   */
  optionsFor(options: Options): Options {
    const isCallers = !options.transaction || options.transaction === this.#given;
    const hasOther = this.state === 'open' && options.transaction !== this.transaction;
    return isCallers && hasOther ? extended(options, { transaction: this.transaction }) : options;
  }

  async #beginAt(placement: Placement): Promise<Transaction> {
    const { transaction: outer, unit: parent } = placement;
    const queue = queueOf(this.database, placement);
    const isInTurn = hasTurn(connectionOf(this.database, outer), this.outer);
    if (outer) watchCommits(outer);
    const endTurn = queue && !isInTurn ? await takeTurn(queue, placement) : undefined;
    try {
      requireLive(parent);
      this.#begun = await (outer ? this.#beginIn(outer, parent) : this.#beginTransaction());
    } catch (error) {
      endTurn?.();
      throw error;
    }
    const { transaction } = this.#begun;
    Object.assign(this, { state: 'open', transaction, parent, heldQueue: queue });
    if (parent) parent.child = this;
    this.closing = new Promise((resolve) => {
      this.#close = () => {
        this.closing = undefined;
        if (parent) parent.child = undefined;
        endTurn?.();
        resolve();
      };
    });
    return transaction;
  }

  #beginIn(transaction: Transaction, parent: Unit | undefined): Begun | Promise<Begun> {
    const isOwnWrite = this.isWrite && parent === this.outer && parent instanceof UnitOfWork;
    if (isOwnWrite && parent.failsWithItsWrites) return beginAsPartOf(parent, transaction);
    return beginSavepoint(transaction, this.#logging, this.mayStayOpen);
  }

  async #beginTransaction(): Promise<Begun> {
    this.#mayRetry = (error) => error === this.error;
    const begun = await beginTransaction(this.database, this.#logging).catch((error: unknown) => {
      this.error = error;
      throw error;
    });
    const state = stateOf(begun.transaction);
    state.unit = this;
    this.#mayRetry = (error) => state.errors.has(error);
    watchCommits(begun.transaction);
    return begun;
  }

  /** Runs the unit's work, and ends the unit. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    try {
      const result = await runOwnedBy(this, work);
      if (this.hasBegun) await this.commit();
      this.state = 'kept';
      return result;
    } catch (error) {
      await this.rollback(error);
      throw error;
    } finally {
      dropEndedOwners(this);
    }
  }

  /** If this throws, `rollback` must follow. */
  async commit(): Promise<void> {
    const transaction = await this.begin();
    const state = stateOf(transaction);
    // A hook need not have awaited a savepoint of its own.
    await this.queue.idle();
    if (state.doom) throw state.doom;
    requireLive(this);
    this.state = 'kept';
    const isOutermost = state.unit === this;
    const callbacks = isOutermost ? takeAfterCommit(transaction) : [];
    await this.#begun!.commit();
    // After a failed statement, PostgreSQL answers a COMMIT with a rollback.
    if (isOutermost && !state.isCommitted) throw (this.error as Error | undefined) ?? notCommitted();
    this.#afterCommit = callbacks;
    this.#close!();
  }

  /** Never rejects. */
  async rollback(cause: unknown): Promise<void> {
    await this.#beginning?.catch(() => undefined);
    const wasUndone = this.state === 'undone';
    this.state = 'undone';
    if (wasUndone || !this.closing) return;
    // Nobody will end the unmanaged transaction of a hook that has failed.
    if (this.child?.borrower) void this.child.rollback(cause);
    // A statement that is on its way would arrive after the rollback.
    await this.queue.idle();
    await this.#begun!.rollback(cause);
    this.#close!();
  }

  /** Whether this error has ended a transaction of our own, so that nothing of the work is left. */
  mayRetry(error: unknown): boolean {
    // SQLite's transactions outlive a statement that finds the file busy, so there Sequelize repeats the statement.
    return this.state === 'undone' && !hasOneWriter(this.database) && this.#mayRetry?.(error) === true;
  }

  /** Runs what was left to `afterCommit`, as the caller. One callback's error does not stop the others. */
  finish<T>(result: T): T | Promise<T> {
    return this.#afterCommit.length > 0 ? this.#runAfterCommit().then(() => result) : result;
  }

  async #runAfterCommit(): Promise<void> {
    const { actor, owner } = currentScope();
    const errors: unknown[] = [];
    for (const callback of this.#afterCommit) {
      try {
        await within({ actor, owner }, callback);
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}

const notCommitted = (): Error => new AccessControlError('The database has undone the write at its commit.');

/**
 * Gives a call its unit of work, which the call must `run`. Sequelize's `retry` option repeats one statement, which cannot
 * work in a transaction, since a deadlock ends that. So where the transaction is ours, the whole call is repeated.
 */
export function withUnitOfWork<T>(
  database: Database,
  options: Options,
  call: (unit: UnitOfWork) => Promise<T>,
): Promise<T> {
  let unit = new UnitOfWork(database, options);

  const repeat = async (first: unknown): Promise<T> => {
    if (!unit.mayRetry(first)) throw first;
    const attempt = async ({ current }: { current: number }): Promise<() => Promise<T>> => {
      if (current === 1) throw first;
      unit = new UnitOfWork(database, options);
      const outcome = promised(() => call(unit));
      await outcome.catch((error: unknown) => {
        if (unit.mayRetry(error)) throw error;
      });
      return () => outcome;
    };
    // The time limit is for one statement, and each statement still has it.
    const settings = { ...database.options.retry, ...(options.retry as object | undefined), timeout: undefined };
    const outcome = await retryAsPromised(attempt, settings as RetryOptions);
    return unit.finish(await outcome());
  };
  return promised(() => call(unit)).then((result) => unit.finish(result), repeat);
}

/** Runs work in a unit of its own that begins at once. Inside another unit or a transaction, that is a savepoint. */
export const atomically = <T>(
  database: Database,
  options: Options,
  work: (transaction: Transaction) => Promise<T>,
): Promise<T> => withUnitOfWork(database, options, (unit) => unit.run(() => unit.begin().then(work)));

/** As `atomically`, for work that catches no error of its writes. Those then need no savepoints. */
export const allOrNothing: typeof atomically = (database, options, work) =>
  withUnitOfWork(database, options, (unit) => {
    unit.failsWithItsWrites = true;
    return unit.run(() => unit.begin().then(work));
  });

/** Runs work in the transaction of a call's unit. Given a database, the work is a call of its own. */
export function inUnitOfWork<T>(
  owner: UnitOfWork | Database,
  options: Options,
  work: (options: Options) => Promise<T>,
): Promise<T> {
  if (!(owner instanceof UnitOfWork))
    return atomically(owner, options, (transaction) => work({ ...options, transaction }));
  return owner.begin().then(() => work(owner.optionsFor(options)));
}
