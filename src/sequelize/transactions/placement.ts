/** Finds the transaction that a statement or a savepoint belongs in, and the queue in which it waits for its turn. */
import { currentScope } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { remember } from '../../core/support.js';
import { ambientTransactionOf, type Database, type Transaction } from '../internals/index.js';
import { nestingOf, unitsFrom, type Loan, type Owner, type Unit } from './owners.js';
import { Queue } from './queue.js';
import { connectionOf, hasOneConnection, rootOf, stateOf } from './transaction-state.js';

export type Named = Transaction | null | undefined;

export interface Placement {
  /** Undefined for the pool. */
  readonly transaction: Transaction | undefined;
  /** The unit that it is part of. That may have yet to begin, or may have been undone. */
  readonly unit?: Unit | undefined;
  /** The running code of the application's that sends it. Undefined for a call's own statements. */
  readonly loan?: Loan | undefined;
  /** It names our transaction from a callback that has lost its scope. */
  readonly isStray?: boolean;
  /** It names the transaction of a hook that has failed. */
  readonly hasFailed?: boolean;
  /** The unit that it was left behind by, and that has not ended. */
  readonly leftBy?: Unit | undefined;
}

/** The transactions that the application has begun inside a unit, each with the savepoint that stands for it. */
export const nestedUnits = new WeakMap<Transaction, Unit>();

/** By connection: where the work waits that is part of no unit. */
const queues = new WeakMap<object, Queue>();

export const failedWrite = (): Error =>
  new AccessControlError(
    'The write that this query belongs to has failed, and was undone. The error of that write says why.',
  );

/** Throws if the unit, or one around it, has failed. */
export function requireLive(unit: Unit | undefined): void {
  for (const { state, failure } of nestingOf(unit)) {
    if (failure) throw failure;
    if (state === 'undone') throw failedWrite();
  }
}

/** Undefined for work that gets a connection of its own. */
export function queueOf(database: Database, { transaction, unit }: Placement): Queue | undefined {
  const connection = connectionOf(database, transaction);
  return unit?.queue ?? (connection && remember(queues, connection, () => new Queue()));
}

function nestedUnitOf(transaction: Named): Unit | undefined {
  const unit = transaction ? nestedUnits.get(transaction) : undefined;
  return unit?.state === 'open' ? unit : undefined;
}

/** Whether work that names this transaction, or none, may be part of the unit. */
function admits(unit: Unit, named: Named): boolean {
  if (named === undefined) return true;
  if (unit.state === 'open' && hasOneConnection(unit.database)) return true;
  if (!named || !unit.transaction || rootOf(named) !== rootOf(unit.transaction)) return false;
  const nested = nestedUnitOf(named);
  return !nested || unit.state === 'idle' || nestingOf(unit).includes(nested);
}

/** A callback may lose its scope, and still name our transaction. It then belongs to the innermost unit that has lent it. */
const innermostLender = (unit: Unit): Unit => (unit.child?.loans.size ? innermostLender(unit.child) : unit);

/** For work that no running call or hook has sent. `ended` is the hook or the call that has left it behind. */
function placeByName(database: Database, named: Named, ended?: Owner): Placement {
  // When one branch of a hook's Promise.all fails, the others run on. They must not outlive the work that they belong to.
  const failedIn = ended?.type === 'loan' && ended.failedIn;
  if (failedIn && named && rootOf(named) === rootOf(failedIn)) return { transaction: named, hasFailed: true };
  const holders = unitsFrom(ended).filter((unit) => unit.database === database && unit.closing !== undefined);
  const leftBy = holders.at(-1);
  const unit = nestedUnitOf(named) ?? (named ? stateOf(named).unit : undefined);
  if (!unit) return { transaction: named ?? undefined, leftBy };
  // A hook cannot know that the transaction which it was given is ours, and will end with the write.
  const isLate = ended && !nestedUnitOf(named) && (holders.includes(unit) || unit.state !== 'open');
  if (isLate || unit.state === 'kept') return { transaction: undefined, leftBy };
  return { transaction: named!, unit: innermostLender(unit), isStray: true };
}

/** While a hook's unmanaged transaction is open, the hook's other queries cannot wait for the end of that. */
function placeIn(unit: Unit, named: Named, loans: readonly Loan[]): Placement {
  const { child } = unit;
  if (child?.state === 'open' && loans.includes(child.borrower!)) return placeIn(child, named, loans);
  return { transaction: named ?? unit.transaction ?? undefined, unit, loan: loans[0] };
}

/** The transaction that a query's options name, or else that of useCLS. */
export const namedBy = (database: Database, given: Named): Named =>
  given === undefined ? ambientTransactionOf(database) : given;

export function placementOf(database: Database, given: Named, first: Owner | undefined): Placement {
  let named = given;
  const loans: Loan[] = [];
  for (let owner = first; owner; owner = owner.outer) {
    if (owner.type === 'loan') {
      if (!owner.isRunning) return placeByName(database, named, owner);
      const lent = owner.terms.transaction;
      if (named === undefined && lent?.sequelize === database) named = lent;
      loans.push(owner);
    }
    if (owner.type !== 'unit' || owner.database !== database || !admits(owner, named)) continue;
    const { state, transaction } = owner;
    const isStillWorking = state === 'undone' && transaction && (named ?? loans[0]);
    if (state === 'open' || isStillWorking) return placeIn(owner, named, loans);
    if (state !== 'idle') return placeByName(database, named, owner);
    // The first query of a validator or an item function makes its call begin.
    if (loans.length > 0) return placeIn(owner, named, loans);
  }
  return { ...placeByName(database, named), loan: loans[0] };
}

/** The transaction in which a query with this option would be sent from here. */
export const transactionFor = (database: Database, given: Named): Transaction | undefined =>
  placementOf(database, namedBy(database, given), currentScope().owner).transaction;
