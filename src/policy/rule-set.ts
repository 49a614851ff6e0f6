import type { ContextCondition } from '../conditions/context-condition.js';
import { AccessControlError } from '../errors.js';
import { suggest } from '../suggest.js';
import { remember } from '../support.js';
import type { Functions } from './functions.js';
import type { RuleBook } from './rule-book.js';
import { EVERYONE, type Rule } from './rule.js';

/** A rule as it reaches an actor. */
export interface Candidate {
  readonly rule: Rule;
  /** The conditions of the extensions that it is inherited through. */
  readonly via: ContextCondition | undefined;
  /** Those and the rule's own. */
  readonly condition: ContextCondition | undefined;
}

/** Roles, actions and resources may come from a client, so no cache keyed by them may grow without end. */
const CACHE_SIZE = 10_000;

function cached<V>(cache: Map<string, V>, key: string, create: () => V): V {
  if (cache.size >= CACHE_SIZE && !cache.has(key)) cache.clear();
  return remember(cache, key, create);
}

const both = (a: ContextCondition | undefined, b: ContextCondition | undefined): ContextCondition | undefined =>
  a && b ? { kind: 'all', parts: [a, b] } : (a ?? b);

/** The rules that one combination of roles holds. */
export class RoleRules {
  readonly #byResource = new Map<string, Map<string, readonly Candidate[]>>();
  #size = 0;

  constructor(readonly all: readonly Candidate[]) {}

  for(action: string, resource: string): readonly Candidate[] {
    return this.#byResource.get(resource)?.get(action) ?? this.#compile(action, resource);
  }

  #compile(action: string, resource: string): readonly Candidate[] {
    if (++this.#size % CACHE_SIZE === 0) this.#byResource.clear();
    // To be allowed a wildcard is to be allowed all that it stands for, so every deny counts against it.
    const covers = (rule: Rule, names: Rule['actions'], name: string): boolean =>
      names.matches(name) || (rule.denies && name.includes('*'));
    const candidates = this.all.filter(
      ({ rule }) => covers(rule, rule.resources, resource) && covers(rule, rule.actions, action),
    );
    remember(this.#byResource, resource, () => new Map<string, readonly Candidate[]>()).set(action, candidates);
    return candidates;
  }
}

/** A policy between two changes, and all that is compiled from it. */
export class RuleSet {
  readonly rules: readonly Rule[];
  readonly #book: RuleBook;
  readonly #byRoles = new Map<string, RoleRules>();
  readonly #named: ReadonlySet<string>;

  constructor(
    book: RuleBook,
    readonly functions: Functions,
  ) {
    this.#book = book;
    this.rules = [...book.rules];
    this.#named = new Set(this.rules.flatMap((rule) => (rule.denies ? [] : rule.resources.literals)));
  }

  /** Whether some grant, to any role, gives this name without a wildcard. */
  names(resource: string): boolean {
    return this.#named.has(resource.toLowerCase());
  }

  /** `roles` is a list joined by commas, which no role's name holds. */
  of(roles: string): RoleRules {
    return this.#byRoles.get(roles) ?? cached(this.#byRoles, roles, () => this.#compile(roles ? roles.split(',') : []));
  }

  #compile(roles: readonly string[]): RoleRules {
    const known = this.#book.roles;
    const unknown = roles.find((role) => !known.has(role));
    if (unknown !== undefined) {
      throw new AccessControlError(`Role not found: "${unknown}".${suggest(unknown, known.keys())}`, 'ROLE_NOT_FOUND');
    }
    const routes = new Map<string, (ContextCondition | undefined)[]>(roles.map((role) => [role, [undefined]]));
    const reach = new Map<string, ContextCondition | undefined>([[EVERYONE, undefined]]);
    for (const role of this.#book.ancestry(roles)) {
      const parts = routes.get(role)!;
      const conditional = parts.every((part) => part !== undefined);
      const via: ContextCondition | undefined = conditional ? { kind: 'any', parts } : undefined;
      reach.set(role, via);
      for (const [parent, { condition }] of known.get(role)!)
        remember(routes, parent, () => []).push(both(via, condition));
    }
    const held = this.rules.filter((rule) => reach.has(rule.role));
    return new RoleRules(
      held.map((rule) => ({ rule, via: reach.get(rule.role), condition: both(reach.get(rule.role), rule.condition) })),
    );
  }
}
