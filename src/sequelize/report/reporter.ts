/** The option `report`: calls run as they would without a policy, and a dry run works out what enforcing would change. */
import { EmptyResultError } from 'sequelize';
import { Actor, Omnipotent } from '../../runtime/actor.js';
import { checkNotLate } from '../../runtime/request.js';
import { currentScope, runAs, within } from '../../runtime/scope.js';
import { unsupported } from '../../core/errors.js';
import { Decided, DECIDED } from '../permissions/decided.js';
import type { Subject } from '../../core/policy/policy.js';
import { openDecision, View } from '../../core/policy/view.js';
import { QueryNode } from '../rewrite/query-node.js';
import { copyOfOptions, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { promised } from '../../core/support.js';
import { actorOption } from '../guard/actor-option.js';
import { tellListener } from '../guard/audit.js';
import { enter } from '../guard/enter.js';
import { canBeNarrowed, hookQueryOf } from '../hooks/hook-query.js';
import { deciderFor, type Installation, type Routes } from '../guard/installation.js';
import { Coverage, includedModels } from './coverage.js';
import { DryActor, DryRun } from './dry-run.js';
import { FindHookLog } from './find-hooks.js';
import { printOnce, type ReportFinding } from './finding.js';
import { noteReported } from './json.js';
import type { ReportOptions } from './options.js';
import { judgeRead } from './reads.js';
import { ReportedCall, type Collected, type Watched } from './reported-call.js';
import { ReturnedRows } from './returned-rows.js';

/** A call of a model's method. */
interface Asked<T> {
  readonly model: ModelClass;
  readonly options: Options | undefined;
  readonly routes: Routes<T>;
  readonly actor: Actor | undefined;
}

export class Reporter {
  readonly coverage: Coverage;
  readonly #listener: (finding: ReportFinding) => unknown;
  readonly #sample: number;

  constructor(
    readonly installation: Installation,
    { models, onReport = printOnce(), sample = 1 }: ReportOptions,
  ) {
    this.coverage = new Coverage(installation, models);
    this.#listener = onReport;
    this.#sample = sample;
  }

  /** Undefined for a call that is left out of the sample. */
  begin(action: string, model?: ModelClass): DryRun | undefined {
    return Math.random() < this.#sample ? new DryRun(this.installation, action, model) : undefined;
  }

  tell(findings: readonly ReportFinding[]): void {
    for (const finding of findings) tellListener('onReport', this.installation.database, () => this.#listener(finding));
  }

  /** The subject of a call. Where an enforced call would have thrown for its actor or its policy, that is a finding. */
  subjectOf(actor: Actor | undefined, run: DryRun | undefined): Subject | undefined {
    if (!run || !actor) return undefined;
    try {
      run.subject = actor.subject;
      this.installation.validate();
      return run.subject;
    } catch (error) {
      run.fail(error);
      return undefined;
    }
  }

  readonly #checkIncludes = (options: Options): void => {
    const model = this.coverage.enforcedAmong(options);
    if (!model) return;
    throw unsupported(
      `A hook includes ${model.name}, which is enforced, in a call that is only reported. List both models in "report", or neither.`,
    );
  };

  /** A call that passes as it is, and that nothing watches. */
  unwatched<T>(actor: Actor | undefined, work: () => T): T {
    return within({ actor, owner: currentScope().owner, call: new ReportedCall({ isWrite: false }) }, work);
  }

  /** Carries out a call on a reported model. Undefined for one that the guard is to enforce. */
  enter<T>(
    model: ModelClass,
    options: Options | undefined,
    routes: Routes<T>,
    fallback: Actor | undefined,
  ): Promise<T> | undefined {
    const { actor: scoped, call, owner } = currentScope();
    if (scoped instanceof DryActor) return undefined;
    const named = actorOption(options);
    if (call?.type === 'reported') {
      const isSameActor = !(named instanceof Actor) || named === scoped || named === call.facts.named;
      const isInner = isSameActor && !this.coverage.enforces(model) && (call.facts.isWrite || !isWrite(routes));
      if (isInner) return this.#inner(call, { model, options, routes, actor: scoped });
      return within({ actor: scoped, owner }, () => enter(model, options, routes, fallback));
    }
    if (call || !this.coverage.reports(model) || (named ?? fallback ?? scoped) instanceof Omnipotent) return undefined;
    const isMixed = this.#reachesEnforced(model, options, routes);
    if (isMixed && (routes.action !== 'read' || routes.association)) return undefined;
    if (!routes.action) return routes.plain(options);
    return promised(() => this.#outermost(model, options, routes, named === undefined ? fallback : named, isMixed));
  }

  #reachesEnforced(
    model: ModelClass,
    options: Options | undefined,
    { association, instance }: Routes<unknown>,
  ): boolean {
    const { coverage } = this;
    if (association?.through && coverage.enforces(association.through.model)) return true;
    return (
      coverage.includesEnforced(model, options) ||
      (instance !== undefined && coverage.enforcedAmong(instance._options) !== undefined)
    );
  }

  #outermost<T>(
    model: ModelClass,
    options: Options | undefined,
    routes: Routes<T>,
    named: unknown,
    isMixed: boolean,
  ): Promise<T> {
    const run = this.begin(routes.action!, model);
    if (run && named === undefined && canBeNarrowed(routes)) run.hookQuery = hookQueryOf(options, true);
    const withoutActor = (error: unknown): undefined => {
      if (isMixed) throw error;
      run?.fail(error);
    };
    const go = (actor: Actor | undefined): Promise<T> => {
      const own = actor && options?.actor !== undefined ? { ...options, actor } : options;
      if (actor instanceof Omnipotent) return runAs(actor, undefined, () => routes.plain(own));
      const asked = { model, options: own, routes, actor };
      return isMixed ? this.#mixed(asked, run) : this.#reported(asked, run);
    };
    let found: ReturnType<Installation['actorFor']>;
    try {
      found = this.installation.actorFor(named, model.name);
    } catch (error) {
      found = withoutActor(error);
    }
    try {
      if (named === undefined) checkNotLate(model.name);
    } catch (error) {
      withoutActor(error);
    }
    return found instanceof Promise ? found.catch(withoutActor).then(go) : go(found);
  }

  #requireActor({ model, options }: Asked<unknown>, run: DryRun): void {
    try {
      for (const used of [model, ...includedModels(model, options)]) this.installation.requireActor(used);
    } catch (error) {
      run.fail(error);
    }
  }

  async #reported<T>(asked: Asked<T>, run: DryRun | undefined): Promise<T> {
    const { actor, options, routes } = asked;
    if (run && !actor) this.#requireActor(asked, run);
    const subject = this.subjectOf(actor, run);
    const copy = subject ? copyOfOptions(options ?? {}) : {};
    try {
      if (!subject) return noteReported(await this.#real(asked), actor);
      return noteReported(await (isWrite(routes) ? this.#write(asked, run!) : this.#read(asked, run!, copy)), actor);
    } finally {
      if (run) this.tell(await run.conclude(copy));
    }
  }

  /** The root is open, as that of a model in `except` is, and its includes are enforced. */
  async #mixed<T>({ model, options = {}, routes, actor }: Asked<T>, run: DryRun | undefined): Promise<T> {
    const { installation } = this;
    const subject = actor?.subject;
    if (!actor)
      for (const included of includedModels(model, options))
        if (this.coverage.enforces(included)) installation.requireActor(included);
    if (!subject) return this.unwatched(actor, () => routes.plain(options));
    installation.validate();
    const entry = { installation, actor, subject, options: { ...options }, hookQuery: hookQueryOf(options) };
    const root = QueryNode.root(View.of(deciderFor(entry), openDecision('read', schemaOf(model))), model);
    entry.options[DECIDED] = new Decided(actor, root);
    const result = await routes.checked(entry);
    if (!run) return result;
    run.subject = subject;
    await judgeRead(run, { model, routes, options, hooks: new FindHookLog(), outer: undefined }, { result });
    this.tell(await run.conclude(options));
    return result;
  }

  #real<T>({ routes, options, actor }: Asked<T>, watched?: Watched): Promise<T> {
    const call = new ReportedCall(
      { isWrite: isWrite(routes), named: options?.actor, checkIncludes: this.#checkIncludes },
      watched,
    );
    const own = watched?.isSilent ? { ...options, hooks: true } : options;
    return within({ actor, call, owner: currentScope().owner }, () => promised(() => routes.plain(own)));
  }

  async #read<T>(asked: Asked<T>, run: DryRun, options: Options, outer?: Collected): Promise<T> {
    const read = { model: asked.model, routes: asked.routes, options, hooks: new FindHookLog(), outer };
    let result: T;
    try {
      result = await this.#real(asked, { run, hooks: read.hooks });
    } catch (error) {
      await judgeRead(run, read, error instanceof EmptyResultError ? { result: null } : undefined);
      throw error;
    }
    await judgeRead(run, read, { result });
    return result;
  }

  /** Collects the changes as an enforced write does. Under `isDry` that ends where the write would begin. */
  #collect(
    { routes, options = {} }: Asked<unknown>,
    run: DryRun,
    outer: Collected | undefined,
  ): Promise<Collected | undefined> {
    const collect = (): Promise<Collected> => {
      const entry = { ...run.entryFor(options), hookQuery: outer ? undefined : run.hookQuery };
      return within(
        { actor: entry.actor, call: outer, owner: currentScope().owner },
        () => routes.checked(entry) as Promise<Collected>,
      );
    };
    const withSource = async (call: Collected): Promise<Collected> => {
      if (call.type === 'association' && call.checkSource) await run.attempt(call.entry, call, call.checkSource);
      return call;
    };
    return promised(collect).then(withSource, (error: unknown) => void run.fail(error));
  }

  async #write<T>(asked: Asked<T>, run: DryRun, outer?: Collected, returned = new ReturnedRows()): Promise<T> {
    const { routes, options } = asked;
    const collected = this.#collect(asked, run, outer);
    // Sequelize begins a save by setting timestamps, which would pass for the caller's changes.
    if (routes.instance) await collected;
    const isSilent = routes.isBatch === true && options?.hooks === false;
    let result: T;
    try {
      result = await this.#real(asked, { run, collected, returned, isSilent });
    } catch (error) {
      run.hasFailed = true;
      throw error;
    } finally {
      await collected;
    }
    const call = await collected;
    if (outer || !call || run.isOver) return result;
    // What `add` and `set` give back are joining rows, which Sequelize does not document.
    const given = routes.association && routes.action !== 'create' ? [] : [result, routes.instance, options?.instance];
    returned.keep(given, call.group);
    if (returned.mayBeRedacted(call.group))
      await run.attempt(call.entry, call, () => returned.judge(run, call.group, call.entry.options));
    return result;
  }

  /** A call that Sequelize makes for a reported one. */
  async #inner<T>(call: ReportedCall, asked: Asked<T>): Promise<T> {
    const { routes, options } = asked;
    if (!call.watched?.collected || !routes.action) return routes.plain(options);
    const { run, collected, returned } = call.watched;
    const outer = await collected;
    if (!outer || run.isOver) return this.#real(asked);
    if (!isWrite(routes)) {
      // The rows that a bulk write loads for its hooks are judged with its statement.
      const isForHooks = outer.type === 'write' && !outer.instance;
      return isForHooks ? this.#real(asked) : this.#read(asked, run, copyOfOptions(options ?? {}), outer);
    }
    // A soft delete and a restore end in a save, which is part of that call.
    const isSameWrite =
      outer.type === 'write' &&
      routes.instance !== undefined &&
      outer.instance === routes.instance &&
      outer.kind !== 'create' &&
      outer.kind !== 'update';
    return isSameWrite ? routes.plain(options) : this.#write(asked, run, outer, returned);
  }
}

const isWrite = ({ action }: Routes<unknown>): boolean => action !== undefined && action !== 'read';
