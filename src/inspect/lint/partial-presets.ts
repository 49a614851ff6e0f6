import { isStamp, WRITE_ACTIONS, type Rule } from '../../core/policy/rule.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { dependenciesOf } from '../dependencies.js';
import { all } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** A column that a deny tests, and one action that may write it. */
interface Writing {
  readonly schema: ModelSchema;
  readonly name: string;
  readonly action: string;
}

/** Whether the second grant can make a write that the first would have recorded. */
function overlap(analysis: PolicyAnalysis, { schema, name, action }: Writing, setting: Rule, other: Rule): boolean {
  const isShared = (field: string): boolean =>
    (setting.presets!.has(field) || setting.fields.child(field).any) &&
    (other.presets?.has(field) === true || other.fields.child(field).any);
  if (action === 'update' && !schema.stored().some((column) => isShared(column.name))) return false;
  if (action === 'update' && other.fields.child(name).any) return true;
  const formulas = [setting, other].map((grant) => {
    const access = analysis.access(grant.role, action, schema.name);
    return access.holds(access.grants.find(({ rule }) => rule === grant)!);
  });
  return !isImpossible(all(formulas));
}

function unrecorded(analysis: PolicyAnalysis, rules: readonly Rule[], deny: Rule, writing: Writing): Finding[] {
  const { schema, name, action } = writing;
  const writes = (rule: Rule): boolean =>
    !rule.denies && rule.fields.any && rule.actions.matches(action) && rule.resources.matches(schema.name);
  const setting = rules.filter((rule) => rule.presets?.has(name) && writes(rule));
  if (setting.length === 0) return [];
  const isStamped = ({ role }: Rule): boolean =>
    analysis.access(role, action, schema.name).stamps.some(({ rule }) => rule.presets!.has(name));
  return rules
    .filter((rule) => writes(rule) && !rule.presets?.has(name) && !isStamped(rule))
    .flatMap((other) => {
      const grant = setting.find((one) => overlap(analysis, writing, one, other));
      if (!grant) return [];
      const problem = `It tests ${schema.name}.${name}, which "${grant.label}" presets on ${action} and "${other.label}" does not.`;
      return warning('partial-preset', deny, `${problem} To set it whichever grant allows the write, use a stamp.`);
    });
}

/** A deny relies on what a preset has recorded, and another grant lets the same write through without it. */
export function partialPresets(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  const preset = new Set(rules.flatMap(({ denies, presets }) => (denies ? [] : [...(presets?.keys() ?? [])])));
  if (preset.size === 0) return [];
  return rules
    .filter((rule) => rule.denies && !isStamp(rule))
    .flatMap((deny) =>
      analysis
        .modelsOf(deny)
        .flatMap((model) => [...dependenciesOf(deny.where, model), ...dependenciesOf(deny.check, model)])
        .filter(({ column }) => preset.has(column.name))
        .flatMap(({ schema, column: { name } }) =>
          WRITE_ACTIONS.flatMap((action) => unrecorded(analysis, rules, deny, { schema, name, action })),
        ),
    );
}
