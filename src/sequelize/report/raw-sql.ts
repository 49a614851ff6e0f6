/** Raw SQL under `report`. */
import type { Actor } from '../../runtime/actor.js';
import { currentScope } from '../../runtime/scope.js';
import { isTrusted } from '../rewrite/fragments.js';
import type { Template } from '../templates/template.js';
import { copyOfOptions, isModel, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { isArray } from '../../core/support.js';
import { actorOption } from '../guard/actor-option.js';
import { hookQueryOf } from '../hooks/hook-query.js';
import { sendTemplates, statementFor, type Send } from '../guard/templates.js';
import { Comparison } from './compare.js';
import { DryActor, type DryRun } from './dry-run.js';
import type { Reporter } from './reporter.js';

async function actorOf(
  { installation }: Reporter,
  options: Options,
  run: DryRun | undefined,
): Promise<Actor | undefined> {
  try {
    return await installation.actorFor(actorOption(options), 'sequelize.query()');
  } catch (error) {
    run?.fail(error);
    return undefined;
  }
}

/** Lets SQL pass that the guard would refuse. Undefined where some models are enforced, as it could read those. */
export function reportRawSql<T>(
  reporter: Reporter,
  refusal: Error,
  options: Options,
  send: () => Promise<T>,
): Promise<T> | undefined {
  const { actor: scoped } = currentScope();
  if (!reporter.coverage.isAll || scoped instanceof DryActor) return undefined;
  const run = reporter.begin('query');
  const sent = reporter.unwatched(scoped, send);
  if (!run) return sent;
  const told = actorOf(reporter, options, undefined).then((actor) => {
    reporter.subjectOf(actor, run);
    run.fail(refusal);
    reporter.tell(run.findings);
  });
  return sent.finally(() => told);
}

/** Without the type SELECT, Sequelize gives the rows and then the driver's own result. */
const rowsOf = (result: unknown, { type, model, plain }: Options): unknown =>
  type === undefined && !model && !plain && isArray(result) ? result[0] : result;

interface Query {
  readonly template: Template;
  readonly options: Options;
  readonly send: Send;
}

async function judgeTemplate(
  run: DryRun,
  { template, options, send }: Query,
  actor: Actor | undefined,
  real: unknown,
): Promise<void> {
  const { installation } = run;
  try {
    if (!actor) await statementFor(installation, undefined, template, options);
  } catch (error) {
    run.fail(error);
  }
  if (!run.subject) return;
  const entry = run.entryFor(options);
  await run.attempt(entry, undefined, async () => {
    if (isTrusted(template)) {
      // It may write, so it is only checked, and not sent again.
      await statementFor(installation, entry.actor, template, entry.options, run.hookQuery);
      return;
    }
    const enforced = await sendTemplates(installation, template, entry.options, send, run.hookQuery);
    const comparison = new Comparison();
    comparison.results(rowsOf(real, options), rowsOf(enforced, options), undefined);
    for (const difference of comparison.differences) run.add(difference);
  });
}

/** Runs a template on the plain tables, and again as it would be enforced. Undefined if one of its models is enforced. */
export function reportTemplate(
  reporter: Reporter,
  template: Template,
  options: Options,
  send: Send,
): Promise<unknown> | undefined {
  const { coverage, installation } = reporter;
  const guarded = template.values.filter(isModel).filter((model) => !schemaOf(model).exempt);
  const isReported = coverage.isAll || (guarded.length > 0 && guarded.every((model) => !coverage.enforces(model)));
  if (!isReported || currentScope().actor instanceof DryActor) return undefined;
  const run = reporter.begin('query', guarded.length === 1 ? guarded[0] : undefined);
  if (run) run.hookQuery = hookQueryOf(options, true);
  const copy = copyOfOptions(options);
  return actorOf(reporter, options, run).then(async (actor) => {
    const result = await reporter.unwatched(actor, async () =>
      send(await statementFor(installation, actor, template, options), options),
    );
    if (!run) return result;
    reporter.subjectOf(actor, run);
    await judgeTemplate(run, { template, options: copy, send }, actor, result);
    reporter.tell(await run.conclude(copy));
    return result;
  });
}
