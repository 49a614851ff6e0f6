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
import type { View } from '../../core/policy/view.js';
import { tellListener } from '../guard/audit.js';
import type { HookQuery } from '../hooks/hook-query.js';
import { applicationLine } from '../../runtime/origins.js';
import { deciderFor, type Entry } from '../guard/entry.js';
import type { Installation } from '../guard/installation.js';
import { Comparison } from './compare.js';
import { DryActor, type FindHookLog } from './find-hooks.js';
import { findingOf, type Difference, type FindingData, type ReportFinding } from './finding.js';
import { missingContext } from './missing-context.js';
import { Sql } from '../../sql/sql.js';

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
  readonly #found = new Map<string, { data: Omit<FindingData, 'origin'>; reason: string | undefined }>();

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

  /** Notes what the enforced result lacks. Without a view, the rows are those of raw SQL. */
  compare(real: unknown, enforced: unknown, view?: View): void {
    const comparison = new Comparison();
    comparison.results(real, enforced, view);
    for (const difference of comparison.differences) this.add(difference);
  }

  add(difference: Difference, reason?: string): void {
    const { kind, action = this.action, resource = this.model?.name, rule, fields = [], path } = difference;
    const roles = rolesIn(this.subject?.roles);
    const data = { kind, action, resource, roles, rule, fields, path };
    this.#found.set(JSON.stringify(data), { data, reason });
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
      return this.add({ kind: 'refused', action, resource, rule, fields }, advice);
    }
    if (error instanceof MissingActorError) return this.add({ kind: 'no-actor' }, error.advice);
    if (error instanceof AccessControlError)
      return this.add({ kind: error.code === 'RAW_SQL' ? 'raw-sql' : 'refused' }, error.advice);
    if (this.hasFailed) return;
    const name = error instanceof Error ? error.name : 'an error';
    this.add(
      { kind: 'refused' },
      `The call would fail with ${name}. Check the functions of its rules, and the columns that its SQL names.`,
    );
  }

  /** A copy of the options in which the transaction is named, so that the queries of a rule's function get a savepoint. */
  entryFor(options: Options, hooks?: FindHookLog): Entry {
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
  async attempt<T>({ actor, options }: Entry, call: Scope['call'], step: () => Promise<T>): Promise<T | undefined> {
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
      else this.fail(error);
      return undefined;
    }
  }

  /** Adds to each finding its rule, where only one applies, and the paths of the context that its rules miss. */
  explain(decider: Decider): void {
    for (const { data } of [...this.#found.values()]) {
      const schema = data.resource === undefined ? undefined : this.installation.find(data.resource);
      if (!schema || schema.exempt || data.kind === 'raw-sql') continue;
      const { action, resource, kind } = data;
      // A bulk write sees only readable rows.
      for (const asked of kind === 'rows-withheld' ? new Set([action, 'read']) : [action])
        for (const missing of missingContext(decider, asked, schema))
          this.add({ kind: 'missing-context', action: asked, resource, ...missing });
      const { grants, denies } = decider.held.program(action, schema.name, schema, 'all');
      const [only, ...others] = [...grants, ...denies];
      if (kind.endsWith('withheld') && others.length === 0) Object.assign(data, { rule: only?.rule.label });
    }
  }

  /** Hands the findings to the listener. */
  tell(): void {
    if (this.#found.size === 0) return;
    const origin = this.#locate();
    const findings = [...this.#found.values()].map(({ data, reason }) => findingOf({ ...data, origin }, reason));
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
