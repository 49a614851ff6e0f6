import cloneDeep from 'lodash/cloneDeep.js';
import { constant, FALSE, TRUE, type Condition } from '../conditions/condition.js';
import {
  every,
  isMissing,
  negate,
  some,
  type Call,
  type ContextCondition,
  type Truth,
} from '../conditions/context-condition.js';
import { convertLiteral, fold, type FoldEnvironment } from '../conditions/fold.js';
import { parseComputedCondition, type Operand, type RowCondition } from '../conditions/parse-row.js';
import { UNTYPED, type Column, type Schema } from '../conditions/schema.js';
import { convert, isComparable, toAttributeValue, type Value } from '../conditions/values.js';
import { AccessControlError, invalidRule, located } from '../errors.js';
import { describeType, isPlainObject, isThenable } from '../support.js';
import { allowedRows, type Applied, type Decision, type Presets } from './decision.js';
import type { Subject } from './policy.js';
import type { Candidate, RoleRules, RuleSet } from './rule-set.js';
import { placeOf, type Rule } from './rule.js';

/** Unwinds synchronous work that met a promise. `settle` waits for it and starts the work again. */
class Suspension extends Error {
  constructor(readonly until: PromiseLike<unknown>) {
    super();
  }
}

const UNKNOWN = Symbol('unknown');

/** Stands for a condition on the row that was not worked out. */
const SOME_ROWS: Condition = { kind: 'null', column: { name: '', type: UNTYPED } };

function skipped(rule: Rule): Applied {
  const where = rule.where || (rule.denies && rule.check) ? SOME_ROWS : TRUE;
  return { rule, where, check: rule.check ? SOME_ROWS : where, fields: rule.fields };
}

const badResult = (message: string): Error => new AccessControlError(message, 'CONDITION_RESULT');

export const cycleError = (steps: readonly string[]): Error =>
  invalidRule(`$can runs in a cycle: ${steps.join(' → ')}.`);

export function presetValue(operand: Operand, column: Column | undefined, context: unknown): unknown {
  const value = operand.kind === 'literal' ? operand.value : (operand.read(context) ?? undefined);
  if (isMissing(value) || !column || !isComparable(column.type)) return cloneDeep(value);
  const converted = operand.kind === 'literal' ? convertLiteral(value, column) : convert(value, column.type);
  if (converted === undefined) return undefined;
  return column.type.kind === 'uuid' ? value : toAttributeValue(converted as Value, column.type);
}

/**
 * Makes the decisions of one call. It sees the rules as they were when it was made, and calls each of the
 * application's functions at most once, so that all parts of a query are decided alike.
 */
export class Decider implements FoldEnvironment {
  readonly context: unknown;
  readonly rules: RuleSet;
  readonly held: RoleRules;
  #memory: Map<object, unknown> | undefined;
  #asking: string[] | undefined;
  #canWait = false;
  /** A decision has failed only because it could not wait. */
  impatient = false;

  /**
   * Outside `settle`, an asynchronous function is an error, or when `lenient` counts as unknown. With `skip`, no
   * function is called, and all that depends on the context is taken in the actor's favour.
   */
  constructor(
    readonly subject: Subject,
    private readonly mode: 'exact' | 'lenient' | 'skip' = 'exact',
  ) {
    this.context = subject.context;
    this.rules = subject.policy.current();
    this.held = this.rules.of(subject.roles);
  }

  /** Runs work that makes decisions, which must be safe to repeat, waiting for asynchronous conditions. */
  async settle<T>(work: () => T): Promise<T> {
    for (;;) {
      let suspension: Suspension;
      this.#canWait = true;
      try {
        return work();
      } catch (error) {
        if (!(error instanceof Suspension)) throw error;
        suspension = error;
      } finally {
        this.#canWait = false;
      }
      await suspension.until;
    }
  }

  /** With `hopeful`, doubt widens the result. That is for a `$can` whose truth would restrict. */
  decide(action: string, resource: string, schema: Schema | undefined, hopeful = false, whereOnly = false): Decision {
    const grants: Applied[] = [];
    const denies: Applied[] = [];
    for (const candidate of this.held.for(action, resource)) {
      const { rule } = candidate;
      try {
        const applied = this.#apply(candidate, action, schema, rule.denies !== hopeful, whereOnly);
        if (applied) (rule.denies ? denies : grants).push(applied);
      } catch (error) {
        throw located(error, placeOf(rule.label));
      }
    }
    return { action, resource, schema, grants, denies };
  }

  /** Whether the conditions on the context hold, or `fallback` when that is unknown. */
  applies({ rule, condition }: Candidate, fallback: boolean): boolean {
    if (!condition) return true;
    return this.mode === 'skip' ? !rule.denies : (this.truth(condition) ?? fallback);
  }

