/**
 * The readable rows of most actors differ only in their values: `ownerId = 1` for one, and `ownerId = 2` for the next.
 * They share one shape, which holds no value, so that its SQL is written once.
 */
import { Cache, idOf, MIB } from '../cache.js';
import type { Condition } from '../conditions/condition.js';
import { sourceOf } from '../conditions/derived.js';
import { factored } from '../conditions/factor.js';
import type { Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import type { Decider } from './decider.js';
import { hasGrant, refuse } from './decision.js';
import type { RuleSet } from './rule-set.js';
import { readDecision, View } from './view.js';

/** The shape of one call's readable rows, and the tests that belong in its placeholders, by their numbers. */
export interface FilledShape {
  /** The condition, with a placeholder for each test that holds a value. Equal shapes are one object. */
  readonly shape: { readonly rows: Condition };
  readonly tests: readonly Condition[];
  /** The condition with its values. */
  readonly rows: Condition;
}

/** Takes the values out of a condition. Two conditions get the same key only if nothing else tells them apart. */
function withoutValues(first: Condition): { key: string; rows: Condition; tests: Condition[] } {
  const tests: Condition[] = [];
  // A part that stands twice is copied once, since a recursive test stands in its own definition.
  const visited = new Map<Condition, { readonly number: number; readonly copy: Condition }>();
  let copies = 0;
  let key = '';

  function visit(given: Condition): Condition {
    // Tests can be joined only while they have their values.
    const condition = given.kind === 'or' ? factored(given) : given;
    const known = visited.get(condition);
    if (known) {
      key += `^${known.number}`;
      return known.copy;
    }
    const copy = copyOf(condition);
    visited.set(condition, { number: copies++, copy });
    if (copy.kind === 'recursive') {
      copy.definition = visit(copy.definition);
      if ('condition' in copy.source) copy.source = { ...copy.source, condition: visit(copy.source.condition) };
    }
    return copy;
  }

  function copyOf(condition: Condition): Condition {
    switch (condition.kind) {
      case 'and':
      case 'or':
        key += ` ${condition.kind} ${condition.parts.length}`;
        return { kind: condition.kind, parts: condition.parts.map(visit) };
      case 'not':
        key += ' not';
        return { kind: 'not', part: visit(condition.part) };
      case 'related':
        key += ` related ${idOf(condition.relation)} ${condition.fallback}${condition.count ? ' count' : ''}`;
        // A bound may come from the context, and the SQL of a count is not cached.
        return { ...condition, condition: visit(condition.condition), ...(condition.count && { count: { least: 1 } }) };
      case 'recursive':
        key += ` recursive ${idOf(condition.schema!)} ${condition.fallback} ${'action' in condition.source}`;
        return { ...condition };
      case 'in':
      case 'compare':
      case 'contains':
        key += ` placeholder ${idOf(sourceOf(condition.column))}`;
        return { kind: 'placeholder', column: sourceOf(condition.column), number: tests.push(condition) - 1 };
      default:
        // The other tests hold no value.
        key += ` ${condition.kind} ${idOf(condition.kind === 'null' ? condition.column : condition)}`;
        return condition;
    }
  }

  const rows = visit(first);
  return { key, rows, tests };
}

/** The key has a few words for each part of a shape, so the size of the shape goes by the length of its key. */
const SHAPE_BYTES_PER_CHARACTER = 10;

const shapesByRules = new WeakMap<RuleSet, Cache<FilledShape['shape']>>();

export function filledShapeOf(view: View): FilledShape {
  const { key, rows, tests } = withoutValues(view.rows);
  const shapes = remember(shapesByRules, view.decider.rules, () => new Cache<FilledShape['shape']>(8 * MIB, () => 0));
  const shape = remember(shapes, `${idOf(view.schema!)}${key}`, () => {
    shapes.grow(key.length * SHAPE_BYTES_PER_CHARACTER);
    return { rows };
  });
  return { shape, tests, rows: view.rows };
}

/** What one call may read of the model that it starts from. */
export interface RootView {
  readonly view: View;
  readonly filled: FilledShape;
}

/** Throws unless some grant could apply. */
export function rootView(decider: Decider, schema: Schema): RootView {
  const decision = readDecision(decider, schema);
  if (!hasGrant(decision)) throw refuse(decision, decider.subject);
  const view = View.of(decider, decision);
  return { view, filled: filledShapeOf(view) };
}
