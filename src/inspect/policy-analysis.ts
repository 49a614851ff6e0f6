import { ContextWords } from '../core/explain/context-words.js';
import { Decider } from '../core/policy/decider.js';
import { sampleOf } from '../core/policy/names.js';
import type { Policy } from '../core/policy/policy.js';
import { keyOfRole } from '../core/policy/roles.js';
import { RuleSet } from '../core/policy/rule-set.js';
import { EVERYONE, GUARD_ACTIONS, type Rule } from '../core/policy/rule.js';
import type { Database } from '../sequelize/internals/index.js';
import { schemaOf, type ModelSchema } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { RoleAccess } from './role-access.js';

export const schemasOf = (database: Database): ModelSchema[] => Object.values(database.models).map(schemaOf);

/** A policy beside its models, for all roles at once and without a context. */
export class PolicyAnalysis {
  readonly rules: RuleSet;
  readonly words: ContextWords;
  readonly #deciders = new Map<string, Decider>();
  readonly #accesses = new Map<string, RoleAccess>();
  readonly #matches = new Map<string, ModelSchema[]>();
  readonly #byName = new Map<string, ModelSchema[]>();
  readonly #heirs = new Map<string, string[]>();

  constructor(
    readonly policy: Policy,
    readonly schemas: readonly ModelSchema[],
  ) {
    for (const schema of schemas) remember(this.#byName, schema.name.toLowerCase(), () => []).push(schema);
    // A set of its own: the policy's would refuse to compile beside an uncommitted rule, and keep all that is asked here.
    const { adapter, hasRoles } = policy;
    const models = { adapter, hasRoles, schemaOf: this.schemaOf.bind(this), watches: () => true };
    this.rules = new RuleSet(policy.store, policy.functions, models, true);
    this.words = new ContextWords(policy.store);
    for (const heir of this.roles)
      for (const role of policy.store.ancestry([heir])) remember(this.#heirs, role, () => []).push(heir);
  }

  get roles(): string[] {
    return [...this.policy.store.roles.keys()];
  }

  schemaOf(resource: string): ModelSchema | undefined {
    const alike = this.#byName.get(resource.toLowerCase());
    return alike?.find(({ name }) => name === resource) ?? alike?.[0];
  }

  /** The guarded models that a rule matches. */
  modelsOf({ resources }: Rule): readonly ModelSchema[] {
    return remember(this.#matches, resources.list.join(), () =>
      this.schemas.filter((schema) => !schema.exempt && resources.matches(schema.name)),
    );
  }

  /** The actions that a rule matches, with a sample for each wildcard. */
  actionsOf({ actions }: Rule): string[] {
    const written = actions.list.map((name) => sampleOf(name.toLowerCase()));
    return [...new Set([...GUARD_ACTIONS, ...written, '\0'])].filter(
      (name) => !name.startsWith('!') && actions.matches(name),
    );
  }

  /** The roles that hold a rule: its own, and those that extend it. */
  holders({ role }: Rule): readonly string[] {
    return role === EVERYONE ? this.roles : this.#heirs.get(role)!;
  }

  /** A role's decider. It calls no function of the application, and takes all that depends on the context in the actor's favour. */
  decider(role: string): Decider {
    const { policy, rules } = this;
    const roles = policy.store.roles.has(role) ? keyOfRole(role) : '';
    return remember(this.#deciders, roles, () => new Decider({ policy, roles, context: undefined }, 'skip', rules));
  }

  access(role: string, action: string, resource: string): RoleAccess {
    const create = (): RoleAccess =>
      new RoleAccess(this.decider(role), this.words, action, resource, this.schemaOf(resource));
    return remember(this.#accesses, [role, action, resource].join(), create);
  }
}
