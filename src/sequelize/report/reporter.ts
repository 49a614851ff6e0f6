/** The option `report`: calls run as they would without a policy, and a dry run works out what enforcing would change. */
import { Actor, Omnipotent } from '../../runtime/actor.js';
import { checkNotLate } from '../../runtime/request.js';
import { currentScope, runAs, within } from '../../runtime/scope.js';
import { copyOfOptions, isModel, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { buildOptionsOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { promised } from '../../core/support.js';
import { actorOption } from '../guard/actor-option.js';
import { enter } from '../guard/enter.js';
import { canBeNarrowed, hookQueryOf } from '../hooks/hook-query.js';
import { type Routes } from '../guard/entry.js';
import type { Installation } from '../guard/installation.js';
import type { GuardOptions } from '../guard/options.js';
import { statementFor, type Send } from '../guard/templates.js';
import { factsOf } from '../redact/loaded.js';
import type { Template } from '../templates/template.js';
import { Coverage } from './coverage.js';
import { DryRun } from './dry-run.js';
import { DryActor } from './find-hooks.js';
import { printOnce, type ReportFinding } from './finding.js';
import { judgeJson, wasReportedFor } from './json.js';
import { isWrite, runInner, runMixed, runReported } from './model-calls.js';
import { judgeTemplate } from './templates.js';
import { runUnwatched } from './reported-call.js';

declare module '../guard/installation.js' {
  interface Installation {
    /** Set where the option `report` names a model. */
    reporter?: Reporter;
  }
}

/** Where the guard hands over to report mode. A method that gives undefined leaves the call to be enforced. */
export class Reporter {
  readonly coverage: Coverage;
  readonly #listener: (finding: ReportFinding) => unknown;
  readonly #sample: number;

  constructor(
    private readonly installation: Installation,
    { onReport = printOnce(), reportSample = 1 }: GuardOptions,
  ) {
    this.coverage = new Coverage(installation);
    this.#listener = onReport;
    this.#sample = reportSample;
  }

  /** Gives undefined for a call that is left out of the sample. */
  #begin(action: string, model?: ModelClass): DryRun | undefined {
    return Math.random() < this.#sample ? new DryRun(this.installation, this.#listener, action, model) : undefined;
  }

  /** Carries out a call on a reported model. Undefined for one that the guard is to enforce. */
  enter<T>(
    model: ModelClass,
    options: Options | undefined,
    routes: Routes<T>,
    fallback: Actor | undefined,
  ): Promise<T> | undefined {
    const { coverage } = this;
    const { actor: scoped, call, owner } = currentScope();
    if (scoped instanceof DryActor) return undefined;
    const named = actorOption(options);
    if (call?.type === 'reported') {
      const isSameActor = !(named instanceof Actor) || named === scoped || named === call.facts.named;
      const isInner = isSameActor && !coverage.enforces(model) && (call.facts.isWrite || !isWrite(routes));
      if (isInner) return runInner(call, { coverage, model, options, routes, actor: scoped });
      return within({ actor: scoped, owner }, () => enter(model, options, routes, fallback));
    }
    if (call || !coverage.reports(model) || (named ?? fallback ?? scoped) instanceof Omnipotent) return undefined;
    const isMixed = this.#reachesEnforced(model, options, routes);
    if (isMixed && (routes.action !== 'read' || routes.association)) return undefined;
    if (!routes.action) return routes.unchecked(options);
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
      (instance !== undefined && coverage.enforcedAmong(buildOptionsOf(instance)) !== undefined)
    );
  }

  #outermost<T>(
    model: ModelClass,
    options: Options | undefined,
    routes: Routes<T>,
    named: unknown,
    isMixed: boolean,
  ): Promise<T> {
    const run = this.#begin(routes.action!, model);
    if (run && named === undefined && canBeNarrowed(routes)) run.hookQuery = hookQueryOf(options, true);
    const withoutActor = (error: unknown): undefined => {
      if (isMixed) throw error;
      run?.fail(error);
    };
    const go = (actor: Actor | undefined): Promise<T> => {
      const own = actor && options?.actor !== undefined ? { ...options, actor } : options;
      if (actor instanceof Omnipotent) return runAs(actor, undefined, () => routes.unchecked(own));
      const asked = { coverage: this.coverage, model, options: own, routes, actor };
      return isMixed ? runMixed(asked, run) : runReported(asked, run);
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

  async #actorOfQuery(options: Options, run?: DryRun): Promise<Actor | undefined> {
    try {
      return await this.installation.actorFor(actorOption(options), 'sequelize.query()');
    } catch (error) {
      run?.fail(error);
      return undefined;
    }
  }

  /** Lets SQL pass that the guard would refuse, unless some models are enforced, as it could read those. */
  rawSql<T>(refusal: Error, options: Options, send: () => Promise<T>): Promise<T> | undefined {
    const { actor: scoped } = currentScope();
    if (!this.coverage.isAll || scoped instanceof DryActor) return undefined;
    const run = this.#begin('query');
    const sent = runUnwatched(scoped, send);
    if (!run) return sent;
    const told = this.#actorOfQuery(options).then((actor) => {
      run.setActor(actor);
      run.fail(refusal);
      run.tell();
    });
    return sent.finally(() => told);
  }

  /** Carries out a statement that is written with the `sql` tag, unless one of its models is enforced. */
  template(template: Template, options: Options, send: Send): Promise<unknown> | undefined {
    const { coverage, installation } = this;
    const guarded = template.values.filter(isModel).filter((model) => !schemaOf(model).exempt);
    const isReported = coverage.isAll || (guarded.length > 0 && guarded.every((model) => !coverage.enforces(model)));
    if (!isReported || currentScope().actor instanceof DryActor) return undefined;
    const run = this.#begin('query', guarded.length === 1 ? guarded[0] : undefined);
    if (run) run.hookQuery = hookQueryOf(options, true);
    const copy = copyOfOptions(options);
    return this.#actorOfQuery(options, run).then(async (actor) => {
      const result = await runUnwatched(actor, async () =>
        send(await statementFor(installation, actor, template, options), options),
      );
      if (!run) return result;
      run.setActor(actor);
      await judgeTemplate(run, { template, options: copy, send }, actor, result);
      await run.conclude(copy);
      return result;
    });
  }

  /** Whether `toJSON` leaves this row unredacted. `find` gives its actor or throws, and is absent inside another `toJSON`. */
  json(instance: Instance, find: (() => Actor | undefined) | undefined): boolean {
    const { coverage } = this;
    if (!coverage.reports(instance.constructor) || factsOf(instance) || coverage.holdsEnforced(instance)) return false;
    try {
      const actor = find?.();
      const subject = actor?.subject;
      if (!subject) return !actor;
      const run = wasReportedFor(instance, subject) ? undefined : this.#begin('read', instance.constructor);
      if (run?.setActor(actor)) judgeJson(run, instance, subject);
      run?.tell();
    } catch {
      // An actor that the guard cannot use is reported with the first query that it is used for.
    }
    return true;
  }
}
