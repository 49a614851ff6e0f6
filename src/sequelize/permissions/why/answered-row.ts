/**
 * A row for the explainer, each of whose tests the database answers. The explainer cannot wait, so it runs, its open tests
 * are asked, and it runs again.
 */
import { testsIn, type Condition, type Test } from '../../../core/conditions/condition.js';
import { evaluate, withValues } from '../../../core/conditions/evaluate.js';
import { valueOf, type Row } from '../../../core/conditions/row.js';
import { decidingFacts } from '../../../core/explain/row-facts.js';
import { asWritten, rowPhrase } from '../../../core/explain/row-words.js';
import { showValue } from '../../../core/explain/text.js';
import { remember } from '../../../core/support.js';
import { render } from '../../../sql/render.js';
import { holdsBy, type Holds } from '../../stored-rows/own-questions.js';
import type { Table } from '../../stored-rows/table.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';

/** The explainer makes its conditions anew in each run, so a test is known by its SQL. */
export class Answers {
  readonly #known = new Map<string, boolean>();
  readonly #open = new Map<string, Test>();
  readonly #texts = new Map<Test, string>();

  constructor(private readonly table: Table) {}

  /** The tests that were met since the last answers came. Until then, each counts as false. */
  get open(): Test[] {
    return [...this.#open.values()];
  }

  readonly holds: Holds = (condition) => {
    const textOf = (test: Test): string => remember(this.#texts, test, () => render(test, this.table.sqlContext));
    for (const test of testsIn(condition)) if (!this.#known.has(textOf(test))) this.#open.set(textOf(test), test);
    return holdsBy(condition, (test) => this.#known.get(textOf(test)) === true);
  };

  learn(holds: Holds): void {
    for (const [text, test] of this.#open) this.#known.set(text, holds(test));
    this.#open.clear();
  }
}

/** Where the values at hand do not show why the database answered so, the test itself is the fact. */
function factsOf(test: Test, holds: boolean, row: Row, path = ''): string[] {
  if (test.kind === 'proposed') return factsOf(test.condition, holds, withValues(row, test.values), 'the new ');
  if (evaluate(test, row) === holds) return decidingFacts(test, row, path);
  const { text } = rowPhrase(asWritten(test), !holds, 'column' in test ? path : '');
  const value = 'column' in test ? valueOf(test.column, row) : undefined;
  return [value === undefined ? text : `${text} (it holds ${showValue(value)})`];
}

/** A test of the row after an update, as the write itself would ask it. */
const asAsked = (test: Test): Condition =>
  test.kind === 'proposed' ? proposeUpdate(test.values).test(test.condition) : test;

/** `evidence` has what is known of the row and its related rows. It only words the answers. */
export function answeredRow(evidence: Row, holds: Holds): Row {
  const answer: Holds = (condition) => {
    const answers = new Map(testsIn(condition).map((test) => [test, holds(asAsked(test))]));
    return holdsBy(condition, (test) => answers.get(test)!);
  };
  const withPresets = (values: Values): Row =>
    answeredRow(withValues(evidence, values), (condition) => holds(proposeUpdate(values).test(condition)));
  return { ...evidence, database: { answer, facts: (test) => factsOf(test, answer(test), evidence), withPresets } };
}
