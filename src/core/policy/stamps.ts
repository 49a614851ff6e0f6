/** A stamp forces values on each write that it matches, whichever grant allows that write. */
import { and, columnsOf, FALSE, mapTests, not, or, TRUE, type Condition, type Test } from '../conditions/condition.js';
import { remember } from '../support.js';
import { isSure, type Presets, type Stamp } from './decision.js';
import { mergePresets } from './merge-presets.js';

/** The values of stamps that match one write. Throws if they disagree. */
export const mergeStamps = (stamps: readonly Stamp[]): Presets | undefined =>
  mergePresets(
    stamps.map(({ presets }) => presets),
    () => stamps.map(({ rule }) => rule.label),
  );

/** Turns tests of a stamped row into tests of what is known before the write. Asked twice, it gives the same object. */
export class Stamping {
  /** The values of the stamps that match every write. The tests of the other stamps see them. */
  readonly sure: Presets | undefined;
  readonly conditional: readonly Stamp[];
  readonly #known = new Map<object, Condition>();

  constructor(
    stamps: readonly Stamp[],
    /** What is left of a test of the written row, once these values are on it too. */
    private readonly testWith: (condition: Condition, values: Presets | undefined) => Condition,
  ) {
    this.sure = mergeStamps(stamps.filter(isSure));
    this.conditional = stamps.filter((stamp) => !isSure(stamp));
  }

  matches(stamp: Stamp): Condition {
    return remember(this.#known, stamp, () => and([stamp.where, this.testWith(stamp.check, this.sure)]));
  }

  test(condition: Condition): Condition {
    if (this.conditional.length === 0) return this.testWith(condition, this.sure);
    return remember(this.#known, condition, () =>
      mapTests(condition, (test) => this.#branch(test, this.conditional, this.sure)),
    );
  }

  #branch(test: Test, stamps: readonly Stamp[], values: Presets | undefined): Condition {
    const open = columnsOf(test).filter(({ name }) => !values?.has(name));
    const [stamp, ...rest] = stamps.filter(
      (one) => open.some(({ name }) => one.presets.has(name)) && this.matches(one) !== FALSE,
    );
    if (!stamp) return this.testWith(test, values);
    const when = this.matches(stamp);
    const stamped = this.#branch(test, rest, new Map([...stamp.presets, ...(values ?? [])]));
    return when === TRUE ? stamped : or([and([when, stamped]), and([not(when), this.#branch(test, rest, values)])]);
  }
}
