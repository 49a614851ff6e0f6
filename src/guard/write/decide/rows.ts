import type { Key, Table } from '../../../stored-rows/table.js';
import { isConstant, TRUE, type Condition } from '../../../conditions/condition.js';
import type { Proposal } from '../../../conditions/proposal.js';
import { itemsHold, type Decider } from '../../../policy/decider.js';
import type { Presets } from '../../../policy/decision.js';
import { Increment } from '../../../sql/render.js';
import type { ModelSchema } from '../../../sequelize/model-schema.js';
import type { Dictionary } from '../../../support.js';
import { mergePresets, type Holds, type Refusal, type RowCheck } from './row-check.js';

/** One row of a write, with all that is known of it so far. */
export class Case {
  readonly #answers = new Map<Condition, boolean>();
  refusal: Refusal | undefined;

  /** `stored` is absent for a new row. */
  constructor(
    readonly trials: readonly RowCheck[],
    readonly stored?: { readonly key: Key; readonly values: Dictionary },
  ) {}

  readonly holds: Holds = (question) => (isConstant(question) ? question === TRUE : this.#answers.get(question)!);

  learn(questions: readonly Condition[], holds: Holds): void {
    for (const question of questions) this.#answers.set(question, holds(question));
  }

  unanswered(questions: readonly Condition[]): Condition[] {
    return questions.filter((question) => !isConstant(question) && !this.#answers.has(question));
  }

  get presets(): Presets | undefined {
    return mergePresets(
      this.trials.map(({ presets }) => presets),
      this.trials.map(({ intent }) => intent.decision.action),
    );
  }
}

interface Asking {
  readonly row: Case;
  readonly questions: readonly Condition[];
}

/** Answers the open questions of all rows at once, so that the statements do not grow with the rows. */
function answer(
  table: Table,
  cases: readonly Case[],
  ask: (trial: RowCheck, row: Case) => Condition[],
): Promise<void> | undefined {
  const open: Asking[] = [];
  for (const row of cases) {
    for (const trial of row.trials) {
      const questions = row.unanswered(ask(trial, row));
      if (questions.length > 0) open.push({ row, questions });
    }
  }
  return open.length > 0 ? askDatabase(table, open) : undefined;
}

async function askDatabase(table: Table, open: readonly Asking[]): Promise<void> {
  const all = [...new Set(open.flatMap(({ questions }) => questions))];
  if (!open[0]!.row.stored) {
    const answers = await table.ask(all);
    const byQuestion = new Map(all.map((question, index) => [question, answers[index]!]));
    for (const { row, questions } of open) row.learn(questions, (question) => byQuestion.get(question)!);
    return;
  }
  const found = await table.find({ keys: open.map(({ row }) => row.stored!.key), questions: all, lock: true });
  const byKey = new Map(found.map((stored) => [table.spell(stored.key), stored]));
  for (const { row, questions } of open) {
    const stored = byKey.get(table.spell(row.stored!.key))!;
    row.learn(questions, (question) => stored.holds(question));
  }
}

/** What an item function is told is being written. Sequelize's own bookkeeping is left out. */
function writtenValues({ values }: Proposal, stored: Dictionary | undefined, { model }: ModelSchema): Dictionary {
  const bookkeeping = [...Object.values(model._timestampAttributes), model._versionAttribute];
  const written = [...values].filter(([name]) => !bookkeeping.includes(name));
  const result = (name: string, value: unknown): unknown =>
    value instanceof Increment ? Number(stored![name]) + Number(value.amount) * (value.sign === '+' ? 1 : -1) : value;
  return Object.fromEntries(written.map(([name, value]) => [name, result(name, value)]));
}

async function runItems(decider: Decider, schema: ModelSchema, row: Case, trial: RowCheck): Promise<void> {
  for (const rule of trial.awaitingItems(row.holds)) {
    const proposal = trial.proposal.with(rule.presets);
    const blank = schema.stored().map(({ name }) => [name, null] as const);
    const whole = row.stored ? { ...row.stored.values } : Object.fromEntries([...blank, ...proposal.values]);
    const results = decider.runItems(rule, whole, writtenValues(proposal, row.stored?.values, schema));
    trial.items.set(rule, itemsHold(rule, await Promise.all(results)));
  }
}

/** Decides each row, and leaves a refusal on those that may not be written. With `provisional`, it only picks presets. */
export async function hear(decider: Decider, table: Table, cases: readonly Case[], provisional = false): Promise<void> {
  const step = (decide: (trial: RowCheck, holds: Holds) => Refusal | undefined): Case[] => {
    for (const row of cases) for (const trial of row.trials) row.refusal ??= decide(trial, row.holds);
    return cases.filter(({ refusal }) => !refusal);
  };
  const first = answer(table, cases, (trial) => trial.questions());
  if (first) await first;
  const reached = step((trial, holds) => trial.checkReach(holds));
  for (const row of provisional ? [] : reached) {
    for (const trial of row.trials)
      if (trial.awaitingItems(row.holds).length > 0) await runItems(decider, table.schema, row, trial);
  }
  const chosen = step((trial, holds) => trial.choose(holds));
  if (provisional) return;
  const second = answer(table, chosen, (trial, row) => trial.finalQuestions(row.holds));
  if (second) await second;
  step((trial, holds) => trial.confirm(holds));
}

export const needsSecondLook = (row: Case): boolean => row.trials.some((trial) => trial.afterwards(row.holds) !== TRUE);

/** Tests the written rows where the first look rested on values that the database may have rounded, cut or computed. */
export async function secondLook(
  table: Table,
  written: readonly { readonly row: Case; readonly key: Key }[],
): Promise<void> {
  const open = written
    .flatMap(({ row, key }) => row.trials.map((trial) => ({ key, trial, question: trial.afterwards(row.holds) })))
    .filter(({ question }) => question !== TRUE);
  if (open.length === 0) return;
  const found = await table.find({ keys: open.map(({ key }) => key), questions: open.map(({ question }) => question) });
  const byKey = new Map(found.map((stored) => [table.spell(stored.key), stored]));
  const failed = open.find(({ key, question }) => !byKey.get(table.spell(key))?.holds(question));
  if (failed) throw failed.trial.failedAfterwards();
}
