/** Finds the transaction that a statement or a savepoint belongs in, and the queue in which it waits for its turn. */
import { currentScope } from '../../runtime/scope.js';
import { AccessControlError } from '../../core/errors.js';
import { remember } from '../../core/support.js';
import { ambientTransactionOf, type Database, type Transaction } from '../internals/index.js';
import { nestingOf, ownersFrom, type Loan, type Owner, type Unit } from './owners.js';
import { Queue } from './queue.js';
import { hasOneConnection, hasOneWriter, rootOf, stateOf } from './transaction-state.js';

export type Named = Transaction | null | undefined;

export interface Placement {
  /** Undefined for the pool. */
  readonly transaction: Transaction | undefined;
  /** The unit that it is part of. That may have yet to begin, or may have been undone. */
  readonly unit?: Unit | undefined;
  /** Set where the application's own code sends it, and not a call's. */
  readonly isBorrowed?: boolean;
  readonly loan?: Loan | undefined;
  /** The unit that it was left behind by, and that has not ended. */
  readonly leftBy?: Unit | undefined;
}

/** The transactions that the application has begun inside a unit, each with the savepoint that stands for it. */
export const nestedUnits = new WeakMap<Transaction, Unit>();

const writerQueues = new WeakMap<Database, Queue>();

/** Throws if the unit, or one around it, has failed. */
export function requireLive(unit: Unit | undefined): void {
  for (const { state, failure } of nestingOf(unit)) {
    if (failure) throw failure;
    if (state !== 'undone') continue;
    throw new AccessControlError(
      'The write that this query belongs to has failed, and was undone. The error of that write says why.',
    );
  }
}

/** Undefined for work that gets a connection of its own. */
export function queueOf(database: Database, { transaction, unit }: Placement): Queue | undefined {
  if (unit) return unit.queue;
  if (transaction && !hasOneConnection(database)) return stateOf(transaction).queue;
  return hasOneWriter(database) ? remember(writerQueues, database, () => new Queue()) : undefined;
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

/** For work that no running call or hook has sent. */
function placeByName(named: Named, leftBy?: Unit): Placement {
  const nested = nestedUnitOf(named);
  if (nested) return { transaction: named!, unit: innermostLender(nested), isBorrowed: true };
  const unit = named ? stateOf(named).unit : undefined;
  if (!unit) return { transaction: named ?? undefined, leftBy };
  // A hook cannot know that the transaction which it was given is ours, and will end with the write.
  if (leftBy || unit.state === 'kept') return { transaction: undefined, leftBy };
  return { transaction: named!, unit: innermostLender(unit), isBorrowed: true };
}

/** For work that an ended hook or call has left behind. */
function placeLate(database: Database, named: Named, ended: Owner): Placement {
  const holders = ownersFrom(ended).filter((owner) => owner.type === 'unit');
  const leftBy = holders.findLast((unit) => unit.database === database && unit.closing);
  const isOurs = named && stateOf(named).unit && !nestedUnitOf(named);
  return placeByName(isOurs ? undefined : named, leftBy);
}

function placeIn(unit: Unit, named: Named, loan: Loan | undefined): Placement {
  // While a hook's unmanaged transaction is open, its other queries cannot wait for the end of that.
  const isInNested = loan?.nested?.state === 'open' && loan.nested.parent === unit;
  const transaction = named ?? unit.transaction ?? undefined;
  return { transaction, unit: isInNested ? loan.nested : unit, loan, isBorrowed: loan !== undefined };
}

/** The transaction that a query's options name, or else that of useCLS. */
export const namedBy = (database: Database, given: Named): Named =>
  given === undefined ? ambientTransactionOf(database) : given;

export function placementOf(database: Database, given: Named, first: Owner | undefined): Placement {
  let named = given;
  let loan: Loan | undefined;
  for (let owner = first; owner; owner = owner.outer) {
    if (owner.type === 'loan') {
      if (!owner.isRunning) return placeLate(database, named, owner);
      loan ??= owner;
      if (named === undefined && owner.transaction?.sequelize === database) named = owner.transaction;
    }
    if (owner.type !== 'unit' || owner.database !== database || !admits(owner, named)) continue;
    if (owner.state === 'open') return placeIn(owner, named, loan);
    if (owner.state === 'undone' && owner.transaction && (loan ?? named)) return placeIn(owner, named, loan);
    if (owner.state !== 'idle') return placeLate(database, named, owner);
    // The first query of a validator or an item function makes its call begin.
    if (loan) return placeIn(owner, named, loan);
  }
  return loan ? { ...placeByName(named), loan } : placeByName(named);
}

/** The transaction in which a query with this option would be sent from here. */
export const transactionFor = (database: Database, given: Named): Transaction | undefined =>
  placementOf(database, namedBy(database, given), currentScope().owner).transaction;
