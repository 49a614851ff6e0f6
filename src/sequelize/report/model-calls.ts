/** The order in which a reported call of a model's method and its dry run take their steps. */
import { EmptyResultError } from 'sequelize';
import type { Actor } from '../../runtime/actor.js';
import { currentScope, within } from '../../runtime/scope.js';
import { Decided, DECIDED } from '../permissions/decided.js';
import { openReading, View } from '../../core/policy/view.js';
import { QueryNode } from '../rewrite/query-node.js';
import { copyOfOptions, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { detached, promised } from '../../core/support.js';
import { hookQueryOf } from '../hooks/hook-query.js';
import { deciderFor, type Routes } from '../guard/entry.js';
import { includedModels, type Coverage } from './coverage.js';
import type { DryRun } from './dry-run.js';
import { FindHookLog } from './find-hooks.js';
import { noteReported } from './json.js';
import { judgeRead, rowsOf } from './reads.js';
import { ReportedCall, runUnwatched, type Collected, type Watched } from './reported-call.js';
import { ReturnedRows } from './returned-rows.js';

/** A call of a model's method. */
interface Asked<T> {
  readonly coverage: Coverage;
  readonly model: ModelClass;
  readonly options: Options | undefined;
  readonly routes: Routes<T>;
  readonly actor: Actor | undefined;
}

export const isWrite = ({ action }: Routes<unknown>): boolean => action !== undefined && action !== 'read';

/** Runs the real call, and beside it the dry run, if the call is in the sample. */
export async function runReported<T>(asked: Asked<T>, run: DryRun | undefined): Promise<T> {
  const { actor, model, options, routes } = asked;
  if (run && !actor)
    run.check(() => {
      for (const used of [model, ...includedModels(model, options)]) run.installation.requireActor(used);
    });
  const subject = run?.setActor(actor);
  const copy = subject ? copyOfOptions(options ?? {}) : {};
  try {
    const watch = (): Promise<T> => (isWrite(routes) ? runWrite(asked, run!) : runRead(asked, run!, copy));
    const result = await (subject ? watch() : runReal(asked));
    noteReported(rowsOf(result, routes), actor);
    return result;
  } finally {
    if (run) await run.conclude(copy);
  }
}

/** Reads a reported model that includes an enforced one. All its includes are enforced, as for a model in `except`. */
export async function runMixed<T>(
  { coverage, model, options = {}, routes, actor }: Asked<T>,
  run: DryRun | undefined,
): Promise<T> {
  const { installation } = coverage;
  const subject = actor?.subject;
  if (!actor)
    for (const included of includedModels(model, options))
      if (coverage.enforces(included)) installation.requireActor(included);
  if (!subject) return runUnwatched(actor, () => routes.unchecked(options));
  installation.validate();
  const entry = { installation, actor, subject, options: { ...options }, hookQuery: hookQueryOf(options) };
  const decider = deciderFor(entry);
  const root = QueryNode.root(View.of(decider, openReading(decider, schemaOf(model))), model);
  entry.options[DECIDED] = new Decided(actor, root);
  const result = await routes.checked(entry);
  if (!run) return result;
  run.subject = subject;
  await judgeRead(
    run,
    { model, routes, options, hooks: new FindHookLog(), outer: undefined, isMixed: true },
    { result },
  );
  await run.conclude(options);
  return result;
}

function runReal<T>({ coverage, routes, options, actor }: Asked<T>, watched?: Watched): Promise<T> {
  const call = new ReportedCall(
    { isWrite: isWrite(routes), named: options?.actor, checkIncludes: coverage.checkIncludes },
    watched,
  );
  const own = watched?.isSilent ? { ...options, hooks: true } : options;
  return within({ actor, call, owner: currentScope().owner }, () => promised(() => routes.unchecked(own)));
}

async function runRead<T>(asked: Asked<T>, run: DryRun, options: Options, outer?: Collected): Promise<T> {
  const read = { model: asked.model, routes: asked.routes, options, hooks: new FindHookLog(), outer };
  let result: T;
  try {
    result = await runReal(asked, { run, hooks: read.hooks });
  } catch (error) {
    await judgeRead(run, read, error instanceof EmptyResultError ? { result: null } : undefined);
    throw error;
  }
  await judgeRead(run, read, { result });
  return result;
}

/** Collects the changes as an enforced write does. Under `isDry` that ends where the write would begin. */
function collectChanges(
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

async function runWrite<T>(asked: Asked<T>, run: DryRun, outer?: Collected, returned = new ReturnedRows()): Promise<T> {
  const { routes, options } = asked;
  const where = detached(options?.where);
  const collected = collectChanges(asked, run, outer);
  // Sequelize begins a save by setting timestamps, which would pass for the caller's changes.
  if (routes.instance) await collected;
  const isSilent = routes.isBatch === true && options?.hooks === false;
  let result: T;
  try {
    result = await runReal(asked, { run, collected, returned, isSilent, where });
  } catch (error) {
    run.hasFailed = true;
    throw error;
  } finally {
    await collected;
  }
  const call = await collected;
  if (outer || !call) return result;
  if (call.group.hasWaitingWork) await run.attempt(call.entry, call, () => call.group.runWaitingWork());
  if (run.isOver) return result;
  // What `add` and `set` give back are joining rows, which Sequelize does not document.
  const given = routes.association && routes.action !== 'create' ? [] : [result, routes.instance, options?.instance];
  if (call.type === 'write' && call.kind === 'update' && !call.instance) returned.addUnwritten(result);
  returned.retainGiven(given, call.group);
  if (returned.mayBeRedacted(call.group))
    await run.attempt(call.entry, call, () => returned.judge(run, call.group, call.entry.options));
  return result;
}

/** Runs a call that Sequelize makes for a reported one. */
export async function runInner<T>(call: ReportedCall, asked: Asked<T>): Promise<T> {
  const { routes, options } = asked;
  if (!call.watched?.collected || !routes.action) return routes.unchecked(options);
  const { run, collected, returned } = call.watched;
  const outer = await collected;
  if (!outer || run.isOver) return runReal(asked);
  const isBulk = outer.type === 'write' && !outer.instance;
  if (!isWrite(routes)) {
    if (!isBulk) return runRead(asked, run, copyOfOptions(options ?? {}), outer);
    // The rows that a bulk write loads for its hooks are judged when they are written.
    call.loadedBy = options?.where;
    return runReal(asked);
  }
  if (isBulk && outer.kind === 'update') await call.judgeLoadedRows(outer);
  if (run.isOver) return runReal(asked);
  // A soft delete and a restore end in a save, which is part of that call.
  const isSameWrite =
    outer.type === 'write' &&
    routes.instance !== undefined &&
    outer.instance === routes.instance &&
    outer.kind !== 'create' &&
    outer.kind !== 'update';
  return isSameWrite ? routes.unchecked(options) : runWrite(asked, run, outer, returned);
}
