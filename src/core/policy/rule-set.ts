import { Cache, MIB, sizeOf } from '../cache.js';
import type { ContextCondition } from '../conditions/context-condition.js';
import type { Schema } from '../conditions/schema.js';
import { AccessControlError, invalidRule, located } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { remember } from '../support.js';
import type { Adapter } from './adapter.js';
import type { HeldRoles } from './attribute-roles.js';
import { compileProgram, type Candidate, type Program, type Purpose } from './compiled-rule.js';
import type { Functions } from './functions.js';
import { rolesIn } from './roles.js';
import type { RuleIndex } from './rule-index.js';
import type { MisspeltDeny, RuleStore } from './rule-store.js';
import { EVERYONE, ruleHeading, type Rule } from './rule.js';
import type { FastPath } from './fast-path.js';

/** What a rule set knows of the models. It is thrown away when one of them changes. */
export interface Models {
  readonly adapter: Adapter;
  /** Whether the actors' roles are those that attributes name in their `roles`. */
  readonly hasRoles: boolean;
  schemaOf(resource: string): Schema | undefined;
  /** Whether a change to this model would be noticed. */
  watches(schema: Schema): boolean;
  /** Whether the model's Sequelize instance is closed, so that no cache may keep it in memory. */
  isClosed?(schema: Schema): boolean;
}

/** The rules for one action on one resource. */
export interface Entry {
  readonly action: string;
  readonly candidates: readonly Candidate[];
  /** The program for the model that the resource stands for, if any. */
  readonly usual: Program;
  /** Null where the rules allow for none. */
  fastPath: FastPath<RuleSet> | null | undefined;
  /** The other programs, by their model, or by the entry itself for no model. */
  others: WeakMap<object, Partial<Record<Purpose, Program>>> | undefined;
}

/** Roles, actions and resources may come from a client, so all that is compiled for them shares one bound. */
const CACHE_BYTES = 48 * MIB;
/** The entries of one resource are searched one by one, which is quickest for a few. */
const ACTIONS_CACHED = 256;

/** About what each part takes in memory. A compiled rule takes a multiple of the rule as it was written. */
const BYTES = { roleRules: 600, heldRole: 120, candidate: 100, program: 600, timesSource: 2 };

export const both = (a: ContextCondition | undefined, b: ContextCondition | undefined): ContextCondition | undefined =>
  a && b ? { kind: 'all', parts: [a, b] } : (a ?? b);

/** One way to a role: the condition for holding its heir, and that of the extension. */
type Route = readonly [via: ContextCondition | undefined, extension: ContextCondition | undefined];

const routeSize = ([via, extension]: Route): number =>
  ((via && 'parts' in via && via.inherits?.size) || 0) + (extension ? 1 : 0);

/** The condition under which one of these ways leads to a role. */
function conditionOf(role: string, routes: readonly Route[]): ContextCondition | undefined {
  const parts = [...new Set(routes.map((route) => both(...route)))];
  if (!parts.every((part) => part !== undefined)) return undefined;
  const [via, extension] = routes[0]!;
  if (parts.length === 1 && !extension) return via;
  const inherits = { role, size: routes.reduce((size, route) => size + routeSize(route), 0) };
  return parts.length === 1 && via
    ? { kind: 'all', parts: [via, extension!], inherits }
    : { kind: 'any', parts, inherits };
}

/** To be allowed a wildcard is to be allowed all that it stands for, so every deny counts against it. */
const covers = (rule: Rule, names: Rule['actions'], name: string): boolean =>
  names.matches(name) || (rule.denies && name.includes('*'));

/** The rules that one combination of roles holds. */
export class RoleRules {
  readonly #byResource = new Map<unknown, Entry[]>();
  #ruleCount = 0;
  #all: readonly Candidate[] | undefined;

  constructor(
    /** The name of the role, if the combination is of one. */
    readonly onlyRole: string | undefined,
    readonly heldRoles: HeldRoles,
    private readonly index: RuleIndex,
    private readonly models: Models,
    /** The cache that holds this, and must hear of all that it gains. */
    private readonly cache: Cache<RoleRules>,
  ) {
    for (const role of heldRoles.keys()) this.#ruleCount += index.countOfRole(role);
  }

  get all(): readonly Candidate[] {
    if (!this.#all) this.cache.grow(this.#ruleCount * BYTES.candidate);
    this.#all ??= this.index.ofRoles(this.heldRoles.keys()).map((rule) => this.#candidate(rule));
    return this.#all;
  }

  #candidate(rule: Rule): Candidate {
    const via = this.heldRoles.get(rule.role);
    return { rule, via, condition: both(via, rule.condition) };
  }

  /** The held rules that cover a resource. It searches the rules of the roles or those on the resource, whichever are fewer. */
  #on(resource: string): Rule[] {
    const { index, heldRoles } = this;
    if (!resource.includes('*') && index.countOn(resource) < this.#ruleCount)
      return index.on(resource).filter(({ role }) => heldRoles.has(role));
    return index.ofRoles(heldRoles.keys()).filter((rule) => covers(rule, rule.resources, resource));
  }

  /** The entry for names that were asked about before, in this very spelling. Only a valid name can have been. */
  known(action: unknown, resource: unknown): Entry | undefined {
    const entries = this.#byResource.get(resource);
    if (entries)
      for (let index = 0; index < entries.length; index++) if (entries[index]!.action === action) return entries[index];
    return undefined;
  }

