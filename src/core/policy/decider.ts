import { TRUE, type Condition } from '../conditions/condition.js';
import type { Call, ContextCondition } from '../conditions/context-condition.js';
import type { EqualConditions } from '../conditions/equal-conditions.js';
import type { LongLists } from '../conditions/fold-values.js';
import type { FoldEnvironment } from '../conditions/fold.js';
import type { RowCondition } from '../conditions/row-condition.js';
import { UNTYPED, type Schema } from '../conditions/schema.js';
import { every, isMissing, negate, some, type Truth } from '../conditions/truth.js';
import type { PathReader } from '../conditions/path.js';
import { AccessControlError, located } from '../errors.js';
import { describeType, isPlainObject, isThenable, remember } from '../support.js';
import type { Adapter } from './adapter.js';
import type { CanQuestions } from './can.js';
import type { Candidate, CompiledRule, CompiledStamp, Program } from './compiled-rule.js';
import { addStamps, allowedRows, type Applied, type Decision, type Stamp } from './decision.js';
import { parseResult, UNKNOWN } from './function-results/parse-result.js';
import { commonDecision } from './layers.js';
import type { Question, Subject } from './policy.js';
import type { RoleRules, RuleSet } from './rule-set.js';
import { ruleHeading } from './rule.js';

/** Unwinds synchronous work that met a promise. `settle` waits for it and starts the work again. */
class Suspension extends Error {
  constructor(readonly until: PromiseLike<unknown>) {
    super();
  }
}

/** Stands for a condition on the row that was not worked out. */
const SOME_ROWS: Condition = { kind: 'null', column: { name: '', type: UNTYPED } };

function skipped({ rule, fields }: CompiledRule): Applied {
  const where = rule.where || (rule.denies && rule.check) ? SOME_ROWS : TRUE;
  return { rule, where, check: rule.check ? SOME_ROWS : where, fields };
}

const directly = <T>(call: () => T): T => call();

const NONE: readonly Applied[] = [];

const ROLES_ALONE = [0];

const badResult = (message: string): Error => new AccessControlError(message, 'CONDITION_RESULT');

/**
 * Makes the decisions of one call. It sees the rules as they were when it was made, and calls each of the
 * application's functions at most once, so that all parts of a query are decided alike.
 */
export class Decider implements FoldEnvironment {
  readonly context: unknown;
  readonly rules: RuleSet;
  readonly held: RoleRules;
  /** The roles whose decision is being made. */
  #asked: RoleRules;
  #memory: Map<object, unknown> | undefined;
  /** The `$can` questions of the decision that is being made. */
  #questions: CanQuestions | undefined;
  /** The conditions of the decision that is being made. */
  #conditions: EqualConditions | undefined;
  #longLists: LongLists | undefined;
  #now: number | undefined;
  #canWait = false;
  /** A decision has failed only because it could not wait. */
  metPromise = false;
  /** Calls a function of the application's. The guard has it run in the call's transaction. */
  invoke: <T>(call: () => T) => T = directly;

  /**
   * Outside `settle`, an asynchronous function is an error, or when `lenient` counts as unknown. With `skip`, no
   * function is called, and all that depends on the context is taken in the actor's favour.
   */
  constructor(
    readonly subject: Subject,
    private readonly mode: 'exact' | 'lenient' | 'skip' = 'exact',
    rules = subject.policy.current(),
  ) {
    this.context = subject.context;
    this.rules = rules;
    this.held = this.rules.of(subject.roles);
    this.#asked = this.held;
  }

  get adapter(): Adapter {
    return this.subject.policy.adapter;
  }

  /** Runs work that makes decisions, which must be safe to repeat, waiting for asynchronous conditions. */
  async settle<T>(work: (decider: Decider) => T): Promise<T> {
    return this.settleNow(() => work(this));
  }

