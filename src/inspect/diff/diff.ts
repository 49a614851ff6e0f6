import { GUARD_ACTIONS, type Rule } from '../../policy/rule.js';
import type { ModelSchema } from '../../sequelize/model-schema.js';
import { usesCan } from '../conditions-in.js';
import { denyLine, grantLine, type Line } from '../matrix/cell.js';
import { headingsOf } from '../matrix/matrix.js';
import { PathLines } from '../matrix/path-lines.js';
import { Survey } from '../survey.js';
import { compare, directionOf, type Direction, type Side } from './direction.js';
import type { StoredPolicy } from './stored-policy.js';

export interface Change {
  readonly roles: readonly string[];
  readonly actions: readonly string[];
  readonly resources: readonly string[];
  readonly direction: Direction;
  /** False where it shows only for an actor who has a further role. */
  readonly alone: boolean;
  /** The rules in plain words. Both lists are empty when the change follows from another, through `$can`. */
  readonly removed: readonly string[];
  readonly added: readonly string[];
}

export interface Diff {
  readonly changes: readonly Change[];
  readonly addedRoles: readonly string[];
  readonly removedRoles: readonly string[];
  /** Functions that are stored as source text, and whose text differs. */
  readonly changedFunctions: readonly string[];
  /** The policies reach from one model to another, and there were no models to follow that with. */
  readonly needsModels: boolean;
}

/** It names the masks, since another mask is a change too. */
function sentence({ kind, rows, fields, rule }: Line): string {
  const masks = kind === 'grant' && fields?.includes(' masked') ? [...(rule.masks?.values() ?? [])] : [];
  const names = masks.map((mask) => (typeof mask === 'string' ? mask : mask.name));
  return (fields ? `${rows}: ${fields}` : rows) + (names.length > 0 ? ` (mask: ${names.join(', ')})` : '');
}

const without = (items: readonly string[], others: readonly string[]): string[] => {
  const known = new Set(others);
  return [...new Set(items)].filter((item) => !known.has(item));
};

const linesOf = ({ survey, standing }: Side): Line[] => [
  ...standing.grants.map((grant) => grantLine(survey, standing, grant)),
  ...standing.denies.filter((deny) => standing.holds(deny) !== false).map((deny) => denyLine(survey, standing, deny)),
];

function changeOf(
  sides: readonly [Side, Side],
  paths: readonly (readonly Line[])[],
): Omit<Change, 'roles' | 'actions' | 'resources'> | undefined {
  const [oldPaths, newPaths] = paths.map((lines) => lines.map(sentence)) as [string[], string[]];
  const [opened, closed] = [without(newPaths, oldPaths), without(oldPaths, newPaths)];
  const own = compare(...sides);
  const byPath = opened.length > 0 && closed.length > 0 ? 'changes' : directionOf(opened.length > 0, closed.length > 0);
  if (!own && !byPath) return undefined;
  const direction = own && byPath && own.direction !== byPath ? 'changes' : (own?.direction ?? byPath!);
  const [before, after] = sides.map((side) => linesOf(side).map(sentence)) as [string[], string[]];
  return {
    direction,
    alone: byPath !== undefined || own!.alone,
    removed: [...without(before, after), ...closed],
    added: [...without(after, before), ...opened],
  };
}

/** Joins the changes that differ in nothing but this list. */
function merge(changes: readonly Change[], list: 'roles' | 'actions' | 'resources'): Change[] {
  const merged = new Map<string, Change>();
  for (const change of changes) {
    const key = JSON.stringify({ ...change, [list]: undefined });
    merged.set(key, { ...change, [list]: [...(merged.get(key)?.[list] ?? []), ...change[list]] });
  }
  return [...merged.values()];
}

const crossesModels = ({ where, check, fields }: Rule): boolean =>
  usesCan(where) || usesCan(check) || fields.patterns.some(({ segments }) => segments.length > 1);

export function diffOf(before: StoredPolicy, after: StoredPolicy, schemas: readonly ModelSchema[]): Diff {
  const [old, now] = [new Survey(before.policy, schemas), new Survey(after.policy, schemas)];
  const pathLines = [new PathLines(old), new PathLines(now)];
  const rules = [...now.rules.rules, ...old.rules.rules];
  const resources = headingsOf(
    rules,
    'resources',
    schemas.map(({ name }) => name),
  );
  const actions = headingsOf(rules, 'actions', GUARD_ACTIONS);
  const changes = [...new Set([...now.roles, ...old.roles])].flatMap((role) =>
    resources.flatMap((resource) =>
      actions.flatMap((action): Change[] => {
        const side = (survey: Survey): Side => ({
          survey,
          standing: survey.standing(role, action.name, resource.name),
        });
        const paths = pathLines.map((lines) => lines.to(role, action.name, resource.name));
        const change = changeOf([side(old), side(now)], paths);
        return change ? [{ roles: [role], actions: [action.label], resources: [resource.label], ...change }] : [];
      }),
    ),
  );
  return {
    changes: merge(merge(merge(changes, 'actions'), 'resources'), 'roles'),
    addedRoles: without(now.roles, old.roles),
    removedRoles: without(old.roles, now.roles),
    changedFunctions: [...after.functions].flatMap(([name, fn]) =>
      (before.functions.get(name) ?? fn) === fn ? [] : name,
    ),
    needsModels: schemas.length === 0 && changes.length > 0 && rules.some(crossesModels),
  };
}

export const isEmpty = ({ changes, addedRoles, removedRoles, changedFunctions }: Diff): boolean =>
  changes.length + addedRoles.length + removedRoles.length + changedFunctions.length === 0;
