import { Actor } from '../../runtime/actor.js';
import { currentScope } from '../../runtime/scope.js';
import { rulesOf } from '../attributes/rules.js';
import type { Schema } from '../../core/conditions/schema.js';
import { AccessControlError, MissingActorError } from '../../core/errors.js';
import { Decider } from '../../core/policy/decider.js';
import { mayBeDefinedLater } from '../../core/policy/later-definitions.js';
import type { Catalog, Policy, Subject } from '../../core/policy/policy.js';
import type { RuleSet } from '../../core/policy/rule-set.js';
import { survey, validate, type Mistake } from '../../core/policy/validate.js';
import type { Settings } from '../rewrite/references.js';
import type { Template } from '../templates/template.js';
import type { Association, Database, Instance, ModelClass, Options } from '../internals/index.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { requireRecursion } from '../../sql/statement-settings.js';
import { suggestSpelling } from '../../core/suggest.js';
import { describeType, isThenable } from '../../core/support.js';
import { lendTransaction } from '../transactions/owners.js';
import type { Listener } from './audit.js';
import type { ModelList } from './model-list.js';
import { isMigrationLog } from '../plugins/migrations.js';

const installations = new WeakMap<Database, Installation>();

export const installationOf = (database: Database): Installation | undefined => installations.get(database);

/** Sequelize notes a server's version when it first connects. For SQLite, it keeps the open files. */
const hasConnected = ({ options, connectionManager }: Database): boolean =>
  Boolean(options.databaseVersion) || Object.keys(connectionManager.connections ?? {}).length > 0;

export interface GuardSetup {
  readonly settings: Settings;
  readonly paranoia: boolean;
  /** The options that name models, which must exist by the first call. */
  readonly lists: readonly ModelList[];
  readonly trustHooks?: ModelList;
  exempts(model: ModelClass): boolean;
  readonly onDecision?: Listener | undefined;
  readonly parseActor: ((value: unknown, resource: string) => unknown) | undefined;
  /** For ssacl, whose actors are plain values in a scope too: the actor of a call that has none. */
  readonly ambient?: (options: Options | undefined) => unknown;
}

/** Where the guard hands over to `report/`. A method that gives undefined leaves the call to be enforced. */
export interface Reporting {
  adopt(model: ModelClass): void;
  reports(model: ModelClass): boolean;
  enter<T>(model: ModelClass, given: Options | undefined, routes: Routes<T>, fallback?: Actor): Promise<T> | undefined;
  rawSql<T>(refusal: Error, options: Options, send: () => Promise<T>): Promise<T> | undefined;
  template(
    template: Template,
    options: Options,
    send: (sql: string, options: Options) => Promise<unknown>,
  ): Promise<unknown> | undefined;
  /** Whether a reported call sees this model's plain table. */
  hasPlainTable(model: ModelClass): boolean;
  /** Whether `toJSON` leaves this row unredacted. `find` gives its actor, and is absent inside another `toJSON`. */
  json(instance: Instance, find: (() => Actor | undefined) | undefined): boolean;
}

/** The guard on one Sequelize instance. */
export class Installation implements Catalog {
  readonly settings: Settings;
  readonly paranoia: boolean;
  readonly onDecision: Listener | undefined;
  /** The policy, as it was last validated, has recursive rules. */
  needsRecursion = false;
  reporting: Reporting | undefined;
  #validated: RuleSet | undefined;
  #byName: Map<string, ModelSchema> | undefined;

  constructor(
    readonly database: Database,
    readonly policy: Policy,
    private readonly setup: GuardSetup,
  ) {
    if (installations.has(database))
      throw new AccessControlError(
        'This Sequelize instance is already guarded. Call guard() or ssacl() once, and change the rules through its AccessControl.',
      );
    ({ settings: this.settings, paranoia: this.paranoia, onDecision: this.onDecision } = setup);
    installations.set(database, this);
    policy.catalogs.push(this);
  }

  schemas(): ModelSchema[] {
    return Object.values(this.database.models).map(schemaOf);
  }

  /** A model, an attribute or an association was added. */
  noteChange(model: ModelClass): void {
    schemaOf(model).exempt = this.setup.exempts(model);
    this.#byName = undefined;
    this.policy.noteModelChange();
  }

