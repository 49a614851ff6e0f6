import type { Actor } from '../../runtime/actor.js';
import { currentScope, within } from '../../runtime/scope.js';
import { factsOf } from '../redact/loaded.js';
import { hasHook, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { layer } from '../internals/patch.js';
import { DONE } from '../../core/support.js';
import type { Installation, Reporting } from '../guard/installation.js';
import { hasValidatorFunctions } from '../write/hook-types.js';
import { DryActor } from './dry-run.js';
import { isFindHook } from './find-hooks.js';
import { judgeJson, wasReportedFor } from './json.js';
import type { ReportOptions } from './options.js';
import { reportRawSql, reportTemplate } from './raw-sql.js';
import { Reporter } from './reporter.js';

type RunHooks = (this: ModelClass, type: unknown, ...args: unknown[]) => Promise<unknown>;

const onceOnly = (original: RunHooks): RunHooks =>
  function runHooks(type, ...args) {
    const run = (): Promise<unknown> => original.call(this, type, ...args);
    const { actor, call } = currentScope();
    if (typeof type !== 'string' || type.endsWith('Associate')) return run();
    if (call?.type === 'reported') return call.hook(this, type, args, run, hasHook(this, type));
    if (!(actor instanceof DryActor) || !isFindHook(type)) return run();
    actor.hooks.replay(this, type, args);
    return DONE;
  };

type Validate = (this: Instance, options?: Options) => Promise<unknown>;

/** What a validator does is a call of its own, as for a hook. */
const outsideCall = (original: Validate): Validate =>
  function validate(options) {
    const { actor, owner, call } = currentScope();
    const run = (): Promise<unknown> => original.call(this, options);
    return call?.type === 'reported' && hasValidatorFunctions(this.constructor) ? within({ actor, owner }, run) : run();
  };

/** Whether the row is one to leave unredacted. `find` gives the actor of this `toJSON`, or throws. */
function reportJson(reporter: Reporter, instance: Instance, find: (() => Actor | undefined) | undefined): boolean {
  const { coverage } = reporter;
  if (!coverage.reports(instance.constructor) || factsOf(instance) || coverage.holdsEnforced(instance)) return false;
  try {
    const actor = find?.();
    const subject = actor?.subject;
    if (actor && !subject) return false;
    const run =
      subject && !wasReportedFor(instance, subject) ? reporter.begin('read', instance.constructor) : undefined;
    if (!run) return true;
    if (reporter.subjectOf(actor, run)) judgeJson(run, instance, subject!);
    reporter.tell(run.findings);
  } catch {
    // The call that such an actor is used for reports it.
  }
  return true;
}

const patch = layer();

export function reportingFor(installation: Installation, options: ReportOptions): Reporting {
  const reporter = new Reporter(installation, options);
  return {
    adopt(model) {
      patch(model, 'runHooks', onceOnly);
      patch(model.prototype, 'validate', outsideCall);
    },
    reports: (model) => reporter.coverage.reports(model),
    enter: (model, given, routes, fallback) => reporter.enter(model, given, routes, fallback),
    rawSql: (refusal, given, send) => reportRawSql(reporter, refusal, given, send),
    template: (template, given, send) => reportTemplate(reporter, template, given, send),
    hasPlainTable: (model) => !reporter.coverage.enforces(model),
    json: (instance, find) => reportJson(reporter, instance, find),
  };
}
