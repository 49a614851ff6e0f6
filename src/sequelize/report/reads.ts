/** A read under `report`: the real one, then the enforced one, then their comparison. */
import type { Scope } from '../../runtime/scope.js';
import type { Decider } from '../../core/policy/decider.js';
import { openReading, readDecision, View } from '../../core/policy/view.js';
import { viewOfSource } from '../read/getter-root.js';
import { VETTED } from '../rewrite/find-options.js';
import { includesOf, type ModelClass, type Options } from '../internals/index.js';
import { scopeOf } from '../internals/private-members.js';
import { relationOf, schemaOf, type ModelSchema } from '../models/model-schema.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { deciderFor, type Routes } from '../guard/entry.js';
import { includesToRepeat } from '../read/reload.js';
import { hasExpression } from '../rewrite/expression-shapes.js';
import { findDifferences, type Trial } from './causes.js';
import { Comparison } from './compare.js';
import { includesIn } from './coverage.js';
import type { DryEntry, DryRun } from './dry-run.js';
import type { FindHookLog } from './find-hooks.js';
import { transactionFor } from '../transactions/placement.js';
import { awaitsSnapshot } from '../transactions/transaction-state.js';

/** `reload` passes on the includes that Sequelize has resolved, and that no caller could have written. */
const isReload = (options: Options): boolean =>
  isArray(options.include) && includesOf(options).some((include) => isPlainObject(include.parent) && !include[VETTED]);

/** The dry run takes a lock only where it must, and gives an empty result where the call would throw for one. */
function dryOptions(options: Options, { sequelize }: ModelClass): Options {
  const { lock, rejectOnEmpty, ...rest } = options;
  const needsLock = Boolean(options.skipLocked) || awaitsSnapshot(transactionFor(sequelize, options.transaction));
  return {
    ...rest,
    rejectOnEmpty: false,
    ...(needsLock && { lock }),
    ...(isReload(options) && { include: includesToRepeat(options, true) }),
  };
}

export interface Read {
  readonly model: ModelClass;
  readonly routes: Routes<unknown>;
  /** As they were when the call began. */
  readonly options: Options;
  readonly hooks: FindHookLog;
  /** The enforced write that Sequelize would have made this read for. */
  readonly outer: Scope['call'];
  /** The real read has enforced its includes. */
  readonly isMixed?: boolean;
}

/** For a list of sources, a getter gives the rows of each under its key. */
export const rowsOf = (result: unknown, { isBatch }: Routes<unknown>): unknown =>
  isBatch && isPlainObject(result) ? Object.values(result).flatMap((rows) => rows ?? []) : result;

/** A getter sees what an include would. */
function viewOf(decider: Decider, { model, routes, outer }: Read): View {
  if (!routes.association) return View.reading(decider, schemaOf(model));
  const relation = relationOf(routes.association);
  const source = (outer ? openReading : readDecision)(decider, relation.source);
  return viewOfSource(decider, source).child(relation);
}

function pathOf(schema: ModelSchema, above: string | undefined, { model, routes, options }: Read): string | undefined {
  const link = routes.association && relationOf(routes.association).link;
  if (link?.target === schema) return link.name;
  const below = includesIn(model, options).filter(({ path }) => above === undefined || path.startsWith(`${above}.`));
  const includes = below.filter((included) => schemaOf(included.model) === schema);
  const candidates = includes.length > 1 ? includes.filter(({ isRequired }) => isRequired) : includes;
  return candidates.length === 1 ? candidates[0]!.path : undefined;
}

function trialOf(run: DryRun, read: Read, entry: DryEntry, real: unknown): Trial {
  const { model, routes, options, hooks, isMixed } = read;
  const { coverage } = run.installation.reporter!;
  let view: View | undefined;
  return {
    input: [{ ...options, aggregated: routes.aggregated }, scopeOf(model)],
    isReported: (schema) => (isMixed ? schema === schemaOf(model) : !coverage.enforces(schema.model)),
    pathOf: (schema, above) => pathOf(schema, above, read),
    send() {
      hooks.rewind();
      return routes.checked({ ...entry, options: { ...entry.options } });
    },
    async compare(before, after) {
      // The first comparison comes before anything is lifted.
      view ??= await deciderFor(entry).settle((decider) => viewOf(decider, read));
      const comparison = new Comparison(before === real ? hooks : undefined);
      return comparison.results(rowsOf(before, routes), rowsOf(after, routes), view, options);
    },
  };
}

/** Makes the enforced read, and notes how it differs. `real` is absent if the real read has failed. Only a refusal would then have changed the outcome. */
export async function judgeRead(run: DryRun, read: Read, real: { result: unknown } | undefined): Promise<void> {
  const { options, hooks, outer } = read;
  const entry = {
    ...run.entryFor(dryOptions(options, read.model), hooks),
    hookQuery: outer ? undefined : run.hookQuery,
  };
  const trial = trialOf(run, read, entry, real?.result);
  run.hasFailed ||= !real;
  if (!real) {
    await run.attempt(entry, outer, () => trial.send());
    return;
  }
  const mayVary = hasExpression([options.order, options.attributes]);
  for (const difference of await findDifferences({ run, entry, outer, trial, mayVary }, real.result)) {
    if (outer && difference.kind !== 'rows-withheld') continue;
    run.add(difference);
    if (outer) run.isOver = true;
  }
}
