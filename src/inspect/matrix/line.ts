import { presetWords } from '../../core/explain/row-words.js';
import { isWriteAction, type Rule } from '../../core/policy/rule.js';
import type { HeldRule } from '../logic/translator.js';
import type { RoleAccess } from '../role-access.js';
import { grantedFields, listWords } from './field-words.js';

/** What one rule says about one cell, in words. */
export interface Line {
  /** A `path` is a grant on another model that opens this one by spelling the way to it. */
  readonly kind: 'grant' | 'path' | 'deny' | 'stamp';
  readonly rows: string;
  readonly fields: string | undefined;
  readonly rule: Rule;
}

/** Only a refused write tells a rule's message. */
const withMessage = (rows: string, { message }: Rule, { action }: RoleAccess): string =>
  message !== undefined && isWriteAction(action) ? `${rows} (message: "${message}")` : rows;

export function grantLine(access: RoleAccess, grant: HeldRule): Line {
  const { rule } = grant;
  const when = access.when(grant);
  const sets = access.action === 'read' ? [] : [...(rule.presets ?? [])];
  const conditions = [...(when ? [`where ${when}`] : []), ...(sets.length > 0 ? [`with ${presetWords(sets)}`] : [])];
  return {
    kind: 'grant',
    rows: withMessage(conditions.join(', ') || 'all rows', rule, access),
    fields: grantedFields(access, rule),
    rule,
  };
}

export function denyLine(access: RoleAccess, deny: HeldRule): Line {
  const { rule } = deny;
  const when = access.when(deny);
  if (rule.fields.all)
    return {
      kind: 'deny',
      rows: withMessage(when ? `never where ${when}` : 'never', rule, access),
      fields: undefined,
      rule,
    };
  const rows = withMessage(when ? `but where ${when}` : 'on any row', rule, access);
  return { kind: 'deny', rows, fields: `never ${listWords(rule.fields)}`, rule };
}

export function stampLine(access: RoleAccess, stamp: HeldRule): Line {
  const { rule } = stamp;
  const when = access.when(stamp);
  const rows = `stamped${when ? ` where ${when},` : ''} with ${presetWords(rule.presets!)}`;
  return { kind: 'stamp', rows, fields: undefined, rule };
}

/** The rows of a line as its cell shows them: each grant after the first is an alternative. */
export const rowsInCell = ({ kind, rows }: Line, index: number): string =>
  index > 0 && kind !== 'deny' && kind !== 'stamp' ? `or ${rows}` : rows;
