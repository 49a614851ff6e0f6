/** A deny, an exclusion or a `$can` that names an action or a resource which the policy does not know is a slip. */
import { isExclusion, vouchesFor, type KnownNames, type Vocabulary } from './known-names.js';
import type { Names } from './names.js';
import { isStamp, type Rule } from './rule.js';

/** What Sequelize and SQL call the guard's actions. A grant of `*` covers these names, but the guard never asks for them. */
export const MISTAKEN_FOR = new Map(
  Object.entries({
    destroy: 'delete',
    remove: 'delete',
    find: 'read',
    select: 'read',
    insert: 'create',
    save: 'update',
  }),
);

/** What is wrong with an action that something names, if anything. */
export function actionMistake(action: string, verb: string, { actions }: KnownNames): string | undefined {
  const meant = MISTAKEN_FOR.get(action);
  const isGiven = (wildcards: readonly Names[]): boolean => !meant && wildcards.some((names) => names.matches(action));
  if (actions.knows(action, isGiven)) return undefined;
  return `${verb} the action "${action}", which nothing grants.${actions.hint(meant ?? action)}`;
}

function resourceMistake(resource: string, verb: string, { resources }: KnownNames): string | undefined {
  if (resources.knows(resource, (wildcards) => wildcards.some(vouchesFor(resource, false)))) return undefined;
  return `${verb} "${resource}", which is no model or granted resource.${resources.hint(resource)}`;
}

const exclusionMistakes = ({ list }: Names, known: Vocabulary): string[] =>
  list
    .filter((entry) => isExclusion(entry) && !known.knows(entry.slice(1), () => true))
    .map((entry) => `it excludes "${entry.slice(1)}", which matches nothing.${known.hint(entry.slice(1))}`);

/** A deny must name what exists. In a grant, a misspelt `!name` would give away what it was meant to keep. */
export function nameMistakes(rule: Rule, known: KnownNames): string[] {
  const { denies, actions, resources } = rule;
  if (!denies && !actions.hasExclusion && !resources.hasExclusion) return [];
  if (!denies) return exclusionMistakes(actions, known.actions).concat(exclusionMistakes(resources, known.resources));
  const verb = isStamp(rule) ? 'it stamps' : 'it denies';
  const included = ({ list }: Names): string[] => list.filter((name) => !isExclusion(name));
  return [
    ...included(actions).flatMap((name) => actionMistake(name.toLowerCase(), verb, known) ?? []),
    ...included(resources).flatMap((name) => resourceMistake(name, verb, known) ?? []),
  ];
}
