import { currentScope, outsideScope } from '../../runtime/scope.js';
import type { Database, Options, Transaction } from '../internals/index.js';
import { layer } from '../internals/patch.js';
import { openBlock, runCallback, transactionFor } from './blocks.js';
import { sendStatement } from './send-statement.js';

type Original = (...args: unknown[]) => Promise<unknown>;

const patch = layer();

function endOf(transaction: Transaction): Promise<void> {
  return new Promise((resolve) => {
    for (const name of ['commit', 'rollback'] as const) {
      const end = transaction[name].bind(transaction);
      transaction[name] = () => end().finally(resolve);
    }
  });
}

/** In a transaction that it was given, `findOrCreate` begins a savepoint with its own options, and leaves that open. */
const isNeverEnded = (options: Options | undefined): boolean => Boolean(options?.where && options.transaction);

/** A hook's own transaction would wait for the locks of the write that the hook is part of, so it nests in it. */
function nestTransaction(
  database: Database,
  options: Options | undefined,
  callback: unknown,
  begin: Original,
): Promise<unknown> {
  const block = openBlock(database);
  const parent = transactionFor(database, options?.transaction ?? null);
  const nested = parent === (options?.transaction ?? undefined) ? options : { ...options, transaction: parent };
  if (!block || parent !== block.transaction || isNeverEnded(options)) return begin(nested, callback);
  const begun = runCallback(currentScope(), () => begin(nested, callback));
  const ended: Promise<unknown> = (callback ? begun : begun.then((transaction) => endOf(transaction as Transaction)))
    .catch(() => undefined)
    .then(() => block.nested.delete(ended));
  block.nested.add(ended);
  return begun;
}

/** Makes queries and transactions that start inside `atomically` join it. */
export function joinTransactions(database: Database): void {
  // A pool outlives the request that first used it, and must not hold on to that request's actor.
  patch(
    database.connectionManager,
    'getConnection',
    (original: Original) =>
      (...args: unknown[]) =>
        outsideScope(() => original.apply(database.connectionManager, args)),
  );
  patch(
    database,
    'query',
    (original: Original) =>
      (sql: unknown, options: Options = {}) =>
        sendStatement(database, sql, options, (joined) => original.call(database, sql, joined)),
  );
  patch(database, 'transaction', (original: Original) => (first?: unknown, second?: unknown) => {
    const [options, callback] = typeof first === 'function' ? [undefined, first] : [first, second];
    return nestTransaction(database, options as Options | undefined, callback, original.bind(database));
  });
}
