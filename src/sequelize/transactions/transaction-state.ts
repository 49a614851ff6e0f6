/** What is known of a transaction, be it the application's or ours. Its savepoints share that with it. */
import { DONE, remember } from '../../core/support.js';
import { Sql } from '../../sql/sql.js';
import type { Database, Transaction } from '../internals/index.js';
import type { Unit } from './owners.js';

interface TransactionState {
  /** The unit that began it. Undefined if the application did. */
  unit?: Unit;
  /** Why nothing of it may be committed. */
  doom?: Error;
  /** The errors of its statements. Only these can be a reason to retry. */
  readonly errors: Set<unknown>;
  /** A read without a lock has been sent in it. */
  hasSnapshot?: boolean;
  /** How many savepoints have not been released, and so end with what is around them. */
  unreleased: number;
  /** The database has confirmed its COMMIT. */
  isCommitted?: boolean;
}

const states = new WeakMap<Transaction, TransactionState>();

export const rootOf = (transaction: Transaction): Transaction =>
  transaction.parent ? rootOf(transaction.parent) : transaction;

export const stateOf = (transaction: Transaction): TransactionState =>
  remember(states, rootOf(transaction), () => ({ errors: new Set(), unreleased: 0 }));

export const hasOneWriter = (database: Database): boolean => Sql.of(database).dialect.hasOneWriter === true;

/** An in-memory SQLite database has one connection, which all transactions and all other queries share. */
export const hasOneConnection = (database: Database): boolean =>
  hasOneWriter(database) && (database.options.storage ?? (database.options.host || ':memory:')) === ':memory:';

/** What stands for the connection of work in this transaction. Undefined where it gets one of its own from the pool. */
export function connectionOf(database: Database, transaction: Transaction | null | undefined): object | undefined {
  if (transaction && !hasOneConnection(database)) return rootOf(transaction);
  return hasOneWriter(database) ? database : undefined;
}

/**
 * Ends a transaction that holds work which could not be undone, or that the database has given up. Its owner learns
 * that from the next statement or from `commit()`.
 */
export async function doom(transaction: Transaction, error: unknown): Promise<void> {
  const root = rootOf(transaction);
  const state = stateOf(root);
  if (state.doom || root.finished) return;
  state.doom = error as Error;
  const rollingBack = root.rollback();
  root.rollback = () => DONE;
  root.commit = () => Promise.reject(error as Error);
  // If the ROLLBACK fails too, Sequelize closes the connection.
  await rollingBack.catch(() => undefined);
  root.finished = 'rollback';
}

/** Whether this transaction takes the database's one write lock only with its first write. It cannot wait for that once it has read. */
export function defersWriteLock(transaction: Transaction): boolean {
  const database = transaction.sequelize;
  return hasOneWriter(database) && !hasOneConnection(database) && rootOf(transaction).options.type === 'DEFERRED';
}

/**
 * Whether a plain SELECT would fix what this transaction sees from now on. The application may yet take a lock, and must
 * then see what the lock's last holder wrote. So until it has read by itself, our queries read under locks.
 */
export function awaitsSnapshot(transaction: Transaction | null | undefined): boolean {
  if (!transaction || !Sql.of(transaction.sequelize).dialect.takesSnapshotAtFirstRead) return false;
  const level = rootOf(transaction).options.isolationLevel ?? 'REPEATABLE READ';
  return level === 'REPEATABLE READ' && !stateOf(transaction).hasSnapshot;
}
