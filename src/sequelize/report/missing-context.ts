import { ContextFacts } from '../../core/explain/context-facts.js';
import { ContextWords } from '../../core/explain/context-words.js';
import { missingValues } from '../../core/explain/missing-values.js';
import type { Decider } from '../../core/policy/decider.js';
import type { Cause } from './difference.js';
import { listsAny } from './rules.js';

/** The paths of the context that the rules behind a finding read, and that have no value which they can use. */
export function missingContext(decider: Decider, { action, schema, fields }: Cause): { rule: string; path: string }[] {
  const { grants, denies } = decider.held.program(action, schema.name, schema, 'all');
  const all = [...grants, ...denies];
  const compiled = fields ? all.filter((one) => listsAny(one.fields, fields)) : all;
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
