/** The records of `updateOnDuplicate` are written one by one, but what the rules ask of their rows is asked as one set. */
import isEqual from 'lodash/isEqual.js';
import { columnsOf, testsIn, type Condition, type Test } from '../../../core/conditions/condition.js';
import { reaches } from '../../../core/conditions/implies.js';
import { readsOld } from '../../../core/conditions/old-values.js';
import { findCandidates, type UniqueKey } from '../../stored-rows/conflicts.js';
import { identityOf } from '../../stored-rows/keys.js';
import { NewRowAnswers } from '../../stored-rows/new-row-answers.js';
import { holdsBy } from '../../stored-rows/own-questions.js';
import type { StoredRow, Table } from '../../stored-rows/table.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';
import { questionsOf } from '../evidence.js';
import type { WriteGroup } from '../group.js';

/** Gives a row that an upsert has met and locked, with the answers that are known for it. */
export type WithAnswers = (met: StoredRow) => StoredRow;

/** Whether a test reads nothing of its row but the proposed values. */
const needsNoRow = (test: Test): boolean =>
  test.kind === 'proposed' && !readsOld(test.condition) && columnsOf(test).every(({ name }) => test.values.has(name));

interface Upserts {
  readonly keys: readonly UniqueKey[];
  /** For each record, the values by which it finds a stored row, and those that it would give to that row. */
  readonly offers: readonly Values[];
  readonly updates: readonly Values[];
}

/** Asks what the rules need of all the rows that the records may meet. A row that has changed since gets no answers. */
export async function askAhead(
  group: WriteGroup,
  table: Table,
  { keys, offers, updates }: Upserts,
): Promise<WithAnswers> {
  const { schema } = table;
  const { borrowedStatements } = group.unit;
  const { grants, denies } = group.decide('update', schema);
  const rules = [...grants, ...denies];
  const conditions = [...questionsOf(group.view(schema)), ...rules.flatMap(({ where, check }) => [where, check])];
  // The earlier records may change the answer of a test that looks at other rows of the table.
  const tests = [...new Set(conditions.flatMap(testsIn))].filter((test) => !reaches(test, schema));
  const earlier = new Map((await findCandidates(table, keys, offers, tests)).map((row) => [identityOf(row.key), row]));

  const checks = new Set(rules.flatMap(({ check }) => testsIn(check)));
  const checked = tests.filter((test) => checks.has(test));
  const proposed = updates.map(proposeUpdate).flatMap((row) => checked.flatMap((test) => testsIn(row.test(test))));
  const onValues = new NewRowAnswers();
  await onValues.ask(table, proposed.filter(needsNoRow));

  return (met) => {
    const stored = earlier.get(identityOf(met.key));
    if (!stored || !isEqual(stored.values, met.values) || group.unit.borrowedStatements !== borrowedStatements)
      return met;
    const known = (test: Test): boolean | undefined =>
      needsNoRow(test) ? onValues.known(table, test) : stored.answerTo(test);
    const answerTo = (question: Condition): boolean | undefined =>
      testsIn(question).every((test) => known(test) !== undefined)
        ? holdsBy(question, (test) => known(test)!)
        : undefined;
    return { ...met, answerTo, holds: (question) => answerTo(question) === true };
  };
}
