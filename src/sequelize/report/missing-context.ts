import { ContextFacts } from '../../core/explain/context-facts.js';
import { layerRules } from '../../core/explain/layer-rules.js';
import { missingValues } from '../../core/explain/missing-values.js';
import type { Decider } from '../../core/policy/decider.js';
import type { Cause } from './difference.js';
import { listsAny } from './rules.js';

/** The paths of the context that the rules behind a finding read, and that have no value which they can use. */
export function missingContext(decider: Decider, { action, schema, fields }: Cause): { rule: string; path: string }[] {
  return decider.layers.flatMap((layer) => {
    const { rules, words } = layerRules(decider, layer, { action, resource: schema.name, schema });
    return rules.flatMap((reached) => {
      const { rule, condition } = reached;
      if (fields && !listsAny(reached.fields, fields)) return [];
      const { truth, missing } = new ContextFacts(condition, decider, words);
      const inRows = (truth ?? rule.denies) ? missingValues(reached, action, schema, decider) : [];
      return [...missing, ...inRows.map(({ path }) => path)].map((path) => ({ rule: rule.label, path }));
    });
  });
}
