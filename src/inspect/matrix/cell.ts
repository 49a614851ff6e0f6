import { presetWords } from '../../explain/row-words.js';
import { conditionWords } from '../../explain/rule-words.js';
import { EVERYONE, GUARD_ACTIONS, type Rule } from '../../policy/rule.js';
import { all } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import type { HeldRule } from '../logic/translator.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { grantedFields, listWords } from './field-words.js';
import { PathLines } from './path-lines.js';

/** What one rule says about one cell, in plain words. */
export interface Line {
  /** A `path` is a grant on another model that opens this one by spelling the way to it. */
  readonly kind: 'grant' | 'path' | 'deny';
  readonly rows: string;
  readonly fields: string | undefined;
  readonly rule: Rule;
}

/** What one role, held alone, may do by one action on one resource. */
export interface Cell {
  readonly level: 'all' | 'some' | 'none' | 'unguarded' | 'inapplicable';
  readonly lines: readonly Line[];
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

/** Works out the cells of one policy. */
export class Cells {
  readonly #paths: PathLines;

  constructor(private readonly analysis: PolicyAnalysis) {
    this.#paths = new PathLines(analysis);
  }

  at(role: string, action: string, resource: string): Cell {
    const { analysis } = this;
    const access = analysis.access(role, action, resource);
    const { schema } = access;
    if (action === 'restore' && schema && !schema.model._timestampAttributes.deletedAt)
      return { level: 'inapplicable', lines: [] };
    if (schema?.exempt && GUARD_ACTIONS.some((known) => known === action)) return { level: 'unguarded', lines: [] };
    const unconditional = (grant: HeldRule): number => Number(access.holds(grant) === true);
    const grants = access.liveGrants().sort((a, b) => unconditional(b) - unconditional(a));
    const paths = access.rowDenies.some((deny) => access.holds(deny) === true)
      ? []
      : this.#paths.to(role, action, resource).flatMap(({ line }) => line ?? []);
    const restricts = (deny: HeldRule): boolean =>
      (paths.length > 0 ? [true] : access.grants.map((grant) => access.holds(grant))).some(
        (granted) => !isImpossible(all([granted, access.holds(deny)])),
      );
    // What everyone is always denied is missing from the grants' fields already.
    const isShownAlready = (deny: HeldRule): boolean =>
      access.holds(deny) === true && deny.rule.fields.patterns.every(({ text }) => schema?.column(text) !== undefined);
    // A role's own deny is shown without a grant too, since it binds an actor who has further roles.
    const denies = access.denies.filter((deny) =>
      deny.rule.role === EVERYONE ? restricts(deny) && !isShownAlready(deny) : access.holds(deny) !== false,
    );
    const always = grants.some(unconditional) && !denies.some(({ rule }) => rule.fields.all);
    return {
      level: always ? 'all' : grants.length + paths.length > 0 ? 'some' : 'none',
      lines: [
        ...grants.map((grant) => grantLine(analysis, access, grant)),
        ...paths,
        ...denies.map((deny) => denyLine(analysis, access, deny)),
      ],
    };
  }
}
