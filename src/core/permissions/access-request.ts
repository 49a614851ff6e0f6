import type { Schema } from '../conditions/schema.js';
import { AccessControlError } from '../errors.js';
import { Decider } from '../policy/decider.js';
import type { Decision } from '../policy/decision.js';
import type { RuleSet } from '../policy/rule-set.js';
import { FastPath } from '../policy/fast-path.js';
import { describeType, remember } from '../support.js';
import { settledByPresets } from './presets.js';
import { askedNames, askedResources, subjectOf, type Principal } from './principal.js';
import { alwaysGranted, decideAll } from './summary.js';
import type { Resource } from '../policy/public-types.js';
import type { ModelClass } from '../policy/model-types.js';

/** A question has a fast path from the third time that it is asked, if its rules allow for one. */
export function fastPathFor(
  principal: Principal,
  action: unknown,
  resource: unknown,
): FastPath<RuleSet> | null | undefined {
  const { policy, role, boundaries } = principal;
  if (boundaries) return undefined;
  const rules = policy.current();
  const single = typeof role === 'string' ? rules.knownRole(role) : undefined;
  return (single ?? rules.known(subjectOf(principal).roles))?.known(action, resource)?.fastPath;
}

/** The question behind a permission, and the decisions that answer it. */
export class AccessRequest {
  readonly model: ModelClass | undefined;
  readonly resource: string;
  /** The decision as of the time of asking. Only this one follows `skipConditions`. */
  summary!: Decision;
  #attributes: string[] | undefined;
  /** The decisions for rows of another model than the summary's, such as instances where no guard is installed. */
  #others: Map<Schema | undefined, Decision> | undefined;

  constructor(
    readonly principal: Principal,
    private readonly action: unknown,
    resource: Resource | undefined,
    private readonly skips: boolean,
    readonly decider = new Decider(subjectOf(principal)),
  ) {
    this.model = decider.adapter.isModel(resource) ? resource : undefined;
    this.resource = this.model?.name ?? (resource as string);
  }

  /** The request as it would have been summarized at the time that the values were captured. */
  static after(principal: Principal, fastPath: FastPath<RuleSet>, captured: readonly unknown[]): AccessRequest {
    const { program, rules } = fastPath;
    const decider = new Decider(subjectOf(principal), 'exact', rules);
    const request = new AccessRequest(principal, program.action, program.resource, false, decider);
    request.summary = request.decider.run(program, fastPath.replay(captured));
    return request;
  }

  /** The request for one more call. A permission may be kept for long, and `$now` moves on meanwhile. */
  renewed(): AccessRequest {
    if (!this.decider.hasReadClock) return this;
    const resource = this.model ?? this.resource;
    const request = new AccessRequest(this.principal, this.action, resource, this.skips, this.decider.later());
    request.summary = this.skips ? this.summary : request.#decide(request.decider, this.summary.schema);
    return request;
  }

  /** Makes the `summary`, which every request needs before it is used. */
  summarize(): this {
    const decider = this.skips ? new Decider(this.decider.subject, 'skip') : this.decider;
    const known = this.model || this.principal.boundaries ? undefined : decider.held.known(this.action, this.resource);
    this.summary = known ? decider.run(known.usual) : this.#decide(decider, this.#askedSchema());
    if (known && known.fastPath === undefined && !this.skips)
      known.fastPath = FastPath.of(known.usual, decider.rules) ?? null;
    return this;
  }

  #askedSchema(): Schema | undefined {
    if (this.model) return this.decider.adapter.schemaOf(this.model);
    const names = askedResources(this.resource);
    return names.length === 1 ? this.decider.subject.policy.schemaOf(names[0]!) : undefined;
  }

  #decide(decider: Decider, schema: Schema | undefined): Decision {
    const [actions, resources] = [askedNames(this.action, 'the action'), askedResources(this.resource)];
    if (actions.length === 0 || resources.length === 0)
      throw new AccessControlError(
        'Invalid query: it asks for nothing. Name an action with .execute() and a resource with .on().',
      );
    return decideAll(decider, actions, resources, schema);
  }

  /** The summary without the tests that presets answer. Those of one action say nothing of another that was asked with it. */
  get settledSummary(): Decision {
    const settled = settledByPresets(this.decider, this.summary);
    return settled === this.summary || this.partsOf(settled).length === 1 ? settled : this.summary;
  }

  get attributes(): string[] {
    this.#attributes ??= alwaysGranted(this.settledSummary);
    return this.#attributes;
  }

  decision(schema: Schema | undefined): Decision {
    if (!this.skips && schema === this.summary.schema) return this.summary;
    this.#others ??= new Map();
    return remember(this.#others, schema, () => this.#decide(this.decider, schema));
  }

  decisionFor(row: unknown): Decision {
    if (typeof row !== 'object' || row === null)
      throw new AccessControlError(`A row is an object, not ${describeType(row)}.`);
    const own = this.summary.schema;
    const model = this.decider.adapter.modelOf(row);
    if (!model) return this.decision(own);
    const schema = this.decider.adapter.schemaOf(model);
    if (own && own.name !== schema.name)
      throw new AccessControlError(`This permission is for ${own.name}, and the row is a ${schema.name}.`);
    return this.decision(schema);
  }

  /** One decision for each action and resource that was asked about. */
  partsOf(decision: Decision): Decision[] {
    const [actions, resources] = [askedNames(this.action, 'the action'), askedResources(this.resource)];
    if (actions.length === 1 && resources.length === 1) return [decision];
    return actions.flatMap((action) =>
      resources.map((name) => decideAll(this.decider, [action], [name], decision.schema)),
    );
  }

  /** A misspelt exclusion would show its field, so fields are judged only by rules that fit the model. */
  validated(decision: Decision): Decision {
    if (decision.schema) this.decider.subject.policy.validate(decision.schema);
    return decision;
  }
}
