import type { ContextCondition } from '../conditions/context-condition.js';
import type { Schema } from '../conditions/schema.js';
import { AccessControlError, invalidRule, located } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { remember, rememberUpTo } from '../support.js';
import { roleDenies, type HeldRoles } from './attribute-roles.js';
import { compileProgram, type Candidate, type Program, type Purpose } from './compiled-rule.js';
import type { Functions } from './functions.js';
import { deniedSuperclass, inheritDeny } from './inherited-denies.js';
import { rolesIn } from './roles.js';
import type { MisspeltDeny, RuleStore } from './rule-store.js';
import { EVERYONE, ruleHeading, type Rule } from './rule.js';
import type { FastPath } from './fast-path.js';

/** What a rule set knows of the models. It is thrown away when one of them changes. */
export interface Models {
  /** Whether the actors' roles are those that attributes name in their `roles`. */
  readonly hasRoles: boolean;
  schemaOf(resource: string): Schema | undefined;
  /** Whether a change to this model would be noticed. */
  watches(schema: Schema): boolean;
}

/** The rules for one action on one resource. */
export interface Entry {
  readonly action: string;
  readonly candidates: readonly Candidate[];
  /** The program for the model that the resource stands for, if any. */
  readonly usual: Program;
  /** Null where the rules allow for none. */
  fastPath: FastPath<RuleSet> | null | undefined;
  readonly others: Map<Schema | undefined, Partial<Record<Purpose, Program>>>;
}

/** Roles, actions and resources may come from a client, so no cache keyed by them may grow without end. */
const CACHE_SIZE = 10_000;
const ACTIONS_CACHED = 256;

const both = (a: ContextCondition | undefined, b: ContextCondition | undefined): ContextCondition | undefined =>
  a && b ? { kind: 'all', parts: [a, b] } : (a ?? b);

/** To be allowed a wildcard is to be allowed all that it stands for, so every deny counts against it. */
const covers = (rule: Rule, names: Rule['actions'], name: string): boolean =>
  names.matches(name) || (rule.denies && name.includes('*'));

/** The rules that one combination of roles holds. */
export class RoleRules {
  readonly #byResource = new Map<unknown, Entry[]>();
  #size = 0;

  constructor(
    readonly all: readonly Candidate[],
    private readonly models: Models,
    private readonly heldRoles: HeldRoles,
  ) {}

  /** The entry for names that were asked about before, in this very spelling. Only a valid name can have been. */
  known(action: unknown, resource: unknown): Entry | undefined {
    const entries = this.#byResource.get(resource);
    if (entries)
      for (let index = 0; index < entries.length; index++) if (entries[index]!.action === action) return entries[index];
    return undefined;
  }

  program(action: string, resource: string, schema: Schema | undefined, purpose: Purpose): Program {
    const { candidates, usual, others } = this.known(action, resource) ?? this.#enter(action, resource);
    if (schema === usual.schema && purpose === 'all') return usual;
    const programs: Partial<Record<Purpose, Program>> =
      !schema || this.models.watches(schema) ? remember(others, schema, () => ({})) : {};
    programs[purpose] ??= this.#compile(candidates, action, resource, schema, purpose);
    return programs[purpose];
  }

  #compile(
    own: readonly Candidate[],
    action: string,
    resource: string,
    schema: Schema | undefined,
    purpose: Purpose,
  ): Program {
    const denies = this.models.hasRoles ? roleDenies(schema, action, this.heldRoles) : [];
    const inherited = this.#inherited(action, resource, schema ?? this.models.schemaOf(resource));
    return compileProgram([...own, ...inherited, ...denies], action, resource, schema, purpose);
  }

  /** The denies on the models that this one extends. */
  #inherited(action: string, resource: string, schema: Schema | undefined): Candidate[] {
    if (schema?.name.toLowerCase() !== resource.toLowerCase() || schema.superclasses().length === 0) return [];
    return this.all.flatMap((candidate) => {
      const { rule } = candidate;
      const superclass = covers(rule, rule.actions, action) ? deniedSuperclass(rule, schema) : undefined;
      return superclass ? [{ ...candidate, rule: inheritDeny(rule, schema, superclass) }] : [];
    });
  }

  #enter(action: string, resource: string): Entry {
    if (++this.#size % CACHE_SIZE === 0) this.#byResource.clear();
    const candidates = this.all.filter(
      ({ rule }) => covers(rule, rule.resources, resource) && covers(rule, rule.actions, action),
    );
    const usual = this.#compile(candidates, action, resource, this.models.schemaOf(resource), 'all');
    const entry = { action, candidates, usual, others: new Map(), fastPath: undefined };
    const entries = remember(this.#byResource, resource, () => []);
    if (entries.push(entry) > ACTIONS_CACHED) entries.shift();
    return entry;
  }
}

