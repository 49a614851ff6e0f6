import { outsideScope } from '../actors/scope.js';
import type { Database, Options } from '../sequelize/internals.js';
import { layer } from '../sequelize/patch.js';
import { nestTransaction, sendStatement } from './units.js';

type Original = (...args: unknown[]) => Promise<unknown>;

const patch = layer();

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
