import { distantRoleOf, type ContextCondition } from '../conditions/context-condition.js';
import { isPath } from '../conditions/path.js';
import type { LayerPart } from '../policy/policy.js';
import type { RuleStore } from '../policy/rule-store.js';
import { isPlainObject, toArray, type Dictionary } from '../support.js';
import { amongWords, functionName, joinPhrases, verb, type Phrase } from './row-words.js';
import { listed, showValue } from './text.js';

/** One key of an `EQUALS`, `LIST_CONTAINS` or `STARTS_WITH`: it holds when the subject fits any of the operands. */
export interface Comparison {
  readonly name: string;
  /** The key as written: a path, or the name of one property of the context. */
  readonly key: string;
  readonly operands: readonly unknown[];
}

export const subjectWords = (key: string): string =>
  isPath(key) ? key : /^[\w$]+$/.test(key) ? `$.${key}` : `$[${showValue(key)}]`;

export const literalOf = (operand: unknown): unknown => (isPlainObject(operand) ? operand.$value : operand);

export function comparisonWords({ name, key, operands }: Comparison, negated: boolean): string {
  const values = operands.map((operand) =>
    isPath(operand) ? operand : operand === undefined ? 'missing' : showValue(literalOf(operand)),
  );
  if (name !== 'LIST_CONTAINS' && name !== 'STARTS_WITH') return `${subjectWords(key)} ${amongWords(values, negated)}`;
  return `${subjectWords(key)} ${verb(name === 'STARTS_WITH' ? 'startsWith' : 'substring', negated)} ${listed(values, 'or')}`;
}

/** A parsed test on the context is only a function, so its words come from what was written. This pairs the two. */
export class ContextWords {
  readonly #comparisons = new Map<ContextCondition, readonly Comparison[]>();

  constructor(store: RuleStore, rules: readonly Pick<LayerPart, 'condition' | 'source'>[] = store.rules) {
    for (const { condition, source } of rules) this.#pair(condition, source?.condition);
    for (const extensions of store.roles.values())
      for (const { condition, source } of extensions.values()) this.#pair(condition, source);
  }

  #pair(condition: ContextCondition | undefined, source: unknown): void {
    if (!condition || condition.kind === 'call' || !isPlainObject(source) || source.Fn === 'TRUE') return;
    if (condition.kind === 'test') {
      const comparisons = Object.entries(source.args as Dictionary).map(([key, operands]) => ({
        name: source.Fn === 'NOT_EQUALS' ? 'EQUALS' : String(source.Fn),
        key,
        operands: toArray(operands),
      }));
      this.#comparisons.set(condition, comparisons);
    } else if (source.Fn === 'NOT_EQUALS') this.#pair(condition.parts[0], source);
    else condition.parts.forEach((part, index) => this.#pair(part, toArray(source.args)[index]));
  }

  /** All of these must hold for the test to hold. */
  comparisons(test: ContextCondition): readonly Comparison[] {
    return this.#comparisons.get(test) ?? [];
  }

  /** The comparisons at any depth. */
  within(condition: ContextCondition): readonly Comparison[] {
    const nodes = new Set([condition]);
    for (const node of nodes) if ('parts' in node) for (const part of node.parts) nodes.add(part);
    return [...nodes].flatMap((node) => this.comparisons(node));
  }

  phrase(condition: ContextCondition, negated = false): Phrase {
    if (condition.kind === 'call') return { text: `${functionName(condition)} ${negated ? 'does not hold' : 'holds'}` };
    if (condition.kind === 'test') {
      const parts = this.comparisons(condition).map((comparison) => ({ text: comparisonWords(comparison, negated) }));
      return joinPhrases(parts, negated ? 'or' : 'and');
    }
    const role = distantRoleOf(condition);
    if (role !== undefined) return { text: `the extensions ${negated ? 'do not lead' : 'lead'} to the role ${role}` };
    const flipped = negated !== (condition.kind === 'none');
    const parts = condition.parts.map((part) => this.phrase(part, flipped));
    return joinPhrases(parts, (condition.kind === 'all') === flipped ? 'or' : 'and');
  }
}
