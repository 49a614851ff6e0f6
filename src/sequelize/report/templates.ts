/** A statement of the `sql` tag under `report` is sent again as it would be enforced, and the results are compared. */
import type { Actor } from '../../runtime/actor.js';
import { isTrusted } from '../rewrite/fragments.js';
import type { Template } from '../templates/template.js';
import type { Options } from '../internals/index.js';
import { isArray } from '../../core/support.js';
import { sendTemplates, statementFor, type Send } from '../guard/templates.js';
import { findDifferences, type Trial } from './causes.js';
import { Comparison } from './compare.js';
import type { DryRun } from './dry-run.js';

/** Without the type SELECT, Sequelize gives the rows and then the driver's own result. */
const rowsOf = (result: unknown, { type, model, plain }: Options): unknown =>
  type === undefined && !model && !plain && isArray(result) ? result[0] : result;

interface Query {
  readonly template: Template;
  readonly options: Options;
  readonly send: Send;
}

export async function judgeTemplate(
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
  if (isTrusted(template)) {
    // It may write, so it is only checked, and not sent again.
    const check = async (): Promise<string> =>
      statementFor(installation, entry.actor, template, entry.options, run.hookQuery);
    await run.attempt(entry, undefined, check);
    return;
  }
  const trial: Trial = {
    input: [template],
    isReported: () => true,
    pathOf: () => undefined,
    send: () =>
      sendTemplates(installation, template, entry.options, send, run.hookQuery).then((result) =>
        rowsOf(result, options),
      ),
    compare: (before, after) => Promise.resolve(new Comparison().results(before, after, undefined)),
  };
  const differences = await findDifferences({ run, entry, trial, mayVary: true }, rowsOf(real, options));
  for (const difference of differences) run.add(difference);
}