  find(resource: string): ModelSchema | undefined {
    this.#byName ??= new Map([
      ...this.schemas().map((schema) => [schema.name.toLowerCase(), schema] as const),
      ...this.schemas().map((schema) => [schema.name, schema] as const),
    ]);
    return this.#byName.get(resource) ?? this.#byName.get(resource.toLowerCase());
  }

  covers(schema: Schema): boolean {
    return !schema.exempt && (schema as ModelSchema).model.sequelize === this.database;
  }

  #checkLists(option?: string): void {
    for (const list of this.setup.lists) {
      if (option !== undefined && list.option !== option) continue;
      const unknown = list.names.find((name) => !this.find(name));
      if (unknown === undefined) continue;
      const names = this.schemas().map(({ name }) => name);
      throw new AccessControlError(
        `The guard's ${list.option} lists "${unknown}", which is no model.${suggestSpelling(unknown, names)}`,
      );
    }
  }

  validate(): void {
    const rules = this.policy.current();
    if (this.#validated === rules) return;
    this.#checkLists();
    for (const { model } of this.schemas()) rulesOf(model)?.checked();
    this.needsRecursion = validate(rules, this.schemas()).isRecursive;
    if (this.needsRecursion) requireRecursion(this.database);
    this.#validated = rules;
  }

  /** Until the first call, models and associations may still be added. What waits for them is checked at that call. */
  mistakesIn(rules: RuleSet): Mistake[] {
    const { mistakes, isRecursive } = survey(rules, this.schemas());
    if (isRecursive) requireRecursion(this.database);
    if (this.#validated) return mistakes;
    const startUp = { hasRules: this.policy.store.rules.length > 0, hasConnected: hasConnected(this.database) };
    return mistakes.filter((mistake) => !mayBeDefinedLater(mistake, startUp));
  }

  /** Whether calls on this model are unchecked: it is unguarded, or only reported. No client may write queries for it. */
  leavesOpen({ exempt, model }: ModelSchema): boolean {
    return exempt || this.reporting?.reports(model) === true;
  }

  /** Throws if this model may not be used without an actor. */
  requireActor(model: ModelClass): void {
    // A misspelling in `only` has left a model unguarded.
    if (schemaOf(model).exempt) this.#checkLists('only');
    else if (this.paranoia && !isMigrationLog(model)) throw new MissingActorError(model.name);
  }

  #checked(actor: unknown): Actor {
    if (!(actor instanceof Actor)) {
      throw new AccessControlError(`The guard's actor() must return an actor, and returned ${describeType(actor)}.`);
    }
    const { subject } = actor;
    if (subject && subject.policy !== this.policy) {
      throw new AccessControlError(
        'This actor comes from another AccessControl than the one that guards these models. Make it with the one that guard() was given.',
      );
    }
    return actor;
  }

  ambient(options: Options | undefined): unknown {
    return this.setup.ambient && !currentScope().actor ? this.setup.ambient(options) : undefined;
  }

  /** A call's actor: its `actor` option, else the scope's. */
  actorFor(given: unknown, resource: string): Actor | undefined | Promise<Actor> {
    if (given instanceof Actor) return this.#checked(given);
    const scoped = currentScope().actor;
    if (given === undefined) return scoped && this.#checked(scoped);
    if (scoped && !this.setup.ambient) {
      throw new AccessControlError(
        `Inside actor.run(), only an actor can override the scope's, not ${describeType(given)}. Leave the actor option out, or pass ac.can(role).context(context).`,
      );
    }
    const { parseActor } = this.setup;
    if (!parseActor && given === null) throw new MissingActorError(resource);
    if (!parseActor) {
      throw new AccessControlError(
        `The actor option is ${describeType(given)}. Pass ac.can(role).context(context), or give guard() an actor() that converts it.`,
      );
    }
    const parsed = parseActor(given, resource);
    return isThenable(parsed) ? Promise.resolve(parsed).then((actor) => this.#checked(actor)) : this.#checked(parsed);
  }
}

/** A call that the policy applies to. */
export interface Entry {
  readonly installation: Installation;
  readonly actor: Actor;
  readonly subject: Subject;
  /** A copy of the caller's, which may be changed. */
  readonly options: Options;
  /** For `report`: a write changes nothing, ends once it has collected its changes, and gives its call. */
  readonly isDry?: boolean;
}

/** Queries of a rule's function join the call's transaction, or each call would need a second connection. */
export function deciderFor({ subject, options }: Entry): Decider {
  const decider = new Decider(subject);
  decider.invoke = (call) => lendTransaction(options.transaction, call);
  return decider;
}

export interface Routes<T> {
  /** What the call is reported as. Without one, the call that it leads to is reported. */
  readonly action?: string;
  /** What it is called on, besides a model. */
  readonly instance?: Instance;
  readonly association?: Association;
  /** It is a `bulkCreate`, or a getter for a list of sources. */
  readonly isBatch?: boolean;
  /** The column of an aggregate. */
  readonly aggregated?: unknown;
  /** The method as Sequelize has it. */
  plain(options: Options | undefined): Promise<T>;
  checked(entry: Entry): Promise<T>;
  /** Without an actor, where the model allows that. By default `plain`. */
  anonymous?(installation: Installation): Promise<T>;
}
