/** What must happen before work can take its turn. */
import { AccessControlError, unsupported } from '../../core/errors.js';
import type { Database } from '../internals/index.js';
import { ownersFrom, type Owner, type Unit } from './owners.js';
import { placementOf, queueOf, type Named, type Placement } from './placement.js';
import { hasOneWriter, stateOf } from './transaction-state.js';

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

const isOutermost = (unit: Unit): boolean => stateOf(unit.transaction!).unit === unit;

/** Whether the work cannot be sent at all while this unit is open. */
const isShutOut = (unit: Unit, placement: Placement): boolean =>
  queueOf(unit.database, placement) !== undefined && queueOf(unit.database, placement) === unit.heldQueue;

/**
 * What a hook leaves behind may point to the row that is being written, which others see only after the commit. So it
 * waits for that, unless a later hook seems to be waiting for it in turn.
 */
async function outlast(unit: Unit, mustWait: boolean): Promise<void> {
  const hasEnded = await endsWithin(unit, mustWait ? acquireTimeOf(unit.database) : PATIENCE);
  if (hasEnded || !mustWait) return;
  throw new AccessControlError(
    'An ended hook left this query behind, and a later hook seems to wait for it, but it can run only after their write. Await it in the hook that starts it.',
  );
}

function refuseSecondWriter(database: Database, placement: Placement, first: Owner | undefined): void {
  const { unit } = placementOf(database, undefined, first);
  if (!unit || !ownersFrom(unit).some((owner) => owner.type === 'unit' && isShutOut(owner, placement))) return;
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
  if (unit?.state === 'idle') return unit.begin().then(() => awaitPlacement(database, given, first, isRead));
  if (leftBy) {
    const mustWait = !isRead && isShutOut(leftBy, placement);
    const mayWait = given !== null && !transaction && isOutermost(leftBy);
    return mustWait || mayWait ? outlast(leftBy, mustWait).then(() => placement) : placement;
  }
  if (given === null && first && !unit && !isRead && hasOneWriter(database))
    refuseSecondWriter(database, placement, first);
  return placement;
}
