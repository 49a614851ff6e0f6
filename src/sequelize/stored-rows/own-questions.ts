import {
  constant,
  hasSubquery,
  mapTests,
  testsIn,
  TRUE,
  type Test,
  type Condition,
} from '../../core/conditions/condition.js';
import { remember } from '../../core/support.js';
import { render } from '../../sql/render.js';
import type { Key } from './keys.js';
import type { Table } from './table.js';

/** A stored row, and what is asked of that row alone. */
export interface Asked {
  readonly key: Key;
  readonly questions: readonly Condition[];
}

/** Conditions that have the same SQL, and the indexes of the rows that need their answer. */
interface Flag {
  readonly conditions: Condition[];
  readonly rows: Set<number>;
}

/** The database tests each condition on every row of a statement. Beyond this many needless answers, a new statement is cheaper. */
const spareAnswers = ({ conditions }: Flag): number => (hasSubquery(conditions[0]!) ? 5000 : 40_000);

/** The flags that many rows need come first, and share a statement. */
function inStatements(flags: Flag[]): Flag[] {
  const statements: (Flag & { flags: number; needed: number })[] = [];
  for (const flag of flags.sort((a, b) => b.rows.size - a.rows.size)) {
    const last = statements.at(-1);
    const spare = last ? (last.flags + 1) * last.rows.size - last.needed - flag.rows.size : Infinity;
    if (spare > spareAnswers(flag)) statements.push({ conditions: [], rows: new Set(), flags: 0, needed: 0 });
    const statement = statements.at(-1)!;
    statement.flags++;
    statement.needed += flag.rows.size;
    for (const condition of flag.conditions) statement.conditions.push(condition);
    for (const index of flag.rows) statement.rows.add(index);
  }
  return statements;
}

/** The questions that are put to each of the rows. */
function sharedQuestions(rows: readonly Asked[]): Set<Condition> {
  const shared = new Set(rows[0]?.questions);
  for (const { questions } of rows) {
    const own = new Set(questions);
    for (const question of shared) if (!own.has(question)) shared.delete(question);
  }
  return shared;
}

export type Holds = (question: Condition) => boolean;

/** The answer of a condition, given those of its tests. */
export const holdsBy = (condition: Condition, holds: (test: Test) => boolean): boolean =>
  mapTests(condition, (test) => constant(holds(test))) === TRUE;

/**
 * The answers of each row, or undefined for one that is missing. Questions that differ from row to row, as they do under
 * `$old`, are taken apart, so that the tests which they have in common are written once.
 */
export async function askEach(table: Table, rows: readonly Asked[], lock = false): Promise<(Holds | undefined)[]> {
  const shared = sharedQuestions(rows);
  const bySql = new Map<string, Flag>();
  const flags = new Map<Condition, Flag>();
  const flagOf = (condition: Condition): Flag => {
    const text = rows.length === 1 ? '' : render(condition, table.sqlContext);
    const flag = remember(bySql, text, () => ({ conditions: [], rows: new Set<number>() }));
    flag.conditions.push(condition);
    return flag;
  };
  rows.forEach(({ questions }, index) => {
    for (const part of questions.flatMap((question) => (shared.has(question) ? question : testsIn(question))))
      remember(flags, part, () => flagOf(part)).rows.add(index);
  });

  const found = rows.map((): Holds[] | undefined => []);
  for (const { conditions, rows: asking } of inStatements([...bySql.values()])) {
    const indexes = [...asking];
    const keys = indexes.map((index) => rows[index]!.key);
    (await table.findEach(keys, { questions: conditions, lock })).forEach((stored, at) => {
      if (stored) found[indexes[at]!]?.push(stored.holds);
      else found[indexes[at]!] = undefined;
    });
  }
  return found.map((answers) => {
    const isAnswered: Holds = (part) => answers!.some((holds) => holds(part));
    return answers && ((question) => (shared.has(question) ? isAnswered(question) : holdsBy(question, isAnswered)));
  });
}
