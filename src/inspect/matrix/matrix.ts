import { globToRegExp, sampleOf } from '../../core/policy/names.js';
import { GUARD_ACTIONS, type Rule } from '../../core/policy/rule.js';
import { withOverlaps } from '../overlaps.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { cellOf, type Cell } from './cell.js';
import { timestampsOf } from '../../sequelize/internals/private-members.js';

/** A name to ask the rules about. For a wildcard, it stands for the names that are not listed beside it. */
export interface Heading {
  readonly label: string;
  readonly name: string;
}

export interface MatrixRow {
  readonly role: string;
  readonly resource: string;
  /** One for each action. */
  readonly cells: readonly Cell[];
}

export interface Matrix {
  readonly roles: readonly string[];
  readonly resources: readonly string[];
  readonly actions: readonly string[];
  readonly rows: readonly MatrixRow[];
  /** A role that is shown has a grant for any action whatever, or any resource, and those have no heading. */
  readonly openEnded: boolean;
}

/** What a cell says above its lines. */
export const LEVEL_WORDS = { all: '', some: '', none: 'no', unguarded: 'unguarded', inapplicable: 'n/a' };

/** The guard's actions or the models, then the names in the rules, then their wildcards and where those overlap. */
export function headingsOf(analyses: readonly PolicyAnalysis[], what: 'actions' | 'resources'): Heading[] {
  const first = what === 'actions' ? GUARD_ACTIONS : analyses[0]!.schemas.map(({ name }) => name);
  const rules = analyses.flatMap((analysis) => analysis.rules.rules);
  const written = rules.flatMap(({ [what]: { list } }) => [
    ...list.map((name) => name.replace(/^!/, '')),
    ...(list.every((name) => name.startsWith('!')) ? ['*'] : []),
  ]);
  const headings = first.map((name): Heading => ({ label: name, name }));
  const seen = new Set(first.map((name) => name.toLowerCase()));
  const wild = (name: string): number => Number(name.includes('*')) + Number(name === '*');
  const globs = written.filter(wild).map((name) => [name.toLowerCase()]);
  for (const name of [...new Set([...written, ...withOverlaps(globs).flat()])].sort((a, b) => wild(a) - wild(b))) {
    if (seen.has(name.toLowerCase())) continue;
    seen.add(name.toLowerCase());
    const label = name === '*' ? `any other ${what.slice(0, -1)}` : wild(name) ? `any other ${name}` : name;
    headings.push({ label, name: sampleOf(what === 'actions' ? name.toLowerCase() : name) });
  }
  return headings;
}

export interface Selection {
  readonly roles?: readonly string[] | undefined;
  readonly resources?: readonly string[] | undefined;
}

/** A bare `*` gets no heading of its own: it shows in every other one. */
export function resourcesOf(analysis: PolicyAnalysis): Heading[] {
  const models = analysis.schemas.map(({ name }) => name);
  const coversModel = ({ name }: Heading): boolean =>
    name.includes('\0') &&
    models.some((model) => globToRegExp(name.replaceAll('\0', '*').toLowerCase()).test(model.toLowerCase()));
  return headingsOf([analysis], 'resources').filter((heading) => !coversModel(heading));
}

export function matrixOf(analysis: PolicyAnalysis, selection: Selection = {}): Matrix {
  const { roles = analysis.roles, resources: chosen } = selection;
  const resources = resourcesOf(analysis).filter(({ label }) => chosen?.includes(label) ?? true);
  const models = resources.flatMap(({ name }) => analysis.schemaOf(name)?.model ?? []);
  const restores = models.some((model) => timestampsOf(model).deletedAt);
  const namesRestore = analysis.rules.rules.some(({ actions }) =>
    actions.list.some((name) => /^!?restore$/i.test(name)),
  );
  const isShown = ({ name }: Heading): boolean => (name === 'restore' ? restores || namesRestore : name !== '\0');
  const actions = headingsOf([analysis], 'actions').filter(isShown);
  const isOpenEnded = ({ denies, actions, resources }: Rule): boolean =>
    !denies && (actions.matches('\0') || resources.matches('\0'));
  return {
    roles,
    openEnded: roles.some((role) => analysis.decider(role).held.all.some(({ rule }) => isOpenEnded(rule))),
    resources: resources.map(({ label }) => label),
    actions: actions.map(({ label }) => label),
    rows: roles.flatMap((role) =>
      resources.map(({ label, name }) => ({
        role,
        resource: label,
        cells: actions.map((action) => cellOf(analysis, role, action.name, name)),
      })),
    ),
  };
}
