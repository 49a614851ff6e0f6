import partition from 'lodash/partition.js';
import type { Truth } from '../../core/conditions/truth.js';
import { evaluate } from '../../core/conditions/evaluate.js';
import { compare, toAttributeValue, type Value } from '../../core/conditions/values.js';
import { all, mapAtoms, not, type Atom, type Formula } from './formula.js';

/** The search is exponential at worst. Past this many choices, or looks at atoms, it gives no answer, and nothing is claimed. */
const CHOICES = 2000;
const LOOKS = 200_000;

/** An atom, and the truth value that the search has given it. */
type Choice = Atom & { readonly value: boolean };

/** The choice for a comparison with literals. */
type Demand = Choice & Required<Pick<Atom, 'test'>>;

function candidatesOf(demands: readonly Demand[]): readonly unknown[] | undefined {
  // A collation may take more texts for a value than can be listed.
  for (const { test, value } of demands) if (value && test.kind === 'in' && !test.collated) return test.values;
  const { type } = demands[0]!.test.column;
  return type.kind === 'boolean' ? [true, false] : type.values;
}

function boundsMeet(demands: readonly Demand[]): boolean {
  const bounds = demands.flatMap(({ test, value }) => {
    if (test.kind !== 'compare' || !/^[gl]te?$/.test(test.operator)) return [];
    const lower = test.operator.startsWith('g') === value;
    return [{ lower, inclusive: test.operator.endsWith('e') === value, limit: test.value as Value }];
  });
  const { type } = demands[0]!.test.column;
  return bounds.every((low) =>
    bounds.every((high) => {
      if (!low.lower || high.lower) return true;
      const order = compare(low.limit, high.limit, type);
      return order < 0 || (order === 0 && low.inclusive && high.inclusive);
    }),
  );
}

/** Whether one value can answer all these tests so. It is false only where that is certain. */
function valueExists(demands: readonly Demand[]): boolean {
  const fits = (candidate: unknown): boolean =>
    demands.every(({ test, value }) => {
      const stored = toAttributeValue(candidate as Value, test.column.type);
      return evaluate(test, { value: () => stored, related: () => undefined }) !== !value;
    });
  return candidatesOf(demands)?.some(fits) ?? boundsMeet(demands);
}

/** The related rows that must exist for these choices to hold. Each has to avoid all that no related row may meet. */
function relatedRowsNeeded(choices: readonly Choice[]): Formula[] {
  const [present, absent] = partition(
    choices.filter(({ some }) => some !== undefined),
    ({ value }) => value,
  );
  const avoided = absent.filter(({ threshold }) => !threshold).map(({ some }) => not(some!));
  return present.flatMap(({ some, threshold }) => {
    const row = all([some!, ...avoided]);
    // Where more rows meet one formula than may meet another, one of them does not meet that other.
    const fewer = absent.filter(
      ({ threshold: cap }) => cap && cap.scale === threshold?.scale && cap.least <= threshold.least,
    );
    return [row, ...fewer.map((cap) => all([row, not(cap.some!)]))];
  });
}

function firstAtom(formula: Exclude<Formula, boolean>): Atom {
  if (formula.kind === 'atom') return formula;
  return firstAtom((formula.kind === 'not' ? formula.part : formula.parts[0]) as typeof formula);
}

class Search {
  #left = CHOICES;
  #looks = 0;

  run(formula: Formula, chosen: readonly Choice[]): Truth {
    if (typeof formula === 'boolean') return formula;
    if (--this.#left < 0 || this.#looks > LOOKS) return undefined;
    const atom = firstAtom(formula);
    let result: Truth = false;
    for (const value of [true, false]) {
      const rest = mapAtoms(formula, (other) => {
        this.#looks++;
        return other.key === atom.key ? value : other;
      });
      const choices = atom.subject === undefined ? chosen : [...chosen, { ...atom, value }];
      const consistent = rest !== false && this.#consistent(choices, atom.subject);
      const found = consistent && this.run(rest, choices);
      if (found) return true;
      if (found === undefined) result = undefined;
    }
    return result;
  }

  #consistent(chosen: readonly Choice[], subject: string | undefined): Truth {
    const about = subject === undefined ? [] : chosen.filter((choice) => choice.subject === subject);
    const demands = about.filter((choice): choice is Demand => choice.test !== undefined);
    if (demands.length > 0) return valueExists(demands);
    const answers = relatedRowsNeeded(about).map((row) => this.run(row, []));
    return answers.includes(false) ? false : answers.includes(undefined) ? undefined : true;
  }
}

/** No row and no context meet the formula, whatever the application's functions return. */
export const isImpossible = (formula: Formula): boolean => new Search().run(formula, []) === false;

/** Some row and context meet the formula, without relying on what a function of the application returns. */
export function isAttainable(formula: Formula): boolean {
  const unaided = mapAtoms(formula, (atom, positive) => (atom.opaque ? !positive : atom));
  return new Search().run(unaided, []) === true;
}
