import isEqual from 'lodash/isEqual.js';
import { parseContextCondition, type ContextCondition } from '../conditions/context-condition.js';
import { invalidRule, located } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { detached, remember, toArray } from '../support.js';
import type { Functions } from './functions.js';
import { parseRoleNames } from './roles.js';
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

  /** One grant of removed roles for each list of actions and resources. A deny of those is no misspelling. */
  readonly formerGrants = new Map<string, Rule>();

  addRole(role: string): Map<string, Extension> {
    return remember(this.roles, role, () => new Map<string, Extension>());
  }

  /** The roles that a call means. Text that is the whole name of a role means that role, whatever it holds. */
  namedBy(source: unknown): string[] {
    return typeof source === 'string' && this.roles.has(source) ? [source] : parseRoleNames(source, 'the role');
  }

  add(rules: readonly Rule[]): void {
    for (const rule of rules) {
      if (rule.role !== EVERYONE) this.addRole(rule.role);
      this.rules.push(rule);
    }
  }

  extend(role: unknown, extended: unknown, written: unknown, functions: Functions): void {
    try {
      const [heirs, parents] = [parseRoles(role), parseRoles(extended, 'the extended role')];
      if (heirs.includes(EVERYONE)) throw invalidRule('everyone ("*") cannot extend a role.');
      const ancestors = this.ancestry(parents);
      const circular = heirs.find((heir) => ancestors.includes(heir));
      if (circular) throw invalidRule(`"${circular}" would extend itself.`);
      const missing = parents.find((parent) => !this.roles.has(parent));
      if (missing)
        throw invalidRule(`the role "${missing}" does not exist.${suggestSpelling(missing, this.roles.keys())}`);
      const source = detached(written ?? undefined);
      const condition = source === undefined ? undefined : parseContextCondition(source, functions.parseCall);
      const differs = (earlier: Extension | undefined): boolean =>
        earlier !== undefined && !isEqual(earlier.source, source);
      if (heirs.some((heir) => parents.some((parent) => differs(this.roles.get(heir)?.get(parent)))))
        throw invalidRule('it is extended already, under another condition. Join the two with OR.');
      for (const heir of heirs) for (const parent of parents) this.addRole(heir).set(parent, { source, condition });
    } catch (error) {
      throw located(error, `Extending "${toArray(role).join(', ')}" by "${toArray(extended).join(', ')}"`);
    }
  }

  remove(roles: readonly string[]): void {
    for (const rule of this.rules)
      if (!rule.denies && roles.includes(rule.role))
        this.formerGrants.set(`${rule.actions.list.join()};${rule.resources.list.join()}`, rule);
    this.rules = this.rules.filter((rule) => !roles.includes(rule.role));
    for (const role of roles) {
      this.roles.delete(role);
      for (const extensions of this.roles.values()) extensions.delete(role);
    }
  }

  /** The roles that a grant or an extension names. Any other exists only because a deny, or a stored list, does. */
  establishedRoles(): Set<string> {
    const extensions = [...this.roles].flatMap(([heir, parents]) =>
      parents.size > 0 ? [heir, ...parents.keys()] : [],
    );
    return new Set([...this.rules.filter((rule) => !rule.denies).map(({ role }) => role), ...extensions]);
  }

  misspeltDenies(): MisspeltDeny[] {
    const established = this.establishedRoles();
    const spellings = new Map<string, string[]>();
    for (const role of this.roles.keys()) remember(spellings, foldName(role), () => []).push(role);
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
    const visit = (role: string): void => {
      if (seen.has(role)) return;
      seen.add(role);
      for (const parent of this.roles.get(role)?.keys() ?? []) visit(parent);
      order.push(role);
    };
    roles.forEach(visit);
    return order.reverse();
  }
}