  /** Like `settle`, but it gives a promise only if it had to wait. AsyncLocalStorage makes each promise costly. */
  settleNow<T>(work: () => T): T | Promise<T> {
    this.#canWait = true;
    try {
      return work();
    } catch (error) {
      if (!(error instanceof Suspension)) throw error;
      return Promise.resolve(error.until).then(() => this.settleNow(work));
    } finally {
      this.#canWait = false;
    }
  }

  decide(action: string, resource: string, schema: Schema | undefined): Decision {
    const question = { action, resource, schema };
    if (!this.subject.boundaries) return this.decideLayer(0, question);
    return commonDecision(this.layers.map((layer) => this.decideLayer(layer, question)));
  }

  /** The numbers of the actor's layers: its roles, and then each of its boundaries. */
  get layers(): readonly number[] {
    const { boundaries } = this.subject;
    return boundaries ? [0, ...boundaries.map((_, index) => index + 1)] : ROLES_ALONE;
  }

  decideLayer(layer: number, question: Question): Decision {
    if (layer === 0) return this.decideAs(this.held, question);
    return this.subject.boundaries![layer - 1]!.decide(this, layer, question);
  }

  /** The decision of these roles in the actor's context. A `$can` in their rules asks them, and nothing else. */
  decideAs(roles: RoleRules, { action, resource, schema, purpose = 'all' }: Question): Decision {
    this.#asked = roles;
    try {
      return this.run(roles.program(action, resource, schema, purpose));
    } finally {
      this.#asked = this.held;
    }
  }

  get skipsConditions(): boolean {
    return this.mode === 'skip';
  }

  read(path: PathReader): unknown {
    return path(this.context);
  }

  longLists(): LongLists {
    this.#longLists ??= new Map();
    return this.#longLists;
  }

  now(): number {
    this.#now ??= Date.now();
    return this.#now;
  }

  /** Some decision rests on `$now`, and so must not be cached for another call. */
  get hasReadClock(): boolean {
    return this.#now !== undefined;
  }

  /** A decider that reads the clock anew, and keeps what the application's functions have answered. */
  later(): Decider {
    const decider = new Decider(this.subject, this.mode, this.rules);
    decider.#memory = this.#memory;
    return decider;
  }

  /** With another `env`, the rules take their values from that, and not from the context. */
  run(program: Program, env: FoldEnvironment = this): Decision {
    try {
      const decision = this.#run(program, env);
      if (!this.#questions?.metCycle) return decision;
      return this.adapter.modelEngine().unrolledDecision(decision, this.#rowsToQuery(decision));
    } finally {
      this.#questions = undefined;
      this.#conditions = undefined;
    }
  }

  #run({ action, resource, schema, grants, denies, stamps }: Program, env: FoldEnvironment): Decision {
    const decision = {
      action,
      resource,
      schema,
      grants: this.#apply(grants, schema, env),
      denies: this.#apply(denies, schema, env),
    };
    if (stamps.length === 0 || this.mode === 'skip') return decision;
    const applied = stamps.flatMap((stamp) => this.#applyStamp(stamp, env) ?? []);
    return addStamps(decision, applied);
  }

  #applyStamp(stamp: CompiledStamp, env: FoldEnvironment): Stamp | undefined {
    try {
      return this.applies(stamp, true) ? stamp.apply(env, this.applies(stamp, false)) : undefined;
    } catch (error) {
      throw located(error, ruleHeading(stamp.rule.label));
    }
  }

  /** Rules that lead back to their own action select the same rows as a `$can` for it. */
  #rowsToQuery(decision: Decision): Condition {
    const { action, resource, schema } = decision;
    const leadsBack = resource === schema?.name && this.#questions!.wasAsked(action, schema);
    return leadsBack ? this.can(action, schema, false) : allowedRows(decision, false);
  }

