/**
 * What the database has said of the rows in an event, for one listener. The listeners of an event share its instances,
 * so the answers are kept with the request of each stream, and no other call finds them.
 */
import { isSameSubject, type Subject } from '../../core/policy/policy.js';
import type { VisibleFields } from '../../core/policy/visible-fields.js';
import { remember } from '../../core/support.js';
import { currentScope, type ServedRequest } from '../../runtime/scope.js';
import type { Instance } from '../internals/index.js';

export interface EventAnswer {
  readonly subject: Subject;
  /** Undefined for a row that the subject may not read. */
  readonly visibleFields: VisibleFields | undefined;
  /** Whether the instance still has the values that the rules were tested by. */
  readonly isCurrent: () => boolean;
}

const answers = new WeakMap<Instance, WeakMap<ServedRequest, EventAnswer | undefined>>();

export function noteEventAnswer(row: Instance, request: ServedRequest, answer: EventAnswer | undefined): void {
  remember(answers, row, () => new WeakMap()).set(request, answer);
}

export function eventAnswerFor(row: Instance, subject: Subject): EventAnswer | undefined {
  const byRequest = answers.get(row);
  const request = byRequest && currentScope().request;
  const answer = request && byRequest.get(request);
  return answer && isSameSubject(answer.subject, subject) && answer.isCurrent() ? answer : undefined;
}
