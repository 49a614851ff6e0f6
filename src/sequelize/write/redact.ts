/** The last step of a write: what goes back to the caller is redacted by the read rules. */
import { hasSubquery, isConstant, TRUE, type Condition } from '../../core/conditions/condition.js';
import type { Proposal } from '../../core/conditions/proposal.js';
import type { View } from '../../core/policy/view.js';
import type { VisibleFields } from '../../core/policy/visible-fields.js';
import { Loaded } from '../redact/loaded.js';
import { concealWritten, concealWrittenRaw } from '../redact/written.js';
import { isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { setPreviousValues } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { remember } from '../../core/support.js';
import type { RunningHook } from '../hooks/running-hook.js';
import { NewRowAnswers } from '../stored-rows/new-row-answers.js';
import { askEach } from '../stored-rows/own-questions.js';
import type { Table } from '../stored-rows/table.js';
import { isDoubtful, leftOf, questionsBelow, questionsOf, visibleAsLoaded, visibleFieldsOf } from './evidence.js';
import type { Evidence, WriteGroup, WrittenRow } from './group.js';
import { beneathShown } from './unredacted-row.js';

function depthOf(row: unknown, group: WriteGroup): number {
  const nested = group.parents.get(row as Instance);
  return nested ? depthOf(nested.parent, group) + 1 : 0;
}

/** A row of which the database must say what may be shown. */
interface Undecided {
  readonly written: WrittenRow;
  readonly view: View;
  readonly questions: readonly Condition[];
  /** The questions are on the values that were inserted, and need no stored row. */
  readonly onValues: boolean;
}

class Redactor {
  /** Only of rows that have others nested in them. */
  readonly #ofParents = new Map<unknown, VisibleFields | undefined>();
  /** Rows that share what is known of them show the same fields. */
  readonly #byKnown = new Map<Proposal, VisibleFields | undefined>();
  readonly #readsRelatedRows = new Map<View, boolean>();
  /** The rows of one UPDATE share their evidence. */
  readonly #leftByEvidence = new Map<Evidence, Condition[]>();
  readonly #facts = new Map<VisibleFields | undefined, Loaded>();

  constructor(readonly group: WriteGroup) {}

  #redact({ row, model, by, stored }: WrittenRow, visibleFields: VisibleFields | undefined): void {
    const { parents, decider } = this.group;
    const schema = schemaOf(model);
    if (parents.size > 0) this.#ofParents.set(row, visibleFields);
    if (isInstance(row)) {
      const facts = remember(this.#facts, visibleFields, () => new Loaded({ subject: decider.subject, visibleFields }));
      return beneathShown(row, () => concealWritten(row, schema, facts, stored));
    }
    concealWrittenRaw(row, schema, by ?? 'field', visibleFields);
  }

  /** Redacts a row by what is known of it, or returns what the database must be asked. */
  inMemory(written: WrittenRow): Undecided | void {
    const { group } = this;
    const view = group.viewOf(written.row, schemaOf(written.model));
    // A hook's statement may have changed anything, and a later one of the call the related rows.
    const isOutdated =
      written.borrowedStatements !== group.unit.borrowedStatements ||
      (group.statements > 1 && remember(this.#readsRelatedRows, view, () => questionsOf(view).some(hasSubquery)));
    const evidence = (isOutdated && written.key ? undefined : written.evidence) ?? {};
    const { known } = evidence;
    const parent = group.parents.get(written.row as Instance)?.parent;
    const above = parent && this.#ofParents.get(parent);
    const asLoaded = visibleAsLoaded(group, written.model, written.row, evidence);
    if (asLoaded || (parent && !above)) return this.#redact(written, asLoaded);
    if (known && this.#byKnown.has(known)) return this.#redact(written, this.#byKnown.get(known));

    const questions = questionsBelow(view, above);
    const findLeft = (): Condition[] => questions.map((question) => leftOf(question, written.model, evidence));
    const left = parent || !known || known.isNew ? findLeft() : remember(this.#leftByEvidence, evidence, findLeft);
    const isSure = !isDoubtful(questions, known);
    if (written.key && !(isSure && left.every(isConstant))) return { written, view, questions, onValues: false };
    if (!left.every(isConstant))
      return known?.isNew ? { written, view, questions: left, onValues: true } : this.#redact(written, undefined);
    const visibleFields = visibleFieldsOf(view, (answer) => answer === TRUE, left);
    if (known && isSure && !parent) this.#byKnown.set(known, visibleFields);
    this.#redact(written, visibleFields);
  }

  async ask(table: Table, rows: readonly Undecided[]): Promise<void> {
    const unkeyed = rows.filter(({ onValues }) => onValues);
    const holds = await new NewRowAnswers().ask(
      table,
      unkeyed.flatMap(({ questions }) => questions),
    );
    for (const { written, view, questions } of unkeyed)
      this.#redact(written, visibleFieldsOf(view, holds, [...questions]));

    const keyed = rows.filter(({ onValues }) => !onValues);
    if (keyed.length === 0) return;
    const asked = keyed.map(({ written, questions }) => ({ key: written.key!, questions }));
    const found = await askEach(table, asked);
    keyed.forEach(({ written, view, questions }, index) => {
      const stored = found[index];
      this.#redact(written, stored && visibleFieldsOf(view, stored, [...questions]));
    });
  }
}

function redactLevels(redactor: Redactor, levels: readonly WrittenRow[][], options: Options): Promise<void> | void {
  if (levels.length === 0) return;
  const undecided = new Map<ModelClass, Undecided[]>();
  for (const written of levels[0] ?? []) {
    const rest = redactor.inMemory(written);
    if (rest) remember(undecided, written.model, () => []).push(rest);
  }
  const redactBelow = (): Promise<void> | void => redactLevels(redactor, levels.slice(1), options);
  return undecided.size === 0 ? redactBelow() : askTables(redactor, undecided, options).then(redactBelow);
}

async function askTables(redactor: Redactor, undecided: Map<ModelClass, Undecided[]>, options: Options): Promise<void> {
  for (const [model, rows] of undecided) await redactor.ask(redactor.group.table(model, options), rows);
}

/** The latest write of each row. Rows that hooks were shown lose what they were shown, and get what those have saved. */
function hideShown(group: WriteGroup): Map<unknown, WrittenRow> {
  group.isRedacting = true;
  const latest = new Map<unknown, WrittenRow>();
  const all = group.written.splice(0);
  for (const written of all) latest.set(written.row, written);
  for (const shown of group.shown.splice(0).reverse()) {
    const saved = shown.end();
    const written = latest.get(shown.instance);
    if (written && saved.size > 0)
      latest.set(shown.instance, { ...written, stored: new Map([...(written.stored ?? []), ...saved]) });
  }
  for (const { row, looksUnsaved } of all) if (looksUnsaved && isInstance(row)) setPreviousValues(row);
  return latest;
}

export function hideAfterFailure(group: WriteGroup, error: unknown): void {
  for (const shown of group.shown) shown.scrub(error);
  hideShown(group);
}

/** A hook that writes its own row again goes on with all of it. The write that the hook runs for redacts that row. */
function leaveToHooksWrite(written: WrittenRow, hook: RunningHook | undefined): boolean {
  const group = hook?.occasion.group;
  if (!group || group.isRedacting || !hook.rows.has(written.row as Instance)) return false;
  group.written.push({ model: written.model, row: written.row, key: written.key, stored: written.stored });
  return true;
}

/** Parents come before the rows that were nested in them. The database is asked only what the values do not tell. */
export function redactWritten(group: WriteGroup, options: Options, madeBy?: RunningHook): Promise<void> | void {
  const levels: WrittenRow[][] = [];
  for (const written of hideShown(group).values()) {
    if (leaveToHooksWrite(written, madeBy)) continue;
    const depth = depthOf(written.row, group);
    levels[depth] ??= [];
    levels[depth].push(written);
  }
  return levels.length === 0 ? undefined : redactLevels(new Redactor(group), levels, options);
}
