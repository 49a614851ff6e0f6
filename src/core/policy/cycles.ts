/** Finds the cycles of `$can` in the rules as they are written, for all roles at once and without a context. */
import type { RowCondition } from '../conditions/row-condition.js';
import { cycleError } from '../conditions/recursion.js';
import type { Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import { nameOf } from './can.js';
import type { RuleIndex } from './rule-index.js';
import { decidesRows, type Rule } from './rule.js';

/** A `$can` in a rule. */
interface Question {
  readonly name: string;
  readonly action: string;
  readonly schema: Schema;
  readonly isNegated: boolean;
  /** It stands in the `$where` of a `$count`. */
  readonly isCounted?: boolean;
}

function childrenOf(node: RowCondition, schema: Schema): [RowCondition, Schema][] {
  if (node.kind === 'and' || node.kind === 'or') return node.parts.map((part) => [part, schema]);
  if (node.kind === 'not') return [[node.part, schema]];
  const target = node.kind === 'related' && schema.relation(node.name)?.target;
  return target ? [[node.condition, target]] : [];
}

function questionsIn(node: RowCondition, schema: Schema, isNegated = false, found: Question[] = []): Question[] {
  if (node.kind === 'can') {
    const action = node.action.toLowerCase();
    found.push({ name: nameOf(action, schema), action, schema, isNegated });
  }
  const first = found.length;
  for (const part of childrenOf(node, schema)) questionsIn(part[0], part[1], isNegated || node.kind === 'not', found);
  if (node.kind === 'related' && node.count)
    found.push(...found.splice(first).map((question) => ({ ...question, isCounted: true })));
  return found;
}

/** Whether two questions that `counts` picks must both hold. */
function needsTwo(node: RowCondition, schema: Schema, counts: (question: Question) => boolean): boolean {
  const parts = childrenOf(node, schema).filter((part) => questionsIn(...part).some(counts));
  return (node.kind === 'and' && parts.length > 1) || parts.some((part) => needsTwo(...part, counts));
}

export const usesAnyDepth = (node: RowCondition | undefined, schema: Schema): boolean =>
  node !== undefined &&
  ((node.kind === 'related' && node.anyDepth === true) ||
    childrenOf(node, schema).some((part) => usesAnyDepth(...part)));

/** Questions that all lead to each other, by the models that they are about. */
type Component = Map<Schema, Question[]>;

export class Cycles {
  readonly #asked = new Map<string, readonly Question[]>();
  readonly #components = new Map<string, Component>();
  /** The questions that have been reached and have no component yet, and the place of each among them. */
  readonly #open: Question[] = [];
  readonly #places = new Map<string, number>();

  constructor(private readonly rules: RuleIndex) {}

  /** The questions that the rules for this one ask. */
  #askedBy({ name, action, schema }: Question): readonly Question[] {
    return remember(this.#asked, name, () => {
      const found: Question[] = [];
      for (const rule of this.rules.on(schema.name))
        if (rule.where && decidesRows(rule) && rule.actions.matches(action))
          questionsIn(rule.where, schema, false, found);
      return found;
    });
  }

  /** Tarjan's search, which visits each question once. It gives the first open place that this question leads to. */
  #visit(question: Question): number {
    const place = this.#open.push(question) - 1;
    this.#places.set(question.name, place);
    let first = place;
    for (const next of this.#askedBy(question))
      if (!this.#components.has(next.name)) first = Math.min(first, this.#places.get(next.name) ?? this.#visit(next));
    if (first < place) return first;
    const component: Component = new Map();
    for (const member of this.#open.splice(place)) {
      remember(component, member.schema, () => []).push(member);
      this.#components.set(member.name, component);
    }
    return place;
  }

  #componentOf(question: Question): Component {
    if (!this.#components.has(question.name)) this.#visit(question);
    return this.#components.get(question.name)!;
  }

  /** The names on the shortest way from a question back to the rule that asks it, starting with the rule's own. */
  #cycleThrough(first: Question, isOwn: (question: Question) => boolean): string[] {
    const routes = new Map([[first.name, { end: first, through: [] as string[] }]]);
    for (const { end, through } of routes.values()) {
      if (isOwn(end)) return [end.name, ...through];
      for (const next of this.#askedBy(end))
        remember(routes, next.name, () => ({ end: next, through: [...through, end.name] }));
    }
    return [first.name];
  }

  /** Whether a rule on this model is part of a cycle. Throws for one that a recursive query cannot follow. */
  check(rule: Rule, schema: Schema): boolean {
    const { where } = rule;
    if (!where || !decidesRows(rule)) return false;
    const isOwn = (question: Question): boolean => question.schema === schema && rule.actions.matches(question.action);
    let isRecursive = false;
    for (const question of questionsIn(where, schema, rule.denies)) {
      const component = this.#componentOf(question);
      if (!component.get(schema)?.some(isOwn)) continue;
      const cycle = (): string[] => this.#cycleThrough(question, isOwn);
      const leadsBack = (other: Question): boolean => this.#componentOf(other) === component;
      if (question.isCounted) throw cycleError(cycle(), 'count');
      if (question.isNegated) throw cycleError(cycle(), 'negation');
      if (needsTwo(where, schema, leadsBack)) throw cycleError(cycle(), 'conjunction');
      if (!schema.columns().some(({ primary }) => primary)) throw cycleError(cycle(), 'key');
      isRecursive = true;
    }
    return isRecursive;
  }
}
