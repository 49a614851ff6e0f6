/** The enforced call, made beside the real one. It may read, but it writes nothing and runs no hook. */
import { ConnectionError } from 'sequelize';
import type { Actor } from '../../runtime/actor.js';
import { runAs, type Scope } from '../../runtime/scope.js';
import { AccessControlError, ForbiddenError, MissingActorError } from '../../core/errors.js';
import type { Decider } from '../../core/policy/decider.js';
import type { Subject } from '../../core/policy/policy.js';
import { rolesIn } from '../../core/policy/roles.js';
import type { Locate } from '../../core/policy/rule.js';
import type { ModelClass, Options } from '../internals/index.js';
import { atomically } from '../transactions/unit-of-work.js';
import { transactionFor } from '../transactions/placement.js';
import { tellListener } from '../guard/audit.js';
import type { HookQuery } from '../hooks/hook-query.js';
import { applicationLine } from '../../runtime/origins.js';
import { deciderFor, type Entry } from '../guard/entry.js';
import type { Installation } from '../guard/installation.js';
import { DryActor, type FindHookLog } from './find-hooks.js';
import type { Cause, Difference } from './difference.js';
import { findingOf, type FindingData, type ReportFinding } from './finding.js';
import { missingContext } from './missing-context.js';
import { withholdingRule } from './rules.js';
import { groupingAdvice } from '../templates/grouping.js';
import { Sql } from '../../sql/sql.js';

export interface DryEntry extends Entry {
  readonly actor: DryActor;
}

/** All that is found out about one call of the application's. */
export class DryRun {
  subject: Subject | undefined;
  /** Set where a hook makes the call. It does not hold for the calls that Sequelize makes for that one. */
  hookQuery: HookQuery | undefined;
  /** The enforced call would have failed or gone another way by now, so the rest of the real one shows nothing. */
  isOver = false;
  /** The real call has failed, so an error of the database in the dry run is no difference. */
  hasFailed = false;
  readonly #locate: Locate = applicationLine();
  readonly #found = new Map<string, Difference>();

  constructor(
    readonly installation: Installation,
    private readonly listener: (finding: ReportFinding) => unknown,
    private readonly action: string,
    private readonly model: ModelClass | undefined,
  ) {}

  /** Notes the call's actor, and gives its subject. What an enforced call would throw for it or its policy is a finding. */
  setActor(actor: Actor | undefined): Subject | undefined {
    if (!actor) return undefined;
    return this.check(() => {
      this.subject = actor.subject;
      this.installation.validate();
      return this.subject;
    });
  }

  /** Runs a step that sends no query, and notes its failure. */
  check<T>(step: () => T): T | undefined {
    try {
      return step();
    } catch (error) {
      this.fail(error);
      return undefined;
    }
  }

  add(difference: Difference): void {
    this.#found.set(JSON.stringify(this.#dataOf(difference)), difference);
  }

  #dataOf(difference: Difference): Omit<FindingData, 'origin'> {
    const { kind, action = this.action, resource = this.model?.name, rule, fields = [], path } = difference;
    return { kind, action, resource, roles: rolesIn(this.subject?.roles), rule, fields, path };
  }

  /** The rest of the call cannot be judged. */
  giveUp(): void {
    this.isOver = true;
  }

  /** The enforced call would have thrown this. Only the guard's own messages are sure to hold no stored value. */
  fail(error: unknown): void {
    if (this.isOver) return;
    this.isOver = true;
    if (error instanceof ForbiddenError) {
      const { action, resource, rule, fields, advice } = error;
      const cause = this.#causeOfRefusal(action, resource);
      return this.add({ kind: 'refused', action, resource, rule, fields, cause, reason: advice });
    }
    if (error instanceof MissingActorError) return this.add({ kind: 'no-actor', reason: error.advice });
    if (error instanceof AccessControlError)
      return this.add({ kind: error.code === 'RAW_SQL' ? 'raw-sql' : 'refused', reason: error.advice });
    if (this.hasFailed) return;
    const name = error instanceof Error ? error.name : 'an error';
    const advice = groupingAdvice(error) ?? 'Check the functions of its rules, and the columns that its SQL names.';
    this.add({ kind: 'refused', reason: `The call would fail with ${name}. ${advice}` });
  }

  #causeOfRefusal(action: string, resource: string): Cause | undefined {
    const schema = this.installation.find(resource);
    return schema && { action, schema };
  }

  /** A copy of the options in which the transaction is named, so that the queries of a rule's function get a savepoint. */
  entryFor(options: Options, hooks?: FindHookLog): DryEntry {
    const { installation } = this;
    const subject = this.subject!;
    const actor = new DryActor(subject, hooks);
    const transaction = transactionFor(installation.database, options.transaction);
    return {
      installation,
      actor,
      subject,
      isDry: true,
      options: { ...options, actor, ...(transaction && { transaction }) },
    };
  }

  /** Runs a step that may query, and notes its failure. On PostgreSQL that would end the caller's transaction. */
  async attempt<T>(
    { actor, options }: Entry,
    call: Scope['call'],
    step: () => Promise<T>,
    onError = (error: unknown): void => this.fail(error),
  ): Promise<T | undefined> {
    if (this.isOver) return undefined;
    const { database } = this.installation;
    let hasBegun = false;
    const run = (): Promise<T> => {
      hasBegun = true;
      return runAs(actor, call, step);
    };
    try {
      const needsSavepoint = options.transaction && Sql.of(database).dialect.abortsOnError;
      return await (needsSavepoint ? atomically(database, options, run) : run());
    } catch (error) {
      // A lost connection or a finished transaction says nothing about the policy.
      if (!hasBegun || error instanceof ConnectionError || options.transaction?.finished) this.isOver = true;
      else onError(error);
      return undefined;
    }
  }

  /** Adds to each finding its read rule, where only one can have caused it, and the paths of the context that its rules miss. */
  explain(decider: Decider): void {
    for (const [key, difference] of [...this.#found]) {
      const { cause, kind } = difference;
      if (!cause || cause.schema.exempt) continue;
      for (const missing of missingContext(decider, cause))
        this.add({ kind: 'missing-context', action: cause.action, resource: cause.schema.name, ...missing });
      if (cause.action === 'read' && kind !== 'refused')
        this.#found.set(key, { ...difference, rule: withholdingRule(decider, cause) });
    }
  }

  /** Hands the findings to the listener. */
  tell(): void {
    if (this.#found.size === 0) return;
    const origin = this.#locate();
    const findings = [...this.#found.values()].map((difference) =>
      findingOf({ ...this.#dataOf(difference), origin }, difference.reason),
    );
    for (const finding of findings) tellListener('onReport', this.installation.database, () => this.listener(finding));
  }

  /** Explains and tells the findings, once the real call has ended. It never rejects. */
  async conclude(options: Options): Promise<void> {
    if (this.subject && this.#found.size > 0) await this.#explainLater(options).catch(() => undefined);
    this.tell();
  }

  async #explainLater(options: Options): Promise<void> {
    const entry = this.entryFor(options);
    const decider = deciderFor(entry);
    await runAs(entry.actor, undefined, () => decider.settle(() => this.explain(decider)));
  }
}