  #apply(rules: readonly CompiledRule[], schema: Schema | undefined, env: FoldEnvironment): readonly Applied[] {
    let applied: Applied[] | undefined;
    for (let index = 0; index < rules.length; index++) {
      const compiled = rules[index]!;
      try {
        if (!this.applies(compiled, compiled.fallback)) continue;
        const result = this.mode === 'skip' ? skipped(compiled) : compiled.apply(env);
        if (result && applied) applied.push(result);
        else if (result) applied = [result];
      } catch (error) {
        throw located(error, ruleHeading(compiled.rule.label));
      }
    }
    if (!applied) return NONE;
    // Without a model, no two rules have a column in common.
    const mayRepeat = schema && (applied.length > 1 || this.#questions);
    return mayRepeat ? this.#withSharedConditions(applied) : applied;
  }

  #withSharedConditions(rules: readonly Applied[]): readonly Applied[] {
    this.#conditions ??= this.adapter.modelEngine().equalConditions();
    const conditions = this.#conditions;
    return rules.map((rule) => ({ ...rule, where: conditions.share(rule.where), check: conditions.share(rule.check) }));
  }

  /** Whether the conditions on the context hold, or `fallback` when that is unknown. */
  applies(
    { rule, condition }: Pick<Candidate, 'condition'> & { rule: { denies: boolean } },
    fallback: boolean,
  ): boolean {
    if (!condition) return true;
    if (this.mode === 'skip') return !rule.denies;
    return this.truth(condition) ?? fallback;
  }

  truth(condition: ContextCondition): Truth {
    if (condition.kind === 'call') {
      const result = this.#call(condition);
      if (result === UNKNOWN) return undefined;
      if (typeof result === 'boolean') return result;
      throw badResult(`a condition function must return true or false, and returned ${describeType(result)}.`);
    }
    this.#memory ??= new Map();
    const memory = this.#memory;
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
    this.#memory ??= new Map();
    const memory = this.#memory;
    if (memory.has(call)) return memory.get(call);
    const fn = this.rules.functions.condition(call.target) as (context: unknown, args?: unknown) => unknown;
    const result = this.invoke(() => (call.args === undefined ? fn(this.context) : fn(this.context, call.args)));
    if (!isThenable(result)) {
      memory.set(call, result);
      return result;
    }
    if (this.#canWait) throw new Suspension(result.then((value) => memory.set(call, value)));
    result.then(undefined, () => undefined);
    if (this.mode === 'lenient') {
      memory.set(call, UNKNOWN);
      return UNKNOWN;
    }
    this.metPromise = true;
    throw badResult(
      'a condition function returned a promise, and a synchronous call cannot wait for it. Await the permission in place of .sync(), or put what the function fetches into the context.',
    );
  }

  compute(call: Call): RowCondition | undefined {
    const result = this.#call(call);
    if (result === UNKNOWN) return undefined;
    if (typeof result === 'boolean') return { kind: 'constant', value: result };
    if (!isPlainObject(result))
      throw badResult(
        `a row condition function must return an object or a boolean, and returned ${describeType(result)}.`,
      );
    const fn = this.rules.functions.condition(call.target);
    return remember(this.#memory!, result, () => parseResult(result, fn, this.context)) as RowCondition;
  }

  can(action: string, schema: Schema | undefined, fallback: boolean): Condition {
    if (!schema) {
      throw new AccessControlError(
        '$can needs the models: install guard(), or pass the model to .on().',
        'MISSING_DATA',
      );
    }
    const name = action.toLowerCase();
    const program = this.#asked.program(name, schema.name, schema, fallback ? 'rows at most' : 'rows');
    this.#questions ??= this.adapter.modelEngine().canQuestions();
    return this.#questions.ask(name, schema, fallback, () => this.#run(program, this));
  }

  /** The results of a rule's item functions for one row, which may be promises. */
  runItems({ rule }: Applied, row: unknown, changes: unknown): unknown[] {
    return (rule?.items ?? []).map(({ target }) => {
      const fn = this.rules.functions.condition(target) as (input: unknown) => unknown;
      return this.invoke(() => fn({ row, changes, context: this.context }));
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
  throw badResult(`${ruleHeading(rule!.label)}: its item function ${problem}.`);
}
