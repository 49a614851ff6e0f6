import type { ContextCondition, Truth } from '../conditions/context-condition.js';
import type { PathReader } from '../conditions/path.js';
import { isArray } from '../support.js';

/** One thing that a decision has learnt from the context. */
export type Question = { readonly path: PathReader } | { readonly condition: ContextCondition };

const LONGEST_ANSWER = 1000;

const isScalar = (value: unknown): boolean =>
  value === null || ['string', 'number', 'boolean', 'bigint', 'undefined'].includes(typeof value);

const spellScalar = (value: unknown): string =>
  typeof value === 'string' ? JSON.stringify(value) : `${typeof value} ${String(value)}`;

/** The same text only for values that no rule can tell apart. Undefined for an object, and for what is too long to keep. */
export function spellAnswer(value: unknown): string | undefined {
  const items = isArray(value) ? value : [value];
  if (items.length > LONGEST_ANSWER || !items.every(isScalar)) return undefined;
  const text = isArray(value) ? `[${Array.from(value, spellScalar).join()}]` : spellScalar(value);
  return text.length > LONGEST_ANSWER ? undefined : text;
}

const callsFunction = (condition: ContextCondition): boolean =>
  condition.kind === 'call' || (condition.kind !== 'test' && condition.parts.some(callsFunction));

/** All that one decision has learnt from the context, in its order. */
export class Trace {
  readonly steps: { readonly question: Question; readonly answer: string }[] = [];
  /** The same answers would lead to the same decision: it rests on no function, object or clock. */
  isRepeatable = true;

  #note(question: Question, value: unknown): void {
    const answer = spellAnswer(value);
    if (answer === undefined) this.isRepeatable = false;
    else this.steps.push({ question, answer });
  }

  noteValue(path: PathReader, value: unknown): void {
    this.#note({ path }, value);
  }

  noteTruth(condition: ContextCondition, truth: Truth): void {
    if (callsFunction(condition)) this.isRepeatable = false;
    else this.#note({ condition }, truth);
  }
}
