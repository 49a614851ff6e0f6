/** Before an event is redacted for a listener, the database is asked what its rows alone cannot tell. */
import { setImmediate } from 'node:timers/promises';
import { columnsOf, testsIn } from '../core/conditions/condition.js';
import type { Row } from '../core/conditions/row.js';
import { Decider } from '../core/policy/decider.js';
import type { Subject } from '../core/policy/policy.js';
import { View } from '../core/policy/view.js';
import type { VisibleFields } from '../core/policy/visible-fields.js';
import { andThen } from '../core/support.js';
import { currentScope, outsideScope, type ServedRequest } from '../runtime/scope.js';
import { askViews, isDecidedBy } from '../sequelize/audience/ask-views.js';
import { installationOf } from '../sequelize/guard/installation.js';
import { isInstance, type Instance } from '../sequelize/internals/index.js';
import { schemaOf } from '../sequelize/models/model-schema.js';
import { noteEventAnswer } from '../sequelize/redact/event-answers.js';
import { factsOf } from '../sequelize/redact/loaded.js';
import { Viewer } from '../sequelize/redact/viewer.js';
import { keyOf } from '../sequelize/stored-rows/keys.js';
import { Table } from '../sequelize/stored-rows/table.js';
import { questionsOf } from '../sequelize/write/evidence.js';

/** An event may hold any object of the application's, and so lead to all the rest of the process. */
const MOST_DEPTH = 6;

/** No getter is called. What an instance includes is left to its own JSON. */
function collectRows(value: unknown, rows: Set<Instance>, seen = new Set<object>(), depth = 0): Set<Instance> {
  if (typeof value !== 'object' || value === null || seen.has(value)) return rows;
  if (isInstance(value)) return rows.add(value);
  if (depth === MOST_DEPTH || ArrayBuffer.isView(value) || Symbol.asyncIterator in value) return rows;
  seen.add(value);
  const items: Iterable<unknown> =
    value instanceof Map || value instanceof Set
      ? value.values()
      : Object.values(Object.getOwnPropertyDescriptors(value)).map((property): unknown => property.value);
  for (const item of items) collectRows(item, rows, seen, depth + 1);
  return rows;
}

/** The listeners of one row that are waiting for the database. */
interface Batch {
  readonly views: View[];
  readonly answers: ReturnType<typeof askViews>;
}

const batches = new WeakMap<Instance, Batch>();

async function askBatch(instance: Instance, row: () => Row, views: readonly View[]): Batch['answers'] {
  await setImmediate();
  batches.delete(instance);
  if (instance.isNewRecord) return undefined;
  // The sender's transaction may be over by now.
  return askViews(new Table(instance.constructor, { transaction: null }), keyOf(instance), row(), views);
}

/** All who get a row within one turn of the event loop ask together. Undefined if it is not stored as the event has it. */
async function askWithOthers(
  instance: Instance,
  row: () => Row,
  view: View,
): Promise<{ visibleFields: VisibleFields | undefined } | undefined> {
  let batch = batches.get(instance);
  if (!batch) {
    const views: View[] = [];
    batch = { views, answers: outsideScope(() => askBatch(instance, row, views)) };
    batches.set(instance, batch);
  }
  const index = batch.views.push(view) - 1;
  const answers = await batch.answers;
  return answers && { visibleFields: answers[index] };
}

function canAsk({ constructor: model, dataValues }: Instance, subject: Subject): boolean {
  const installation = installationOf(model.sequelize);
  const hasKey =
    model.primaryKeyAttributes.length > 0 && model.primaryKeyAttributes.every((name) => dataValues[name] !== undefined);
  return hasKey && installation?.policy === subject.policy && !installation.reporter?.coverage.reports(model);
}

function decideRow(instance: Instance, subject: Subject, request: ServedRequest): Promise<void> | void {
  const viewer = Viewer.of(subject, instance);
  if (viewer.trusts(factsOf(instance)) || !canAsk(instance, subject)) return;
  const schema = schemaOf(instance.constructor);
  const row = (): Row => viewer.rowOf(instance);
  const decider = new Decider(subject);
  subject.policy.validate(schema);

  async function ask(view: View): Promise<void> {
    const tested = questionsOf(view).flatMap(testsIn).flatMap(columnsOf);
    const values = tested.map(({ name }) => row().value(name));
    const isCurrent = (): boolean => tested.every(({ name }, index) => Object.is(row().value(name), values[index]));
    const answer = await askWithOthers(instance, row, view);
    noteEventAnswer(instance, request, answer && { ...answer, subject, isCurrent });
  }

  const view = decider.settleNow(() => View.reading(decider, schema));
  // JSON cannot wait for an asynchronous function either.
  if (view instanceof Promise || !isDecidedBy(row(), view)) return andThen(view, ask);
  noteEventAnswer(instance, request, undefined);
}

/** Decides the rows of an event for the actor of the scope. It gives a promise only if it has to wait. */
export function decideEvent(event: unknown): Promise<unknown> | undefined {
  const { actor, request } = currentScope();
  const subject = actor?.subject;
  if (!subject || !request) return undefined;
  const waiting: Promise<void>[] = [];
  try {
    for (const row of collectRows(event, new Set())) {
      const decided = decideRow(row, subject, request);
      if (decided) waiting.push(decided);
    }
  } catch (error) {
    void Promise.allSettled(waiting);
    throw error;
  }
  return waiting.length > 0 ? Promise.all(waiting) : undefined;
}
