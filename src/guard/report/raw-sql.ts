/** Raw SQL under `report`. */
import type { Actor } from '../../actors/actor.js';
import { currentScope } from '../../actors/scope.js';
import { isTrusted } from '../../rewrite/fragments.js';
import type { Template } from '../../rewrite/templates/template.js';
import { copyOfOptions, isModel, type Options } from '../../sequelize/internals.js';
import { schemaOf } from '../../sequelize/model-schema.js';
import { isArray } from '../../support.js';
import { actorOption } from '../actor-option.js';
import { sendTemplates, statementFor, type Send } from '../templates.js';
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
  const copy = copyOfOptions(options);

  const judge = async (dry: DryRun, actor: Actor | undefined, real: unknown): Promise<void> => {
    if (!actor)
      await Promise.resolve()
        .then(() => statementFor(installation, undefined, template, copy))
        .catch((error: unknown) => dry.fail(error));
    if (!reporter.subjectOf(actor, dry)) return;
    const entry = dry.entryFor(copy);
    await dry.attempt(entry, undefined, async () => {
      // It may write, and must then not run twice.
      if (isTrusted(template)) return void (await statementFor(installation, entry.actor, template, entry.options));
      const comparison = new Comparison();
      comparison.results(
        rowsOf(real, copy),
        rowsOf(await sendTemplates(installation, template, entry.options, send), copy),
        undefined,
      );
      for (const difference of comparison.differences) dry.add(difference);
    });
  };
  return actorOf(reporter, options, run).then(async (actor) => {
    const result = await reporter.unwatched(actor, async () =>
      send(await statementFor(installation, actor, template, options), options),
    );
    if (!run) return result;
    await judge(run, actor, result);
    reporter.tell(await run.conclude(copy));
    return result;
  });
}
