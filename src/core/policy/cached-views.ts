import type { Call, ContextCondition } from '../conditions/context-condition.js';
import type { RowCondition } from '../conditions/row-condition.js';
import type { PathReader } from '../conditions/path.js';
import type { Schema } from '../conditions/schema.js';
import type { Truth } from '../conditions/truth.js';
import { isArray, remember } from '../support.js';
import { Decider } from './decider.js';
import { isSameSubject, type Subject } from './policy.js';
import { View } from './view.js';

const isPrimitive = (value: unknown): boolean => typeof value !== 'object' || value === null;

/** Notes all that it learns from the context, and so can tell whether it would still decide the same. */
class TrackingDecider extends Decider {
  readonly views = new Map<Schema, View>();
  readonly #unchanged: (() => boolean)[] = [];

  get isCurrent(): boolean {
    if (this.hasReadClock) return false;
    if (this.rules !== this.subject.policy.current()) return false;
    for (const isUnchanged of this.#unchanged) if (!isUnchanged()) return false;
    return true;
  }

  override read(path: PathReader): unknown {
    const value = super.read(path);
    const items = isArray(value) && value.every(isPrimitive) ? [...value] : undefined;
    this.#unchanged.push(() => {
      const now = path(this.context);
      if (!items) return isPrimitive(now) && now === value;
      return isArray(now) && now.length === items.length && items.every((item, index) => item === now[index]);
    });
    return value;
  }

  override truth(condition: ContextCondition): Truth {
    const truth = super.truth(condition);
    if (condition.kind === 'test') this.#unchanged.push(() => condition.test(this.context) === truth);
    if (condition.kind === 'call') this.#unchanged.push(() => false);
    return truth;
  }

  override compute(call: Call): RowCondition | undefined {
    this.#unchanged.push(() => false);
    return super.compute(call);
  }
}

const latest = new WeakMap<object, TrackingDecider>();

/** What a subject may read of a model now. A list is serialized row by row, so the last answer is cached while it holds. */
export function readingView(subject: Subject, schema: Schema): View {
  const { policy, context } = subject;
  const owner = isPrimitive(context) ? policy : (context as object);
  let decider = latest.get(owner);
  if (!decider || !isSameSubject(decider.subject, subject) || !decider.isCurrent) {
    decider = new TrackingDecider(subject, 'lenient');
    latest.set(owner, decider);
  }
  return remember(decider.views, schema, () => {
    policy.validate(schema);
    return View.reading(decider, schema);
  });
}
