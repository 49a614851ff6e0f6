import { Actor } from '../../runtime/actor.js';
import { currentScope } from '../../runtime/scope.js';
import { rulesOf } from '../attributes/rules.js';
import type { Schema } from '../../core/conditions/schema.js';
import { AccessControlError, MissingActorError } from '../../core/errors.js';
import { mayBeDefinedLater } from '../../core/policy/later-definitions.js';
import type { Catalog, Policy } from '../../core/policy/policy.js';
import type { RuleIndex } from '../../core/policy/rule-index.js';
import { Validator, type Mistake } from '../../core/policy/validate.js';
import type { Settings } from '../rewrite/references.js';
import type { Database, ModelClass, Options } from '../internals/index.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import { requireRecursion } from '../../sql/statement-settings.js';
import { suggestSpelling } from '../../core/suggest.js';
import { describeType, isThenable } from '../../core/support.js';
import type { Listener } from './audit.js';
import { ModelList, type GuardOptions } from './options.js';
import { isMigrationLog } from '../plugins/migrations.js';

const installations = new WeakMap<Database, Installation>();

export const installationOf = (database: Database): Installation | undefined => installations.get(database);

/** Sequelize notes a server's version when it first connects. For SQLite, it keeps the open files. */
const hasConnected = ({ options, connectionManager }: Database): boolean =>
  Boolean(options.databaseVersion) || Object.keys(connectionManager.connections ?? {}).length > 0;

/** What `ssacl` decides in place of the guard's options. */
export interface Preset {
  exempts(model: ModelClass): boolean;
  /** Turns any `actor` option that is not an actor into one, also inside `actor.run()`. */
  parseActor(value: unknown, resource: string): unknown;
  /** What stands in for the `actor` option of a call that has none, outside `actor.run()`. */
  ambientActor(options: Options | undefined): unknown;
}

/** The guard on one Sequelize instance. */
export class Installation implements Catalog {
  readonly settings: Settings;
  readonly paranoia: boolean;
  readonly onDecision: Listener | undefined;
  /** The options that name models, which must exist by the first call. */
  readonly lists: Readonly<Record<'except' | 'only' | 'trustHooks' | 'report', ModelList>>;
  readonly #parseActor: GuardOptions['actor'];
  /** Whether the policy, as it was last validated, has recursive rules. */
  needsRecursion = false;
  /** The rules that were last found to fit the models as they are now. */
  #validated: RuleIndex | undefined;
  #hasHadCall = false;
  #validator: Validator | undefined;
  #byName: Map<string, ModelSchema> | undefined;

  constructor(
    readonly database: Database,
    readonly policy: Policy,
    options: GuardOptions,
    private readonly preset?: Preset,
  ) {
    if (installations.has(database))
      throw new AccessControlError(
        'This Sequelize instance is already guarded. Call guard() or ssacl() once, and change the rules through its AccessControl.',
      );
    this.settings = { strict: options.strict ?? false, trustsSql: options.rawSql === 'trust' };
    this.paranoia = options.paranoia ?? true;
    this.onDecision = options.onDecision;
    this.lists = {
      except: new ModelList(options.except),
      only: new ModelList(options.only ?? true),
      trustHooks: new ModelList(options.trustHooks),
      report: new ModelList(options.report),
    };
    this.#parseActor = options.actor;
    installations.set(database, this);
    policy.addCatalog(this);
  }

  schemas(): ModelSchema[] {
    return Object.values(this.database.models).map(schemaOf);
  }

  /** Must be called when a model, an attribute or an association has been added. */
  noteChange(model: ModelClass): void {
    const { except, only } = this.lists;
    schemaOf(model).exempt = this.preset?.exempts(model) ?? (except.has(model) || !only.has(model));
    this.#byName = undefined;
    this.#validator = undefined;
    this.#validated = undefined;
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

  #checkList(option: string, list: ModelList): void {
    const unknown = list.names.find((name) => !this.find(name));
    if (unknown === undefined) return;
    const names = this.schemas().map(({ name }) => name);
    throw new AccessControlError(
      `The guard's ${option} lists "${unknown}", which is no model.${suggestSpelling(unknown, names)}`,
    );
  }

  validate(): void {
    const rules = this.policy.current().index;
    if (this.#validated === rules) return;
    for (const [option, list] of Object.entries(this.lists)) this.#checkList(option, list);
    for (const { model } of this.schemas()) rulesOf(model)?.checked();
    this.#validator ??= new Validator(this.schemas());
    this.needsRecursion = this.#validator.validate(rules).isRecursive;
    if (this.needsRecursion) requireRecursion(this.database);
    this.#validated = rules;
    this.#hasHadCall = true;
  }

  /** Until the first call, models and associations may still be added. What waits for them is checked at that call. */
  mistakesIn(rules: RuleIndex): readonly Mistake[] {
    this.#validator ??= new Validator(this.schemas());
    const { mistakes, isRecursive } = this.#validator.survey(rules);
    if (isRecursive) requireRecursion(this.database);
    if (this.#hasHadCall) return mistakes;
    const startUp = { hasRules: this.policy.store.rules.length > 0, hasConnected: hasConnected(this.database) };
    return mistakes.filter((mistake) => !mayBeDefinedLater(mistake, startUp));
  }

  /** Whether calls on this model are unchecked: it is unguarded, or only reported. No client may write queries for it. */
  leavesOpen({ exempt, model }: ModelSchema): boolean {
    return exempt || this.lists.report.has(model);
  }

  /** Throws if this model may not be used without an actor. */
  requireActor(model: ModelClass): void {
    // A misspelling in `only` may be what has left this model unguarded.
    if (schemaOf(model).exempt) this.#checkList('only', this.lists.only);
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

  ambientActor(options: Options | undefined): unknown {
    return this.preset && !currentScope().actor ? this.preset.ambientActor(options) : undefined;
  }

  /** A call's actor: its `actor` option, else the scope's. */
  actorFor(given: unknown, resource: string): Actor | undefined | Promise<Actor> {
    if (given instanceof Actor) return this.#checked(given);
    const scoped = currentScope().actor;
    if (given === undefined) return scoped && this.#checked(scoped);
    if (scoped && !this.preset) {
      throw new AccessControlError(
        `Inside actor.run(), only an actor can override the scope's, not ${describeType(given)}. Leave the actor option out, or pass ac.can(role).context(context).`,
      );
    }
    const parseActor = this.#parseActor;
    if (!parseActor && !this.preset) {
      if (given === null) throw new MissingActorError(resource);
      throw new AccessControlError(
        `The actor option is ${describeType(given)}. Pass ac.can(role).context(context), or give guard() an actor() that converts it.`,
      );
    }
    const parsed = parseActor ? parseActor(given) : this.preset!.parseActor(given, resource);
    return isThenable(parsed) ? Promise.resolve(parsed).then((actor) => this.#checked(actor)) : this.#checked(parsed);
  }
}
