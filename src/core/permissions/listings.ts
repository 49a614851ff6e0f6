import type { Decider } from '../policy/decider.js';
import { deniedSuperclass } from '../policy/inherited-denies.js';
import { Names, sampleOf } from '../policy/names.js';
import type { Candidate } from '../policy/compiled-rule.js';
import { RuleIndex } from '../policy/rule-index.js';
import type { Rule } from '../policy/rule.js';
import type { Grant } from '../policy/public-types.js';
import { escapeTags } from '../storage/tagged-json.js';
import { askedResources } from './principal.js';

/** The grants that the roles hold, as role-acl lists them: only the conditions of extensions are tested. */
export const heldGrants = (decider: Decider): Grant[] =>
  decider.held.all
    .filter(({ rule, via }) => !rule.denies && decider.applies({ rule, condition: via }, false))
    .map(({ rule }) => escapeTags(rule.source) as Grant);

const takesAll = ({ where, check, items, fields }: Rule): boolean =>
  fields.all && !where && !check && items.length === 0;

/** The actions on a resource, or the resources, on which something may be allowed. It is for menus, not for decisions. */
export function allowedNames(decider: Decider, what: 'actions' | 'resources', resource?: unknown): string[] {
  const { policy } = decider.subject;
  const model = policy.adapter.isModel(resource) ? resource : undefined;
  const on = what === 'actions' ? askedResources(model?.name ?? resource) : [];
  const isOn = (rule: Rule, name: string): boolean =>
    rule.resources.matches(name) ||
    deniedSuperclass(rule, model ? policy.adapter.schemaOf(model) : policy.schemaOf(name)) !== undefined;
  const relevant = (candidate: Candidate): boolean =>
    candidate.rule.fields.any &&
    on.every((name) => isOn(candidate.rule, name)) &&
    decider.applies(candidate, candidate.rule.denies);
  const rules = decider.held.all.filter(relevant).map(({ rule }) => rule);
  const grants = rules.filter((rule) => !rule.denies);
  const denies = rules.filter((rule) => rule.denies && takesAll(rule));
  const blocks = (deny: Rule, grant: Rule, name: string): boolean =>
    what === 'actions'
      ? deny.actions.matches(name)
      : isOn(deny, name) && grant.actions.list.every((action) => deny.actions.matches(action));
  const index = new RuleIndex(grants);
  const isAllowed = (name: string): boolean =>
    (what === 'resources' ? index.on(name) : grants).some(
      (grant) => grant[what].matches(name) && !denies.some((deny) => blocks(deny, grant, name)),
    );

  const entries = (list: readonly string[]): readonly string[] =>
    list.every((name) => name.startsWith('!')) ? ['*', ...list] : list;
  const written = [...grants, ...denies].flatMap((rule) =>
    entries(rule[what].list).map((name) => name.replace(/^!/, '')),
  );
  const subclasses = (what === 'resources' ? policy.catalogs : [])
    .flatMap((catalog) => catalog.schemas())
    .filter((schema) => denies.some((deny) => deniedSuperclass(deny, schema)) && !isAllowed(schema.name));
  const names = [...new Set([...written, ...subclasses.map(({ name }) => name)])];
  const allowed = names.filter((name) => isAllowed(sampleOf(name)));
  const listed = new Set(allowed);
  const wildcards = new Names(allowed.filter((name) => name.includes('*')));
  const covered = (name: string): boolean => wildcards.list.length > 0 && wildcards.matches(name);
  return [
    ...allowed.filter((name) => name === '*' || (name.includes('*') ? !listed.has('*') : !covered(name))),
    ...names.filter((name) => !listed.has(name) && covered(name)).map((name) => `!${name}`),
  ];
}
