import pull from 'lodash/pull.js';
import { SYSTEM } from '../../runtime/actor.js';
import { currentScope, runAs, runAsCheckedSql, within } from '../../runtime/scope.js';
import { unstartedTransaction, type Database, type Options, type Transaction } from '../internals/index.js';
import { extended } from '../../core/support.js';
import {
  aborted,
  awaitNested,
  currentBlock,
  hasOneConnection,
  isSqlite,
  newBlock,
  outOfTurn,
  ownTransactions,
  queueFor,
  rootOf,
  succeeded,
  transactionFor,
  type Block,
} from './blocks.js';
import { allowRetry, noteStatementError } from './retry.js';

/** An open transaction or savepoint. */
interface Opened {
  readonly transaction: Transaction;
  commit(): Promise<unknown>;
  rollback(): Promise<unknown>;
}

let savepoints = 0;

async function savepoint(database: Database, transaction: Transaction, logging: Options): Promise<Opened> {
  const name = `grants_${++savepoints}`;
  const send = (sql: string): Promise<unknown> =>
    runAsCheckedSql(() => database.query(`${sql} ${name}`, { ...logging, transaction, supportsSearchPath: false }));
  await outOfTurn(database, transaction, () => send('SAVEPOINT'));
  return {
    transaction,
    commit: () => send('RELEASE SAVEPOINT'),
    rollback: () => send('ROLLBACK TO SAVEPOINT').then(() => send('RELEASE SAVEPOINT')),
  };
}

async function begin(database: Database, logging: Options): Promise<Opened> {
  if (hasOneConnection(database)) {
    // The connection may be inside the application's transaction, where BEGIN would fail and SAVEPOINT does not.
    const transaction = unstartedTransaction(database);
    transaction.connection = await database.connectionManager.getConnection({});
    return savepoint(database, transaction, logging);
  }
  try {
    // IMMEDIATE takes SQLite's write lock at once, as it has no row locks to hold between the check and the write.
    const options = { ...logging, ...(isSqlite(database) && { type: 'IMMEDIATE' }) };
    // The caller did not ask for this transaction, so what the application's wrapper of it sends is not the caller's.
    const transaction = await runAs(SYSTEM, undefined, () => database.transaction(options));
    return { transaction, commit: () => transaction.commit(), rollback: () => transaction.rollback() };
  } catch (error) {
    noteStatementError(error);
    allowRetry(database, error);
    throw error;
  }
}

const watched = new WeakSet<Transaction>();

/** Notes in the open blocks what is left to `afterCommit`, so that undoing one of them can take it back. */
function watchAfterCommit(transaction: Transaction): void {
  if (watched.has(transaction)) return;
  watched.add(transaction);
  const add = transaction.afterCommit.bind(transaction);
  transaction.afterCommit = (hook) => {
    if (typeof hook !== 'function') return add(hook);
    // A function of its own, since the application may leave the same one from elsewhere too.
    const own = (committed: Transaction): unknown => hook.call(committed, committed);
    for (let block = currentBlock(); block; block = block.outer) block.afterCommit.push(own);
    add(own);
  };
}

/** Waits for what the work left running, and throws if the database has given the transaction up meanwhile. */
async function finish(block: Block, logging: Options): Promise<void> {
  const { database, transaction, nested, errors } = block;
  const queue = block.queue!;
  while (queue.busy || nested.size > 0) await (queue.busy ? queue.idle() : awaitNested(block));
  if (aborted.has(rootOf(transaction))) throw aborted.get(rootOf(transaction));
  if (errors.length === 0) return;
  try {
    await outOfTurn(database, transaction, () => database.query('SELECT 1', { ...logging, transaction }));
  } catch {
    throw errors[0];
  }
}

/** Runs work so that either all of its writes stay or none does. Queries that name no transaction join this one. */
export async function atomically<T>(
  database: Database,
  options: Options,
  work: (transaction: Transaction) => Promise<T>,
): Promise<T> {
  const scope = currentScope();
  const enclosing = currentBlock();
  const outer = transactionFor(database, options.transaction);
  const logging = 'logging' in options ? { logging: options.logging } : {};
  const afterCommit: (() => unknown)[] = [];

  const run = async (): Promise<T> => {
    const opened = await (outer ? savepoint(database, outer, logging) : begin(database, logging));
    const { transaction } = opened;
    const block = newBlock(database, transaction, enclosing);
    if (outer) watchAfterCommit(outer);
    else ownTransactions.add(transaction);
    let result: T;
    try {
      result = await within(extended(scope, { block }), () => work(transaction));
      await finish(block, logging);
    } catch (error) {
      block.state = 'failed';
      // A lost connection or a deadlock has undone the work already, and the first error is the one that says so.
      await outOfTurn(database, transaction, () => opened.rollback()).catch(() => undefined);
      pull(transaction._afterCommitHooks, ...block.afterCommit);
      if (outer) throw error;
      transaction.finished = 'rollback';
      allowRetry(database, error);
      throw error;
    }
    block.state = 'done';
    if (!outer) {
      succeeded.add(transaction);
      const hooks = transaction._afterCommitHooks.splice(0);
      afterCommit.push(...hooks.map((hook) => () => hook.call(transaction, transaction)));
    }
    await outOfTurn(database, transaction, () => opened.commit());
    if (!outer) transaction.finished = 'commit';
    return result;
  };

  const queue = queueFor(database, outer);
  const result = await (queue ? queue.run(run) : run());
  for (const hook of afterCommit) await within({ actor: scope.actor, block: scope.block }, hook);
  return result;
}
