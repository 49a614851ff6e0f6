import { isConstant, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { withOldValues } from '../../../core/conditions/old-values.js';
import { mergePresets } from '../../../core/policy/merge-presets.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { itemsHold, type Decider } from '../../../core/policy/decider.js';
import { deniesRows, type Applied, type Presets } from '../../../core/policy/decision.js';
import type { ModelSchema } from '../../models/model-schema.js';
import { Increment } from '../../../sql/render.js';
import { askEach, type Holds } from '../../stored-rows/own-questions.js';
import type { StoredRow, Table } from '../../stored-rows/table.js';
import type { Dictionary } from '../../../core/support.js';
import { Demands, type Demand } from './demands.js';
import type { Refusal } from './refusals.js';
import type { Restrictions } from './restrictions.js';
import type { RowCheck } from './row-check.js';
import { overlaid, withSureStamps } from './stamped-row.js';
import { proposeInsert } from '../../stored-rows/values.js';
import type { StatementCounts } from '../counts/statement-counts.js';
import { askableBeforeInsert } from '../evidence.js';
import type { WriteGroup } from '../group.js';
import { timestampsOf, versionAttributeOf } from '../../internals/private-members.js';

/** One row that is about to be written, with all that is known of it so far. */
export class PendingRow {
  readonly #answers = new Map<Condition, boolean>();
  refusal: Refusal | undefined;
  /** What could not be settled before the row is stored. */
  readonly verifications: Demand[] = [];
  /** Further statements of the call may yet make a verification fail. */
  awaitsCall = false;
  /** What its verifications need, if a rule has a count that the call may change. */
  counts: StatementCounts | undefined;

  /** `stored` is absent for a new row. */
  constructor(
    readonly checks: readonly RowCheck[],
    readonly stored?: StoredRow,
  ) {}

  readonly holds: Holds = (question) => (isConstant(question) ? question === TRUE : this.#answers.get(question)!);

  learn(questions: readonly Condition[], holds: Holds): void {
    for (const question of questions) this.#answers.set(question, holds(question));
  }

  unanswered(questions: readonly Condition[]): Condition[] {
    return questions.filter((question) => !isConstant(question) && !this.#answers.has(question));
  }

  /** A condition on the row after the write, in the form in which it can be asked then. */
  asVerified(condition: Condition): Condition {
    return this.stored ? withOldValues(condition, this.stored.values) : condition;
  }

  get needsVerifying(): boolean {
    return this.verifications.length > 0;
  }

  get presets(): Presets | undefined {
    const merged = (part: 'ownPresets' | 'stamped'): Presets | undefined =>
      mergePresets(
        this.checks.map((check) => check[part]),
        () => this.checks.map(({ intent }) => intent.decision.action),
      );
    return overlaid(merged('ownPresets'), merged('stamped'));
  }
}

interface Unanswered {
  readonly row: PendingRow;
  readonly questions: readonly Condition[];
}

/** Answers the open questions of all rows at once, so that the statements do not grow with the rows. */
function answer(
  group: WriteGroup,
  table: Table,
  rows: readonly PendingRow[],
  ask: (check: RowCheck, row: PendingRow) => Condition[],
): Promise<void> | undefined {
  const open: Unanswered[] = [];
  for (const row of rows) {
    for (const check of row.checks) {
      const questions = row.unanswered(ask(check, row));
      if (questions.length > 0) open.push({ row, questions });
    }
  }
  return open.length > 0 ? askDatabase(group, table, open) : undefined;
}

/** What will tell how much of a new row its creator sees, whichever grant's presets it gets. */
function upcomingQuestions(group: WriteGroup, { schema }: Table, { checks }: PendingRow): Condition[] {
  const { rules, proposal, intent } = checks[0]!;
  const variants = new Set(
    rules().grants.map(({ presets }) => withSureStamps(intent.decision, proposal.with(presets))),
  );
  return [...variants].flatMap(({ values }) => askableBeforeInsert(group, schema, proposeInsert(values)));
}

async function askDatabase(group: WriteGroup, table: Table, open: readonly Unanswered[]): Promise<void> {
  if (!open[0]!.row.stored) {
    const upcoming = (): Condition[] => open.flatMap(({ row }) => upcomingQuestions(group, table, row));
    const asked = open.flatMap(({ questions }) => questions);
    const holds = await group.answers.ask(table, asked, upcoming);
    for (const { row, questions } of open) row.learn(questions, holds);
    return;
  }
  const asked = open.map(({ row, questions }) => ({ key: row.stored!.key, questions }));
  const found = await askEach(table, asked, !group.isDry || table.readsUnderLocks);
  // Report mode locks nothing, so there a row may be gone by now.
  open.forEach(({ row, questions }, index) => row.learn(questions, found[index] ?? (() => false)));
}

/** The error for a refusal of this row. */
export async function explainRefusal(
  group: WriteGroup,
  table: Table,
  row: PendingRow,
  refusal: Refusal,
): Promise<Error> {
  return refusal.explain(async (asked) => {
    const questions = row.unanswered(asked);
    if (questions.length > 0) await askDatabase(group, table, [{ row, questions }]);
    return row.holds;
  });
}

/** What an item function is told is being written. Sequelize's own bookkeeping is left out. */
function writtenValues({ values }: Proposal, stored: Dictionary | undefined, { model }: ModelSchema): Dictionary {
  const bookkeeping = [...Object.values(timestampsOf(model)), versionAttributeOf(model)];
  const written = [...values].filter(([name]) => !bookkeeping.includes(name));
  const result = (name: string, value: unknown): unknown =>
    value instanceof Increment ? Number(stored![name]) + Number(value.amount) * (value.sign === '+' ? 1 : -1) : value;
  return Object.fromEntries(written.map(([name, value]) => [name, result(name, value)]));
}

/** An item function that is due, with the row and the check that it is for. */
type DueItem = readonly [row: PendingRow, check: RowCheck, rule: Applied];

const itemsOf = (rows: readonly PendingRow[], isDue: (rule: Applied) => boolean): DueItem[] =>
  rows.flatMap((row) =>
    row.checks.flatMap((check) =>
      check
        .awaitingItems(row.holds)
        .filter(isDue)
        .map((rule): DueItem => [row, check, rule]),
    ),
  );

/** A deny of whole rows has no say in which grants are used, so it waits until their presets are on the row. */
const awaitsPresets = (applied: Applied): boolean => applied.rule!.denies && deniesRows(applied);

async function runItems(decider: Decider, schema: ModelSchema, due: readonly DueItem[]): Promise<void> {
  for (const [row, check, rule] of due) {
    const proposal = check.shownTo(rule, row.holds);
    const blank = schema.stored().map(({ name }) => [name, null] as const);
    const whole = row.stored ? { ...row.stored.values } : Object.fromEntries([...blank, ...proposal.values]);
    const results = decider.runItems(rule, whole, writtenValues(proposal, row.stored?.values, schema));
    check.items.set(rule, itemsHold(rule, await Promise.all(results)));
  }
}

/** Takes one step for each row that is not refused yet, and gives those that still are not. */
function step(
  rows: readonly PendingRow[],
  decide: (check: RowCheck, holds: Holds) => Refusal | undefined,
): readonly PendingRow[] {
  for (const row of rows) for (const check of row.checks) row.refusal ??= decide(check, row.holds);
  return rows.filter(({ refusal }) => !refusal);
}

/** Picks the presets and stamps that each new row would get, if its item functions agree. */
export async function pickPresets(group: WriteGroup, table: Table, rows: readonly PendingRow[]): Promise<void> {
  await answer(group, table, rows, (check) => check.questions());
  const granted = step(rows, (check, holds) => check.chooseGrants(holds));
  await answer(group, table, granted, (check) => check.stampQuestions());
  step(granted, (check, holds) => check.chooseStamps(holds));
}

/** Chooses the grants and stamps of rows whose first questions are answered, and runs the item functions. Gives the rows that are not refused. */
export async function chooseByItems(
  decider: Decider,
  schema: ModelSchema,
  rows: readonly PendingRow[],
  answerStampQuestions: (rows: readonly PendingRow[]) => Promise<void> | undefined,
): Promise<readonly PendingRow[]> {
  const reached = step(rows, (check, holds) => check.checkReach(holds));
  const firstItems = itemsOf(reached, (rule) => !awaitsPresets(rule));
  if (firstItems.length > 0) await runItems(decider, schema, firstItems);
  const chosen = step(reached, (check, holds) => check.chooseGrants(holds));
  const stampAnswers = answerStampQuestions(chosen);
  if (stampAnswers) await stampAnswers;
  const granted = step(chosen, (check, holds) => check.chooseStamps(holds));
  const lastItems = itemsOf(granted, awaitsPresets);
  if (lastItems.length > 0) await runItems(decider, schema, lastItems);
  return granted;
}

/** Decides each row, and leaves a refusal on those that may not be written. */
export async function decideRows(
  group: WriteGroup,
  table: Table,
  rows: readonly PendingRow[],
  restrictions: Restrictions,
  counts?: StatementCounts,
): Promise<void> {
  if (counts) for (const row of rows) row.counts = counts;
  const firstAnswers = answer(group, table, rows, (check) => check.questions());
  if (firstAnswers) await firstAnswers;
  const granted = await chooseByItems(group.decider, table.schema, rows, (chosen) =>
    answer(group, table, chosen, (check) => check.stampQuestions()),
  );
  const finalAnswers = answer(group, table, granted, (check, row) => [
    ...check.finalQuestions(),
    ...new Demands(check, row, restrictions).questions(),
  ]);
  if (finalAnswers) await finalAnswers;
  for (const row of step(granted, (check, holds) => check.confirm(holds))) {
    for (const check of row.checks) {
      const demands = new Demands(check, row, restrictions);
      const open = demands
        .all()
        .map(({ condition, explain }) => ({ condition: row.asVerified(condition), explain }))
        .filter(({ condition }) => condition !== TRUE);
      if (open.length === 0) continue;
      row.verifications.push(...open);
      row.awaitsCall ||= demands.dependOnOwnRows() && restrictions.writes.spansStatements;
    }
  }
  if (counts) await counts.lock();
}