  #apply(
    candidate: Candidate,
    action: string,
    schema: Schema | undefined,
    fallback: boolean,
    whereOnly: boolean,
  ): Applied | undefined {
    const { rule } = candidate;
    if (!rule.fields.any || !this.applies(candidate, fallback)) return undefined;
    if (this.mode === 'skip') return skipped(rule);
    // A deny that has only a check says nothing of the stored row.
    const where = rule.where ? fold(rule.where, schema, this, fallback) : constant(!(rule.denies && rule.check));
    let check = rule.denies ? FALSE : TRUE;
    let presets: Presets | undefined;
    if (action !== 'read') {
      if (rule.check && action !== 'delete' && !whereOnly) check = fold(rule.check, schema, this, fallback);
      else if (action === 'update' || action === 'create') check = where;
      presets = rule.presets && this.#presets(rule, schema);
      if (rule.presets && !presets && !fallback) return undefined;
    }
    return { rule, where, check, fields: rule.fields, presets };
  }

  #presets(rule: Rule, schema: Schema | undefined): Presets | undefined {
    const presets = new Map<string, unknown>();
    for (const [field, operand] of rule.presets!) {
      const value = presetValue(operand, schema?.column(field), this.context);
      if (value === undefined) return undefined;
      presets.set(field, value);
    }
    return presets;
  }

  truth(condition: ContextCondition): Truth {
    if (condition.kind === 'call') {
      const result = this.#call(condition);
      if (result === UNKNOWN) return undefined;
      if (typeof result === 'boolean') return result;
      throw badResult(`a condition function must return true or false, and returned ${describeType(result)}.`);
    }
    const memory = (this.#memory ??= new Map());
    if (!memory.has(condition)) memory.set(condition, this.#test(condition));
    return memory.get(condition) as Truth;
  }

  #test(condition: Exclude<ContextCondition, Call>): Truth {
    if (condition.kind === 'test') return condition.test(this.context);
    if (condition.needsContext && isMissing(this.context)) return undefined;
    const truth = (condition.kind === 'all' ? every : some)(condition.parts, (part) => this.truth(part));
    return condition.kind === 'none' ? negate(truth) : truth;
  }

  #call(call: Call): unknown {
    const memory = (this.#memory ??= new Map());
    if (memory.has(call)) return memory.get(call);
    const fn = this.rules.functions.condition(call.target) as (context: unknown, args?: unknown) => unknown;
    const result = call.args === undefined ? fn(this.context) : fn(this.context, call.args);
    if (!isThenable(result)) return (memory.set(call, result), result);
    if (this.#canWait) throw new Suspension(result.then((value) => memory.set(call, value)));
    result.then(undefined, () => undefined);
    if (this.mode === 'lenient') return (memory.set(call, UNKNOWN), UNKNOWN);
    this.impatient = true;
    throw badResult('a condition function returned a promise, and a synchronous call cannot wait for it.');
  }

  compute(call: Call): RowCondition | undefined {
    const result = this.#call(call);
    if (result === UNKNOWN) return undefined;
    if (typeof result === 'boolean' || isPlainObject(result)) return parseComputedCondition(result);
    throw badResult(
      `a row condition function must return an object or a boolean, and returned ${describeType(result)}.`,
    );
  }

  can(action: string, schema: Schema | undefined, fallback: boolean): Condition {
    if (!schema) {
      throw new AccessControlError(
        '$can needs the models: install guard(), or pass the model to .on().',
        'MISSING_DATA',
      );
    }
    const step = `${action.toLowerCase()} ${schema.name}`;
    const asking = (this.#asking ??= []);
    if (asking.includes(step)) throw cycleError([...asking.slice(asking.indexOf(step)), step]);
    asking.push(step);
    try {
      return allowedRows(this.decide(action.toLowerCase(), schema.name, schema, fallback, true), fallback);
    } finally {
      asking.pop();
    }
  }

  /** The results of a rule's item functions for one row, which may be promises. */
  runItems({ rule }: Applied, row: unknown, changes: unknown): unknown[] {
    return (rule?.items ?? []).map(({ target }) => {
      const fn = this.rules.functions.condition(target) as (input: unknown) => unknown;
      return fn({ row, changes, context: this.context });
    });
  }
}

/** Whether all the results of a rule's item functions are true. */
export function itemsHold({ rule }: Applied, results: readonly unknown[]): boolean {
  const odd = results.findIndex((result) => typeof result !== 'boolean');
  if (odd === -1) return results.every(Boolean);
  const waiting = results.filter(isThenable);
  for (const promise of waiting) promise.then(undefined, () => undefined);
  const problem =
    waiting.length > 0 ? 'is asynchronous: use verify()' : `returned ${describeType(results[odd])}, not a boolean`;
  throw badResult(`${placeOf(rule!.label)}: its item function ${problem}.`);
}
