import { isSameData } from '../same-data.js';
import { parseContextCondition, type ContextCondition } from '../conditions/context-condition.js';
import { invalidRule, located } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { detached, groupBy, remember, toArray } from '../support.js';
import type { Functions } from './functions.js';
import { parseRoleNames } from './roles.js';
import { RuleIndex, type Targets } from './rule-index.js';
import { EVERYONE, type Rule } from './rule.js';
import { parseRoles } from './parse-rule.js';

export interface Extension {
  readonly source: unknown;
  readonly condition: ContextCondition | undefined;
}

/** A deny whose role is another one's name in other letter case or another Unicode form. */
export interface MisspeltDeny {
  readonly rule: Rule;
  readonly meant: string;
  readonly message: string;
}

/** A deny for one name that is all made of other roles, as `['a, b']` is, was meant for each of those. */
function takenForList(rule: Rule, established: ReadonlySet<string>): MisspeltDeny[] {
  const names = rule.role.split(/[,;]/).flatMap((name) => name.trim() || []);
  if (!names.every((name) => established.has(name))) return [];
  const message = `"${rule.role}" is one role, since it is an item of a list, so this deny misses others. Did you mean ${JSON.stringify(names)}?`;
  return names.map((meant) => ({ rule, meant, message }));
}

const foldName = (name: string): string => name.normalize('NFKC').toLowerCase().toUpperCase().normalize('NFKC');

/** The rules and the roles of a policy. Each change is made whole or not at all. */
export class RuleStore {
  /** In the order of their definition. */
  rules: Rule[] = [];
  /** Every role, with the roles that it extends. */
  readonly roles = new Map<string, Map<string, Extension>>();

  /** A rule for each distinct row of the list that was loaded, by the row's cells. The next load need not parse those. */
  readonly parsedRows = new Map<string, Rule>();

  /** What the grants of removed roles named. A deny of those is no misspelling. */
  readonly #formerGrants = new Map<string, Targets>();
  /** The roles that some other one extends, or once did. */
  readonly #extended = new Set<string>();
  #index: RuleIndex | undefined;

  /** The rules as they stand now. It is the same object until a rule is added or removed. */
  get index(): RuleIndex {
    this.#index ??= new RuleIndex([...this.rules], [...this.#formerGrants.values()]);
    return this.#index;
  }

  addRole(role: string): Map<string, Extension> {
    return remember(this.roles, role, () => new Map<string, Extension>());
  }

  /** The roles that a call means. Text that is the whole name of a role means that role, whatever it holds. */
  namedBy(source: unknown): string[] {
    return typeof source === 'string' && this.roles.has(source) ? [source] : parseRoleNames(source, 'the role');
  }

  add(rules: readonly Rule[]): void {
    this.#index = undefined;
    for (const rule of rules) {
      if (rule.role !== EVERYONE) this.addRole(rule.role);
      this.rules.push(rule);
    }
  }

  extend(role: unknown, extended: unknown, written: unknown, functions: Functions): void {
    try {
      const [heirs, parents] = [parseRoles(role), parseRoles(extended, 'the extended role')];
      if (heirs.includes(EVERYONE)) throw invalidRule('everyone ("*") cannot extend a role.');
      // Only a role that is extended can be among the ancestors of others.
      const ancestors = new Set(heirs.some((heir) => this.#extended.has(heir)) ? this.ancestry(parents) : parents);
      const circular = heirs.find((heir) => ancestors.has(heir));
      if (circular) throw invalidRule(`"${circular}" would extend itself.`);
      const missing = parents.find((parent) => !this.roles.has(parent));
      if (missing)
        throw invalidRule(`the role "${missing}" does not exist.${suggestSpelling(missing, this.roles.keys())}`);
      const source = detached(written ?? undefined);
      const condition = source === undefined ? undefined : parseContextCondition(source, functions.parseCall);
      const differs = (earlier: Extension | undefined): boolean =>
        earlier !== undefined && !isSameData(earlier.source, source);
      if (heirs.some((heir) => parents.some((parent) => differs(this.roles.get(heir)?.get(parent)))))
        throw invalidRule('it is extended already, under another condition. Join the two with OR.');
      for (const heir of heirs) for (const parent of parents) this.addRole(heir).set(parent, { source, condition });
      for (const parent of parents) this.#extended.add(parent);
    } catch (error) {
      throw located(error, `Extending "${toArray(role).join(', ')}" by "${toArray(extended).join(', ')}"`);
    }
  }

  remove(roles: readonly string[]): void {
    const removed = new Set(roles);
    for (const { role, denies, actions, resources } of this.rules)
      if (!denies && removed.has(role))
        this.#formerGrants.set(`${actions.list.join()};${resources.list.join()}`, { actions, resources });
    this.rules = this.rules.filter((rule) => !removed.has(rule.role));
    this.#index = undefined;
    for (const role of removed) {
      this.roles.delete(role);
      this.#extended.delete(role);
    }
    for (const extensions of this.roles.values())
      for (const parent of extensions.keys()) if (removed.has(parent)) extensions.delete(parent);
  }

  /** The roles that a grant or an extension names. Any other exists only because a deny, or a stored list, does. */
  establishedRoles(): Set<string> {
    const established = new Set<string>();
    for (const { role, denies } of this.rules) if (!denies) established.add(role);
    for (const [heir, parents] of this.roles) for (const parent of parents.keys()) established.add(heir).add(parent);
    return established;
  }

  misspeltDenies(): MisspeltDeny[] {
    const established = this.establishedRoles();
    const spellings = groupBy(this.roles.keys(), foldName);
    return this.rules
      .filter(({ role }) => !established.has(role))
      .flatMap((rule) => {
        const others = spellings.get(foldName(rule.role))?.filter((role) => role !== rule.role) ?? [];
        const respelt = others.map((meant) => ({
          rule,
          meant,
          message: `the role "${rule.role}" differs from "${meant}" only in letter case or Unicode form, so this deny misses that role. Did you mean "${meant}"?`,
        }));
        return [...respelt, ...takenForList(rule, established)];
      });
  }

  /** The roles and all that they extend, each before those that it extends. */
  ancestry(roles: readonly string[]): string[] {
    const seen = new Set<string>();
    const order: string[] = [];
    // A chain of roles may be longer than the call stack is deep.
    const path: { readonly role?: string; readonly parents: Iterator<string, unknown> }[] = [
      { parents: roles.values() },
    ];
    while (path.length > 0) {
      const { role, parents } = path.at(-1)!;
      const next = parents.next();
      if (next.done) {
        path.pop();
        if (role !== undefined) order.push(role);
      } else if (!seen.has(next.value)) {
        seen.add(next.value);
        path.push({ role: next.value, parents: this.roles.get(next.value)?.keys() ?? [].values() });
      }
    }
    return order.reverse();
  }
}