  program(action: string, resource: string, schema: Schema | undefined, purpose: Purpose): Program {
    const entry = this.known(action, resource) ?? this.#enter(action, resource);
    if (schema === entry.usual.schema && purpose === 'all') return entry.usual;
    entry.others ??= new WeakMap();
    const programs = entry.others.get(schema ?? entry) ?? {};
    if (programs[purpose]) return programs[purpose];
    programs[purpose] = this.#compile(entry.candidates, action, resource, schema, purpose);
    if (!schema || this.models.watches(schema)) {
      entry.others.set(schema ?? entry, programs);
      this.#count(programs[purpose]);
    }
    return programs[purpose];
  }

  #count({ action, resource, grants, denies }: Program): void {
    const sources = [...grants, ...denies].map(({ rule }) => rule.source);
    this.cache.grow(BYTES.program + sizeOf([action, resource]) + BYTES.timesSource * sizeOf(sources));
  }

  #compile(
    own: readonly Candidate[],
    action: string,
    resource: string,
    schema: Schema | undefined,
    purpose: Purpose,
  ): Program {
    const { adapter, hasRoles } = this.models;
    const denies = schema && hasRoles ? adapter.modelEngine().roleDenies(schema, action, this.heldRoles) : [];
    const inherited = this.#inherited(action, resource, schema ?? this.models.schemaOf(resource));
    return compileProgram([...own, ...inherited, ...denies], action, resource, schema, purpose);
  }

  /** The denies on the models that this one extends. */
  #inherited(action: string, resource: string, schema: Schema | undefined): Candidate[] {
    if (schema?.name.toLowerCase() !== resource.toLowerCase() || schema.superclasses().length === 0) return [];
    const rules = new Set(schema.superclasses().flatMap(({ name }) => this.#on(name)));
    const onAction = [...rules].filter((rule) => covers(rule, rule.actions, action));
    const inherited = this.models.adapter.modelEngine().inheritedDenies(onAction, schema);
    return inherited.map((rule) => this.#candidate(rule));
  }

  #enter(action: string, resource: string): Entry {
    const rules = this.#on(resource).filter((rule) => covers(rule, rule.actions, action));
    const candidates = rules.map((rule) => this.#candidate(rule));
    const schema = this.models.schemaOf(resource);
    const usual = this.#compile(candidates, action, resource, schema, 'all');
    const entry = { action, candidates, usual, others: undefined, fastPath: undefined };
    if (schema && this.models.isClosed?.(schema)) return entry;
    this.#count(usual);
    const entries = remember(this.#byResource, resource, () => []);
    if (entries.push(entry) > ACTIONS_CACHED) entries.shift();
    return entry;
  }
}

/** A policy between two changes, and all that is compiled from it. */
export class RuleSet {
  readonly index: RuleIndex;
  readonly #store: RuleStore;
  readonly #byKey = new Cache<RoleRules>(
    CACHE_BYTES,
    ({ heldRoles }) => BYTES.roleRules + heldRoles.size * BYTES.heldRole,
  );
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
    this.index = store.index;
  }

  get rules(): readonly Rule[] {
    return this.index.rules;
  }

  /** Whether some grant, to any role, gives this name without a wildcard. */
  names(resource: string): boolean {
    return this.index.names(resource);
  }

  /** Whether a model is guarded and no grant names it, so that only a path from another model can open it. */
  isUnnamed({ exempt, name }: Schema): boolean {
    return !exempt && !this.names(name);
  }

  /** The rules of a single role, if it was asked about before. */
  knownRole(name: string): RoleRules | undefined {
    if (name !== this.#lastName || !this.#lastKnown) {
      this.#lastName = name;
      // A name may spell the key of other roles, as "a,b" does.
      const known = this.#byKey.get(name);
      this.#lastKnown = known?.onlyRole === name ? known : undefined;
    }
    return this.#lastKnown;
  }

  /** The rules of a set of roles, by its key, if it was asked about before. */
  known(key: string): RoleRules | undefined {
    return this.#byKey.get(key);
  }

  /** The rules of a set of roles, by its key. */
  of(key: string): RoleRules {
    return this.#byKey.get(key) ?? remember(this.#byKey, key, () => this.#compile(rolesIn(key)));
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
    const routes = new Map<string, Route[]>(roles.map((role) => [role, [[undefined, undefined]]]));
    const heldRoles = new Map<string, ContextCondition | undefined>([[EVERYONE, undefined]]);
    for (const role of this.#store.ancestry(roles)) {
      const via = conditionOf(role, routes.get(role)!);
      heldRoles.set(role, via);
      for (const [parent, { condition }] of known.get(role)!) remember(routes, parent, () => []).push([via, condition]);
    }
    if (!this.toleratesMistakes) this.#refuseMisspeltDenies(heldRoles);
    // The cache may have dropped the last role since.
    this.#lastKnown = undefined;
    return new RoleRules(roles.length === 1 ? roles[0] : undefined, heldRoles, this.index, this.models, this.#byKey);
  }

  /** Only the finished policy tells a misspelt role from one whose grants come later, so loading does not throw. */
  #refuseMisspeltDenies(heldRoles: HeldRoles): void {
    this.#misspeltDenies ??= this.#store.misspeltDenies();
    const missed = this.#misspeltDenies.find(({ rule, meant }) => heldRoles.has(meant) && !heldRoles.has(rule.role));
    if (missed) throw located(invalidRule(missed.message), ruleHeading(missed.rule.label));
  }
}
