import type { Schema } from '../../core/conditions/schema.js';
import { ContextFacts } from '../../core/explain/context-facts.js';
import { ContextWords } from '../../core/explain/context-words.js';
import { missingValues } from '../../core/explain/missing-values.js';
import type { Decider } from '../../core/policy/decider.js';

/** The paths of the context that the rules for an action read, and that have no value which they can use. */
export function missingContext(decider: Decider, action: string, schema: Schema): { rule: string; path: string }[] {
  const { grants, denies } = decider.held.program(action, schema.name, schema, 'all');
  const compiled = [...grants, ...denies];
  const words = new ContextWords(
    decider.subject.policy.store,
    compiled.map(({ rule }) => rule),
  );
  return compiled.flatMap(({ rule, condition, fallback }) => {
    const { truth, missing } = new ContextFacts(condition, decider, words);
    const inRows = (truth ?? fallback) ? missingValues(rule, action, schema, decider).map(({ path }) => path) : [];
    return [...missing, ...inRows].map((path) => ({ rule: rule.label, path }));
  });
}
