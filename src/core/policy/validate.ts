import { TRUE, type Condition } from '../conditions/condition.js';
import { compile, NO_CONTEXT } from '../conditions/fold.js';
import type { Scope } from '../conditions/outer.js';
import type { RowCondition } from '../conditions/row-condition.js';
import type { Column, Schema } from '../conditions/schema.js';
import { AccessControlError, invalidRule, located } from '../errors.js';
import { suggestSpelling } from '../suggest.js';
import { remember } from '../support.js';
import { presetValue } from './compiled-rule.js';
import { Cycles, usesAnyDepth } from './cycles.js';
import { KnownNames } from './known-names.js';
import { actionMistake, nameMistakes } from './name-mistakes.js';
import type { Names } from './names.js';
import { patternMistake } from './pattern-mistakes.js';
import type { RuleIndex } from './rule-index.js';
import { ruleHeading, scopeOfCheck, type Rule } from './rule.js';

/** What a check throws, as a list, so that one mistake does not hide the next. */
function errorsOf(check: () => unknown): AccessControlError[] {
  try {
    check();
    return [];
  } catch (error) {
    if (error instanceof AccessControlError) return [error];
    throw error;
  }
}

function throwFirst(rule: Rule, [error]: readonly AccessControlError[]): void {
  if (error) throw located(error, ruleHeading(rule.label));
}

function patternErrors({ fields, denies, resources }: Rule, schemas: readonly Schema[]): AccessControlError[] {
  const errors: AccessControlError[] = [];
  for (const pattern of fields.patterns) {
    const mistake = (pattern.negated || denies) && patternMistake(pattern, schemas, !resources.hasWildcard);
    if (mistake) errors.push(invalidRule(mistake));
  }
  return errors;
}

/** The errors in the keys of a rule's presets and masks. */
function keyErrors({ presets, masks }: Rule, schema: Schema): AccessControlError[] {
  const columnFor = (name: string, what: string): Column => {
    const column = schema.column(name);
    if (!column)
      throw invalidRule(`it ${what} "${name}", which ${schema.name} lacks.${suggestSpelling(name, schema.members())}`);
    if (column.type.kind === 'virtual')
      throw invalidRule(`it ${what} "${name}", which is virtual. Name a stored column.`);
    if (column.primary && what === 'masks')
      throw invalidRule(`it masks "${name}", and a primary key can only be left out.`);
    return column;
  };
  const errors: AccessControlError[] = [];
  for (const [name, operand] of presets ?? [])
    errors.push(...errorsOf(() => presetValue(operand, columnFor(name, 'sets'), NO_CONTEXT)));
  for (const name of masks?.keys() ?? []) errors.push(...errorsOf(() => columnFor(name, 'masks')));
  return errors;
}

/** Each test of a condition as a condition of its own, so that one mistake does not hide the next. */
function singleTests(node: RowCondition, tests: RowCondition[] = []): RowCondition[] {
  if (node.kind === 'not') return singleTests(node.part, tests);
  if (node.kind === 'and' || node.kind === 'or') {
    for (const part of node.parts) singleTests(part, tests);
    return tests;
  }
  const inner = node.kind === 'related' ? singleTests(node.condition) : [];
  if (node.kind === 'related' && inner.length > 1) for (const condition of inner) tests.push({ ...node, condition });
  else tests.push(node);
  return tests;
}

/** What a `$can` asks for. */
export interface Asked {
  readonly action: string;
  readonly schema: Schema;
}

/** Throws unless a condition fits the model, and tells `ask` of each `$can` in it. */
function resolve(condition: RowCondition, schema: Schema, ask: (asked: Asked) => unknown, scope?: Scope): void {
  const folded = compile(condition, schema, false, scope);
  if (typeof folded !== 'function') return;
  const can = (action: string, target: Schema | undefined): Condition => {
    ask({ action: action.toLowerCase(), schema: target! });
    return TRUE;
  };
  folded({ ...NO_CONTEXT, can });
}

const goesToAnyDepth = ({ where, check }: Rule, schema: Schema): boolean =>
  usesAnyDepth(where, schema) || usesAnyDepth(check, schema);

/** A rule that does not fit the models or the other rules. */
export interface Mistake {
  readonly rule: Rule;
  readonly message: string;
}

/** The checks of a rule that rest on the other rules of one policy. */
class PolicyCheck {
  readonly names: KnownNames;
  readonly #followed = new Set<string>();
  readonly #cycles: Cycles;
  /** Some rule that has been checked needs a recursive query. */
  isRecursive = false;

  constructor(
    private readonly rules: RuleIndex,
    schemas: readonly Schema[],
  ) {
    this.names = new KnownNames(rules, schemas);
    this.#cycles = new Cycles(rules);
  }

