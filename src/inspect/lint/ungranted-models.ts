import type { Schema } from '../../core/conditions/schema.js';
import type { FieldList } from '../../core/policy/fields.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** The models that a list spells the way to, with the through models on that way. */
function spelledModels(list: FieldList, schema: Schema): Schema[] {
  return schema.relations().flatMap((relation) => {
    const below = list.explicit(relation);
    const through = relation.link && list.child(relation).any ? [relation.link.target!] : [];
    return below.any ? [...through, relation.target!, ...spelledModels(below, relation.target!)] : through;
  });
}

export function ungrantedModels(analysis: PolicyAnalysis): Finding[] {
  const reached = new Set<Schema>();
  for (const rule of analysis.rules.rules.filter(({ denies }) => !denies))
    for (const schema of analysis.modelsOf(rule))
      for (const model of [schema, ...spelledModels(rule.fields, schema)]) reached.add(model);
  return analysis.schemas
    .filter((schema) => !schema.exempt && !reached.has(schema))
    .map(({ name }) =>
      warning('no-grant', undefined, `No grant matches ${name} or spells a path to it, so only Omnipotent can use it.`),
    );
}
