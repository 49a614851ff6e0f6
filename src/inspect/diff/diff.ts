import difference from 'lodash/difference.js';
import uniq from 'lodash/uniq.js';
import { ALL_FIELDS } from '../../core/policy/fields.js';
import { GUARD_ACTIONS, type Rule } from '../../core/policy/rule.js';
import type { ModelSchema } from '../../sequelize/models/model-schema.js';
import { usesCan } from '../dependencies.js';
import { atom } from '../logic/formula.js';
import { denyLine, grantLine, stampLine, type Line } from '../matrix/line.js';
import { headingsOf, type Heading } from '../matrix/matrix.js';
import { pathsTo, type PathAccess } from '../matrix/path-lines.js';
import { PolicyAnalysis } from '../policy-analysis.js';
import { changedMessages } from './changed-messages.js';
import { compare, type Difference, type Side } from './direction.js';
import type { StoredPolicy } from './stored-policy.js';

export interface Change extends Difference {
  readonly roles: readonly string[];
  readonly actions: readonly string[];
  readonly resources: readonly string[];
  /** The rules in words. Both lists are empty when the change follows from another, through `$can` or a path. */
  readonly removed: readonly string[];
  readonly added: readonly string[];
}

export interface Diff {
  readonly changes: readonly Change[];
  readonly addedRoles: readonly string[];
  readonly removedRoles: readonly string[];
  /** Functions that are stored as source text, and whose text differs. */
  readonly changedFunctions: readonly string[];
  /** In words. Nobody gains or loses by them. */
  readonly changedMessages: readonly string[];
  /** What the rules allow may depend on the models, and none were given. */
  readonly needsModels: boolean;
}

/** It names the masks, since another mask is a change too. */
function sentence({ kind, rows, fields, rule }: Line): string {
  const masks = kind === 'grant' && fields?.includes(' masked') ? [...(rule.masks?.values() ?? [])] : [];
  const names = masks.map((mask) => (typeof mask === 'string' ? mask : mask.name));
  return (fields ? `${rows}: ${fields}` : rows) + (names.length > 0 ? ` (mask: ${names.join(', ')})` : '');
}

const without = (items: readonly string[], others: readonly string[]): string[] => difference(uniq(items), others);

const linesOf = ({ access, viaPaths }: Side): Line[] => [
  ...access.grants.map((grant) => grantLine(access, grant)),
  ...viaPaths.flatMap(({ line }) => line ?? []),
  ...access.denies.filter((deny) => access.holds(deny) !== false).map((deny) => denyLine(access, deny)),
  ...access.stamps.map((stamp) => stampLine(access, stamp)),
];

/** Joins the changes that differ in nothing but this list. */
function merge(changes: readonly Change[], list: 'roles' | 'actions' | 'resources'): Change[] {
  const merged = new Map<string, Change>();
  for (const change of changes) {
    const key = JSON.stringify({ ...change, [list]: undefined });
    merged.set(key, { ...change, [list]: [...(merged.get(key)?.[list] ?? []), ...change[list]] });
  }
  return [...merged.values()];
}

/** Only a model tells whether a name is an association or a hidden attribute. */
const spellsNames = ({ denies, fields }: Rule): boolean =>
  !denies && fields.patterns.some(({ negated, segments }) => !negated && segments.length > 0);

const dependsOnModels = (rule: Rule): boolean =>
  usesCan(rule) || spellsNames(rule) || rule.fields.patterns.some(({ segments }) => segments.length > 1);

const UNKNOWN_PATH: PathAccess = { open: atom('a path leads here'), lists: [ALL_FIELDS], verdicts: {} };

/** Without models, a path may be what opens a resource that only denies name. */
function mayBeReached(analyses: readonly PolicyAnalysis[], role: string, action: string, resource: string): boolean {
  return (
    !resource.includes('\0') &&
    GUARD_ACTIONS.some((known) => known === action) &&
    analyses.every(({ rules }) => !rules.names(resource)) &&
    analyses.some((analysis) => analysis.decider(role).held.all.some(({ rule }) => spellsNames(rule)))
  );
}

export function diffOf(before: StoredPolicy, after: StoredPolicy, schemas: readonly ModelSchema[]): Diff {
  const [old, now] = [new PolicyAnalysis(before.policy, schemas), new PolicyAnalysis(after.policy, schemas)];
  const rules = [...now.rules.rules, ...old.rules.rules];
  const resources = headingsOf([now, old], 'resources');
  const actions = headingsOf([now, old], 'actions');
  const changesAt = (role: string, action: Heading, resource: Heading): Change[] => {
    const unknown = schemas.length === 0 && mayBeReached([old, now], role, action.name, resource.name);
    const side = (analysis: PolicyAnalysis): Side => ({
      access: analysis.access(role, action.name, resource.name),
      viaPaths: unknown ? [UNKNOWN_PATH] : pathsTo(analysis, role, action.name, resource.name),
    });
    const cell = { roles: [role], actions: [action.label], resources: [resource.label] };
    return compare(side(old), side(now)).map((change) => {
      const [was, is] = [linesOf(side(old)).map(sentence), linesOf(side(now)).map(sentence)];
      return { ...cell, ...change, removed: without(was, is), added: without(is, was) };
    });
  };
  const changes = uniq([...now.roles, ...old.roles]).flatMap((role) =>
    resources.flatMap((resource) => actions.flatMap((action) => changesAt(role, action, resource))),
  );
  // A model that no grant names any more is opened by other roles' paths, though no rule of theirs has changed.
  const namesDiffer = resources.some(({ name }) => old.rules.names(name) !== now.rules.names(name));
  return {
    changes: merge(merge(merge(changes, 'actions'), 'resources'), 'roles'),
    addedRoles: without(now.roles, old.roles),
    removedRoles: without(old.roles, now.roles),
    changedFunctions: [...after.functions].flatMap(([name, fn]) =>
      (before.functions.get(name) ?? fn) === fn ? [] : name,
    ),
    changedMessages: changedMessages(old.rules.rules, now.rules.rules),
    needsModels: schemas.length === 0 && (changes.length > 0 || namesDiffer) && rules.some(dependsOnModels),
  };
}

export const isEmpty = ({ changes, addedRoles, removedRoles, changedFunctions }: Diff): boolean =>
  changes.length + addedRoles.length + removedRoles.length + changedFunctions.length === 0;
