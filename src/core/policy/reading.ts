/**
 * The decisions of most actors differ only in their values: `ownerId = 1` for one, and `ownerId = 2` for the next. They
 * have one shape, which is worked out once and holds no value. A call only finds its shape, and the tests for its gaps.
 */
import { isConstant, type Condition, type Test } from '../conditions/condition.js';
import { sourceOf } from '../conditions/derived.js';
import type { Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import type { Program } from './compiled-rule.js';
import type { Decider } from './decider.js';
import { hasGrant, refuse, type Decision } from './decision.js';
import { Replay, Trace, type Answer, type Question } from './trace.js';
import { readDecision, readProgram, View } from './view.js';

/** Of all policies together. Then they are dropped, and those that are still in use come back. */
const MOST_SHAPES = 2000;

export interface Shape {
  /** The readable rows, with a gap in place of each test that has a value from the context or the clock. */
  readonly rows: Condition;
  /** Every readable row shows every field, and by the same grant. */
  readonly showsAll: boolean;
}

/** A node of a trie. What a decision asks next depends only on the answers so far. */
interface Branch {
  question?: Question;
  readonly next: Map<unknown, Branch>;
  shape?: Shape;
}

let roots = new WeakMap<Program, Branch>();
let shapes = 0;

const newBranch = (): Branch => ({ next: new Map() });

type ValueTest = Extract<Test, { kind: 'in' | 'compare' | 'contains' }>;

const isValueTest = (answer: Answer): answer is ValueTest =>
  typeof answer === 'object' && (answer.kind === 'in' || answer.kind === 'compare' || answer.kind === 'contains');

/** Several tests, as for values of different types in JSON, would be taken apart, and so fit in no gap. */
const fitsShape = (answer: Answer): boolean => typeof answer !== 'object' || isConstant(answer) || isValueTest(answer);

/** All that a shape knows of an answer. */
const keyOf = (answer: Answer): unknown => (isValueTest(answer) ? 'gap' : answer);

const withoutValues = (answer: Answer, number: number): Answer =>
  isValueTest(answer) ? { kind: 'gap', column: sourceOf(answer.column), number } : answer;

/** Puts the questions of earlier decisions to this context, and adds what it says to `answers`. */
function findShape(program: Program, decider: Decider, answers: Answer[]): Shape | undefined {
  let branch = roots.get(program);
  try {
    while (branch?.question) {
      const { question } = branch;
      const answer = typeof question === 'function' ? question(decider) : decider.truth(question);
      answers.push(answer);
      branch = branch.next.get(keyOf(answer));
    }
  } catch {
    // Deciding anew throws it again, with the name of the rule.
    return undefined;
  }
  return branch?.shape;
}

function keepShape(program: Program, decider: Decider, { questions, answers }: Trace): Shape {
  if (++shapes > MOST_SHAPES) {
    roots = new WeakMap();
    shapes = 1;
  }
  let branch = remember(roots, program, newBranch);
  for (const [index, question] of questions.entries()) {
    branch.question = question;
    branch = remember(branch.next, keyOf(answers[index]), newBranch);
  }
  const view = View.of(decider, decider.runWith(program, new Replay(answers.map(withoutValues))));
  branch.shape = { rows: view.rows, showsAll: view.showsAllFields && view.questions.length === 0 };
  return branch.shape;
}

export type ShapedReading = Reading & { readonly shape: Shape };

/** What one call may read of the model that it starts from. */
export class Reading {
  #view: View | undefined;

  private constructor(
    readonly decider: Decider,
    readonly schema: Schema,
    private readonly decide: () => Decision,
    /** Undefined for a decision that is like no other. */
    readonly shape?: Shape,
    /** The number of a gap is its place in this list. */
    readonly answers: readonly Answer[] = [],
  ) {}

  /** For an actor whose decision has the shape of an earlier one. It calls none of the application's functions. */
  static ofKnownShape(decider: Decider, schema: Schema): ShapedReading | undefined {
    if (schema.exempt) return undefined;
    const program = readProgram(decider, schema);
    const answers: Answer[] = [];
    const shape = findShape(program, decider, answers);
    if (!shape) return undefined;
    const decide = (): Decision => decider.runWith(program, new Replay(answers));
    return new Reading(decider, schema, decide, shape, answers) as ShapedReading;
  }

  /** Throws unless some grant could apply. */
  static of(decider: Decider, schema: Schema): Reading {
    if (schema.exempt) return new Reading(decider, schema, () => readDecision(decider, schema));
    const known = Reading.ofKnownShape(decider, schema);
    if (known) return known;
    const program = readProgram(decider, schema);
    const trace = new Trace();
    const decision = decider.runWith(program, trace);
    if (!hasGrant(decision)) throw refuse(decision, decider.subject);
    const hasShape = trace.isRepeatable && trace.answers.every(fitsShape);
    const shape = hasShape ? keepShape(program, decider, trace) : undefined;
    return new Reading(decider, schema, () => decision, shape, trace.answers);
  }

  /** Many calls never need it. It rests on what the context held when the call began. */
  get view(): View {
    this.#view ??= View.of(this.decider, this.decide());
    return this.#view;
  }
}
