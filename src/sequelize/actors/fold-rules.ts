/** Folds the rules of all roles at once, into a condition on a row whose tests may read the row of an actor. */
import { and, constant, FALSE, not, or, TRUE, type Condition } from '../../core/conditions/condition.js';
import type { ContextCondition } from '../../core/conditions/context-condition.js';
import { EqualConditions } from '../../core/conditions/equal-conditions.js';
import { itemOf, usable } from '../../core/conditions/fold-values.js';
import { compile, fold, type FoldEnvironment } from '../../core/conditions/fold.js';
import { ofJsonType } from '../../core/conditions/derived.js';
import { AT_ANY_DEPTH, inside, TOP, type Scope } from '../../core/conditions/outer.js';
import { withOwnRowCounted } from '../../core/conditions/own-row-counts.js';
import { unrolled } from '../../core/conditions/recursion.js';
import type { RowCondition, RowNode } from '../../core/conditions/row-condition.js';
import type { Column, Schema } from '../../core/conditions/schema.js';
import { invalidRule, located } from '../../core/errors.js';
import { CanQuestions } from '../../core/policy/can.js';
import { presetValue, type CompiledRule } from '../../core/policy/compiled-rule.js';
import { allowedRows, type Applied, type Decision } from '../../core/policy/decision.js';
import { ALL_FIELDS } from '../../core/policy/fields.js';
import type { Policy } from '../../core/policy/policy.js';
import { keyOfRole, keyOfRoles } from '../../core/policy/roles.js';
import type { RuleSet } from '../../core/policy/rule-set.js';
import { EVERYONE, ruleHeading, type Rule } from '../../core/policy/rule.js';
import { groupBy, remember } from '../../core/support.js';
import type { ActorRow } from '../../sql/actors/actor-row.js';
import { holdsOneOf } from '../../sql/actors/comparisons.js';
import type { Description } from './description.js';
import { ContextFolder, refuseFunction } from './fold-context.js';
import { ValueFolder } from './fold-values.js';

/** The roles that lead to one role, by the condition under which they do. */
type Heirs = Map<ContextCondition | undefined, string[]>;

function heirsOfRoles(rules: RuleSet, roles: readonly string[]): Map<string, Heirs> {
  const heirs = new Map<string, Heirs>();
  for (const heir of roles) {
    for (const [role, via] of rules.of(keyOfRole(heir)).heldRoles)
      remember(
        remember(heirs, role, (): Heirs => new Map()),
        via,
        () => [],
      ).push(heir);
  }
  return heirs;
}

/** That a column holds one of these roles, or a list that has one. */
function holdsRole(column: Column, names: readonly string[]): Condition {
  const { element, json } = column.type;
  if (!element && !json) return holdsOneOf(column, names);
  const values = names.map((name) => usable(name, itemOf(column))).filter((value) => value !== undefined);
  const isListed: Condition = values.length === 0 ? FALSE : { kind: 'contains', column, values, fallback: false };
  return column.derived?.path?.length ? or([isListed, holdsOneOf(ofJsonType(column, 'string'), names)]) : isListed;
}

/** A rule that applies to some actors. */
interface Folded {
  readonly rule: Rule;
  /** The condition on the actor's row under which it does. */
  readonly applies: Condition;
  readonly where: Condition;
}

/** Stands for the condition of a relation, which has been folded already. */
const FOLDED: RowCondition = { kind: 'can', action: '' };

export class RuleFolder {
  /** The result rests on `$now`, and so must not be cached. */
  hasReadClock = false;
  readonly #rules: RuleSet;
  readonly #roles: readonly string[];
  readonly #heirs: Map<string, Heirs>;
  readonly #context: ContextFolder;
  readonly #values: ValueFolder;
  readonly #questions = new CanQuestions();
  readonly #conditions = new EqualConditions();
  readonly #environment: FoldEnvironment;

