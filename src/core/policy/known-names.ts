/** The actions and resources that a policy knows. */
import { Cache } from '../cache.js';
import type { Schema } from '../conditions/schema.js';
import { editDistance, suggestSpelling } from '../suggest.js';
import { remember } from '../support.js';
import { globToRegExp, isLiteral, type Names } from './names.js';
import type { RuleIndex } from './rule-index.js';
import { GUARD_ACTIONS, type Rule } from './rule.js';

export const isExclusion = (name: string): boolean => name.startsWith('!');

/** The known actions, or the known resources. */
export class Vocabulary {
  /** The names as they were first written, by their lower case. */
  readonly #written = new Map<string, string>();
  /** The lists of grants that give more names than they spell. */
  readonly #wildcards: Names[] = [];
  /** The names in a boundary's rows may come from a client. */
  readonly #findings = new Cache<'known' | 'slip' | 'other'>();

  constructor(given: readonly string[], granted: ReadonlySet<Names>) {
    for (const name of given) this.#add(name);
    for (const names of granted) {
      const isNew = names.literals.some((name) => !this.#written.has(name));
      if (isNew) for (const name of names.list) if (isLiteral(name)) this.#add(name);
      if (names.hasWildcard) this.#wildcards.push(names);
    }
  }

  #add(name: string): void {
    remember(this.#written, name.toLowerCase(), () => name);
  }

  #find(name: string): 'known' | 'slip' | 'other' {
    const [glob, known] = [globToRegExp(name), [...this.#written.keys()]];
    if (known.some((other) => glob.test(other))) return 'known';
    const isNear = (other: string): boolean =>
      Math.abs(other.length - name.length) <= 1 && editDistance(name, other) <= 1;
    return known.some(isNear) ? 'slip' : 'other';
  }

  /** A name that only a wildcard grant gives cannot be told from a slip, unless it is a letter away from a known one. */
  knows(name: string, isGiven: (wildcards: readonly Names[]) => boolean): boolean {
    const lower = name.toLowerCase();
    const found = this.#written.has(lower) ? 'known' : remember(this.#findings, lower, () => this.#find(lower));
    return found === 'known' || (found === 'other' && isGiven(this.#wildcards));
  }

  /** The first name in a list, be it given or excluded, that nothing vouches for. */
  firstUnknown(list: readonly string[], trustsAll: boolean): string | undefined {
    for (const entry of list) {
      const name = isExclusion(entry) ? entry.slice(1) : entry;
      if (name !== '*' && !this.knows(name, (wildcards) => wildcards.some(vouchesFor(name, trustsAll)))) return name;
    }
    return undefined;
  }

  hint(name: string): string {
    return suggestSpelling(name, this.#written.values());
  }
}

/** A grant on everything does not as a rule vouch for a name: that would let every misspelt model through. */
export const vouchesFor =
  (name: string, trustsAll: boolean) =>
  (names: Names): boolean =>
    names.matches(name) && (trustsAll || !names.matches('\0'));

export class KnownNames {
  readonly actions: Vocabulary;
  readonly resources: Vocabulary;

  constructor({ rules, formerGrants }: RuleIndex, schemas: readonly Schema[]) {
    const grants = [...rules.filter((rule) => !rule.denies), ...formerGrants];
    this.actions = new Vocabulary(GUARD_ACTIONS, new Set(grants.map(({ actions }) => actions)));
    this.resources = new Vocabulary(
      schemas.map(({ name }) => name),
      new Set(grants.map(({ resources }) => resources)),
    );
  }

  /** What is wrong with the names in a boundary's row. A grant on everything vouches only for a resource, and only without models. */
  unknownIn(
    { actions, resources }: Rule,
    asked: readonly { action: string }[],
    hasModels: boolean,
  ): string | undefined {
    const action =
      this.actions.firstUnknown(actions.list, false) ??
      this.actions.firstUnknown(
        asked.map((question) => question.action),
        false,
      );
    if (action !== undefined) return `there is no action "${action}".`;
    const resource = this.resources.firstUnknown(resources.list, !hasModels);
    return resource === undefined ? undefined : `there is no resource "${resource}".`;
  }
}
