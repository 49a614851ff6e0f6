import { remember } from '../support.js';
import {
  boundOf,
  columnsOf,
  constant,
  FALSE,
  mapOuterTests,
  mapTests,
  TRUE,
  type CompareColumns,
  type Condition,
  type Test,
} from './condition.js';
import { isOld, sourceOf } from './derived.js';
import { evaluate, withValues } from './evaluate.js';
import type { Answer } from './row.js';
import type { Column } from './schema.js';

/** Puts values in the place of a row's own in a condition. `Proposal` adds what a database may make of them. */
export class Substitution {
  #tested: Map<Condition, Condition> | undefined;

  constructor(readonly values: ReadonlyMap<string, unknown>) {}

  /** What is left to ask of the stored data. A condition that the write does not touch comes back as it is. */
  test(condition: Condition): Condition {
    if (condition.kind === 'constant') return condition;
    this.#tested ??= new Map();
    return remember(this.#tested, condition, () => mapTests(condition, (test) => this.apply(test)));
  }

  /** Puts the value that a test would find in a column into `values`. Gives the test's answer if that is settled already. */
  protected propose(
    column: Column,
    values: Map<string, unknown>,
    kind: Test['kind'],
    fallback: boolean,
  ): Condition | undefined;
  protected propose({ name }: Column, values: Map<string, unknown>): undefined {
    if (this.values.has(name)) values.set(name, this.values.get(name));
  }

  /** What a test gives with these values alone. */
  protected answer(test: Test, values: ReadonlyMap<string, unknown>): Answer | undefined {
    return evaluate(test, withValues(undefined, values));
  }

  /** Like `propose`, for a test inside a relation condition that reads this row. */
  #proposeOuter(test: CompareColumns, values: Map<string, unknown>): Condition {
    if (isOld(test.other)) return test;
    const column = sourceOf(test.other);
    const settled = this.propose(column, values, test.kind, test.fallback);
    return settled ?? (values.get(column.name) === null ? FALSE : test);
  }

  protected apply(given: Test): Condition {
    const values = new Map<string, unknown>();
    const test = given.kind === 'related' ? mapOuterTests(given, (inner) => this.#proposeOuter(inner, values)) : given;
    const fallback = 'fallback' in test && test.fallback;
    // Whether a path in JSON is null depends on the whole value.
    const kind = test.kind === 'null' && test.column.derived?.path ? 'compare' : test.kind;
    const bound = test.kind === 'related' && boundOf(test);
    for (const column of columnsOf(test.kind === 'related' ? { ...test, condition: TRUE } : test)) {
      const settled = this.propose(column, values, bound && column === sourceOf(bound) ? 'compare' : kind, fallback);
      if (settled) return settled;
    }
    if (values.size === 0) return test;
    const answer = this.answer(test, values);
    return typeof answer === 'boolean' ? constant(answer) : { kind: 'proposed', values, condition: test };
  }
}