  constructor(
    policy: Policy,
    private readonly description: Description,
    private readonly actor: ActorRow,
  ) {
    this.#rules = policy.current();
    const named = description.roles.every((role) => typeof role === 'string') ? description.roles : undefined;
    this.#roles = [...policy.store.roles.keys()].filter((role) => named?.includes(role) ?? true);
    this.#heirs = heirsOfRoles(this.#rules, this.#roles);
    this.#context = new ContextFolder(policy, description, actor);
    this.#values = new ValueFolder(description, actor);
    const now = Date.now();
    this.#environment = {
      read: (path) => path(description.context),
      now: () => {
        this.hasReadClock = true;
        return now;
      },
      compute: () => {
        throw refuseFunction();
      },
      can: (action, schema, fallback) => this.#can(action.toLowerCase(), schema!, fallback),
    };
  }

  /** The rows on which `verify` would allow an actor the action. */
  rows(action: string, schema: Schema): Condition {
    const { stamps } = this.#rules.of(keyOfRoles(this.#roles)).program(action, schema.name, schema, 'all');
    const unstampable = stamps.flatMap(({ rule }) => (rule.check ? [] : this.#cannotStamp(rule, schema)));
    const allowed = this.#allowedRows(action, schema);
    return unstampable.length === 0 ? allowed : and([allowed, not(or(unstampable))]);
  }

  /** That a stamp may match the row, and the actor lacks a value that it needs. */
  #cannotStamp(rule: Rule, schema: Schema): Condition {
    const matches = (fallback: boolean): Condition => {
      const isHeld = rule.role === EVERYONE ? TRUE : this.#isHeld(rule.role, fallback);
      const hasValues = fallback ? TRUE : this.#hasPresets(rule, schema);
      const applies = this.actor.meets(and([isHeld, this.#context.fold(rule.condition, fallback), hasValues]));
      return and([applies, rule.where ? this.#foldRow(rule.where, schema, fallback, TOP) : TRUE]);
    };
    return and([matches(true), not(matches(false))]);
  }

  #allowedRows(action: string, schema: Schema): Condition {
    const rules = this.#foldRules(action, schema, false);
    const asking = rules.find(({ rule }) => rule.items.length > 0)?.rule;
    if (asking) throw located(refuseFunction('an item function'), ruleHeading(asking.label));
    const counted = rules.map((folded) => {
      const own = unrolled(folded.where);
      const where = withOwnRowCounted(own, action, !folded.rule.denies);
      return where === own ? folded : { ...folded, where };
    });
    if (counted.every((folded, index) => folded === rules[index])) return this.#can(action, schema, false);
    return allowedRows(this.#decision(action, schema, counted), false);
  }

  /** Like any `$can`, it takes item functions as refusing. */
  #can(action: string, schema: Schema, fallback: boolean): Condition {
    return this.#questions.ask(action, schema, fallback, () => {
      const rules = this.#foldRules(action, schema, fallback);
      const counts = ({ rule }: Folded): boolean => rule.items.length === 0 || rule.denies !== fallback;
      return this.#decision(action, schema, rules.filter(counts));
    });
  }

  /** Rules with the same condition become one, for all the actors to whom any of them applies. */
  #decision(action: string, schema: Schema, rules: readonly Folded[]): Decision {
    const applied = (denies: boolean): Applied[] => {
      const ofEffect = rules.filter(({ rule }) => rule.denies === denies);
      return [...groupBy(ofEffect, ({ where }) => this.#conditions.share(where))].map(([where, alike]) => {
        const applies = this.#conditions.share(or(alike.map((folded) => folded.applies)));
        return { where: and([this.actor.meets(applies), where]), check: TRUE, fields: ALL_FIELDS };
      });
    };
    return { action, resource: schema.name, schema, grants: applied(false), denies: applied(true) };
  }

  #foldRules(action: string, schema: Schema, fallback: boolean): Folded[] {
    const all = this.#rules.of(keyOfRoles(this.#roles));
    const { grants, denies } = all.program(action, schema.name, schema, fallback ? 'rows at most' : 'rows');
    return [...grants, ...denies].flatMap((compiled) => {
      try {
        return this.#foldRule(compiled, action, schema) ?? [];
      } catch (error) {
        throw located(error, ruleHeading(compiled.rule.label));
      }
    });
  }

  #foldRule({ rule, fallback }: CompiledRule, action: string, schema: Schema): Folded | undefined {
    // A deny that has only a check says nothing of the stored row.
    if (rule.denies && rule.check && !rule.where) return undefined;
    const isHeld = rule.denies && rule.role === EVERYONE ? TRUE : this.#isHeld(rule.role, fallback);
    const holds = isHeld === FALSE ? FALSE : and([isHeld, this.#context.fold(rule.condition, fallback)]);
    if (holds === FALSE) return undefined;
    if (rule.mistake) throw invalidRule(rule.mistake);
    const applies = action === 'read' || fallback ? holds : and([holds, this.#hasPresets(rule, schema)]);
    const where = rule.where ? this.#foldRow(rule.where, schema, fallback, TOP) : TRUE;
    return applies === FALSE || where === FALSE ? undefined : { rule, applies, where };
  }

  #hasOneOf(names: readonly string[]): Condition {
    return or(
      this.description.roles.map((role) =>
        typeof role === 'string' ? constant(names.includes(role)) : role.where(holdsRole(role.column, names)),
      ),
    );
  }

  #isHeld(role: string, fallback: boolean): Condition {
    const heirs = this.#heirs.get(role) ?? new Map<undefined, string[]>();
    if (this.#hasOneOf(heirs.get(undefined) ?? []) === TRUE) return TRUE;
    const ways = [...heirs].map(([via, names]) => {
      const isHeir = this.#hasOneOf(names);
      return isHeir === FALSE ? FALSE : and([isHeir, this.#context.fold(via, fallback)]);
    });
    return or(ways);
  }

  #hasPresets({ presets }: Rule, schema: Schema): Condition {
    const tests = [...(presets ?? [])].map(([name, operand]) => {
      const described = this.#values.described(operand);
      if (described) return this.#values.hasPreset(schema.column(name), described);
      return constant(presetValue(operand, schema.column(name), this.#environment) !== undefined);
    });
    return and(tests);
  }

  /** It finds the tests that read a column of the actor, and leaves all else to `compile`. */
  #foldRow(node: RowCondition, schema: Schema, fallback: boolean, scope: Scope): Condition {
    const asUsual = (part: RowCondition): Condition => fold(compile(part, schema, fallback, scope), this.#environment);
    switch (node.kind) {
      case 'and':
      case 'or':
        return (node.kind === 'and' ? and : or)(node.parts.map((part) => this.#foldRow(part, schema, fallback, scope)));
      case 'not':
        return not(this.#foldRow(node.part, schema, !fallback, scope));
      case 'in':
      case 'compare':
      case 'contains':
        return this.#values.fold(node, schema, fallback, asUsual);
      case 'related':
        return this.#foldRelated(node, schema, fallback, scope);
      default:
        return asUsual(node);
    }
  }

  #foldRelated(node: RowNode<'related'>, schema: Schema, fallback: boolean, scope: Scope): Condition {
    const target = schema.resolver.relation(node).target!;
    const inner = this.#foldRow(node.condition, target, fallback, node.anyDepth ? AT_ANY_DEPTH : inside(scope, schema));
    const bound = node.count && this.#values.described(node.count.bound);
    const outer = { ...node, condition: FOLDED, ...(bound && { count: undefined }) };
    const test = fold(compile(outer, schema, fallback, scope), { ...this.#environment, can: () => inner });
    return bound ? this.#values.counted(test, node.count.operator, bound, fallback) : test;
  }
}
