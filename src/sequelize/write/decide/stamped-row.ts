import { and, FALSE, isConstant, not, or, type Condition } from '../../../core/conditions/condition.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { isSure, type Decision, type Presets, type Stamp } from '../../../core/policy/decision.js';
import { mergeStamps, Stamping } from '../../../core/policy/stamps.js';
import { remember } from '../../../core/support.js';
import type { Holds } from '../../stored-rows/own-questions.js';

/** A row after the write, as far as rules test it. */
export type Written = Pick<Proposal, 'test'>;

/** The row that a write proposes, before it is known which stamps match. The rows of a bulk write share one. */
export class StampedRow extends Stamping {
  readonly #values = new Map<string, Presets | undefined>();
  readonly #misses = new Map<Stamp, Condition>();

  constructor(
    private readonly stamps: readonly Stamp[],
    row: Proposal,
  ) {
    super(stamps, (condition, values) => row.with(values).test(condition));
  }

  /** That a stamp does not match for sure, and yet may be due on the row as it will be stored. The write is then refused. */
  misses(stamp: Stamp): Condition {
    const { where, check } = stamp.possibly;
    return remember(this.#misses, stamp, () => and([not(this.matches(stamp)), where, this.test(check)]));
  }

  questions(): Condition[] {
    return this.conditional.flatMap((stamp) => [stamp.possibly.where, this.matches(stamp), this.misses(stamp)]);
  }

  /** That some stamp overrides the caller's value for this field. */
  overrides(name: string): Condition {
    return or(this.stamps.flatMap((stamp) => (stamp.presets.has(name) ? this.matches(stamp) : [])));
  }

  /** The values that tests see while the grants are being chosen. Of stamps that disagree, the first counts here. */
  likelyValues(holds: Holds): Presets {
    const matching = this.conditional.filter((stamp) => holds(this.matches(stamp))).reverse();
    return new Map([...matching.flatMap(({ presets }) => [...presets]), ...(this.sure ?? [])]);
  }

  /** The values of the stamps that match. Throws if they disagree. */
  values(holds: Holds): Presets | undefined {
    const matching = this.stamps.map((stamp) => isSure(stamp) || holds(this.matches(stamp)));
    const merge = (): Presets | undefined => mergeStamps(this.stamps.filter((_, index) => matching[index]));
    return matching.includes(true) ? remember(this.#values, matching.join(), merge) : undefined;
  }

  /** Whether the write's own values settle which stamps match, and none is missed. */
  get isSettled(): boolean {
    return this.conditional.every((stamp) => isConstant(this.matches(stamp)) && this.misses(stamp) === FALSE);
  }
}

const stampedRows = new WeakMap<Proposal, Map<readonly Stamp[], StampedRow>>();

/** Undefined where the decision has no stamps. */
export function stampedRow({ stamps }: Decision, row: Proposal): StampedRow | undefined {
  if (!stamps) return undefined;
  const known = remember(stampedRows, row, () => new Map<readonly Stamp[], StampedRow>());
  return remember(known, stamps, () => new StampedRow(stamps, row));
}

/** The row with the stamps that every write gets. */
export const withSureStamps = (decision: Decision, row: Proposal): Proposal =>
  row.with(stampedRow(decision, row)?.sure);

/** Stamps win over presets. */
export const overlaid = (presets: Presets | undefined, stamps: Presets | undefined): Presets | undefined =>
  presets && stamps ? new Map([...presets, ...stamps]) : (presets ?? stamps);
