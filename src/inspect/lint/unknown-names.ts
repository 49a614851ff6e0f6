import { Utils } from 'sequelize';
import { actionBeforePossession, globToRegExp, isLiteral, possessionAdvice } from '../../core/policy/names.js';
import { EVERYONE, GUARD_ACTIONS, type Rule } from '../../core/policy/rule.js';
import { MISTAKEN_FOR } from '../../core/policy/name-mistakes.js';
import { editDistance, suggestSpelling } from '../../core/suggest.js';
import { remember } from '../../core/support.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { error, warning, type Finding } from './finding.js';
import { patternMistake } from '../../core/policy/pattern-mistakes.js';

const bare = (name: string): string => Utils.singularize(name.toLowerCase().replace(/[\s_-]/g, ''));

/** A letter away, or the same but for case, plural and separators. Short names are a letter away from many. */
function isSlipFor(name: string, known: string): boolean {
  const [a, b] = [bare(name), bare(known)];
  const differInDigits = a.replace(/\d/g, '') === b.replace(/\d/g, '');
  return a === b || (b.length > 3 && !differInDigits && editDistance(a, b) <= 1);
}

function unknownResources(analysis: PolicyAnalysis, rule: Rule, slips: Map<string, string | null>): Finding[] {
  const models = analysis.schemas.map(({ name }) => name);
  const forGuard = GUARD_ACTIONS.some((action) => rule.actions.matches(action));
  return rule.resources.list.flatMap((name) => {
    if (name.startsWith('!') || name === '*' || analysis.schemaOf(name)) return [];
    if (!isLiteral(name)) {
      const glob = globToRegExp(name.toLowerCase());
      const matches = models.some((model) => glob.test(model.toLowerCase()));
      return matches ? [] : [warning('unknown-resource', rule, `"${name}" matches no model.`)];
    }
    const meant = remember(slips, name, () => models.find((model) => isSlipFor(name, model)) ?? null);
    const message = `"${name}" is no model, so the guard never asks for it.${meant ? ` Did you mean "${meant}"?` : ''}`;
    return [(meant && forGuard ? error : warning)('unknown-resource', rule, message)];
  });
}

/** The guard checks the exclusions. A name that is granted and matches nothing only refuses what was meant to be given. */
function unknownFields(analysis: PolicyAnalysis, rule: Rule): Finding[] {
  const schemas = analysis.modelsOf(rule);
  if (schemas.length === 0 || rule.resources.literals.some((name) => !analysis.schemaOf(name))) return [];
  return rule.fields.patterns
    .flatMap((pattern) => (pattern.negated ? [] : (patternMistake(pattern, schemas, false) ?? [])))
    .map((mistake) => error('unknown-field', rule, mistake));
}

function unknownActions(analysis: PolicyAnalysis, rule: Rule): Finding[] {
  if (analysis.modelsOf(rule).length === 0) return [];
  return rule.actions.literals.flatMap((action) => {
    const plain = actionBeforePossession(action);
    if (plain && !rule.actions.matches(plain)) return [warning('unknown-action', rule, possessionAdvice(action))];
    const meant = MISTAKEN_FOR.get(action) ?? GUARD_ACTIONS.find((known) => editDistance(action, known) === 1);
    if (!meant || rule.actions.matches(meant)) return [];
    return [warning('unknown-action', rule, `The guard never asks for "${action}". Did you mean "${meant}"?`)];
  });
}

export function unknownNames(analysis: PolicyAnalysis, grants: readonly Rule[]): Finding[] {
  const slips = new Map<string, string | null>();
  return grants.flatMap((rule) => [
    ...unknownResources(analysis, rule, slips),
    ...unknownFields(analysis, rule),
    ...unknownActions(analysis, rule),
  ]);
}

/** An attribute may name roles that the policy lacks, for `get({ role })`, so only a near miss is reported. */
export function unknownAttributeRoles({ schemas, roles: known }: PolicyAnalysis): Finding[] {
  return schemas.flatMap((schema) =>
    schema.columns().flatMap(({ name, roles }) =>
      [...new Set([...(roles?.get ?? []), ...(roles?.set ?? [])])].flatMap((role) => {
        const meant = known.includes(role) ? undefined : known.find((other) => isSlipFor(role, other));
        const message = `The roles of ${schema.name}.${name} name "${role}", which the policy lacks. Did you mean "${meant}"?`;
        return meant ? [warning('unknown-role', undefined, message)] : [];
      }),
    ),
  );
}

/** A deny makes its role exist, so a misspelt one restricts nobody, and nothing else would tell. */
export function unknownRoles({ rules: { rules }, policy }: PolicyAnalysis): Finding[] {
  const known = policy.store.establishedRoles();
  const misspelt = policy.store.misspeltDenies();
  return rules
    .filter(({ role }) => role !== EVERYONE && !known.has(role))
    .map((rule) => {
      const meant =
        misspelt.find((deny) => deny.rule === rule)?.meant ?? [...known].find((role) => isSlipFor(rule.role, role));
      const message = `No grant or extension knows the role "${rule.role}", so this deny binds only actors who are given that very name.`;
      return meant
        ? error('unknown-role', rule, `${message} Did you mean "${meant}"?`)
        : warning('unknown-role', rule, message + suggestSpelling(rule.role, known));
    });
}
