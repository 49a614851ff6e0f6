import { readKey, remember } from '../support.js';
import { parseContextCondition, type ContextCondition } from '../conditions/context-condition.js';
import { isMissing, type Truth } from '../conditions/truth.js';
import { compilePath, isPath } from '../conditions/path.js';
import type { Decider } from '../policy/decider.js';
import { comparisonWords, subjectWords, type Comparison, type ContextWords } from './context-words.js';
import { functionName, withVerdict } from './row-words.js';
import { showValue } from './text.js';

/** How a test on the context came out, and why. */
export class ContextFacts {
  readonly truth: Truth;
  readonly facts: readonly string[];
  /** The paths that were read and had no value. */
  readonly missing = new Set<string>();
  /** The parts that were found true. */
  readonly held = new Set<ContextCondition>();
  /** A part stands in many places where a role is inherited in several ways. */
  readonly #traces = new Map<ContextCondition, string[]>();

  constructor(
    condition: ContextCondition | undefined,
    private readonly decider: Decider,
    private readonly words: ContextWords,
  ) {
    this.truth = condition ? decider.truth(condition) : true;
    this.facts = condition ? this.#trace(condition) : [];
  }

  #trace(condition: ContextCondition): string[] {
    return remember(this.#traces, condition, () => [...new Set(this.#factsOf(condition))]);
  }

  /** It stops where the decider did, so that no function of the application is called that was not called before. */
  #factsOf(condition: ContextCondition): string[] {
    const truth = this.decider.truth(condition);
    if (truth) this.held.add(condition);
    if (condition.kind === 'call') return [`${functionName(condition)} returned ${truth}`];
    if (condition.kind === 'test') return this.#compare(this.words.comparisons(condition), truth);
    if (condition.needsContext && isMissing(this.decider.context)) {
      for (const comparison of this.words.within(condition)) this.#values(comparison);
      return ['there is no context'];
    }
    const facts: string[] = [];
    for (const part of condition.parts) {
      const [found, said] = [this.decider.truth(part), this.#trace(part)];
      if (found === (condition.kind !== 'all')) return said;
      if (truth !== undefined || found === undefined) facts.push(...said);
    }
    return facts;
  }

  #values({ key, operands }: Comparison): [path: string, value: unknown][] {
    const { context } = this.decider;
    const values = [key, ...operands.filter(isPath)].map((path): [string, unknown] => [
      subjectWords(path),
      isPath(path) ? compilePath(path)(context) : readKey(context, path),
    ]);
    const asksForAbsence = operands.some(isMissing);
    for (const [path, value] of values) if (isMissing(value) && !asksForAbsence) this.missing.add(path);
    return values;
  }

  #compare(comparisons: readonly Comparison[], truth: Truth): string[] {
    const { decider } = this;
    const alone = ({ name, key, operands }: Comparison): Truth =>
      decider.truth(parseContextCondition({ Fn: name, args: { [key]: operands } }, decider.rules.functions.parseCall));
    const deciding = comparisons.filter((comparison) => alone(comparison) === truth);
    return (truth === false ? deciding.slice(0, 1) : deciding).map((comparison) => {
      const values = this.#values(comparison)
        .map(([path, value]) => `${path} is ${value === undefined ? 'missing' : showValue(value)}`)
        .join(' and ');
      const verdict = comparisonWords(comparison, !truth);
      if (truth === undefined || values === verdict || comparison.operands.some(isPath)) return values;
      return withVerdict(values, verdict.slice(subjectWords(comparison.key).length + 1));
    });
  }
}
