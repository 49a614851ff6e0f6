import { presetWords } from '../../explain/row-words.js';
import { conditionWords } from '../../explain/rule-words.js';
import { EVERYONE, GUARD_ACTIONS, type Rule } from '../../policy/rule.js';
import { all } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import type { Held } from '../logic/translator.js';
import type { Standing } from '../standing.js';
import type { Survey } from '../survey.js';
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

export function grantLine(survey: Survey, standing: Standing, grant: Held): Line {
  const { rule } = grant;
  const when = conditionWords(grant, standing.action, survey.words);
  const sets = standing.action === 'read' ? [] : [...(rule.presets ?? [])];
  const conditions = [...(when ? [`where ${when}`] : []), ...(sets.length > 0 ? [`with ${presetWords(sets)}`] : [])];
  return { kind: 'grant', rows: conditions.join(', ') || 'all rows', fields: grantedFields(standing, rule), rule };
}

export function denyLine(survey: Survey, { action }: Standing, deny: Held): Line {
  const { rule } = deny;
  const when = conditionWords(deny, action, survey.words);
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

  constructor(private readonly survey: Survey) {
    this.#paths = new PathLines(survey);
  }

  at(role: string, action: string, resource: string): Cell {
    const { survey } = this;
    const standing = survey.standing(role, action, resource);
    const { schema } = standing;
    if (action === 'restore' && schema && !schema.model._timestampAttributes.deletedAt)
      return { level: 'inapplicable', lines: [] };
    if (schema?.exempt && GUARD_ACTIONS.some((known) => known === action)) return { level: 'unguarded', lines: [] };
    const unconditional = (grant: Held): number => Number(standing.holds(grant) === true);
    const grants = standing.liveGrants().sort((a, b) => unconditional(b) - unconditional(a));
    const paths = standing.bars.some((deny) => standing.holds(deny) === true)
      ? []
      : this.#paths.to(role, action, resource).flatMap(({ line }) => line ?? []);
    const bites = (deny: Held): boolean =>
      (paths.length > 0 ? [true] : standing.grants.map((grant) => standing.holds(grant))).some(
        (granted) => !isImpossible(all([granted, standing.holds(deny)])),
      );
    // What everyone is always denied is missing from the grants' fields already.
    const isTold = (deny: Held): boolean =>
      standing.holds(deny) === true &&
      deny.rule.fields.patterns.every(({ text }) => schema?.column(text) !== undefined);
    // A role's own deny is shown without a grant too, since it binds an actor who has further roles.
    const denies = standing.denies.filter((deny) =>
      deny.rule.role === EVERYONE ? bites(deny) && !isTold(deny) : standing.holds(deny) !== false,
    );
    const always = grants.some(unconditional) && !denies.some(({ rule }) => rule.fields.all);
    return {
      level: always ? 'all' : grants.length + paths.length > 0 ? 'some' : 'none',
      lines: [
        ...grants.map((grant) => grantLine(survey, standing, grant)),
        ...paths,
        ...denies.map((deny) => denyLine(survey, standing, deny)),
      ],
    };
  }
}
