/** Finds the cycles of `$can` in the rules as they are written, for all roles at once and without a context. */
import type { RowCondition } from '../conditions/row-condition.js';
import { cycleError } from '../conditions/recursion.js';
import type { Schema } from '../conditions/schema.js';
import { remember } from '../support.js';
import { nameOf } from './can.js';
import { decidesRows, type Rule } from './rule.js';

/** A `$can` in a rule. */
interface Question {
  readonly name: string;
  readonly action: string;
  readonly schema: Schema;
  readonly isNegated: boolean;
}

function partsOf(node: RowCondition, schema: Schema): [RowCondition, Schema][] {
  if (node.kind === 'and' || node.kind === 'or') return node.parts.map((part) => [part, schema]);
  if (node.kind === 'not') return [[node.part, schema]];
  const target = node.kind === 'related' && schema.relation(node.name)?.target;
  return target ? [[node.condition, target]] : [];
}

function questionsIn(node: RowCondition, schema: Schema, isNegated = false): Question[] {
  if (node.kind !== 'can')
    return partsOf(node, schema).flatMap((part) => questionsIn(...part, isNegated || node.kind === 'not'));
  const action = node.action.toLowerCase();
  return [{ name: nameOf(action, schema), action, schema, isNegated }];
}

/** Whether two questions that `counts` picks must both hold. */
function needsTwo(node: RowCondition, schema: Schema, counts: (question: Question) => boolean): boolean {
  const parts = partsOf(node, schema).filter((part) => questionsIn(...part).some(counts));
  return (node.kind === 'and' && parts.length > 1) || parts.some((part) => needsTwo(...part, counts));
}

export const usesAnyDepth = (node: RowCondition | undefined, schema: Schema): boolean =>
  node !== undefined &&
  ((node.kind === 'related' && node.anyDepth === true) || partsOf(node, schema).some((part) => usesAnyDepth(...part)));

/** A question, and the names of those through which another leads to it. */
interface Route {
  readonly end: Question;
  readonly through: readonly string[];
}

export class Cycles {
  readonly #routes = new Map<string, Map<string, Route>>();

  constructor(private readonly rules: readonly Rule[]) {}

  /** The shortest route to each question that must be answered for this one, itself included. */
  #routesFrom(first: Question): Map<string, Route> {
    return remember(this.#routes, first.name, () => {
      const routes = new Map<string, Route>([[first.name, { end: first, through: [] }]]);
      for (const { end, through } of routes.values()) {
        const asked = this.rules
          .filter((rule) => decidesRows(rule) && rule.actions.matches(end.action))
          .filter(({ resources }) => resources.matches(end.schema.name))
          .flatMap(({ where }) => (where ? questionsIn(where, end.schema) : []));
        for (const next of asked) remember(routes, next.name, () => ({ end: next, through: [...through, end.name] }));
      }
      return routes;
    });
  }

  /** Whether a rule on this model is part of a cycle. Throws for one that a recursive query cannot follow. */
  check(rule: Rule, schema: Schema): boolean {
    const { where } = rule;
    if (!where || !decidesRows(rule)) return false;
    const questions = questionsIn(where, schema, rule.denies);
    let isRecursive = false;
    for (const question of questions) {
      for (const { end, through } of this.#routesFrom(question).values()) {
        if (end.schema !== schema || !rule.actions.matches(end.action)) continue;
        const cycle = [end.name, ...through];
        const leadsBack = (other: Question): boolean => this.#routesFrom(other).has(end.name);
        if (question.isNegated) throw cycleError(cycle, 'negation');
        if (needsTwo(where, schema, leadsBack)) throw cycleError(cycle, 'conjunction');
        if (!schema.columns().some(({ primary }) => primary)) throw cycleError(cycle, 'key');
        isRecursive = true;
      }
    }
    return isRecursive;
  }
}
