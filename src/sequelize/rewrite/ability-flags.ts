/**
 * Selects the conditions that a row's abilities rest on, as the bits of one number. Sequelize's cost grows with each
 * column, and hardly with its length. The number is NULL where an outer join has found no row:
 *
 *     CASE WHEN id IS NOT NULL THEN (CASE WHEN … THEN 1 ELSE 0 END + CASE WHEN … THEN 2 ELSE 0 END) END AS _grant_can0
 */
import chunk from 'lodash/chunk.js';
import { isConstant, TRUE, type Condition } from '../../core/conditions/condition.js';
import { render } from '../../sql/render.js';
import { remember, type Dictionary } from '../../core/support.js';
import { Fragment, oncePerGroup } from './fragments.js';
import type { QueryNode } from './query-node.js';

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

/** As many as fit a signed integer of 32 bits. */
const BITS = 31;

function packed(questions: readonly Condition[], node: QueryNode): Fragment {
  const key = node.schema.primaryKey[0] ?? (node.anchor ? undefined : node.relation!.targetKey);
  return new Fragment(() => {
    const sqlContext = node.sqlContext();
    const bits = questions.map(
      (question, bit) => `CASE WHEN ${render(question, sqlContext)} THEN ${2 ** bit} ELSE 0 END`,
    );
    const sum = `(${bits.join(' + ') || '0'})`;
    return key ? `CASE WHEN ${sqlContext.column(key)} IS NOT NULL THEN ${sum} END` : sum;
  });
}

export class AbilityFlags {
  /** What the statement must select. */
  readonly attributes: readonly [Fragment, string][];
  readonly #keys: readonly string[];
  readonly #questions: readonly Condition[];
  /** Rows with the same flags share their answers. */
  readonly #answers = new Map<unknown, Answers>();

  constructor(
    private readonly abilities: Abilities,
    node: QueryNode,
  ) {
    this.#questions = [...new Set(abilities.questions)].filter((question) => !isConstant(question));
    const groups = this.#questions.length > 0 ? chunk(this.#questions, BITS) : [[]];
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
        const index = this.#questions.indexOf(question);
        return ((Number(numbers[Math.floor(index / BITS)]) >> (index % BITS)) & 1) === 1;
      }),
    );
  }
}
