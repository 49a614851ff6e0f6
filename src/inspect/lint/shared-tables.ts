import { deniedSuperclass, inheritDeny } from '../../policy/inherited-denies.js';
import type { Rule } from '../../policy/rule.js';
import { tableKey } from '../../sequelize/internals.js';
import type { ModelSchema } from '../../sequelize/model-schema.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { error, warning, type Finding } from './finding.js';

function findingFor(rule: Rule, denied: ModelSchema, other: ModelSchema): Finding[] {
  const shares = `${other.name} is on the table of ${denied.name}`;
  if (rule.resources.excludes(other.name)) return [];
  if (other.exempt) return [warning('shared-table', rule, `${shares}, and the guard leaves it unguarded.`)];
  if (rule.resources.matches(other.name)) return [];
  const superclass = deniedSuperclass(rule, other);
  if (!superclass)
    return [warning('shared-table', rule, `${shares}, and this deny does not hold for it. Name it too.`)];
  const { mistake } = inheritDeny(rule, other, superclass);
  return mistake ? [error('shared-table', rule, mistake)] : [];
}

/** Another model on the table of a denied one is a way round the deny. */
export function sharedTables(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  const tables = new Map(analysis.schemas.map((schema) => [schema, tableKey(schema.model)]));
  const neighbours = (schema: ModelSchema): ModelSchema[] =>
    analysis.schemas.filter((other) => other !== schema && tables.get(other) === tables.get(schema));
  return rules
    .filter(({ denies }) => denies)
    .flatMap((rule) =>
      analysis
        .modelsOf(rule)
        .flatMap((denied) => neighbours(denied).flatMap((other) => findingFor(rule, denied, other))),
    );
}
