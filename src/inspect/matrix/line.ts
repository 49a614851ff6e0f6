import { presetWords } from '../../core/explain/row-words.js';
import { conditionWords } from '../../core/explain/rule-words.js';
import type { Rule } from '../../core/policy/rule.js';
import type { HeldRule } from '../logic/translator.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import type { RoleAccess } from '../role-access.js';
import { grantedFields, listWords } from './field-words.js';

/** What one rule says about one cell, in plain words. */
export interface Line {
  /** A `path` is a grant on another model that opens this one by spelling the way to it. */
  readonly kind: 'grant' | 'path' | 'deny';
  readonly rows: string;
  readonly fields: string | undefined;
  readonly rule: Rule;
}

export function grantLine(analysis: PolicyAnalysis, access: RoleAccess, grant: HeldRule): Line {
  const { rule } = grant;
  const when = conditionWords(grant, access.action, analysis.words);
  const sets = access.action === 'read' ? [] : [...(rule.presets ?? [])];
  const conditions = [...(when ? [`where ${when}`] : []), ...(sets.length > 0 ? [`with ${presetWords(sets)}`] : [])];
  return { kind: 'grant', rows: conditions.join(', ') || 'all rows', fields: grantedFields(access, rule), rule };
}

export function denyLine(analysis: PolicyAnalysis, { action }: RoleAccess, deny: HeldRule): Line {
  const { rule } = deny;
  const when = conditionWords(deny, action, analysis.words);
  if (rule.fields.all) return { kind: 'deny', rows: when ? `never where ${when}` : 'never', fields: undefined, rule };
  return {
    kind: 'deny',
    rows: when ? `but where ${when}` : 'on any row',
    fields: `never ${listWords(rule.fields)}`,
    rule,
  };
}
