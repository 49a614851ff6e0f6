import { remember } from '../support.js';
import { columnsOf, constant, FALSE, mapTests, type Condition, type Test } from './condition.js';
import { evaluate, withValues } from './evaluate.js';
import type { Column } from './schema.js';
import { convert, isComparable, isKeptExactly } from './values.js';

/** Whether a value is SQL that only the database can work out. */
export type IsComputed = (value: unknown) => boolean;

/** What a new row will probably hold in a column that the INSERT leaves out; undefined for a generated value. */
export type Unwritten = (column: Column) => unknown;

/**
 * The values that a write is about to store. It turns a condition on the new row into one that can be tested before
 * the write, which matters: afterwards, a row that grants access could vouch for itself.
 */
export class Proposal {
  /** Some test rested on a value that the database may store otherwise, so the written row must be tested again. */
  uncertain = false;
  #tested: Map<Condition, Condition> | undefined;
  #variants: Map<object, Proposal> | undefined;

  /** `unwritten` is given for a new row. For a stored one, the other columns stay as they are. */
  constructor(
    readonly values: ReadonlyMap<string, unknown>,
    private readonly isComputed: IsComputed,
    private readonly unwritten?: Unwritten,
  ) {}

  with(presets: ReadonlyMap<string, unknown> | undefined): Proposal {
    if (!presets || presets.size === 0) return this;
    const create = (): Proposal => new Proposal(new Map([...this.values, ...presets]), this.isComputed, this.unwritten);
    return remember((this.#variants ??= new Map<object, Proposal>()), presets, create);
  }

  /** What is left to ask of the stored data. A condition that the write does not touch comes back as it is. */
  test(condition: Condition): Condition {
    if (condition.kind === 'constant') return condition;
    return remember((this.#tested ??= new Map<Condition, Condition>()), condition, () =>
      mapTests(condition, (test) => this.#apply(test)),
    );
  }

  #apply(test: Test): Condition {
    const columns = columnsOf(test);
    const values = new Map<string, unknown>();
    const fallback = 'fallback' in test && test.fallback;
    for (const column of columns) {
      if (column.generated && (this.unwritten || this.values.size > 0)) {
        this.uncertain = true;
        if (test.kind !== 'related' && test.kind !== 'null') return constant(!fallback);
      }
      const given = this.values.has(column.name) && !column.generated;
      if (!given && !this.unwritten) continue;
      const value = given ? this.values.get(column.name) : this.unwritten!(column);
      if (!given) this.uncertain ||= test.kind !== 'related' || value !== undefined;
      // Nothing is related to a key that does not exist yet. For other tests, the written row will tell.
      if (value === undefined) return test.kind === 'related' || test.kind === 'null' ? FALSE : constant(!fallback);
      if (this.isComputed(value)) this.uncertain = true;
      else if (value !== null && test.kind !== 'null' && isComparable(column.type)) {
        const converted = convert(value, column.type);
        if (converted === undefined) return constant(fallback);
        this.uncertain ||= !isKeptExactly(converted, column.type);
        if (column.type.kind === 'text') {
          values.set(column.name, converted);
          continue;
        }
      }
      values.set(column.name, value);
    }
    if (values.size === 0) return test;
    const answer = [...values.values()].some(this.isComputed) ? '' : evaluate(test, withValues(undefined, values));
    return typeof answer === 'boolean' ? constant(answer) : { kind: 'proposed', values, condition: test };
  }
}