/** A policy between two changes, and all that is compiled from it. */
export class RuleSet {
  readonly rules: readonly Rule[];
  /** The grants of removed roles, which still vouch for the names of actions and resources. */
  readonly formerGrants: readonly Rule[];
  readonly #store: RuleStore;
  readonly #byKey = new Map<string, RoleRules>();
  readonly #byName = new Map<string, RoleRules>();
  readonly #named: ReadonlySet<string>;
  #misspeltDenies: readonly MisspeltDeny[] | undefined;
  /** Questions come in runs from one actor, and a comparison is cheaper than a lookup. */
  #lastName = '';
  #lastKnown: RoleRules | undefined;

  constructor(
    store: RuleStore,
    readonly functions: Functions,
    private readonly models: Models,
    /** For lint, the matrix and the diff, which must be able to show a policy that is wrong. */
    private readonly toleratesMistakes = false,
  ) {
    this.#store = store;
    this.rules = [...store.rules];
    this.formerGrants = [...store.formerGrants.values()];
    this.#named = new Set(this.rules.flatMap((rule) => (rule.denies ? [] : rule.resources.literals)));
  }

  /** Whether some grant, to any role, gives this name without a wildcard. */
  names(resource: string): boolean {
    return this.#named.has(resource.toLowerCase());
  }

  /** The rules of a single role, if it was asked about before. */
  knownRole(name: string): RoleRules | undefined {
    if (name !== this.#lastName || !this.#lastKnown) {
      this.#lastName = name;
      this.#lastKnown = this.#byName.get(name);
    }
    return this.#lastKnown;
  }

  /** The rules of a set of roles, by its key, if it was asked about before. */
  known(key: string): RoleRules | undefined {
    return this.#byKey.get(key);
  }

  /** The rules of a set of roles, by its key. */
  of(key: string): RoleRules {
    return this.#byKey.get(key) ?? rememberUpTo(CACHE_SIZE, this.#byKey, key, () => this.#compile(rolesIn(key)));
  }

  #compile(roles: readonly string[]): RoleRules {
    const known = this.#store.roles;
    const unknown = roles.find((role) => !known.has(role));
    if (unknown !== undefined) {
      throw new AccessControlError(
        `Role not found: "${unknown}".${suggestSpelling(unknown, known.keys())}`,
        'ROLE_NOT_FOUND',
      );
    }
    const routes = new Map<string, (ContextCondition | undefined)[]>(roles.map((role) => [role, [undefined]]));
    const heldRoles = new Map<string, ContextCondition | undefined>([[EVERYONE, undefined]]);
    for (const role of this.#store.ancestry(roles)) {
      const parts = routes.get(role)!;
      const conditional = parts.every((part) => part !== undefined);
      const via: ContextCondition | undefined = conditional ? { kind: 'any', parts } : undefined;
      heldRoles.set(role, via);
      for (const [parent, { condition }] of known.get(role)!)
        remember(routes, parent, () => []).push(both(via, condition));
    }
    if (!this.toleratesMistakes) this.#refuseMisspeltDenies(heldRoles);
    const candidates = this.rules.flatMap((rule) => {
      const via = heldRoles.get(rule.role);
      return heldRoles.has(rule.role) ? { rule, via, condition: both(via, rule.condition) } : [];
    });
    const held = new RoleRules(candidates, this.models, heldRoles);
    if (roles.length === 1) this.#byName.set(roles[0]!, held);
    return held;
  }

  /** Only the finished policy tells a misspelt role from one whose grants come later, so loading does not throw. */
  #refuseMisspeltDenies(heldRoles: HeldRoles): void {
    this.#misspeltDenies ??= this.#store.misspeltDenies();
    const missed = this.#misspeltDenies.find(({ rule, meant }) => heldRoles.has(meant) && !heldRoles.has(rule.role));
    if (missed) throw located(invalidRule(missed.message), ruleHeading(missed.rule.label));
  }
}
