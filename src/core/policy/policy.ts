import type { ContextCondition } from '../conditions/context-condition.js';
import type { Schema } from '../conditions/schema.js';
import { AccessControlError } from '../errors.js';
import type { Adapter } from './adapter.js';
import type { Purpose } from './compiled-rule.js';
import type { Decision } from './decision.js';
import { Functions } from './functions.js';
import { RuleIndex } from './rule-index.js';
import { RuleStore } from './rule-store.js';
import { RuleSet, type Models, type RoleRules } from './rule-set.js';
import type { Rule } from './rule.js';
import type { Mistake } from './validate.js';

/** The models of one guarded Sequelize instance. */
export interface Catalog {
  readonly settings: { readonly strict: boolean; readonly trustsSql: boolean };
  schemas(): Schema[];
  find(resource: string): Schema | undefined;
  covers(schema: Schema): boolean;
  /** Throws unless the rules fit the models. */
  validate(): void;
  /** The mistakes for which rules must not replace the policy's own. */
  mistakesIn(rules: RuleIndex): readonly Mistake[];
}

/** A builder that holds a deny or a restriction, and has not committed it. */
export interface Draft {
  describeDraft(): string;
}

const uncommitted = ([draft]: ReadonlySet<Draft>): Error =>
  new AccessControlError(
    `${draft!.describeDraft()} was never committed, so it restricts nothing. End the rule with .on(resource).`,
    'UNCOMMITTED_RULE',
  );

/** The state behind one `AccessControl`. */
export class Policy implements Models {
  functions = new Functions();
  hasRoles = true;
  readonly drafts = new Set<Draft>();
  #open: readonly Catalog[] = [];
  /** The catalogs of closed instances. They still say what their rows show, for as long as the application keeps them. */
  #closed: readonly WeakRef<Catalog>[] = [];
  #store = new RuleStore();
  #compiled: RuleSet | undefined;
  /** The rules of the last `setGrants`. */
  #loaded: ReadonlySet<Rule> | undefined;

  constructor(readonly adapter: Adapter) {}

  get store(): RuleStore {
    return this.#store;
  }

  /** The guards that use this policy, in the order of their installation, with the closed ones first. */
  get catalogs(): readonly Catalog[] {
    return this.#closed.length === 0 ? this.#open : [...this.#closedCatalogs(), ...this.#open];
  }

  #closedCatalogs(): Catalog[] {
    this.#closed = this.#closed.filter((closed) => closed.deref());
    return this.#closed.map((closed) => closed.deref()!);
  }

  addCatalog(catalog: Catalog): void {
    this.#open = [...this.#open, catalog];
  }

  /** Lets go of a closed Sequelize instance, and of all that was compiled for its models. */
  closeCatalog(catalog: Catalog): void {
    if (!this.#open.includes(catalog)) return;
    this.#open = this.#open.filter((open) => open !== catalog);
    this.#closed = [...this.#closedCatalogs(), catalog].map((closed) => new WeakRef(closed));
    this.noteModelChange();
  }

  change(edit: (store: RuleStore) => void): void {
    edit(this.#store);
    this.#compiled = undefined;
  }

  replace(store: RuleStore): void {
    this.#store = store;
    this.#compiled = undefined;
    this.#loaded = undefined;
    this.drafts.clear();
  }

  /** The rules are all from a list, which the program may load anew. */
  noteLoad(): void {
    this.#loaded = new Set(this.#store.rules);
  }

  /** The first mistake that would make guarded calls throw if these rules replaced the present ones. */
  findMistake(store: RuleStore): Mistake | undefined {
    // The rules of ssacl() are written from its options, and have no earlier ones to keep.
    if (this.#open.length === 0 || !this.hasRoles) return undefined;
    // A program that has added grants to its last list will add them to this one, and a deny may be meant for those.
    const loaded = this.#loaded;
    const added = loaded ? this.#store.rules.filter((rule) => !rule.denies && !loaded.has(rule)) : [];
    const rules = added.length > 0 ? new RuleIndex([...store.rules, ...added]) : store.index;
    const listed = new Set(store.rules);
    const misfit = this.#open.flatMap((catalog) => catalog.mistakesIn(rules)).find(({ rule }) => listed.has(rule));
    return misfit ?? store.misspeltDenies()[0];
  }

  /** A guard was installed, or one of its models has changed. */
  noteModelChange(): void {
    this.#compiled = undefined;
  }

  watches(schema: Schema): boolean {
    return this.catalogs.some((catalog) => catalog.covers(schema));
  }

  isClosed(schema: Schema): boolean {
    return this.#closed.length > 0 && !this.#open.some((catalog) => catalog.find(schema.name) === schema);
  }

  /** The rules as they stand now. */
  current(): RuleSet {
    if (this.drafts.size > 0) throw uncommitted(this.drafts);
    this.#compiled ??= new RuleSet(this.#store, this.functions, this);
    return this.#compiled;
  }

  /** Throws unless the rules fit this model, and under a guard all the others too. */
  validate(schema: Schema): void {
    const catalog = this.catalogs.find((candidate) => candidate.covers(schema));
    if (catalog) catalog.validate();
    else this.adapter.modelEngine().validateFor(this.current().index, schema);
  }

  /** The model that a resource stands for, under the guard that was installed last. */
  schemaOf(resource: string): Schema | undefined {
    const has = (catalog: Catalog): boolean => catalog.find(resource) !== undefined;
    return (this.#open.findLast(has) ?? this.#closedCatalogs().findLast(has))?.find(resource);
  }
}

/** What one decision is about. Without a purpose, it is about all of the rules. */
export interface Question extends Pick<Decision, 'action' | 'resource' | 'schema'> {
  readonly purpose?: Purpose;
}

/** Some of a layer's rules: those of the roles with this key, under a condition, or else a boundary's own rows. */
export interface LayerPart {
  readonly rules: RoleRules;
  readonly roles?: string;
  readonly condition?: ContextCondition | undefined;
  /** The row that has the condition, as it was written. */
  readonly source?: { readonly condition?: unknown };
}

/** A boundary, as the `Decider` of a call asks it. `layer` is its place among the actor's layers. */
export interface Layer {
  decide(decider: object, layer: number, question: Question): Decision;
  /** The rules that it decides by, for an explanation. */
  parts(rules: RuleSet): LayerPart[];
}

/** Who is asking. Two subjects are the same when their policy, roles, context object and boundaries are. */
export interface Subject {
  readonly policy: Policy;
  /** The key that `keyOfRoles` makes of the names. */
  readonly roles: string;
  readonly context: unknown;
  readonly boundaries?: readonly Layer[] | undefined;
  /** The actor object that stands for it, for the application's serializers. */
  readonly actor?: unknown;
}

const areSameLayers = (a: Subject['boundaries'], b: Subject['boundaries']): boolean =>
  a === b || (a?.length === b?.length && a!.every((boundary, index) => boundary === b![index]));

export const isSameSubject = (a: Subject, b: Subject): boolean =>
  a === b ||
  (a.policy === b.policy &&
    a.roles === b.roles &&
    a.context === b.context &&
    areSameLayers(a.boundaries, b.boundaries));
