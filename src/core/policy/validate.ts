import { TRUE, type Condition } from '../conditions/condition.js';
import { compile, fold, NO_CONTEXT } from '../conditions/fold.js';
import type { Scope } from '../conditions/outer.js';
import type { RowCondition } from '../conditions/row-condition.js';
import type { Column, Schema } from '../conditions/schema.js';
import { AccessControlError, invalidRule, located } from '../errors.js';
import { editDistance, suggestSpelling } from '../suggest.js';
import { remember } from '../support.js';
import { presetValue } from './compiled-rule.js';
import { Cycles, usesAnyDepth } from './cycles.js';
import { globToRegExp, isLiteral } from './names.js';
import { patternMistake } from './pattern-mistakes.js';
import type { RuleSet } from './rule-set.js';
import { GUARD_ACTIONS, ruleHeading, scopeOfCheck, type Rule } from './rule.js';

/** What Sequelize and SQL call the guard's actions. A grant of `*` covers these names, but the guard never asks for them. */
export const MISTAKEN_FOR = new Map(
  Object.entries({
    destroy: 'delete',
    remove: 'delete',
    find: 'read',
    select: 'read',
    insert: 'create',
    save: 'update',
  }),
);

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

const patternErrors = ({ fields, denies, resources }: Rule, schemas: readonly Schema[]): AccessControlError[] =>
  fields.patterns
    .filter(({ negated }) => negated || denies)
    .flatMap((pattern) => patternMistake(pattern, schemas, !resources.hasWildcard) ?? [])
    .map(invalidRule);

