import { Cache, idOf, MIB } from '../cache.js';
import { and, isConstant, type Condition } from '../conditions/condition.js';
import type { FoldEnvironment } from '../conditions/fold.js';
import type { Schema } from '../conditions/schema.js';
import type { Program, Purpose } from '../policy/compiled-rule.js';
import type { Decider } from '../policy/decider.js';
import { allowedRows, type Applied, type Decision } from '../policy/decision.js';
import type { Layer, LayerPart, Policy, Question } from '../policy/policy.js';
import { keyOfRoles } from '../policy/roles.js';
import { RuleIndex } from '../policy/rule-index.js';
import { RoleRules, type RuleSet } from '../policy/rule-set.js';
import { readDecision, View } from '../policy/view.js';
import { remember } from '../support.js';
import { BOUNDARY_ROLE, bytesOf, checkModels, type BoundaryRow, type Extension } from './boundary-rows.js';
import { withReadableTests, type Reader } from './readable-tests.js';

const ONLY_ROLE = new Map([[BOUNDARY_ROLE, undefined]]);

/** Boundaries with the same rows share what is compiled, and all of that shares one bound. */
const compiledByRules = new WeakMap<RuleSet, Cache<RoleRules>>();
const COMPILED_BYTES = 16 * MIB;

/** The answers of `$can` in each call, by the layer that asks and what it asks. */
const answersByDecider = new WeakMap<Decider, Map<string, Condition>>();

const layersBelow = (layer: number): number[] => [...Array(layer).keys()];

/** A `$can` in a boundary's own rows asks that boundary and all the layers below it. */
function answerOfCan(decider: Decider, layer: number, action: string, schema: Schema, fallback: boolean): Condition {
  const answers = remember(answersByDecider, decider, () => new Map<string, Condition>());
  return remember(answers, `${layer} ${action} ${idOf(schema)} ${fallback}`, () => {
    const question: Question = { action, resource: schema.name, schema, purpose: fallback ? 'rows at most' : 'rows' };
    const decisions = layersBelow(layer + 1).map((one) => decider.decideLayer(one, question));
    const rows = and(decisions.map((decision) => allowedRows(decision, fallback)));
    // The brackets keep it one object under a negation.
    return isConstant(rows) ? rows : { kind: 'and', parts: [rows] };
  });
}

/**
 * What an actor may do at most, such as the scopes of a token or a role that a customer defined. `ac.boundary` makes
 * one, and `actor.within` applies it. It is immutable.
 */
export class Boundary {
  readonly #policy: Policy;
  readonly #rows: readonly BoundaryRow[];
  readonly #extensions: Extension[] = [];
  /** The id of the rule set under which the rows were checked. */
  readonly #checkedUnder: number;
  #key: string | undefined;

  /** @internal */
  constructor(policy: Policy, rows: readonly BoundaryRow[]) {
    this.#policy = policy;
    this.#rows = rows;
    this.#checkedUnder = idOf(policy.current());
    for (const { extension } of rows) if (extension) this.#extensions.push(extension);
    Object.freeze(this);
  }

  /** @internal */
  static belongsTo(value: unknown, policy: Policy): value is Boundary & Layer {
    return value instanceof Boundary && value.#policy === policy;
  }

  #ownRules(rules: RuleSet): RoleRules {
    const policy = this.#policy;
    const cache = remember(compiledByRules, rules, () => new Cache<RoleRules>(COMPILED_BYTES, () => 0));
    this.#key ??= this.#rows.map(({ id }) => id).join();
    return remember(cache, this.#key, () => {
      const own = this.#rows.flatMap(({ rule }) => rule ?? []);
      if (this.#checkedUnder !== idOf(rules)) for (const rule of own) checkModels(rule, policy, rules);
      cache.grow(this.#rows.reduce((bytes, row) => bytes + bytesOf(row), 0));
      const models = {
        adapter: policy.adapter,
        hasRoles: false,
        schemaOf: (resource: string) => policy.schemaOf(resource),
        watches: (schema: Schema) => policy.watches(schema),
        isClosed: (schema: Schema) => policy.isClosed(schema),
      };
      return new RoleRules(undefined, ONLY_ROLE, new RuleIndex(own), models, cache);
    });
  }

  /** As between roles, an extension whose condition is unknown passes on only its denies. */
  #extendedRules(decider: Decider, denies: boolean): RoleRules | undefined {
    const applies = ({ condition }: Extension): boolean => decider.applies({ rule: { denies }, condition }, denies);
    const roles = this.#extensions.filter(applies).flatMap((extension) => extension.roles);
    return roles.length > 0 ? decider.rules.of(keyOfRoles(roles)) : undefined;
  }

  #inherited(decider: Decider, question: Question): Decision | undefined {
    const [granting, denying] = [false, true].map((denies) => this.#extendedRules(decider, denies));
    if (!denying) return undefined;
    const decision = decider.decideAs(denying, question);
    if (granting === denying) return decision;
    return { ...decision, grants: granting ? decider.decideAs(granting, question).grants : [] };
  }

  #applied(decider: Decider, layer: number, program: Program, purpose: Purpose): Decision {
    if (decider.skipsConditions) return decider.run(program);
    const { action, resource, schema } = program;
    const answers = new Set<Condition>();
    const env: FoldEnvironment = {
      read: (path) => decider.read(path),
      now: () => decider.now(),
      longLists: () => decider.longLists(),
      compute: () => undefined,
      can(asked, target, fallback) {
        if (!target) return decider.can(asked, target, fallback);
        const answer = answerOfCan(decider, layer, asked.toLowerCase(), target, fallback);
        answers.add(answer);
        return answer;
      },
    };
    const below = layersBelow(layer);
    const views = new Map<Schema | undefined, View>();
    const reading = (one: number, model: Schema | undefined): Decision =>
      model ? readDecision(decider, model, one) : decider.decideLayer(one, { action: 'read', resource, schema });
    const reader: Reader = {
      answers,
      layers: () => below.map((one) => decider.decideLayer(one, { action, resource, schema, purpose })),
      viewOf: (model) =>
        remember(views, model, () =>
          View.ofLayers(
            decider,
            below.map((one) => reading(one, model)),
          ),
        ),
    };
    const decision: Decision = { action, resource, schema, grants: [], denies: [] };
    const apply = (rules: Program['grants']): Applied[] =>
      rules
        .filter((compiled) => decider.applies(compiled, compiled.fallback))
        .map((compiled) => withReadableTests(compiled.apply(env)!, decision, compiled.fallback, reader));
    return { ...decision, grants: apply(program.grants), denies: apply(program.denies) };
  }

  /** @internal */
  parts(rules: RuleSet): LayerPart[] {
    const extended = this.#extensions.map((extension) => {
      const roles = keyOfRoles(extension.roles);
      return { ...extension, roles, rules: rules.of(roles) };
    });
    return [...extended, { rules: this.#ownRules(rules) }];
  }

  /** @internal */
  decide(decider: Decider, layer: number, question: Question): Decision {
    const { action, resource, schema, purpose = 'all' } = question;
    const inherited = this.#inherited(decider, question);
    const program = this.#ownRules(decider.rules).program(action, resource, schema, purpose);
    if (inherited && program.grants.length + program.denies.length === 0) return inherited;
    const own = this.#applied(decider, layer, program, purpose);
    if (!inherited) return own;
    return { ...inherited, grants: [...inherited.grants, ...own.grants], denies: [...inherited.denies, ...own.denies] };
  }
}
