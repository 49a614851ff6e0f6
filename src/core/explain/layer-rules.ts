import type { CompiledRule } from '../policy/compiled-rule.js';
import type { Decider } from '../policy/decider.js';
import type { Question } from '../policy/policy.js';
import { both, type RoleRules } from '../policy/rule-set.js';
import { ContextWords } from './context-words.js';

/** A rule as it reaches one of an actor's layers. */
export interface LayerRule extends Pick<CompiledRule, 'rule' | 'condition' | 'fields'> {
  /** The key of the roles that it comes through. A boundary's own row has none. */
  readonly roles: string | undefined;
  /** The rules that its `$can` tests ask. */
  readonly asked: RoleRules;
}

/** The rules that one layer has for a question, whether they apply or not, and the words for their conditions. */
export function layerRules(
  decider: Decider,
  layer: number,
  { action, resource, schema }: Question,
): { rules: LayerRule[]; words: ContextWords } {
  const { subject, held } = decider;
  const parts = subject.boundaries?.[layer - 1]?.parts(decider.rules) ?? [{ rules: held, roles: subject.roles }];
  const rules = parts.flatMap(({ rules, roles, condition: via }) => {
    const { grants, denies, stamps } = rules.program(action, resource, schema, 'all');
    const asked = roles === undefined ? held : rules;
    return [...grants, ...denies, ...stamps].map((one) => ({
      ...one,
      condition: both(via, one.condition),
      roles,
      asked,
    }));
  });
  return { rules, words: new ContextWords(subject.policy.store, [...parts, ...rules.map(({ rule }) => rule)]) };
}
