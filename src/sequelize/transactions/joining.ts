import { currentScope, outsideScope } from '../../runtime/scope.js';
import { extended, promised } from '../../core/support.js';
import type { Database, ModelClass, Options } from '../internals/index.js';
import { layer, type Original } from '../internals/patch.js';
import { beginNested, type Work } from './nested-transactions.js';
import { IS_MODEL_READ, sendStatement } from './send-statement.js';
import { transactionFor } from './placement.js';
import { lend } from './owners.js';

const patch = layer();

/** The methods in which a model's reads end, with the positions of their options and their model among the arguments. */
export const READS = { select: { optionsAt: 2, modelAt: 0 }, rawSelect: { optionsAt: 1, modelAt: 3 } };

/** Makes the queries and transactions that start inside a unit of work join it. */
export function joinTransactions(database: Database): void {
  const { connectionManager } = database;
  const queryInterface = database.getQueryInterface();
  // A pool outlives the request that first used it, and must not hold on to that request's actor.
  patch(connectionManager, 'getConnection', (original: Original) => {
    return (...args: unknown[]) => outsideScope(() => original.apply(connectionManager, args));
  });
  for (const [name, { optionsAt: at }] of Object.entries(READS)) {
    patch(queryInterface, name, (original: Original) => (...args: unknown[]) => {
      const options = args[at] as Options | undefined;
      const isUnmarked = options && !options.lock && !(IS_MODEL_READ in options);
      if (isUnmarked && transactionFor(database, options.transaction))
        args[at] = extended(options, { [IS_MODEL_READ]: true });
      return original.apply(queryInterface, args);
    });
  }
  patch(database, 'query', (original: Original) => {
    const send = original.bind(database);
    return (sql: unknown, options?: Options) => promised(() => sendStatement(database, sql, options ?? {}, send));
  });
  patch(database, 'transaction', (original: Original) => (first?: unknown, second?: unknown) => {
    const [options, work] = typeof first === 'function' ? [undefined, first] : [first, second];
    const begin = original.bind(database);
    return promised(() => beginNested(database, options as Options | undefined, work as Work | undefined, begin));
  });
}

type RunHooks = (this: ModelClass, type: unknown, ...args: unknown[]) => Promise<unknown>;

/** For a model without a guard, whose hooks may still run inside the unit of an association method. */
export const lendingToHooks = (original: RunHooks): RunHooks =>
  function runHooks(type, ...args) {
    const scope = currentScope();
    const run = (): Promise<unknown> => original.call(this, type, ...args);
    return scope.owner?.type === 'unit' ? lend(scope, run) : run();
  };
