import { currentScope, runAsCheckedSql } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import type { Database, Options, Transaction } from '../internals/index.js';
import { extended } from '../../core/support.js';
import { atomically } from './atomically.js';
import {
  aborted,
  awaitNested,
  findBlock,
  hasOneConnection,
  isSqlite,
  openBlock,
  outOfTurn,
  ownTransactions,
  queueFor,
  rootOf,
  transactionFor,
  type Block,
} from './blocks.js';
import { noteStatementError, withoutRetry } from './retry.js';

const CONTROL = /^(SAVEPOINT|RELEASE|ROLLBACK|COMMIT|SET)\b/i;

/** Whether the statement is part of a write that was undone. What an ended hook has left behind is part of none. */
const belongsToFailedWrite = (database: Database, transaction: Transaction | undefined): boolean =>
  findBlock(
    (block) =>
      block.database === database &&
      block.state === 'failed' &&
      (block.callback ? block.callback.running : block.transaction === transaction),
  ) !== undefined;

/**
 * Sends a statement when no savepoint that it does not belong to could undo it. With `alone`, a write also waits for
 * the statements before it.
 */
function inTurn<T>(database: Database, options: Options, alone: boolean, send: () => Promise<T>): Promise<T> {
  const transaction = options.transaction ?? undefined;
  if (belongsToFailedWrite(database, transaction))
    return Promise.reject(
      new AccessControlError(
        'The write that this query belongs to has failed, and was undone. The error of that write says why.',
      ),
    );
  const onlyReads = options.type === 'SELECT' && !options.lock && !hasOneConnection(database);
  const queue = onlyReads ? undefined : queueFor(database, transaction);
  if (!queue || !(queue.busy || alone)) return send();
  const scope = currentScope();
  // After a deadlock Sequelize rolls back from inside the statement, and that must not wait for the statement's end.
  return queue.run(transaction ? () => outOfTurn(database, transaction, send, scope) : send);
}

/** MariaDB and MySQL undo a whole transaction for some errors, and then take its COMMIT without a word. */
async function isStillOpen(database: Database, transaction: Transaction): Promise<boolean> {
  const send = (sql: string): Promise<unknown> =>
    outOfTurn(database, transaction, () => runAsCheckedSql(() => database.query(sql, { transaction, logging: false })));
  try {
    // Outside a transaction a savepoint is forgotten at once.
    await send('SAVEPOINT grants_probe');
    await send('RELEASE SAVEPOINT grants_probe');
    return true;
  } catch {
    return false;
  }
}

async function noteFailure({ database, transaction, errors }: Block, error: unknown): Promise<never> {
  noteStatementError(error);
  const root = rootOf(transaction);
  if (database.getDialect() === 'postgres') errors.push(error);
  else if (!isSqlite(database) && !aborted.has(root) && !(await isStillOpen(database, root))) {
    aborted.set(root, error);
    // As Sequelize does after a deadlock, so that the transaction's owner cannot commit it either.
    await outOfTurn(database, root, () => root.rollback()).catch(() => undefined);
    root.finished = 'rollback';
  }
  throw error;
}

/** Sends a statement in the transaction that it belongs in. */
export function sendStatement<T>(
  database: Database,
  sql: unknown,
  given: Options,
  send: (options: Options) => Promise<T>,
): Promise<T | undefined> {
  const transaction = transactionFor(database, given?.transaction);
  const joined = transaction !== (given?.transaction ?? undefined);
  let options = joined ? extended(given, { transaction }) : (given ?? {});
  if (!transaction) return inTurn(database, options, false, () => send(options));

  const root = rootOf(transaction);
  const isControl = typeof sql === 'string' && CONTROL.test(sql);
  if (ownTransactions.has(root)) options = withoutRetry(database, options);
  const unlessAborted = (): Promise<T | undefined> => {
    if (!aborted.has(root)) return send(options);
    return isControl && /^ROLLBACK/i.test(sql)
      ? Promise.resolve(undefined)
      : Promise.reject(aborted.get(root) as Error);
  };
  const block = openBlock(database);
  if (!block || isControl || rootOf(block.transaction) !== root) return inTurn(database, options, false, unlessAborted);

  const isPostgres = database.getDialect() === 'postgres';
  if (transaction === block.transaction) {
    if (!block.callback && block.nested.size > 0)
      return awaitNested(block).then(() => sendStatement(database, sql, given, send));
    // The application did not ask for this transaction, and may catch an error without knowing that it would end it.
    const isUnasked = block.callback !== undefined && (joined || ownTransactions.has(transaction));
    if (isUnasked && isPostgres)
      return atomically(database, options, () => sendStatement(database, sql, options, send));
  }
  // A write that already waited in the driver when a deadlock ended the transaction would be committed on its own.
  const alone = !isPostgres && !isSqlite(database);
  return inTurn(database, options, alone, () => unlessAborted().catch((error: unknown) => noteFailure(block, error)));
}
