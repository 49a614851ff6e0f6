import { TRUE, type Condition } from '../conditions/condition.js';
import { compile, fold, type FoldEnvironment } from '../conditions/fold.js';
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

/** Runs one check of a rule. The guard stops at the first that fails, and the linter goes on. */
type Attempt = (check: () => unknown) => void;

const atOnce: Attempt = (check) => void check();

const failing = (message: string) => (): never => {
  throw invalidRule(message);
};

function checkPatterns(rule: Rule, schemas: readonly Schema[], attempt: Attempt): void {
  for (const pattern of rule.fields.patterns.filter(({ negated }) => negated || rule.denies)) {
    const mistake = patternMistake(pattern, schemas, !rule.resources.hasWildcard);
    if (mistake) attempt(failing(mistake));
  }
}

function checkKeys(rule: Rule, schema: Schema, attempt: Attempt): void {
  const resolve = (name: string, what: string): Column => {
    const column = schema.column(name);
    if (!column)
      throw invalidRule(`it ${what} "${name}", which ${schema.name} lacks.${suggestSpelling(name, schema.members())}`);
    if (column.type.kind === 'virtual')
      throw invalidRule(`it ${what} "${name}", which is virtual. Name a stored column.`);
    return column;
  };
  for (const [name, operand] of rule.presets ?? [])
    attempt(() => presetValue(operand, resolve(name, 'sets'), { read: () => undefined, now: Date.now }));
  for (const name of rule.masks?.keys() ?? []) {
    attempt(() => {
      if (resolve(name, 'masks').primary)
        throw invalidRule(`it masks "${name}", and a primary key can only be left out.`);
    });
  }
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

  check(rule: Rule, attempt: Attempt): void {
    const schemas = remember(this.#matches, rule.resources.list.join(), () =>
      this.schemas.filter((schema) => !schema.exempt && rule.resources.matches(schema.name)),
    );
    if (rule.denies) this.#checkTargets(rule, attempt);
    else this.#checkExclusions(rule, attempt);
    checkPatterns(rule, schemas, attempt);
    for (const schema of schemas) {
      checkKeys(rule, schema, attempt);
      for (const condition of [rule.where, rule.check]) {
        const scope = condition === rule.check ? scopeOfCheck(rule) : undefined;
        for (const test of condition ? singleTests(condition) : []) attempt(() => this.#resolve(test, schema, scope));
      }
      attempt(() => this.#checkRecursion(rule, schema));
    }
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
    const environment: FoldEnvironment = {
      read: () => undefined,
      now: Date.now,
      test: (variable) => variable(environment),
      compute: () => undefined,
      can,
    };
    fold(compile(condition, schema, false, scope), environment);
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

  #checkTargets({ actions, resources }: Rule, attempt: Attempt): void {
    const included = (list: readonly string[]): string[] => list.filter((name) => !name.startsWith('!'));
    for (const action of included(actions.list)) attempt(() => this.#checkAction(action.toLowerCase(), 'it denies'));
    for (const resource of included(resources.list)) {
      // A grant on everything does not vouch for a name: that would let every misspelt model through.
      const given = ({ resources: granted }: Rule): boolean => granted.matches(resource) && !granted.matches('\0');
      if (this.#isKnown(resource.toLowerCase(), this.#resources, given)) continue;
      attempt(
        failing(
          `it denies "${resource}", which is no model or granted resource.${suggestSpelling(resource, this.#resources)}`,
        ),
      );
    }
  }

  /** In a grant, a misspelt `!name` would give away what it was meant to keep. */
  #checkExclusions({ actions, resources }: Rule, attempt: Attempt): void {
    for (const [{ list }, known] of [
      [actions, this.#actions],
      [resources, this.#resources],
    ] as const) {
      for (const name of list.filter((entry) => entry.startsWith('!')).map((entry) => entry.slice(1))) {
        if (this.#isKnown(name.toLowerCase(), known, () => true)) continue;
        attempt(failing(`it excludes "${name}", which matches nothing.${suggestSpelling(name, known)}`));
      }
    }
  }
}

/** Throws for the first rule that names something which the models do not have. */
export function validate(rules: RuleSet, schemas: readonly Schema[]): { readonly isRecursive: boolean } {
  const validator = new Validator(rules, schemas);
  for (const rule of rules.rules) {
    try {
      validator.check(rule, atOnce);
    } catch (error) {
      throw located(error, ruleHeading(rule.label));
    }
  }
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
    const messages = new Set<string>();
    validator.check(rule, (check) => {
      try {
        check();
      } catch (error) {
        if (!(error instanceof AccessControlError)) throw error;
        messages.add(error.advice);
      }
    });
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
    try {
      if (!rule.resources.hasWildcard) checkPatterns(rule, [schema], atOnce);
      checkKeys(rule, schema, atOnce);
    } catch (error) {
      throw located(error, ruleHeading(rule.label));
    }
  }
  checked.add(schema);
}
