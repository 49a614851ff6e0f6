import type { Condition } from '../conditions/condition.js';
import type { Row } from '../conditions/row.js';
import type { Applied, Decision, Stamp } from '../policy/decision.js';

/** The very tests that `allows` makes of a decision. An explanation reports these, and works out none of its own. */
export interface Tests {
  readonly decision: Decision;
  readonly row: Row | undefined;
  /** What the item functions said of the row. */
  readonly items: ReadonlyMap<Applied, boolean> | undefined;
  /** That the row, or a field of it, is allowed. Without a row, `lenient` takes item functions in the actor's favour. */
  allowed(field: string | undefined, lenient: boolean): Condition;
  readonly holds: (applied: Applied) => Condition;
  /** Set where the new values of an update are known. */
  readonly matches?: (stamp: Stamp) => Condition;
}
