import { presetWords } from '../../explain/row-words.js';
import { conditionWords } from '../../explain/rule-words.js';
import { EVERYONE, GUARD_ACTIONS, type Rule } from '../../policy/rule.js';
import { remember } from '../../support.js';
import { all } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import type { Held } from '../logic/translator.js';
import { openedBy } from '../paths.js';
import type { Standing } from '../standing.js';
import type { Survey } from '../survey.js';
import { grantedFields, listWords, openedFields } from './field-words.js';

/** What one rule says about one cell, in plain words. */
export interface Line {
  /** A `path` is a grant on another model that opens this one in its includes. */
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
  const sets = rule.presets && standing.action !== 'read' ? `; sets ${presetWords(rule.presets)}` : '';
  const rows = when ? `where ${when}` : standing.action === 'create' ? 'any row' : 'all rows';
  return { kind: 'grant', rows: rows + sets, fields: grantedFields(standing, rule), rule };
}

export function denyLine(survey: Survey, { action }: Standing, deny: Held): Line {
  const { rule } = deny;
  const when = conditionWords(deny, action, survey.words);
  if (rule.fields.all) return { kind: 'deny', rows: when ? `never where ${when}` : 'never', fields: undefined, rule };
  return { kind: 'deny', rows: when ? `where ${when}` : 'on any row', fields: `never ${listWords(rule.fields)}`, rule };
}

const liveGrants = (standing: Standing): Held[] =>
  standing.grants.filter((grant) => !isImpossible(standing.gives(grant)));

/** Works out the cells of one policy. */
export class Cells {
  readonly #paths = new Map<string, Map<string, Line[]>>();

  constructor(private readonly survey: Survey) {}

  /** The ways in which a role reads a model that has no rules of its own. */
  pathsTo(role: string, resource: string): readonly Line[] {
    return remember(this.#paths, role, () => this.#pathsOf(role)).get(resource) ?? [];
  }

  #pathsOf(role: string): Map<string, Line[]> {
    const lines = new Map<string, Line[]>();
    for (const { name } of this.survey.schemas.filter(({ exempt }) => !exempt)) {
      const standing = this.survey.standing(role, 'read', name);
      for (const grant of liveGrants(standing)) {
        const { rule } = grant;
        const when = conditionWords(grant, 'read', this.survey.words);
        for (const { path, list, view } of openedBy(standing.viewOf(rule), rule.fields)) {
          const rows = `as ${path.join('.')} of ${when ? `each ${name} where ${when}` : `any ${name}`}`;
          remember(lines, view.schema!.name, () => []).push({
            kind: 'path',
            rows,
            fields: openedFields(view, list),
            rule,
          });
        }
      }
    }
    return lines;
  }

  at(role: string, action: string, resource: string): Cell {
    const { survey } = this;
    const standing = survey.standing(role, action, resource);
    const { schema } = standing;
    if (action === 'restore' && schema && !schema.model._timestampAttributes.deletedAt)
      return { level: 'inapplicable', lines: [] };
    if (schema?.exempt && GUARD_ACTIONS.some((known) => known === action)) return { level: 'unguarded', lines: [] };
    const grants = liveGrants(standing);
    const paths = action === 'read' ? this.pathsTo(role, resource) : [];
    const bites = (deny: Held): boolean =>
      (paths.length > 0 ? [true] : standing.grants.map((grant) => standing.holds(grant))).some(
        (granted) => !isImpossible(all([granted, standing.holds(deny)])),
      );
    // A role's own deny is shown without a grant too, since it binds an actor who has further roles.
    const denies = standing.denies.filter(
      (deny) => bites(deny) || (deny.rule.role !== EVERYONE && standing.holds(deny) !== false),
    );
    const always =
      grants.some((grant) => standing.holds(grant) === true) && !denies.some(({ rule }) => rule.fields.all);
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
