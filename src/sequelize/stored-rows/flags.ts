/** The questions of one SELECT as its result columns. Each distinct test is written once. */
import chunk from 'lodash/chunk.js';
import { isConstant, not, partsOf, TRUE, type Condition } from '../../core/conditions/condition.js';
import { remember, type Dictionary } from '../../core/support.js';
import { BITS, hasBit, numberOf, sumOfBits } from '../../sql/flags.js';
import { render, type SqlContext } from '../../sql/render.js';

const columnAt = (index: number): string => `_grant${index}`;

export class Flags {
  /** The SQL of the condition that all selected rows meet. */
  readonly where: string;
  readonly #tests: string[] = [];
  /** The number of each question's flag, or the answer that the `where` has settled. */
  readonly #flags = new Map<Condition, number | boolean>();

  constructor(questions: readonly Condition[], rows: Condition, context: SqlContext) {
    const texts = new Map<Condition, string>();
    const sqlOf = (condition: Condition): string => remember(texts, condition, () => render(condition, context));
    const required = rows === TRUE ? [] : partsOf('and', rows);
    const proven = new Set(required.map(sqlOf));
    this.where = [...proven].join(' AND ');
    const isProven = (condition: Condition): boolean =>
      proven.size > 0 && partsOf('and', condition).every((part) => proven.has(sqlOf(part)));

    const bySql = new Map<string, number>();
    const flagOf = (question: Condition): number | boolean => {
      if (isProven(question)) return true;
      if (isProven(not(question))) return false;
      return remember(bySql, sqlOf(question), () => this.#tests.push(sqlOf(question)) - 1);
    };
    for (const question of questions)
      if (!isConstant(question)) remember(this.#flags, question, () => flagOf(question));
  }

  /** What to select, by its alias. */
  columns(): Map<string, string> {
    return new Map(chunk(this.#tests, BITS).map((tests, index) => [columnAt(index), sumOfBits(tests)]));
  }

  /** Undefined for a question that was not asked. */
  answerIn(row: Dictionary, question: Condition): boolean | undefined {
    const flag = isConstant(question) ? question === TRUE : this.#flags.get(question);
    if (typeof flag !== 'number') return flag;
    return hasBit(row[columnAt(numberOf(flag))], flag);
  }
}
