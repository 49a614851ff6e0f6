import isEqual from 'lodash/isEqual.js';
import { keyAfter, proposeRow, type Key, type StoredRow, type Table } from '../../../stored-rows/table.js';
import { and, TRUE, type Condition } from '../../../conditions/condition.js';
import type { Proposal } from '../../../conditions/proposal.js';
import { hasItems, type Presets } from '../../../policy/decision.js';
import type { View } from '../../../policy/view.js';
import { VisibleFields } from '../../../policy/visible-fields.js';
import { present } from '../../../redact/trim.js';
import { remember } from '../../../support.js';
import { Case, hear, secondLook } from './rows.js';
import { checkWritable, outOfReach, reach, RowCheck, type Intent, type Refusal } from './row-check.js';
import type { GroupCall, WriteCall } from '../write-call.js';

export type Values = ReadonlyMap<string, unknown>;

/** One row by its key, or the rows of a bulk write. */
export type Target = { readonly key: Key } | { readonly where: unknown; readonly limit: unknown };

export interface Write {
  readonly intents: readonly Intent[];
  readonly values: Values;
  readonly target: Target;
}

/** Rows that get the same values, and so one statement. */
export interface Batch {
  readonly values: Values;
  readonly presets: Presets | undefined;
  /** Masked values that the caller sent back, and that are left as stored. */
  readonly echoed: readonly string[];
  readonly rows: Case[];
}

/** Why a row was refused is told only to one who may read the row. */
const errorOf = ({ error, revealing }: Refusal, visible: boolean, { decision }: Intent): Error =>
  revealing && !visible ? outOfReach(decision) : error;

/** Locks one row, and throws unless it is within the reach of the call's intents. */
export async function checkReach(
  { group, intents, schema }: WriteCall,
  table: Table,
  key: Key,
  proposal: Proposal,
): Promise<void> {
  const view = group.view(schema);
  const real = intents.map((intent) => ({
    ...intent,
    changes: intent.changes.filter(({ name }) => !view.masks(name)),
  }));
  const wheres = intents.flatMap(({ decision }) => [...decision.grants, ...decision.denies].map(({ where }) => where));
  const [stored] = await table.find({ keys: [key], questions: [view.rows, ...wheres], lock: true });
  for (const intent of real) {
    if (!stored) throw outOfReach(intent.decision);
    const refusal = new RowCheck(intent, proposal).checkReach((question) => stored.holds(question));
    if (refusal) throw errorOf(refusal, stored.holds(view.rows), intent);
  }
}

export const mayEcho = (view: View, { intents, values }: Pick<Write, 'intents' | 'values'>): string[] =>
  intents
    .flatMap(({ changes }) => changes.map(({ name }) => name))
    .filter((name) => view.masks(name) && values.has(name));

function echoedBy(stored: StoredRow, view: View, names: readonly string[], values: Values): string[] {
  if (names.length === 0 || !stored.holds(view.rows)) return [];
  const visibleFields = VisibleFields.of(
    view,
    view.questions.map((question) => Number(stored.holds(question))).join(''),
  );
  return names.filter(
    (name) =>
      visibleFields.show(name).mask &&
      stored.values[name] !== null &&
      isEqual(present(stored.values[name], visibleFields.show(name)), values.get(name)),
  );
}

/** Locks the rows of a write and decides each. Must run in a transaction, which keeps them as they were seen. */
export async function checkRows(
  call: GroupCall & Partial<Pick<WriteCall, 'insists' | 'expected'>>,
  table: Table,
  write: Write,
): Promise<Batch[]> {
  const { intents, values, target } = write;
  const view = call.group.view(table.schema);
  const maskable = mayEcho(view, write);
  const variants = new Map<string, { proposal: Proposal; intents: Intent[] }>();
  const without = (echoed: readonly string[]): { proposal: Proposal; intents: Intent[] } =>
    remember(variants, echoed.join(), () => ({
      proposal: proposeRow(new Map([...values].filter(([name]) => !echoed.includes(name))), false),
      intents: intents.map((intent) => ({
        ...intent,
        changes: intent.changes.filter(({ name }) => !echoed.includes(name)),
      })),
    }));
  const asked = intents.flatMap((intent) => new RowCheck(intent, without([]).proposal).questions());
  const questions: Condition[] = [view.rows, ...(maskable.length > 0 ? view.questions : []), ...asked];
  const single = 'key' in target;
  const rows = single ? TRUE : and([view.rows, ...(call.insists ? [] : without(maskable).intents.map(reach))]);
  const needsValues =
    maskable.length > 0 || intents.some(({ decision }) => [...decision.grants, ...decision.denies].some(hasItems));
  const found = await table.find({
    ...(single ? { keys: [target.key] } : target),
    rows,
    questions,
    values: needsValues,
    lock: true,
  });
  if (found.length < (single ? 1 : (call.expected ?? 0))) throw outOfReach(intents[0]!.decision);

  const echoes = new Map<Case, string[]>();
  const cases = found.map((stored) => {
    const echoed = echoedBy(stored, view, maskable, values);
    const variant = without(echoed);
    if (maskable.length > 0) variant.intents.forEach(checkWritable);
    const row = new Case(
      variant.intents.map((intent) => new RowCheck(intent, variant.proposal)),
      stored,
    );
    row.learn(questions, (question) => stored.holds(question));
    echoes.set(row, echoed);
    return row;
  });
  await hear(call.group.decider, table, cases);

  const batches: Batch[] = [];
  for (const row of cases) {
    if (row.refusal?.outOfReach && !single && !call.insists) continue;
    if (row.refusal) throw errorOf(row.refusal, row.holds(view.rows), intents[0]!);
    const [{ presets }, echoed] = [row, echoes.get(row)!];
    let batch = batches.find((other) => isEqual(other.presets, presets) && isEqual(other.echoed, echoed));
    if (!batch)
      batches.push((batch = { values: without(echoed).proposal.with(presets).values, presets, echoed, rows: [] }));
    batch.rows.push(row);
  }
  return batches;
}

/** Runs the second look over updated rows, whose keys the update may have changed. */
export function confirmRows(table: Table, batches: readonly Batch[]): Promise<void> {
  const unsure = batches.flatMap(({ rows, values }) =>
    rows
      .filter(({ trials }) => trials.some(({ final }) => final.uncertain))
      .map((row) => ({ row, key: keyAfter(row.stored!.key, values, table.schema) })),
  );
  return secondLook(table, unsure);
}
