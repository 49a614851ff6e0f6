/** What is known of a row that has just been written, so that the database need not be asked what it may show. */
import { constant, isConstant, mapTests, type Condition, type Test } from '../../core/conditions/condition.js';
import { withFewTests } from '../../core/conditions/factor.js';
import { implies, reaches } from '../../core/conditions/implies.js';
import type { Proposal } from '../../core/conditions/proposal.js';
import { isSameSubject } from '../../core/policy/policy.js';
import type { View } from '../../core/policy/view.js';
import { VisibleFields } from '../../core/policy/visible-fields.js';
import { isInstance, type ModelClass } from '../internals/index.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { factsOf } from '../redact/loaded.js';
import type { Evidence, WriteGroup } from './group.js';

/** Whether a row is visible, then what tells its fields. */
export const questionsOf = (view: View): Condition[] => [view.rows, ...view.questions];

/** The same for a nested row, with what they ask of its parent answered. Of a hidden parent, nothing holds. */
export function questionsBelow(view: View, above: VisibleFields | undefined): Condition[] {
  const answered = (test: Test): Condition =>
    test.kind === 'parent' ? constant(above?.holds(test.condition) === true) : test;
  return view.parent ? questionsOf(view).map((question) => mapTests(question, answered)) : questionsOf(view);
}

export function visibleFieldsOf(
  view: View,
  holds: (question: Condition) => boolean,
  [visible, ...rest] = questionsOf(view),
): VisibleFields | undefined {
  return holds(visible!) ? VisibleFields.of(view, rest.map((question) => Number(holds(question))).join('')) : undefined;
}

/** What the actor saw when it loaded the row still holds, if the write touched nothing that it rested on. */
export function visibleAsLoaded(
  { decider, hooked }: WriteGroup,
  model: ModelClass,
  row: unknown,
  { known, isAsLoaded }: Evidence,
): VisibleFields | undefined {
  // A hook sees the stored row, and may copy from it.
  const facts = known && isAsLoaded && !hooked && isInstance(row) ? factsOf(row) : undefined;
  const view = facts?.visibleFields?.view;
  if (!view || !isSameSubject(facts.subject, decider.subject) || view.decider.rules !== decider.rules) return undefined;
  if (view.decider.hasReadClock) return undefined;
  const isUntouched = (question: Condition): boolean =>
    known!.test(question) === question && !reaches(question, schemaOf(model));
  return questionsOf(view).every(isUntouched) && !known!.uncertain ? facts.visibleFields : undefined;
}

/** What is left of a question once the written values, and what was learnt before the write, are taken into account. */
export function leftOf(given: Condition, model: ModelClass, { known, held, answerTo }: Evidence): Condition {
  if (!known) return given;
  const question = known.isNew ? withFewTests(given) : given;
  const left = known.test(question);
  if (isConstant(left) || reaches(question, schemaOf(model))) return left;
  const isHeld = held && left === question && implies(held, question);
  const answer = isHeld || answerTo?.(left);
  return answer === undefined ? left : constant(answer);
}

/** Whether the values that the database stored may give other answers than those that were sent. */
export const isDoubtful = (questions: readonly Condition[], known: Proposal | undefined): boolean =>
  known?.uncertain === true && !questions.every(isConstant);

/** Whether redacting will take a statement after the write, which must then not have been committed. */
export function needsStoredRow(group: WriteGroup, model: ModelClass, row: unknown, evidence: Evidence): boolean {
  if (visibleAsLoaded(group, model, row, evidence)) return false;
  const questions = questionsOf(group.viewOf(row, schemaOf(model)));
  const left = questions.map((question) => leftOf(question, model, evidence));
  return !left.every(isConstant) || isDoubtful(questions, evidence.known);
}

/** The questions on a new row that have the same answer before it is stored as after. */
export function askableBeforeInsert(group: WriteGroup, schema: ModelSchema, row: Proposal): Condition[] {
  // A nested row is seen through its parent, which is redacted first.
  if (group.parents.size > 0) return [];
  // The rows of a call that takes several statements are asked about together, after the last.
  if (group.statements > 0) return [];
  const questions = questionsOf(group.view(schema))
    .map(withFewTests)
    .filter((question) => !reaches(question, schema));
  const left = questions.map((question) => row.test(question)).filter((question) => !isConstant(question));
  return row.uncertain ? [] : left;
}
