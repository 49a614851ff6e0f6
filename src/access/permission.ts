import type { FindOptions, Model, ModelStatic, Transactionable } from 'sequelize';
import { evaluate } from '../conditions/evaluate.js';
import type { Schema } from '../conditions/schema.js';
import { AccessControlError, ForbiddenError } from '../errors.js';
import { Decider } from '../policy/decider.js';
import { explainNoOffer, isOffered, type Decision } from '../policy/decision.js';
import type { Subject } from '../policy/policy.js';
import { isWriteAction } from '../policy/rule.js';
import { View } from '../policy/view.js';
import { copy } from '../redact/trim.js';
import { missingData } from '../redact/viewer.js';
import { filterQueryByNames } from '../rewrite/filter-query-by-names.js';
import { checkQueryKeys, filterQuery, resolveNames } from '../rewrite/filter-query.js';
import { QueryNode } from '../rewrite/query-node.js';
import { isInstance, isModel, type ModelClass, type Options } from '../sequelize/internals.js';
import { schemaOf, type ModelSchema } from '../sequelize/model-schema.js';
import { describeType, isArray } from '../support.js';
import type { Actor } from './actor.js';
import { Decided, DECIDED } from './decided.js';
import { filterData, isCountedRows } from './filter-data.js';
import { askedNames } from './query.js';
import { inputRow, itemResults, rowTest, verifyRow } from './row-test.js';
import { alwaysGranted, decideAll, intersect, isPossible } from './summary.js';
import type { Names, Resource } from './types.js';

export interface QueryFilterOptions {
  query: true;
  /** By default, the resource's model where a guard is installed. */
  model?: ModelStatic<Model>;
  /** Throw on a selected field or include that is never readable, where it would otherwise be dropped. */
  strict?: boolean;
}

export interface DataFilterOptions {
  query?: false;
  /** The stored row, when `data` is the input of an update. */
  row?: object;
}

/** What one actor may do by one action on one resource. */
export class Permission {
  readonly #actor: Actor;
  readonly #subject: Subject;
  readonly #roles: Names;
  readonly #actions: readonly string[];
  readonly #resources: readonly string[];
  readonly #asked: string;
  readonly #model: ModelClass | undefined;
  readonly #schema: Schema | undefined;
  readonly #skips: boolean;
  readonly #decider: Decider;
  #summary!: Decision;
  #attributes: string[] | undefined;

