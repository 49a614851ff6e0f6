import { currentScope, within, type Scope } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import type { Database, Transaction } from '../internals/index.js';
import { extended, isThenable, remember } from '../../core/support.js';
import { Queue } from './queue.js';

/** An atomic block: a transaction or a savepoint that the guard opened, so that a refusal can undo what came before it. */
export interface Block {
  readonly database: Database;
  readonly transaction: Transaction;
  /** Absent where the guard only lends the caller's transaction to a rule's function, and opened nothing. */
  readonly queue?: Queue | undefined;
  readonly outer: Block | undefined;
  state: 'open' | 'done' | 'failed';
  /** The ends of the transactions that the application has begun inside this one. */
  readonly nested: Set<Promise<unknown>>;
  /** Errors of statements in it. After most, PostgreSQL answers a COMMIT with a silent rollback. */
  readonly errors: unknown[];
  /** What was left to `afterCommit` from inside it, and must not run if it is undone. */
  readonly afterCommit: unknown[];
  /** Set where the application's own code, such as a hook, runs in the block. */
  readonly callback?: { running: boolean };
}

declare module '../../runtime/scope.js' {
  interface Scope {
    /** The transaction or savepoint that the guard has opened. */
    readonly block?: Block | undefined;
  }
}

/** The transactions that the guard began itself. */
export const ownTransactions = new WeakSet<Transaction>();
/** Those of them whose work has succeeded. */
export const succeeded = new WeakSet<Transaction>();
/** The transactions that the database has rolled back by itself, each with the error that said so. */
export const aborted = new WeakMap<Transaction, unknown>();

const queues = new WeakMap<object, Queue>();

export const isSqlite = (database: Database): boolean => database.getDialect() === 'sqlite';

/** An in-memory SQLite database has one connection, which all transactions and all other queries share. */
export const hasOneConnection = (database: Database): boolean =>
  isSqlite(database) && (database.options.storage ?? (database.options.host || ':memory:')) === ':memory:';

export const rootOf = (transaction: Transaction): Transaction =>
  transaction.parent ? rootOf(transaction.parent) : transaction;

export const currentBlock = (): Block | undefined => currentScope().block;

export function newBlock(database: Database, transaction: Transaction, outer?: Block): Block {
  const queue = new Queue();
  return { database, transaction, queue, outer, state: 'open', nested: new Set(), errors: [], afterCommit: [] };
}

export function findBlock(test: (block: Block) => boolean): Block | undefined {
  let block = currentBlock();
  while (block && !test(block)) block = block.outer;
  return block;
}

export const openBlock = (database: Database): Block | undefined =>
  findBlock((block) => block.database === database && block.state === 'open');

/** The transaction that work belongs in: the one given, else that of useCLS, else the guard's. */
export function transactionFor(database: Database, given: Transaction | null | undefined): Transaction | undefined {
  // A hook may start a query that outlives the write, and cannot know that the transaction it was given is ours.
  if (given && !succeeded.has(given)) return given;
  const ambient = given === undefined ? database.constructor._cls?.get('transaction') : undefined;
  return ambient ?? openBlock(database)?.transaction;
}

function connectionOf(database: Database, transaction: Transaction | undefined): object | undefined {
  if (hasOneConnection(database) || (isSqlite(database) && !transaction)) return database;
  return transaction && rootOf(transaction);
}

/** Where work in this transaction waits for its turn. Undefined for work that gets a connection of its own. */
export function queueFor(database: Database, transaction: Transaction | undefined): Queue | undefined {
  const connection = connectionOf(database, transaction);
  if (!connection) return undefined;
  const enclosing = findBlock(
    (block) =>
      block.state === 'open' &&
      block.queue !== undefined &&
      block.database === database &&
      connectionOf(database, block.transaction) === connection,
  );
  return enclosing?.queue ?? remember(queues, connection, () => new Queue());
}

/** For statements that hold the turn already, and that must pass even after the block has failed. */
export const outOfTurn = <T>(database: Database, transaction: Transaction, send: () => T, scope?: Scope): T =>
  within(extended(scope, { block: newBlock(database, transaction) }), send);

function whenEnded<T>(work: () => T, end: () => void): T {
  let result: T | undefined;
  try {
    result = work();
    return result;
  } finally {
    if (isThenable(result)) result.then(end, end);
    else end();
  }
}

/** Runs code of the application's in a scope and its block. What outlives it, such as a timer, does not fail with the block. */
export function runCallback<T>(scope: Scope, work: () => T): T {
  if (!scope.block) return within(scope, work);
  const callback = { running: true };
  const block = Object.create(scope.block, { callback: { value: callback } }) as Block;
  const end = (): void => {
    callback.running = false;
  };
  return whenEnded(() => within(extended(scope, { block }), work), end);
}

/** Runs a function so that its queries join this transaction until it has ended, and need no second connection. */
export function runInTransaction<T>(database: Database, given: Transaction | null | undefined, work: () => T): T {
  const scope = currentScope();
  const transaction = given && transactionFor(database, given);
  if (!transaction || transaction === openBlock(database)?.transaction)
    return scope.block ? runCallback(scope, work) : work();
  const block: Block = {
    ...newBlock(database, transaction, currentBlock()),
    queue: undefined,
    callback: { running: true },
  };
  const end = (): void => {
    block.state = 'done';
  };
  return whenEnded(() => within(extended(scope, { block }), work), end);
}

/** A hook need not await its transaction. The write must, or their fates would be mixed up. */
export async function awaitNested({ nested, database }: Block): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise((_, reject) => {
    const message =
      'A hook began a transaction and did not end it, so the write was undone. End it, or begin it in afterCommit().';
    timer = setTimeout(() => reject(new AccessControlError(message)), database.options.pool?.acquire ?? 60_000);
  });
  try {
    while (nested.size > 0) await Promise.race([Promise.all(nested), late]);
  } finally {
    clearTimeout(timer);
  }
}
