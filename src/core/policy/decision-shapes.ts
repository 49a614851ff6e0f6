/**
 * The decisions of most actors differ only in their values: `ownerId = 1` for one, and `ownerId = 2` for the next. They
 * have one shape, which is worked out once and holds no value. A call only finds its shape, and the tests for its
 * placeholders.
 */
import { isConstant, type Condition, type Test } from '../conditions/condition.js';
import { sourceOf } from '../conditions/derived.js';
import type { Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import type { Program } from './compiled-rule.js';
import type { Decider } from './decider.js';
import { hasGrant, refuse } from './decision.js';
import { Replay, Trace, type Answer, type Question } from './trace.js';
import { readProgram, View } from './view.js';

/** Of all policies together. Then they are dropped, and those that are still in use come back. */
const MOST_SHAPES = 2000;

export interface DecisionShape {
  /** The readable rows, with a placeholder in place of each test that has a value from the context or the clock. */
  readonly rows: Condition;
}

/** A node of a trie. What a decision asks next depends only on the answers so far. */
interface Branch {
  question?: Question;
  readonly next: Map<unknown, Branch>;
  shape?: DecisionShape;
}

let roots = new WeakMap<Program, Branch>();
let shapes = 0;

const newBranch = (): Branch => ({ next: new Map() });

type ValueTest = Extract<Test, { kind: 'in' | 'compare' | 'contains' }>;

const isValueTest = (answer: Answer): answer is ValueTest =>
  typeof answer === 'object' && (answer.kind === 'in' || answer.kind === 'compare' || answer.kind === 'contains');

/** Several tests, as for values of different types in JSON, would be taken apart, and so fit in no placeholder. */
const fitsShape = (answer: Answer): boolean => typeof answer !== 'object' || isConstant(answer) || isValueTest(answer);

/** All that a shape knows of an answer. */
const keyOf = (answer: Answer): unknown => (isValueTest(answer) ? 'placeholder' : answer);

const withoutValues = (answer: Answer, number: number): Answer =>
  isValueTest(answer) ? { kind: 'placeholder', column: sourceOf(answer.column), number } : answer;

/** Puts the questions of earlier decisions to this context. It calls none of the application's functions. */
function findShape(program: Program, decider: Decider): FilledShape | undefined {
  const answers: Answer[] = [];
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
  return branch?.shape && { shape: branch.shape, answers };
}

function storeShape(program: Program, decider: Decider, { questions, answers }: Trace): DecisionShape {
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
  branch.shape = { rows: view.rows };
  return branch.shape;
}

/** The shape of one call's decision, and the tests that belong in its placeholders, by their numbers. */
export interface FilledShape {
  readonly shape: DecisionShape;
  readonly answers: readonly Answer[];
}

/** What one call may read of the model that it starts from. A decision that is like no other has no shape. */
export interface RootView {
  readonly view: View;
  readonly filled?: FilledShape;
}

/** Throws unless some grant could apply. */
export function rootView(decider: Decider, schema: Schema): RootView {
  if (schema.exempt) return { view: View.reading(decider, schema) };
  const program = readProgram(decider, schema);
  const known = findShape(program, decider);
  if (known) return { view: View.of(decider, decider.runWith(program, new Replay(known.answers))), filled: known };
  const trace = new Trace();
  const decision = decider.runWith(program, trace);
  if (!hasGrant(decision)) throw refuse(decision, decider.subject);
  const view = View.of(decider, decision);
  if (!trace.isRepeatable || !trace.answers.every(fitsShape)) return { view };
  return { view, filled: { shape: storeShape(program, decider, trace), answers: trace.answers } };
}
