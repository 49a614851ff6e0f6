import { and, constant, FALSE, TRUE } from '../conditions/condition.js';
import type { ContextCondition } from '../conditions/context-condition.js';
import { convertLiteral, readOperand, type OperandSource } from '../conditions/fold-values.js';
import { compile, fold, type Folded, type FoldEnvironment } from '../conditions/fold.js';
import type { Operand } from '../conditions/row-condition.js';
import type { Column, Schema } from '../conditions/schema.js';
import { isMissing } from '../conditions/truth.js';
import { convert, isComparable, toAttributeValue, type Value } from '../conditions/values.js';
import { invalidRule } from '../errors.js';
import { detached } from '../support.js';
import type { Applied, Presets, Stamp } from './decision.js';
import type { FieldList } from './fields.js';
import { decidesRows, isStamp, isWriteAction, scopeOfCheck, type Rule } from './rule.js';

/** A rule as it reaches an actor. */
export interface Candidate {
  readonly rule: Rule;
  /** The conditions of the extensions that it is inherited through. */
  readonly via: ContextCondition | undefined;
  /** The condition of the rule, joined with those of the role extensions that pass it on. */
  readonly condition: ContextCondition | undefined;
}

/** What is asked of the rules. `$can` asks for the rows alone, and where its truth would restrict, lets unknown values widen them. */
export type Purpose = 'all' | 'rows' | 'rows at most';

/** The rules for one action on one resource, with all work done that does not depend on the context. */
export interface Program {
  readonly action: string;
  readonly resource: string;
  readonly schema: Schema | undefined;
  readonly grants: readonly CompiledRule[];
  readonly denies: readonly CompiledRule[];
  readonly stamps: readonly CompiledStamp[];
}

export function presetValue(operand: Operand, column: Column | undefined, env: OperandSource): unknown {
  const value = operand.kind === 'literal' ? operand.value : (readOperand(operand, column, env) ?? undefined);
  if (isMissing(value) || !column || !isComparable(column.type)) return detached(value);
  const converted = operand.kind === 'literal' ? convertLiteral(value, column) : convert(value, column.type);
  if (converted === undefined) return undefined;
  return column.type.kind === 'uuid' ? value : toAttributeValue(converted as Value, column.type);
}

/** Undefined when one of them lacks its value. */
function presetsOf(rule: Rule, schema: Schema | undefined, env: OperandSource): Presets | undefined {
  const presets = new Map<string, unknown>();
  for (const [field, operand] of rule.presets!) {
    const value = presetValue(operand, schema?.column(field), env);
    if (value === undefined) return undefined;
    presets.set(field, value);
  }
  return presets;
}

export class CompiledRule {
  readonly rule: Rule;
  readonly condition: ContextCondition | undefined;
  readonly fields: FieldList;
  /** What an unknown test counts as. */
  readonly fallback: boolean;
  /** Compiled on first use: a rule that never applies need not fit the model that it is asked about. */
  #where: Folded | undefined;
  /** Undefined where the new row is tested by `where`. */
  #check: Folded | undefined;
  readonly #sets: boolean;

  constructor(
    { rule, condition }: Candidate,
    private readonly action: string,
    private readonly schema: Schema | undefined,
    private readonly purpose: Purpose,
  ) {
    this.rule = rule;
    this.condition = condition;
    this.fields = rule.denies || isWriteAction(action) ? rule.fields : rule.fields.hiding(schema);
    this.fallback = rule.denies !== (purpose === 'rows at most');
    this.#sets = action !== 'read' && rule.presets !== undefined;
  }

  #compile(): Folded {
    const { rule, action, schema, fallback } = this;
    if (rule.mistake) throw invalidRule(rule.mistake);
    if (rule.check && action !== 'read' && action !== 'delete' && this.purpose === 'all')
      this.#check = compile(rule.check, schema, fallback, scopeOfCheck(rule, action));
    else if (action !== 'update' && action !== 'create') this.#check = rule.denies ? FALSE : TRUE;
    // A deny that has only a check says nothing of the stored row.
    this.#where = rule.where ? compile(rule.where, schema, fallback) : constant(!(rule.denies && rule.check));
    return this.#where;
  }

  /** Undefined when a preset lacks its value. */
  apply(env: FoldEnvironment): Applied | undefined {
    const { rule } = this;
    const where = fold(this.#where ?? this.#compile(), env);
    const check = this.#check ? fold(this.#check, env) : where;
    const presets = this.#sets ? presetsOf(rule, this.schema, env) : undefined;
    return this.#sets && !presets && !this.fallback ? undefined : { rule, where, check, fields: this.fields, presets };
  }
}

export interface CompiledStamp extends Candidate {
  readonly fields: FieldList;
  /** `isKnown` is whether its conditions on the context are sure to hold. Undefined when it can match no write. */
  apply(env: FoldEnvironment, isKnown: boolean): Stamp | undefined;
}

function compileStamp(candidate: Candidate, action: string, schema: Schema | undefined): CompiledStamp {
  const { rule } = candidate;
  const { fields } = rule;
  const compiled: [where: Folded, check: Folded][] = [];
  const testsOf = (env: FoldEnvironment, fallback: boolean): Stamp['possibly'] => {
    compiled[Number(fallback)] ??= [
      rule.where ? compile(rule.where, schema, fallback) : TRUE,
      rule.check ? compile(rule.check, schema, fallback, scopeOfCheck(rule, action)) : TRUE,
    ];
    const tests = compiled[Number(fallback)]!;
    const [where, check] = [fold(tests[0], env), fold(tests[1], env)];
    return action === 'create' ? { where: TRUE, check: and([where, check]) } : { where, check };
  };
  const apply = (env: FoldEnvironment, isKnown: boolean): Stamp | undefined => {
    if (rule.mistake) throw invalidRule(rule.mistake);
    const possibly = testsOf(env, true);
    if (possibly.where === FALSE || possibly.check === FALSE) return undefined;
    const presets = isKnown && presetsOf(rule, schema, env);
    if (!presets) return { rule, fields, possibly, where: FALSE, check: FALSE, presets: new Map() };
    return { rule, fields, possibly, ...testsOf(env, false), presets };
  };
  return { ...candidate, fields, apply };
}

export function compileProgram(
  candidates: readonly Candidate[],
  action: string,
  resource: string,
  schema: Schema | undefined,
  purpose: Purpose,
): Program {
  const rules = candidates
    .filter(({ rule }) => (purpose === 'all' ? rule.fields.any : decidesRows(rule)))
    .map((candidate) => new CompiledRule(candidate, action, schema, purpose));
  const grants = rules.filter(({ rule }) => !rule.denies);
  const denies = rules.filter(({ rule }) => rule.denies);
  const stamps = candidates
    .filter(({ rule }) => isStamp(rule) && purpose === 'all' && isWriteAction(action))
    .map((candidate) => compileStamp(candidate, action, schema));
  return { action, resource, schema, grants, denies, stamps };
}
