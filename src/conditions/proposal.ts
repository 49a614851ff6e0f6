import { remember } from '../support.js';
import { columnsOf, constant, FALSE, mapTests, TRUE, type Condition, type Test } from './condition.js';
import { evaluate, withValues } from './evaluate.js';
import { unrolled } from './recursion.js';
import type { Column } from './schema.js';
import { convert, isComparable, isStoredAsGiven } from './values.js';

/** What is known of how a statement stores its values. */
export interface Storing {
  /** Whether a value is SQL that only the database can work out. */
  isComputed(value: unknown): boolean;
  /** For an INSERT: what the row will probably hold in a column that is left out; undefined for a generated value. */
  readonly unwritten?: (column: Column) => unknown;
  /** No value is sure to be stored as it is given. */
  readonly mayBeAltered?: boolean;
}

/**
 * The values that a write is about to store. It turns a condition on the new row into one that can be tested before
 * the write, which matters: afterwards, a row that grants access could vouch for itself.
 */
export class Proposal {
  /** Some test rested on a value that the database may store otherwise, so the stored row must be tested too. */
  uncertain = false;
  #tested: Map<Condition, Condition> | undefined;
  #variants: Map<object, Proposal> | undefined;

  constructor(
    readonly values: ReadonlyMap<string, unknown>,
    private readonly storing: Storing,
  ) {}

  get isNew(): boolean {
    return this.storing.unwritten !== undefined;
  }

  with(presets: ReadonlyMap<string, unknown> | undefined): Proposal {
    if (!presets || presets.size === 0) return this;
    const create = (): Proposal => new Proposal(new Map([...this.values, ...presets]), this.storing);
    this.#variants ??= new Map();
    return remember(this.#variants, presets, create);
  }

  /** What is left to ask of the stored data. A condition that the write does not touch comes back as it is. */
  test(condition: Condition): Condition {
    if (condition.kind === 'constant') return condition;
    this.#tested ??= new Map();
    return remember(this.#tested, condition, () => mapTests(condition, (test) => this.#apply(test)));
  }

  #isGiven(column: Column): boolean {
    return this.values.has(column.name) && !column.generated;
  }

  #valueOf(column: Column): unknown {
    return this.#isGiven(column) ? this.values.get(column.name) : this.storing.unwritten?.(column);
  }

  /** Whether the row is sure to hold what was proposed, in all that this test can tell. */
  #isCertain(column: Column, kind: Test['kind']): boolean {
    if (column.generated) return !this.isNew && this.values.size === 0;
    const value = this.#valueOf(column);
    // Nothing is related to a key that the database has yet to make.
    if (!this.#isGiven(column)) return !this.isNew || (kind === 'related' && value === undefined);
    if (this.storing.mayBeAltered || this.storing.isComputed(value)) return false;
    const { type } = column;
    // Rounding and cutting make no NULL.
    const staysFilled =
      value !== null && (!isComparable(type) || (type.keepsNull && convert(value, type) !== undefined));
    return (kind === 'null' && staysFilled === true) || isStoredAsGiven(value, type);
  }

  /** On the stored row: that it holds the proposed value in this key of a relation. */
  storedAsProposed(column: Column): Condition {
    if (this.#isCertain(column, 'related')) return TRUE;
    const value = this.#valueOf(column);
    if (value === null) return { kind: 'null', column };
    const converted = convert(value, column.type);
    return converted === undefined ? FALSE : { kind: 'in', column, values: [converted], fallback: false };
  }

  #applyRecursive(test: Test): Condition {
    const firstStep = unrolled(test);
    const left = this.test(firstStep);
    return left === firstStep ? test : left;
  }

  #apply(test: Test): Condition {
    if (test.kind === 'recursive') return this.#applyRecursive(test);
    const values = new Map<string, unknown>();
    const fallback = 'fallback' in test && test.fallback;
    const comparesValue = test.kind !== 'related' && test.kind !== 'null';
    for (const column of columnsOf(test)) {
      const isCertain = this.#isCertain(column, test.kind);
      const isTouched = this.isNew || this.#isGiven(column);
      const value = this.#valueOf(column);
      const isPlain = value !== undefined && value !== null && !this.storing.isComputed(value);
      const converted =
        isPlain && test.kind !== 'null' && isComparable(column.type) ? convert(value, column.type) : value;
      // A value that does not fit its column counts against the write, whatever is stored.
      if (isPlain && converted === undefined) return constant(fallback);
      if (!isCertain) this.uncertain = true;
      // What the database makes itself is taken in the write's favour here, and tested on the stored row.
      if (value === undefined && !isCertain && comparesValue) return constant(!fallback);
      if (!isTouched) continue;
      if (value === undefined) return FALSE;
      values.set(column.name, column.type.kind === 'text' ? converted : value);
    }
    if (values.size === 0) return test;
    const isComputed = [...values.values()].some((value) => this.storing.isComputed(value));
    const answer = isComputed ? undefined : evaluate(test, withValues(undefined, values));
    return typeof answer === 'boolean' ? constant(answer) : { kind: 'proposed', values, condition: test };
  }
}
