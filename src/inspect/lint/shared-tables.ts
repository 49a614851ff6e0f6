import groupBy from 'lodash/groupBy.js';
import { deniedSuperclass, inheritDeny } from '../../core/policy/inherited-denies.js';
import { isStamp, type Rule } from '../../core/policy/rule.js';
import { tableIdentity } from '../../sequelize/internals/index.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { error, warning, type Finding } from './finding.js';

function missedByDeny(rule: Rule, denied: ModelSchema, other: ModelSchema): Finding[] {
  const shares = `${other.name} is on the table of ${denied.name}`;
  if (rule.resources.excludes(other.name)) return [];
  if (other.exempt) return [warning('shared-table', rule, `${shares}, and the guard leaves it unguarded.`)];
  if (rule.resources.matches(other.name)) return [];
  const superclass = deniedSuperclass(rule, other);
  if (!superclass)
    return [
      warning(
        'shared-table',
        rule,
        `${shares}, and this ${isStamp(rule) ? 'stamp' : 'deny'} does not hold for it. Name it too.`,
      ),
    ];
  const { mistake } = inheritDeny(rule, other, superclass);
  return mistake ? [error('shared-table', rule, mistake)] : [];
}

/** A wildcard gives the table of a model that the grant excludes, under another name. */
function givenAnyway(rule: Rule, granted: ModelSchema, other: ModelSchema): Finding[] {
  if (!rule.resources.excludes(other.name) || rule.resources.literals.includes(granted.name.toLowerCase())) return [];
  return [warning('shared-table', rule, `${granted.name} is on the table of ${other.name}, and is not excluded too.`)];
}

/** Another model on the table of a denied or excluded one is a way round that. */
export function sharedTables(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  const tables = groupBy(analysis.schemas, ({ model }) => tableIdentity(model));
  const pairs = Object.values(tables).flatMap((schemas) =>
    schemas.flatMap((one) => schemas.filter((other) => other !== one).map((other) => [one, other] as const)),
  );
  return rules.flatMap((rule) =>
    pairs
      .filter(([one]) => analysis.modelsOf(rule).includes(one))
      .flatMap(([one, other]) => (rule.denies ? missedByDeny : givenAnyway)(rule, one, other)),
  );
}