  /** @internal */
  constructor(actor: Actor, roles: Names, action: unknown, resource: Resource | undefined, skips: boolean) {
    const subject = (this.#subject = actor.subject!);
    this.#actor = actor;
    this.#roles = roles;
    this.#model = isModel(resource) ? resource : undefined;
    this.#asked = this.#model?.name ?? (resource as string);
    this.#actions = askedNames(action, 'the action');
    this.#resources = askedNames(this.#asked, 'the resource');
    if (this.#actions.length === 0 || this.#resources.length === 0)
      throw new AccessControlError('Invalid query: it asks for nothing.');
    this.#skips = skips;
    this.#decider = new Decider(subject);
    const single = this.#resources.length === 1 ? this.#resources[0] : undefined;
    this.#schema = this.#model
      ? schemaOf(this.#model)
      : single === undefined
        ? undefined
        : subject.policy.schemaOf(single);
  }

  /** @internal */
  decided(decider = this.#skips ? new Decider(this.#subject, 'skip') : this.#decider): this {
    this.#summary = decideAll(decider, this.#actions, this.#resources, this.#schema);
    return this;
  }

  /** @internal */
  settled(): Promise<this> {
    const decider = this.#skips ? new Decider(this.#subject, 'skip') : this.#decider;
    return decider.settle(() => this.decided(decider));
  }

  get roles(): string[] {
    return askedNames(this.#roles, 'the role');
  }

  get resource(): string {
    return this.#asked;
  }

  /** The fields that are allowed, unmasked, on every row. */
  get attributes(): string[] {
    return (this.#attributes ??= alwaysGranted(this.#summary));
  }

  /** The action is allowed on every row. Under a rule with a `where` it is false: see `possible` and `allows`. */
  get granted(): boolean {
    return this.attributes.some((pattern) => !pattern.startsWith('!'));
  }

  /** The action may be allowed on some row: for menus and early refusals. */
  get possible(): boolean {
    return isPossible(this.#summary);
  }

  #decision(schema: Schema | undefined): Decision {
    if (!this.#skips && schema === this.#schema) return this.#summary;
    return decideAll(this.#decider, this.#actions, this.#resources, schema);
  }

  #decisionFor(row: unknown): Decision {
    if (typeof row !== 'object' || row === null)
      throw new AccessControlError(`A row is an object, not ${describeType(row)}.`);
    if (!isInstance(row)) return this.#decision(this.#schema);
    const schema = schemaOf(row.constructor);
    if (this.#schema && this.#schema.name !== schema.name) {
      throw new AccessControlError(`This permission is for ${this.#schema.name}, and the row is a ${schema.name}.`);
    }
    return this.#decision(schema);
  }

  /** Tests a row, or one field of it, in memory. Throws when the row lacks what the rules need. */
  allows(row: object, field?: string): boolean {
    const decision = this.#decisionFor(row);
    if (field !== undefined) this.#validated(decision);
    const test = rowTest(this.#decider, decision, field, itemResults(this.#decider, decision, row));
    const answer = evaluate(test, inputRow(decision, row));
    if (typeof answer === 'string') throw missingData(decision.resource, answer);
    return answer;
  }

  /** Asks the database about the stored row, whatever the instance holds. A missing row is not allowed. */
  async verify(instance: Model, field?: string, options: Transactionable = {}): Promise<boolean> {
    if (!isInstance(instance))
      throw new AccessControlError('verify() takes an instance. For a plain object, use allows().');
    const decision = await this.#decider.settle(() => this.#validated(this.#decisionFor(instance)));
    return verifyRow(this.#decider, decision, instance, field, options as Options);
  }

  /** Rewrites find options in place so that they ask only for what is allowed, and returns them. */
  filter<T extends object>(query: T, options: QueryFilterOptions): FindOptions;
  /** A redacted copy of an object, an instance or a list of them. Rows that are not allowed are left out of a list. */
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in role-acl: the shape depends on the policy
  filter(data: unknown, options?: DataFilterOptions): any;
  filter(data: unknown, options: QueryFilterOptions | DataFilterOptions = {}): unknown {
    const known = options.query ? ['query', 'model', 'strict'] : ['query', 'row'];
    const stray = Object.keys(options).find((key) => !known.includes(key));
    if (stray)
      throw new AccessControlError(`filter() has no option "${stray}" for ${options.query ? 'a query' : 'data'}.`);
    if (options.query) return Object.assign(data as Options, this.#filterQuery(data, options));
    if (this.#schema && isCountedRows(data, this.#schema))
      return { count: copy(data.count), rows: this.filter(data.rows, options) as unknown };
    const decide = (item: unknown): Decision => this.#validated(this.#decisionFor(options.row ?? item));
    const filtered = filterData(isArray(data) ? data : [data], this.#decider, decide, options.row);
    return isArray(data) ? filtered : data === null || data === undefined ? data : (filtered[0] ?? {});
  }

  #requireOffer(decision: Decision): void {
    if (isOffered(decision)) return;
    const { reason, rule } = explainNoOffer(decision, this.#subject.roles);
    throw new ForbiddenError(reason, { action: decision.action, resource: decision.resource, rule });
  }

  /** An action such as `list` is a way of reading, which denies on `read` still limit. A right to write is none. */
  #asReading(asked: Decision, schema: Schema): Decision {
    if (this.#schema && this.#schema.name !== schema.name)
      throw new AccessControlError(`This permission is for ${this.#schema.name}, and the query for ${schema.name}.`);
    if (asked.action === 'read' && asked.resource.toLowerCase() === schema.name.toLowerCase()) return asked;
    const reading = this.#decider.decide('read', schema.name, schema);
    if (!isWriteAction(asked.action)) return { ...asked, denies: [...asked.denies, ...reading.denies] };
    this.#requireOffer(reading);
    return intersect(reading, asked);
  }

  /** A misspelt exclusion would show its field, so fields are judged only by rules that fit the model. */
  #validated(decision: Decision): Decision {
    if (decision.schema) this.#subject.policy.validate(decision.schema);
    return decision;
  }

  #filterQuery(query: unknown, { model: given, strict }: QueryFilterOptions): Options {
    checkQueryKeys(query);
    if (given !== undefined && !isModel(given))
      throw new AccessControlError('The model of a query filter is a Sequelize model.');
    const model = (given as ModelClass | undefined) ?? this.#model ?? (this.#schema as ModelSchema | undefined)?.model;
    const catalog = model && this.#subject.policy.catalogs.find((candidate) => candidate.covers(schemaOf(model)));
    const asked = this.#validated(this.#decision(model && schemaOf(model)));
    this.#requireOffer(asked);
    const decision = model ? this.#asReading(asked, schemaOf(model)) : asked;
    const settings = {
      strict: strict ?? catalog?.settings.strict ?? false,
      trustsSql: catalog?.settings.trustsSql ?? false,
    };
    if (!model) return filterQueryByNames(query, this.#decider, decision, settings.strict);
    const root = QueryNode.root(View.of(this.#decider, decision), model);
    if (!catalog) return filterQuery(query, root, settings, false);
    const decided = { [DECIDED]: new Decided(this.#actor, root) };
    this.#decider.impatient = false;
    try {
      return { ...filterQuery(query, root, settings, true), ...decided };
    } catch (error) {
      if (!this.#decider.impatient) throw error;
      // An include has an asynchronous condition. The guard can wait for it, and does all the rest when the query runs.
      return { ...resolveNames(query, model), ...decided };
    }
  }
}