/** The errors in the keys of a rule's presets and masks. */
function keyErrors({ presets, masks }: Rule, schema: Schema): AccessControlError[] {
  const resolve = (name: string, what: string): Column => {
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
    errors.push(...errorsOf(() => presetValue(operand, resolve(name, 'sets'), NO_CONTEXT)));
  for (const name of masks?.keys() ?? []) errors.push(...errorsOf(() => resolve(name, 'masks')));
  return errors;
}

/** Each test of a condition as a condition of its own, so that one mistake does not hide the next. */
function singleTests(node: RowCondition): RowCondition[] {
  if (node.kind === 'and' || node.kind === 'or') return node.parts.flatMap(singleTests);
  if (node.kind === 'not') return singleTests(node.part);
  const inner = node.kind === 'related' ? singleTests(node.condition) : [];
  return inner.length > 1 ? inner.map((condition) => ({ ...node, condition })) : [node];
}

/** Checks a policy against the models, for all roles at once and without a context. */
class Validator {
  readonly #actions: string[];
  readonly #resources: string[];
  readonly #grants: readonly Rule[];
  readonly #followed = new Set<string>();
  readonly #matches = new Map<string, Schema[]>();
  readonly #cycles: Cycles;
  /** Some rule that has been checked needs a recursive query. */
  isRecursive = false;

  constructor(
    private readonly rules: RuleSet,
    private readonly schemas: readonly Schema[],
  ) {
    this.#cycles = new Cycles(rules.rules);
    this.#grants = [...rules.rules.filter((rule) => !rule.denies), ...rules.formerGrants];
    this.#actions = [...new Set([...GUARD_ACTIONS, ...this.#grants.flatMap((rule) => rule.actions.literals)])];
    const granted = this.#grants.flatMap((rule) => rule.resources.list.filter(isLiteral));
    this.#resources = [...new Set([...schemas.map(({ name }) => name), ...granted])];
  }

  errorsIn(rule: Rule): AccessControlError[] {
    const schemas = remember(this.#matches, rule.resources.list.join(), () =>
      this.schemas.filter((schema) => !schema.exempt && rule.resources.matches(schema.name)),
    );
    return [
      ...(rule.denies ? this.#targetErrors(rule) : this.#exclusionErrors(rule)),
      ...patternErrors(rule, schemas),
      ...schemas.flatMap((schema) => [
        ...keyErrors(rule, schema),
        ...this.#conditionErrors(rule.where, schema),
        ...this.#conditionErrors(rule.check, schema, scopeOfCheck(rule)),
        ...errorsOf(() => this.#checkRecursion(rule, schema)),
      ]),
    ];
  }

  #conditionErrors(condition: RowCondition | undefined, schema: Schema, scope?: Scope): AccessControlError[] {
    return condition
      ? singleTests(condition).flatMap((test) => errorsOf(() => this.#resolve(test, schema, scope)))
      : [];
  }

  #checkRecursion(rule: Rule, schema: Schema): void {
    const isInCycle = this.#cycles.check(rule, schema);
    if (isInCycle || usesAnyDepth(rule.where, schema) || usesAnyDepth(rule.check, schema)) this.isRecursive = true;
  }

  #resolve(condition: RowCondition, schema: Schema, scope?: Scope): void {
    const can = (action: string, target: Schema | undefined): Condition => {
      this.#follow(action.toLowerCase(), target!);
      return TRUE;
    };
    fold(compile(condition, schema, false, scope), { ...NO_CONTEXT, can });
  }

  /** The rules on an exempt model are checked only here, when a `$can` asks for them. Others have their own turn. */
  #follow(action: string, schema: Schema): void {
    const step = `${action} ${schema.name}`;
    if (this.#followed.has(step)) return;
    this.#checkAction(action, '$can asks for');
    this.#followed.add(step);
    if (!schema.exempt) return;
    for (const rule of this.rules.rules) {
      if (!rule.where || !rule.actions.matches(action) || !rule.resources.matches(schema.name)) continue;
      this.#resolve(rule.where, schema);
      this.#checkRecursion(rule, schema);
    }
  }

  /** A name that only a wildcard grant gives cannot be told from a slip, unless it is a letter away from a known one. */
  #isKnown(name: string, known: readonly string[], given: (rule: Rule) => boolean): boolean {
    const glob = globToRegExp(name);
    if (known.some((other) => glob.test(other.toLowerCase()))) return true;
    const slip = known.some((other) => editDistance(name, other.toLowerCase()) <= 1);
    return !slip && this.#grants.some(given);
  }

  #checkAction(action: string, verb: string): void {
    const meant = MISTAKEN_FOR.get(action);
    if (this.#isKnown(action, this.#actions, (grant) => !meant && grant.actions.matches(action))) return;
    throw invalidRule(
      `${verb} the action "${action}", which nothing grants.${suggestSpelling(meant ?? action, this.#actions)}`,
    );
  }

  /** A deny must name actions and resources that exist. */
  #targetErrors({ actions, resources }: Rule): AccessControlError[] {
    const included = (list: readonly string[]): string[] => list.filter((name) => !name.startsWith('!'));
    const errors = included(actions.list).flatMap((name) =>
      errorsOf(() => this.#checkAction(name.toLowerCase(), 'it denies')),
    );
    for (const resource of included(resources.list)) {
      // A grant on everything does not vouch for a name: that would let every misspelt model through.
      const given = ({ resources: granted }: Rule): boolean => granted.matches(resource) && !granted.matches('\0');
      if (this.#isKnown(resource.toLowerCase(), this.#resources, given)) continue;
      const hint = suggestSpelling(resource, this.#resources);
      errors.push(invalidRule(`it denies "${resource}", which is no model or granted resource.${hint}`));
    }
    return errors;
  }

  /** In a grant, a misspelt `!name` would give away what it was meant to keep. */
  #exclusionErrors({ actions, resources }: Rule): AccessControlError[] {
    const errorsIn = (list: readonly string[], known: readonly string[]): AccessControlError[] =>
      list
        .flatMap((entry) => (entry.startsWith('!') ? entry.slice(1) : []))
        .filter((name) => !this.#isKnown(name.toLowerCase(), known, () => true))
        .map((name) => invalidRule(`it excludes "${name}", which matches nothing.${suggestSpelling(name, known)}`));
    return [...errorsIn(actions.list, this.#actions), ...errorsIn(resources.list, this.#resources)];
  }
}

/** Throws for the first rule that names something which the models do not have. */
export function validate(rules: RuleSet, schemas: readonly Schema[]): { readonly isRecursive: boolean } {
  const validator = new Validator(rules, schemas);
  for (const rule of rules.rules) throwFirst(rule, validator.errorsIn(rule));
  return { isRecursive: validator.isRecursive };
}

/** A rule that does not fit the models or the other rules. */
export interface Mistake {
  readonly rule: Rule;
  readonly message: string;
}

/** All that `validate` would throw for, were the earlier mistakes mended. */
export function survey(rules: RuleSet, schemas: readonly Schema[]): { mistakes: Mistake[]; isRecursive: boolean } {
  const validator = new Validator(rules, schemas);
  const mistakes = rules.rules.flatMap((rule) => {
    const messages = new Set(validator.errorsIn(rule).map(({ advice }) => advice));
    return [...messages].map((message) => ({ rule, message }));
  });
  return { mistakes, isRecursive: validator.isRecursive };
}

export const mistakesIn = (rules: RuleSet, schemas: readonly Schema[]): Mistake[] => survey(rules, schemas).mistakes;

const fitting = new WeakMap<RuleSet, WeakSet<Schema>>();

/** The part of `validate` that can be done with one model alone. */
export function validateFor(rules: RuleSet, schema: Schema): void {
  const checked = remember(fitting, rules, () => new WeakSet<Schema>());
  if (checked.has(schema) || schema.exempt) return;
  for (const rule of rules.rules.filter(({ resources }) => resources.matches(schema.name))) {
    if (!rule.resources.hasWildcard) throwFirst(rule, patternErrors(rule, [schema]));
    throwFirst(rule, keyErrors(rule, schema));
  }
  checked.add(schema);
}
