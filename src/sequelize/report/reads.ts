/** A read under `report`: the real one, then the enforced one, then their comparison. */
import isEqual from 'lodash/isEqual.js';
import type { Scope } from '../../runtime/scope.js';
import { View } from '../../core/policy/view.js';
import { VETTED } from '../rewrite/find-options.js';
import { includesOf, isExpression, isInstance, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import { deciderFor, type Entry, type Routes } from '../guard/entry.js';
import { includesToRepeat } from '../read/reload.js';
import { Comparison } from './compare.js';
import type { DryRun } from './dry-run.js';
import type { Difference } from './finding.js';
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

const hasExpression = (option: unknown): boolean =>
  isExpression(option) || ((isArray(option) || isPlainObject(option)) && Object.values(option).some(hasExpression));

export interface Read {
  readonly model: ModelClass;
  readonly routes: Routes<unknown>;
  /** As they were when the call began. */
  readonly options: Options;
  readonly hooks: FindHookLog;
  /** The enforced write that Sequelize would have made this read for. */
  readonly outer: Scope['call'];
}

/** For a list of sources, a getter gives the rows of each under its key. */
const rowsOf = (result: unknown, { isBatch }: Routes<unknown>): unknown =>
  isBatch && isPlainObject(result) ? Object.values(result).flatMap((rows) => rows ?? []) : result;

function compare(
  real: unknown,
  enforced: unknown,
  { model, routes, options, hooks }: Read,
  entry: Entry,
): Promise<Difference[]> {
  const decider = deciderFor(entry);
  return decider.settle(() => {
    const comparison = new Comparison(hooks.loaded, hooks.counts.get(schemaOf(model)));
    const view = View.reading(decider, schemaOf(model));
    comparison.results(rowsOf(real, routes), rowsOf(enforced, routes), view, {
      ...options,
      aggregated: routes.aggregated,
    });
    return comparison.differences;
  });
}

const valuesIn = (result: unknown): unknown[] => toArray(result).map((row) => (isInstance(row) ? row.dataValues : row));

/** What is sure to be the policy's doing, even where a result changes from one run to the next. */
function ofColumns(difference: Difference, { installation }: DryRun): Difference[] {
  const schema = installation.find(difference.resource ?? '');
  const fields = difference.fields?.filter((name) => schema?.column(name)) ?? [];
  return fields.length > 0 ? [{ ...difference, fields }] : [];
}

/** Makes the enforced read, and notes how it differs. `real` is absent if the real read has failed. Only a refusal would then have changed the outcome. */
export async function judgeRead(run: DryRun, read: Read, real: { result: unknown } | undefined): Promise<void> {
  const { routes, options, hooks, outer } = read;
  const entry = {
    ...run.entryFor(dryOptions(options, read.model), hooks),
    hookQuery: outer ? undefined : run.hookQuery,
  };
  const enforce = (): Promise<unknown> => routes.checked({ ...entry, options: { ...entry.options } });
  run.hasFailed ||= !real;
  const differences = await run.attempt(entry, outer, async () => {
    const enforced = await enforce();
    if (!real) return [];
    const found = await compare(real.result, enforced, read, entry);
    if (found.length === 0 || !hasExpression([options.order, options.attributes])) return found;
    // With `random()` or `now()`, two enforced reads differ from each other too.
    hooks.rewind();
    const isStable = isEqual(valuesIn(enforced), valuesIn(await enforce()));
    return isStable ? found : found.flatMap((difference) => ofColumns(difference, run));
  });
  for (const difference of differences ?? []) {
    if (outer && difference.kind !== 'rows-withheld') continue;
    run.add(difference);
    if (outer) run.isOver = true;
  }
}
