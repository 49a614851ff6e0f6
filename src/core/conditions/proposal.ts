import { extended, isArray, remember, textOf } from '../support.js';
import { constant, FALSE, TRUE, type Condition, type Test } from './condition.js';
import { evaluate, withValues } from './evaluate.js';
import { writtenDocument } from './json.js';
import { unrolled } from './recursion.js';
import type { Answer } from './row.js';
import type { Column, ColumnType } from './schema.js';
import { Substitution } from './substitution.js';
import { convert, isComparable, isStoredAsGiven, storedInstant, toAttributeValue } from './values.js';

/** What is known of how a statement stores its values. */
export interface Storing {
  /** Whether a value is SQL that only the database can work out. */
  isComputed(value: unknown): boolean;
  /** For an INSERT: what the row will probably hold in a column that is left out; undefined for a generated value. */
  readonly unwritten?: (column: Column) => unknown;
  /** No value is sure to be stored as it is given. */
  readonly mayBeAltered?: boolean;
}

/** A value that is being written, in the form in which a test will find it. Undefined if it does not fit its column. */
function asTested(value: unknown, type: ColumnType): unknown {
  const { json, element } = type;
  if (json) return writtenDocument(value, type);
  if (element) {
    if (!isArray(value)) return undefined;
    const items = value.flat(Infinity).map((item) => (item === null ? null : asTested(item, element)));
    return items.includes(undefined) ? undefined : items;
  }
  if (!isComparable(type)) return value;
  const converted = convert(value, type);
  // Digits that the column has no room for must not decide. The stored row is tested as well.
  if (converted !== undefined && type.kind === 'instant')
    return toAttributeValue(storedInstant(converted as number, type), type);
  return converted === undefined || type.kind === 'text' ? converted : value;
}

/** A time without a zone, or with more than a day. Sequelize sends it as it is where the type is given as text. */
function isTimeForDatabase(value: unknown, { kind }: ColumnType): boolean {
  if (kind !== 'instant' && kind !== 'day') return false;
  return value instanceof Date ? !Number.isNaN(value.getTime()) : /^\d{4}-\d\d-\d\d[ T]\d/.test(textOf(value) ?? '');
}

/**
 * The values that a write is about to store. It turns a condition on the new row into one that can be tested before
 * the write, which matters: afterwards, a row that grants access could vouch for itself.
 */
export class Proposal extends Substitution {
  /** Some test rested on a value that the database may store otherwise, so the stored row must be tested too. */
  uncertain = false;
  #variants: Map<object, Proposal> | undefined;

  constructor(
    values: ReadonlyMap<string, unknown>,
    private readonly storing: Storing,
  ) {
    super(values);
  }

  get isNew(): boolean {
    return this.storing.unwritten !== undefined;
  }

  with(presets: ReadonlyMap<string, unknown> | undefined): Proposal {
    if (!presets || presets.size === 0) return this;
    const create = (): Proposal => new Proposal(new Map([...this.values, ...presets]), this.storing);
    this.#variants ??= new Map();
    return remember(this.#variants, presets, create);
  }

  /** A test's answer if the values are sure to give it, else the test itself. No decision rests on this yet. */
  foresee(test: Test): Condition {
    const trial = new Proposal(this.values, this.storing);
    const left = trial.test(test);
    return left.kind === 'constant' && !trial.uncertain ? left : test;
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
      value !== null && (!isComparable(type) || (type.storesNull && convert(value, type) !== undefined));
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

  /** Whether the row is sure to hold the value that was reckoned with in this column. */
  isCertainOf(column: Column): boolean {
    return this.#isCertain(column, 'compare');
  }

  protected override propose(
    column: Column,
    values: Map<string, unknown>,
    kind: Test['kind'],
    fallback: boolean,
  ): Condition | undefined {
    const isCertain = this.#isCertain(column, kind);
    const isTouched = this.isNew || this.#isGiven(column);
    const value = this.#valueOf(column);
    const isLiteral = value !== undefined && value !== null && !this.storing.isComputed(value);
    const tested = isLiteral && kind !== 'null' ? asTested(value, column.type) : value;
    if (isLiteral && tested === undefined && kind !== 'related' && isTimeForDatabase(value, column.type)) {
      this.uncertain = true;
      return constant(!fallback);
    }
    // A value that does not fit its column counts against the write, whatever is stored.
    if (isLiteral && tested === undefined) return constant(fallback);
    if (!isCertain) this.uncertain = true;
    // What the database makes itself is taken in the write's favour here, and tested on the stored row.
    if (value === undefined && !isCertain && kind !== 'related' && kind !== 'null') return constant(!fallback);
    if (!isTouched) return undefined;
    if (value === undefined) return FALSE;
    values.set(column.name, tested);
    return undefined;
  }

  protected override apply(test: Test): Condition {
    if (test.kind !== 'recursive') return super.apply(test);
    const firstStep = unrolled(test);
    const left = this.test(firstStep);
    return left === firstStep ? test : left;
  }

  protected override answer(test: Test, values: ReadonlyMap<string, unknown>): Answer | undefined {
    if ([...values.values()].some((value) => this.storing.isComputed(value))) return undefined;
    // A write does not rest on what is known of a collation: where any could matter, the database is asked.
    return evaluate(test, extended(withValues(undefined, values), { inAnyCollation: true }));
  }
}
