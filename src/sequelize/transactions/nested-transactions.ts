/**
 * A transaction that a hook begins would wait for the locks of the write that the hook is part of. So it becomes a
 * savepoint in that write, with a unit of work of its own.
 */
import { currentScope } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { unstartedTransaction, type Database, type Options, type Transaction } from '../internals/index.js';
import { watchCommits } from './commits.js';
import { hasTurn, lend, runOwnedBy, type Loan } from './owners.js';
import { nestedUnits, placementOf } from './placement.js';
import { connectionOf, rootOf } from './transaction-state.js';
import { UnitOfWork } from './unit-of-work.js';
import { acquireTimeOf, awaitPlacement } from './waiting.js';
import { andThen } from '../../core/support.js';

export type Work = (transaction: Transaction) => unknown;
export type Begin = (options: Options | undefined, work?: Work) => Promise<unknown>;

const NEVER_ENDED =
  'A hook began a transaction and did not end it, so the write was undone. End it, or begin it in afterCommit().';

/** Undoes the write around a transaction that has kept it waiting for too long. */
function limitTime(unit: UnitOfWork): void {
  const { parent } = unit;
  const timer = setInterval(() => {
    if (!parent || unit.state !== 'open' || parent.queue.length < 2) return;
    const error = new AccessControlError(NEVER_ENDED);
    parent.failure ??= error;
    void unit.rollback(error);
  }, acquireTimeOf(unit.database));
  void unit.closing!.then(() => clearInterval(timer));
}

/** Sequelize's own savepoint lies inside ours. It hangs on the root, since Sequelize mixes up the names of deeper ones. */
async function optionsIn(unit: UnitOfWork, given: Options | undefined): Promise<Options> {
  const transaction = rootOf(await unit.begin());
  limitTime(unit);
  return { ...given, transaction };
}

function register(transaction: Transaction, unit: UnitOfWork): void {
  nestedUnits.set(transaction, unit);
  watchCommits(transaction);
}

function runManaged(unit: UnitOfWork, given: Options | undefined, work: Work, begin: Begin): Promise<unknown> {
  const lending: Work = (transaction) => {
    register(transaction, unit);
    return lend(currentScope(), () => work(transaction));
  };
  return unit.run(async () => begin(await optionsIn(unit, given), lending)).then((result) => unit.finish(result));
}

async function beginUnmanaged(
  unit: UnitOfWork,
  given: Options | undefined,
  begin: Begin,
  loan?: Loan,
): Promise<unknown> {
  const undoIfFailing = <T>(step: () => Promise<T>): Promise<T> =>
    runOwnedBy(unit, step).catch(async (error: unknown) => {
      await unit.rollback(error);
      throw error;
    });
  const transaction = (await undoIfFailing(async () => begin(await optionsIn(unit, given)))) as Transaction;
  const commit = transaction.commit.bind(transaction);
  const rollback = transaction.rollback.bind(transaction);
  register(transaction, unit);
  unit.borrower = loan;
  transaction.commit = () => (transaction.finished ? commit() : undoIfFailing(() => unit.commit().then(commit)));
  transaction.rollback = async () => {
    if (transaction.finished) return rollback();
    transaction.finished = 'rollback';
    const undoing = unit.rollback(new AccessControlError('A transaction inside this one was rolled back.'));
    // After a deadlock, Sequelize rolls back from inside the statement, whose end the rollback waits for.
    if (!hasTurn(connectionOf(unit.database, transaction))) await undoing;
  };
  return transaction;
}

/** In a transaction that it was given, `findOrCreate` begins a savepoint with its own options, and never ends it. */
const isNeverEnded = (options: Options | undefined): boolean => Boolean(options?.where && options.transaction);

export function beginNested(
  database: Database,
  given: Options | undefined,
  work: Work | undefined,
  begin: Begin,
): Promise<unknown> {
  const { owner } = currentScope();
  const named = given?.transaction;
  if (named === null) return begin(given, work);
  const { unit, loan, transaction } = placementOf(database, named, owner);
  const isNamedStill = transaction === named;
  if (!work && isNeverEnded(given))
    return isNamedStill ? begin(given) : Promise.resolve(unstartedTransaction(database, named));
  if (!unit) {
    const options = isNamedStill ? given : { ...given, transaction };
    return andThen(awaitPlacement(database, named, owner, true), () => begin(options, work));
  }
  const nested = new UnitOfWork(database, { ...given, transaction });
  return work ? runManaged(nested, given, work, begin) : beginUnmanaged(nested, given, begin, loan);
}