  checkCycles(rule: Rule, schema: Schema): void {
    if (this.#cycles.check(rule, schema)) this.isRecursive = true;
  }

  /** The rules on an exempt model are checked only here, when a `$can` asks for them. Others have their own turn. */
  follow({ action, schema }: Asked): void {
    const step = `${action} ${schema.name}`;
    if (this.#followed.has(step)) return;
    const mistake = actionMistake(action, '$can asks for', this.names);
    if (mistake) throw invalidRule(mistake);
    this.#followed.add(step);
    if (!schema.exempt) return;
    for (const rule of this.rules.on(schema.name)) {
      if (!rule.where || !rule.actions.matches(action)) continue;
      resolve(rule.where, schema, (asked) => this.follow(asked));
      this.checkCycles(rule, schema);
      this.isRecursive ||= goesToAnyDepth(rule, schema);
    }
  }
}

/** What the models alone say of a rule. */
interface Fit {
  readonly schemas: readonly Schema[];
  readonly errors: readonly AccessControlError[];
  readonly asked: readonly Asked[];
  readonly usesAnyDepth: boolean;
}

/** Most rules fit, and leave nothing more to check. */
const FITS: Fit = { schemas: [], errors: [], asked: [], usesAnyDepth: false };

interface Survey {
  /** All that `validate` would throw for, were the earlier mistakes mended. */
  readonly mistakes: readonly (Mistake & { readonly error: AccessControlError })[];
  /** Some rule needs a recursive query. */
  readonly isRecursive: boolean;
}

/**
 * Checks policies against a set of models, for all roles at once and without a context. It lasts until a model changes,
 * and keeps only what fits: a getter that is added later may mend a mistake unnoticed.
 */
export class Validator {
  readonly #byName = new Map<string, Schema[]>();
  readonly #byResources = new WeakMap<Names, readonly Schema[]>();
  /** By the rule as it was written, which equal rows and the rules for several roles share. */
  readonly #fits = new WeakMap<Rule['source'], Fit>();
  /** A list is surveyed as it is loaded, and again at the next call. */
  readonly #surveys = new WeakMap<RuleIndex, Survey>();

  constructor(private readonly schemas: readonly Schema[]) {
    for (const schema of schemas) remember(this.#byName, schema.name.toLowerCase(), () => []).push(schema);
  }

  modelsOf(resources: Names): readonly Schema[] {
    return remember(this.#byResources, resources, () => this.#findModels(resources));
  }

  #findModels(resources: Names): Schema[] {
    const [only, second] = resources.literals;
    const near = resources.hasWildcard || second ? this.schemas : (this.#byName.get(only!) ?? []);
    return near.filter((schema) => !schema.exempt && resources.matches(schema.name));
  }

  fitOf(rule: Rule): Fit {
    const schemas = this.modelsOf(rule.resources);
    const errors = patternErrors(rule, schemas);
    const asked: Asked[] = [];
    const check = (condition: RowCondition | undefined, schema: Schema, scope?: Scope): void => {
      for (const test of condition ? singleTests(condition) : [])
        errors.push(...errorsOf(() => resolve(test, schema, (question) => asked.push(question), scope)));
    };
    for (const schema of schemas) {
      if (rule.presets ?? rule.masks) errors.push(...keyErrors(rule, schema));
      check(rule.where, schema);
      check(rule.check, schema, rule.check && scopeOfCheck(rule));
    }
    const usesAnyDepth = schemas.some((schema) => goesToAnyDepth(rule, schema));
    return errors.length > 0 || asked.length > 0 || usesAnyDepth ? { schemas, errors, asked, usesAnyDepth } : FITS;
  }

  #errorsIn(rule: Rule, policy: PolicyCheck): AccessControlError[] {
    const known = this.#fits.get(rule.source);
    const fit = known ?? this.fitOf(rule);
    if (!known && fit.errors.length === 0) this.#fits.set(rule.source, fit);
    const errors = nameMistakes(rule, policy.names).map(invalidRule);
    errors.push(...fit.errors);
    policy.isRecursive ||= fit.usesAnyDepth;
    if (fit.asked.length === 0) return errors;
    for (const asked of fit.asked) errors.push(...errorsOf(() => policy.follow(asked)));
    for (const schema of fit.schemas) errors.push(...errorsOf(() => policy.checkCycles(rule, schema)));
    return errors;
  }

  #survey(rules: RuleIndex): Survey {
    const policy = new PolicyCheck(rules, this.schemas);
    const bySource = new Map<Rule['source'], AccessControlError[]>();
    const mistakes: Survey['mistakes'][number][] = [];
    for (const rule of rules.rules) {
      const errors = remember(bySource, rule.source, () => this.#errorsIn(rule, policy));
      if (errors.length === 0) continue;
      const byMessage = new Map(errors.map((error) => [error.advice, error]));
      for (const [message, error] of byMessage) mistakes.push({ rule, message, error });
    }
    return { mistakes, isRecursive: policy.isRecursive };
  }

  survey(rules: RuleIndex): Survey {
    const survey = this.#surveys.get(rules) ?? this.#survey(rules);
    if (survey.mistakes.length === 0) this.#surveys.set(rules, survey);
    return survey;
  }

  /** Throws for the first rule that names something which the models do not have. */
  validate(rules: RuleIndex): Survey {
    const survey = this.survey(rules);
    const [first] = survey.mistakes;
    if (first) throwFirst(first.rule, [first.error]);
    return survey;
  }
}

const fitting = new WeakMap<RuleIndex, WeakSet<Schema>>();

/** The part of `validate` that can be done with one model alone. */
export function validateFor(rules: RuleIndex, schema: Schema): void {
  const checked = remember(fitting, rules, () => new WeakSet<Schema>());
  if (checked.has(schema) || schema.exempt) return;
  for (const rule of rules.on(schema.name)) {
    if (!rule.resources.hasWildcard) throwFirst(rule, patternErrors(rule, [schema]));
    throwFirst(rule, keyErrors(rule, schema));
  }
  checked.add(schema);
}
