/**
 * Selects the conditions that a row's abilities rest on, as the bits of one number. Sequelize's cost grows with each
 * column, and hardly with its length. The number is NULL where an outer join has found no row:
 *
 *     CASE WHEN id IS NOT NULL THEN (CASE WHEN … THEN 1 ELSE 0 END + CASE WHEN … THEN 2 ELSE 0 END) END AS _grant_can0
 */
import chunk from 'lodash/chunk.js';
import { isConstant, TRUE, type Condition } from '../../core/conditions/condition.js';
import { EqualConditions } from '../../core/conditions/equal-conditions.js';
import { BITS, hasBit, numberOf } from '../../sql/flags.js';
import { remember, type Dictionary } from '../../core/support.js';
import { Fragment, oncePerGroup } from './fragments.js';
import type { QueryNode } from './query-node.js';
import { bitsFor } from './selection.js';

/** What one actor may do with one row. */
export interface Answers {
  readonly $can: Readonly<Record<string, boolean | null>>;
  readonly $writable?: readonly string[];
}

/** The abilities that are asked of the rows of one model. */
export interface Abilities {
  readonly questions: readonly Condition[];
  answer(holds: (question: Condition) => boolean): Answers;
}

function packed(questions: readonly Condition[], node: QueryNode): Fragment {
  const key = node.schema.primaryKey[0] ?? (node.anchor ? undefined : node.relation!.targetKey);
  return new Fragment(() => {
    const sum = `(${bitsFor(questions, node)})`;
    return key ? `CASE WHEN ${node.sqlContext().column(key)} IS NOT NULL THEN ${sum} END` : sum;
  });
}

export class AbilityFlags {
  /** What the statement must select. */
  readonly attributes: readonly [Fragment, string][];
  readonly #keys: readonly string[];
  /** The actions are decided one by one, and their rules are often the same. */
  readonly #conditions = new EqualConditions();
  readonly #indexes: ReadonlyMap<Condition, number>;
  /** Rows with the same flags share their answers. */
  readonly #answers = new Map<unknown, Answers>();

  constructor(
    private readonly abilities: Abilities,
    node: QueryNode,
  ) {
    const different = new Set(abilities.questions.map((question) => this.#conditions.share(question)));
    const questions = [...different].filter((question) => !isConstant(question));
    this.#indexes = new Map(questions.map((question, index) => [question, index]));
    const groups = questions.length > 0 ? chunk(questions, BITS) : [[]];
    this.attributes = groups.map((group, index): [Fragment, string] => [
      oncePerGroup(packed(group, node), node),
      `_grant_can${index}`,
    ]);
    this.#keys = this.attributes.map(([, key]) => key);
  }

  /** The answers for one row of the result. `keyOf` gives the key under which a selected name arrives. */
  answersIn(row: Dictionary, keyOf?: (name: string) => string): Answers | undefined {
    const known = this.#keys.length === 1 && !keyOf && this.#answers.get(row[this.#keys[0]!]);
    if (known) return known;
    const numbers = this.#keys.map((key) => row[keyOf ? keyOf(key) : key]);
    if (numbers.includes(null) || numbers.includes(undefined)) return undefined;
    return remember(this.#answers, numbers.length === 1 ? numbers[0] : numbers.join(), () =>
      this.abilities.answer((question) => {
        if (isConstant(question)) return question === TRUE;
        const index = this.#indexes.get(this.#conditions.share(question))!;
        return hasBit(numbers[numberOf(index)], index);
      }),
    );
  }
}
