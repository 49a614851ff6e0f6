import type { Call, ContextCondition } from '../conditions/context-condition.js';
import type { RowCondition } from '../conditions/row-condition.js';
import type { PathReader } from '../conditions/path.js';
import type { Schema } from '../conditions/schema.js';
import type { Truth } from '../conditions/truth.js';
import { isArray, itemsOf, remember } from '../support.js';
import { Decider } from './decider.js';
import { isSameSubject, type Subject } from './policy.js';
import type { RuleSet } from './rule-set.js';
import { View } from './view.js';

const isPrimitive = (value: unknown): boolean => typeof value !== 'object' || value === null;

function areSame(items: readonly unknown[], others: readonly unknown[] | undefined): boolean {
  if (others?.length !== items.length) return false;
  for (let index = 0; index < items.length; index++) if (items[index] !== others[index]) return false;
  return true;
}

/** Notes all that it learns from the context, and so can tell whether it would still decide the same. */
class TrackingDecider extends Decider {
  readonly views = new WeakMap<Schema, View>();
  readonly #unchanged: (() => boolean)[] = [];
  /** The paths and the tests that `#unchanged` has a check for. */
  readonly #tracked = new Set<unknown>();

  get isCurrent(): boolean {
    if (this.hasReadClock) return false;
    for (const isUnchanged of this.#unchanged) if (!isUnchanged()) return false;
    return true;
  }

  #track(source: unknown, isUnchanged: () => boolean): void {
    if (!this.#tracked.has(source)) this.#unchanged.push(isUnchanged);
    this.#tracked.add(source);
  }

  override read(path: PathReader): unknown {
    const value = super.read(path);
    const given = itemsOf(value);
    const items = given?.every(isPrimitive) ? [...given] : undefined;
    const cannotChange = items !== undefined && isArray(value) && Object.isFrozen(value);
    this.#track(path, () => {
      const now = path(this.context);
      if (cannotChange && now === value) return true;
      return items ? areSame(items, itemsOf(now)) : isPrimitive(now) && now === value;
    });
    return value;
  }

  override truth(condition: ContextCondition): Truth {
    const truth = super.truth(condition);
    if (condition.kind === 'test') this.#track(condition, () => condition.test(this.context) === truth);
    if (condition.kind === 'call') this.#track(condition, () => false);
    return truth;
  }

  override compute(call: Call): RowCondition | undefined {
    this.#track(call, () => false);
    return super.compute(call);
  }
}

/** By the rules, so that a context which the application keeps does not keep rules that have been replaced. */
const latestByRules = new WeakMap<RuleSet, WeakMap<object, TrackingDecider>>();

/** What a subject may read of a model now. A list is serialized row by row, so the last answer is cached while it holds. */
export function readingView(subject: Subject, schema: Schema): View {
  const { policy, context } = subject;
  const latest = remember(latestByRules, policy.current(), () => new WeakMap<object, TrackingDecider>());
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
