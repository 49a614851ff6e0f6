/** What must happen before work can take its turn. */
import { AccessControlError, unsupported } from '../../core/errors.js';
import type { Database } from '../internals/index.js';
import { unitsFrom, type Owner, type Unit } from './owners.js';
import { failedWrite, placementOf, queueOf, type Named, type Placement } from './placement.js';
import { hasOneWriter, stateOf } from './transaction-state.js';
import type { Queue } from './queue.js';

/** How long a hook may keep a write open, in milliseconds, before we take it to be waiting for a query that waits for it. */
const PATIENCE = 500;

export const acquireTimeOf = (database: Database): number => database.options.pool?.acquire ?? 60_000;

/** Gives true once the unit has ended, or false once one borrower has kept it open for this long. */
async function endsWithin(unit: Unit, milliseconds: number): Promise<boolean> {
  for (let closing = unit.closing; closing; closing = unit.closing) {
    const loans = [...unit.loans];
    let timer: NodeJS.Timeout | undefined;
    const elapsed = new Promise((resolve) => {
      timer = setTimeout(resolve, milliseconds);
    });
    await Promise.race([closing, elapsed]);
    clearTimeout(timer);
    if (unit.closing && loans.some(({ isRunning }) => isRunning)) return false;
  }
  return true;
}

/** Waits for a turn, and gives the function that ends it. Work that was left behind gives up if it may be holding up the holder. */
export async function takeTurn(queue: Queue, { leftBy }: Placement): Promise<() => void> {
  const turn = queue.takeTurn();
  if (leftBy?.heldQueue !== queue || (await endsWithin(leftBy, acquireTimeOf(leftBy.database)))) return turn;
  void turn.then((end) => end());
  throw new AccessControlError(
    'An ended hook left this query behind, and a later hook seems to wait for it, but it can run only after their write. Await it in the hook that starts it.',
  );
}

/** For a write with `transaction: null`, which would wait for the very unit that waits for it. */
function refuseSecondWriter(database: Database, placement: Placement, first: Owner | undefined): void {
  const { unit } = placementOf(database, undefined, first);
  if (!unitsFrom(unit).some(({ closing, heldQueue }) => closing && heldQueue === queueOf(database, placement))) return;
  throw unsupported(
    'SQLite has one writer at a time, so a hook cannot wait for a write with transaction: null. Leave the option out, or write in afterCommit().',
  );
}

/** Where the work belongs, once nothing but its turn is left to wait for. `isRead` is for a SELECT that needs no turn. */
export function awaitPlacement(
  database: Database,
  given: Named,
  first: Owner | undefined,
  isRead = false,
): Placement | Promise<Placement> {
  const placement = placementOf(database, given, first);
  const { transaction, unit, leftBy } = placement;
  if (placement.hasFailed) throw failedWrite();
  if (unit?.state === 'idle') return unit.begin().then(() => awaitPlacement(database, given, first, isRead));
  if (given === null && !unit && !isRead && hasOneWriter(database)) refuseSecondWriter(database, placement, first);
  // What a hook leaves behind may point to the row that is being written, which others see only after our commit.
  const awaitsCommit = given !== null && !transaction && leftBy && stateOf(leftBy.transaction!).unit === leftBy;
  return awaitsCommit ? endsWithin(leftBy, PATIENCE).then(() => placement) : placement;
}
