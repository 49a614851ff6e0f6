/** What one stored row shows under each of many views. The database is asked only what the row's values leave open. */
import chunk from 'lodash/chunk.js';
import {
  columnsOf,
  constant,
  FALSE,
  isConstant,
  mapTests,
  testsIn,
  TRUE,
  type Condition,
  type Test,
} from '../../core/conditions/condition.js';
import { EqualConditions } from '../../core/conditions/equal-conditions.js';
import { evaluate } from '../../core/conditions/evaluate.js';
import type { Row } from '../../core/conditions/row.js';
import type { Column } from '../../core/conditions/schema.js';
import type { View } from '../../core/policy/view.js';
import type { VisibleFields } from '../../core/policy/visible-fields.js';
import { isSameValue } from '../models/same-value.js';
import type { Key } from '../stored-rows/keys.js';
import type { StoredRow, Table } from '../stored-rows/table.js';
import { questionsOf, visibleFieldsOf } from '../write/evidence.js';
import { askAsSet } from './surroundings.js';

/** A test that one in so many views has is worth its own SQL. With no more views than this, each test is. */
const VIEWS_PER_FLAG = 8;

/** A database needs more than twice the time to plan twice the subqueries. */
const FLAGS_PER_STATEMENT = 250;

/** What is still to be asked for one view: whether the row is visible, and then what tells its fields. */
type Open = Condition[];

function withAnswers(open: Open, answerTo: (test: Test) => unknown): Open {
  const replace = (test: Test): Condition => {
    const answer = answerTo(test);
    return typeof answer === 'boolean' ? constant(answer) : test;
  };
  const visible = mapTests(open[0]!, replace);
  return visible === FALSE
    ? [FALSE]
    : open.map((question, index) => (index === 0 ? visible : mapTests(question, replace)));
}

const isSettled = (open: Open): boolean => open.every(isConstant);

/** What the values of a row leave open of a view. */
const leftOpen = (view: View, row: Row): Open => withAnswers(questionsOf(view), (test) => evaluate(test, row));

export const isDecidedBy = (row: Row, view: View): boolean => isSettled(leftOpen(view, row));

/** For how many views each test is asked. */
function countTests(all: readonly Open[]): Map<Test, number> {
  const counts = new Map<Test, number>();
  for (const parts of all)
    if (!isSettled(parts))
      for (const test of testsIn({ kind: 'and', parts })) counts.set(test, (counts.get(test) ?? 0) + 1);
  return counts;
}

/** Whether the database now holds another value than `row` in a column that one of the tests reads. */
function hasChanged(row: Row, { values }: StoredRow, tests: readonly Test[], { schema }: Table): boolean {
  const differs = ({ name, type }: Column): boolean =>
    row.value(name) !== undefined && !isSameValue(row.value(name), values[name], type);
  return schema.stored().some(differs) && tests.some((test) => columnsOf(test).some(differs));
}

/** Undefined if the stored row is gone, or differs from `row` in what a test reads. Its answers would be those of another row. */
async function askDatabase(table: Table, key: Key, row: Row, given: readonly Open[]): Promise<Open[] | undefined> {
  const equal = new EqualConditions();
  let all = given.map((open) => open.map((question) => equal.share(question)));
  const counts = countTests(all);

  const rare = [...counts.keys()].filter((test) => counts.get(test)! * VIEWS_PER_FLAG < all.length);
  if (rare.length > VIEWS_PER_FLAG) {
    const answers = await askAsSet(table, key, row, rare);
    all = all.map((open) => withAnswers(open, (test) => answers.get(test)));
  }
  const flags = [...countTests(all).keys()];
  for (const questions of flags.length > 0 ? chunk(flags, FLAGS_PER_STATEMENT) : [[]]) {
    const [stored] = await table.find({ keys: [key], questions, values: true, mayTakeSnapshot: true });
    if (!stored || hasChanged(row, stored, [...counts.keys()], table)) return undefined;
    if (questions.length > 0) all = all.map((open) => withAnswers(open, stored.answerTo));
  }
  return all;
}

/** The visible fields of each view, or undefined where it hides the row. Nothing at all if the row has changed or gone. */
export async function askViews(
  table: Table,
  key: Key,
  row: Row,
  views: readonly View[],
): Promise<(VisibleFields | undefined)[] | undefined> {
  const open = views.map((view) => leftOpen(view, row));
  const answers = open.every(isSettled) ? open : await askDatabase(table, key, row, open);
  return answers?.map((settled, index) => visibleFieldsOf(views[index]!, (answer) => answer === TRUE, settled));
}
