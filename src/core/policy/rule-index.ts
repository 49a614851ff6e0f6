import { remember } from '../support.js';
import type { Rule } from './rule.js';

/** The actions and resources that a grant names. */
export type Targets = Pick<Rule, 'actions' | 'resources'>;

/** Rules by their places in the list. */
type Places = Map<string, number[]>;

/** The key of the rules that have a wildcard among their resources. No literal name holds a `*`. */
const ANY_RESOURCE = '*';

/** A list of rules that no longer changes, searched by role and by resource. Results are in the order of definition. */
export class RuleIndex {
  readonly #byRole: Places = new Map();
  readonly #byResource: Places = new Map();
  readonly #named = new Set<string>();
  #all: ReadonlySet<Rule> | undefined;

  constructor(
    readonly rules: readonly Rule[],
    /** The grants of removed roles, which still vouch for the names of actions and resources. */
    readonly formerGrants: readonly Targets[] = [],
  ) {
    const none = (): number[] => [];
    rules.forEach(({ role, resources, denies }, place) => {
      remember(this.#byRole, role, none).push(place);
      if (resources.hasWildcard) remember(this.#byResource, ANY_RESOURCE, none).push(place);
      for (const name of resources.literals) {
        if (!resources.hasWildcard) remember(this.#byResource, name, none).push(place);
        if (!denies) this.#named.add(name);
      }
    });
  }

  #find(places: Places, keys: Iterable<string>): Rule[] {
    const found = new Set<number>();
    for (const key of keys) for (const place of places.get(key) ?? []) found.add(place);
    return [...found].sort((a, b) => a - b).map((place) => this.rules[place]!);
  }

  /** Whether some grant, to any role, gives this name without a wildcard. */
  names(resource: string): boolean {
    return this.#named.has(resource.toLowerCase());
  }

  has(rule: Rule): boolean {
    this.#all ??= new Set(this.rules);
    return this.#all.has(rule);
  }

  ofRoles(roles: Iterable<string>): Rule[] {
    return this.#find(this.#byRole, roles);
  }

  countOfRole(role: string): number {
    return this.#byRole.get(role)?.length ?? 0;
  }

  /** The rules whose resources match a name. */
  on(resource: string): Rule[] {
    const rules = this.#find(this.#byResource, [resource.toLowerCase(), ANY_RESOURCE]);
    return rules.filter(({ resources }) => resources.matches(resource));
  }

  /** How many rules `on` looks at. */
  countOn(resource: string): number {
    const count = (key: string): number => this.#byResource.get(key)?.length ?? 0;
    return count(resource.toLowerCase()) + count(ANY_RESOURCE);
  }
}
