/**
 * To work out a recursive decision and write its SQL takes as long as a database needs for a look-up by key. So such a
 * decision is kept, under all the values that it has read from the context, and serves each call that has the same.
 */
import { hasRecursion } from '../conditions/recursion.js';
import { remember } from '../support.js';
import type { Program } from './compiled-rule.js';
import type { Decider } from './decider.js';
import type { Decision } from './decision.js';
import { spellAnswer, Trace, type Question } from './trace.js';

/** Of all policies together. Then they are dropped, and those that are still in use come back. */
const MOST_KEPT = 2000;

/** A node of a trie. What a decision asks next depends only on the answers so far. */
interface Branch {
  question?: Question;
  next?: Map<string | undefined, Branch>;
  decision?: Decision;
}

const recursive = new WeakSet<Program>();
let roots = new WeakMap<Program, Branch>();
let kept = 0;

function answerTo(question: Question, decider: Decider): string | undefined {
  try {
    return spellAnswer('path' in question ? decider.read(question.path) : decider.truth(question.condition));
  } catch {
    // Deciding anew throws it again, with the name of the rule.
    return undefined;
  }
}

function find(program: Program, decider: Decider): Decision | undefined {
  let branch = roots.get(program);
  while (branch?.question) branch = branch.next!.get(answerTo(branch.question, decider));
  return branch?.decision;
}

function keep(program: Program, { steps }: Trace, decision: Decision): void {
  if (++kept > MOST_KEPT) {
    roots = new WeakMap();
    kept = 1;
  }
  let branch = remember(roots, program, (): Branch => ({}));
  for (const { question, answer } of steps) {
    branch.question = question;
    branch.next ??= new Map();
    branch = remember(branch.next, answer, (): Branch => ({}));
  }
  branch.decision = decision;
}

const isRecursive = ({ grants, denies }: Decision): boolean =>
  grants.some(({ where }) => hasRecursion(where)) || denies.some(({ where }) => hasRecursion(where));

/** Only for reads, whose rules have no presets that a caller could change. */
export function decideOrRecall(program: Program, decider: Decider): Decision {
  if (!recursive.has(program) || !decider.readsContext) {
    const decision = decider.run(program);
    if (isRecursive(decision)) recursive.add(program);
    return decision;
  }
  const known = find(program, decider);
  if (known) return known;
  const trace = new Trace();
  const decision = decider.runTraced(program, trace);
  if (trace.isRepeatable) keep(program, trace, decision);
  return decision;
}
