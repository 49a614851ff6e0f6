/** Ties the `commit` and `afterCommit` of a transaction to the units of work in it. */
import { currentScope } from '../../runtime/scope.js';
import { addAfterCommit, type Transaction } from '../internals/index.js';
import { hasTurn, nestingOf, unitsFrom, type Unit } from './owners.js';
import { nestedUnits, placementOf, queueOf } from './placement.js';
import { connectionOf, rootOf, stateOf } from './transaction-state.js';

const watched = new WeakSet<Transaction>();

const isRolledBack = (transaction: Transaction | null | undefined): boolean =>
  Boolean(transaction) && (transaction!.finished === 'rollback' || isRolledBack(transaction!.parent));

/** The application may also have undone the unit, with a savepoint of its own around it. */
const isKept = (unit: Unit): boolean =>
  nestingOf(unit).every(({ state, transaction }) => state === 'kept' && !isRolledBack(transaction));

/** The unit for which the running code works in this transaction. */
function unitAround(transaction: Transaction): Unit | undefined {
  const root = rootOf(transaction);
  const units = unitsFrom(currentScope().owner);
  const around = units.find((unit) => unit.hasBegun && unit.transaction && rootOf(unit.transaction) === root);
  const nested = nestedUnits.get(transaction);
  return nested && !nestingOf(around).includes(nested) ? nested : (around ?? stateOf(root).unit);
}

/** Sequelize runs the callbacks of a savepoint when that ends, and those of a transaction also if its COMMIT fails. */
function deferAfterCommit(transaction: Transaction): void {
  const root = rootOf(transaction);
  const add = transaction.afterCommit.bind(transaction);
  transaction.afterCommit = (callback) => {
    const unit = typeof callback === 'function' ? unitAround(transaction) : undefined;
    if (!unit) return add(callback);
    addAfterCommit(root, () => stateOf(root).isCommitted && isKept(unit) && callback.call(transaction, transaction));
  };
}

/** The application may commit without having awaited a write. That must not store half of it. */
function commitInTurn(transaction: Transaction): void {
  const database = transaction.sequelize;
  const commit = transaction.commit.bind(transaction);
  transaction.commit = async () => {
    const { owner } = currentScope();
    const queue = queueOf(database, placementOf(database, transaction, owner))!;
    if (queue.length > 0 && !hasTurn(connectionOf(database, transaction))) (await queue.takeTurn())();
    const { doom } = stateOf(transaction);
    if (doom) throw doom;
    return commit();
  };
}

export function watchCommits(transaction: Transaction): void {
  if (watched.has(transaction)) return;
  watched.add(transaction);
  deferAfterCommit(transaction);
  if (transaction.parent) watchCommits(transaction.parent);
  else if (!stateOf(transaction).unit) commitInTurn(transaction);
}
