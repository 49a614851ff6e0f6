/**
 * Sequelize's `retry` option repeats one statement. In a transaction that cannot work, since a deadlock ends the
 * transaction. So where the transaction is the guard's own, the whole write is repeated in its place.
 */
import { retryAsPromised, type Options as RetryOptions } from 'retry-as-promised';
import type { Database, Options } from '../internals/index.js';
import { isSqlite } from './blocks.js';

const statementErrors = new WeakSet<object>();
const retryable = new WeakSet<object>();

const retryOptions = (database: Database, options: Options): RetryOptions =>
  ({ ...database.options.retry, ...(options.retry as object | undefined) }) as RetryOptions;

/** SQLite's transactions outlive a statement that finds the file busy, so there Sequelize's own retry stays. */
export const withoutRetry = (database: Database, options: Options): Options =>
  isSqlite(database) ? options : { ...options, retry: { ...(options.retry as object | undefined), max: 1 } };

export function noteStatementError(error: unknown): void {
  if (typeof error === 'object' && error !== null) statementErrors.add(error);
}

/** Notes that this error has ended a transaction of the guard's own, so that nothing of the write is left. */
export function allowRetry(database: Database, error: unknown): void {
  if (!isSqlite(database) && statementErrors.has(error as object)) retryable.add(error as object);
}

async function repeat<T>(settings: RetryOptions, first: unknown, attempt: () => Promise<T>): Promise<T> {
  const again = async ({ current }: { current: number }): Promise<() => T> => {
    if (current === 1) throw first;
    try {
      const result = await attempt();
      return () => result;
    } catch (error) {
      if (retryable.delete(error as object)) throw error;
      return () => {
        throw error;
      };
    }
  };
  // The time limit is for one statement, and each statement still has it.
  const outcome = await retryAsPromised(again, { ...settings, timeout: undefined });
  return outcome();
}

/** Runs a write that may open a transaction of its own, as often as the `retry` option allows. */
export function retrying<T>(database: Database, options: Options, attempt: () => Promise<T>): Promise<T> {
  return attempt().catch((error: unknown) => {
    if (!retryable.delete(error as object)) throw error;
    return repeat(retryOptions(database, options), error, attempt);
  });
}

export const isRetryable = (error: unknown): boolean => retryable.has(error as object);
