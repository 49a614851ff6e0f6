import type { Condition } from '../conditions/condition.js';
import type { ContextCondition, Truth } from '../conditions/context-condition.js';
import type { VariableTest } from '../conditions/fold-values.js';

/** What a decision asks about the context: whether a condition holds, or what a test on the row comes to. */
export type Question = ContextCondition | VariableTest;
export type Answer = Truth | Condition;

/** Stands between a decision and the context. */
export interface Tracer {
  /** `ask` finds the answer in the context. */
  answer<T extends Answer>(question: Question, ask: () => T): T;
  /** The decision rests on something that is no question: a function of the application's, or a preset. */
  noteOtherInput(): void;
}

const callsFunction = (condition: ContextCondition): boolean =>
  condition.kind === 'call' || (condition.kind !== 'test' && condition.parts.some(callsFunction));

/** Notes all that one decision learns from the context, in its order. */
export class Trace implements Tracer {
  readonly questions: Question[] = [];
  readonly answers: Answer[] = [];
  /** The same answers would lead to the same decision. */
  isRepeatable = true;

  answer<T extends Answer>(question: Question, ask: () => T): T {
    if (typeof question !== 'function' && callsFunction(question)) this.noteOtherInput();
    const answer = ask();
    this.questions.push(question);
    this.answers.push(answer);
    return answer;
  }

  noteOtherInput(): void {
    this.isRepeatable = false;
  }
}

/** Gives the answers of a repeatable trace again, whatever the context holds by now. */
export class Replay implements Tracer {
  #next = 0;

  constructor(private readonly answers: readonly Answer[]) {}

  answer<T extends Answer>(): T {
    return this.answers[this.#next++] as T;
  }

  noteOtherInput(): void {}
}
