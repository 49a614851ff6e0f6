/** The stored rows on which the policy would allow an update, for those who ask before they write. */
import { and, constant, FALSE, isConstant, not, or, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { withOwnRowUpdated, type RowUpdate } from '../../../core/conditions/own-row-counts.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import type { Decider } from '../../../core/policy/decider.js';
import { hasItems, type Applied, type Decision, type Presets } from '../../../core/policy/decision.js';
import { View } from '../../../core/policy/view.js';
import type { Dictionary } from '../../../core/support.js';
import type { ModelColumn, ModelSchema } from '../../models/model-schema.js';
import { proposeUpdate, type Values } from '../../stored-rows/values.js';
import { fieldsNeedingRow, isJson, leastIntent } from '../collect/against-stored.js';
import { deferCounts, undeferred, writtenRuleOf } from '../counts/deferred.js';
import { defersCounts, withNeededCounts } from '../counts/lock-first.js';
import { hasPresets, reachableRows, type Intent } from '../decide/intent.js';
import { outcomesOf, ruleOn, type Reckoning } from '../decide/one-condition.js';
import { stampedRow, type Written } from '../decide/stamped-row.js';
import {
  askedUpdate,
  holdsValue,
  keepsWriteOnce,
  rowsChangedBy,
  spellsKeysAsStored,
  type AskedUpdate,
} from './asked-update.js';
import { withoutRepeats } from './without-repeats.js';

/** Between these lie the rows of which SQL cannot tell. */
export interface AllowedRows {
  readonly surely: Condition;
  readonly perhaps: Condition;
}

/** An update that nobody is going to send. */
export interface Question {
  readonly intent: Intent;
  readonly values: Values;
  /** What the actor may read. */
  readonly view: View;
  /** By the name of a change, the rows on which it is one. */
  readonly changedRows: ReadonlyMap<string, Condition>;
  /** The rows on which it may change a count. There the write chooses its grants before it takes the counts. */
  readonly deferring: Condition;
  /** The rows whose stored JSON has a say in what is written, or in which paths change. */
  readonly jsonRestsOnRow: Condition;
}

/** By the rules as they are written, what their item functions have said, if they have run. */
export type ItemAnswers = ReadonlyMap<Applied, boolean>;

function jsonRestsOnRow(intent: Intent, values: Values, view: View): Condition {
  const isDocument = (name: string): boolean => isJson(view.schema as ModelSchema, name);
  if (![...values.keys()].some(isDocument)) return FALSE;
  return fieldsNeedingRow(view, { intents: [intent], values }).some(isDocument) ? TRUE : not(view.rows);
}

function rowsThatDefer(
  intent: Intent,
  { fields, values }: AskedUpdate,
  changedRows: Question['changedRows'],
): Condition {
  if (!defersCounts([intent])) return FALSE;
  const alone = { written: [], expected: [], changes: new Map(), parents: new Map(), laterDecisions: undefined };
  const movesCounts = (names: readonly string[]): boolean =>
    defersCounts(withNeededCounts(alone, intent.decision.schema as ModelSchema, [intent], names));
  const own = [...fields.values()].flat();
  if (movesCounts([...values.keys()].filter((name) => !own.includes(name)))) return TRUE;
  return or([...fields].map(([name, set]) => (movesCounts(set) ? changedRows.get(name)! : FALSE)));
}

export function questionOf(
  decider: Decider,
  decision: Decision,
  changes: Dictionary,
  view = View.reading(decider, decision.schema!),
): Question {
  const schema = decision.schema as ModelSchema;
  const update = askedUpdate(schema, changes);
  const { values } = update;
  const changedRows = rowsChangedBy(update, view);
  const intent = { decision: deferCounts(decision, schema), changes: update.changes };
  const deferring = rowsThatDefer(intent, update, changedRows);
  return { intent, values, view, changedRows, deferring, jsonRestsOnRow: jsonRestsOnRow(intent, values, view) };
}

/** The question for the rows on which the write defers its counts, or for the others. */
export function narrowedTo(question: Question, defers: boolean): Question {
  const { decision, changes } = question.intent;
  const intent = { decision: defers ? decision : undeferred(decision), changes };
  return { ...question, intent, deferring: constant(defers) };
}

/** That a rule holds by the rows that the write would leave. Undefined if that rests on how the database stores a value. */
function afterWrite(rule: Applied, { values }: Proposal, isGrant: boolean): Condition | undefined {
  // A proposal of its own tells whether this very rule is in doubt.
  const row = proposeUpdate(values);
  const update: RowUpdate = {
    onNewRow: (condition) => row.test(condition),
    keeps: (key) => (values.has(key.name) ? holdsValue(key as ModelColumn, values.get(key.name)) : TRUE),
  };
  const { where, check } = writtenRuleOf(rule) ?? rule;
  const parts = [
    withOwnRowUpdated(where, update, { isGrant, isOnNewRow: false }),
    withOwnRowUpdated(check, update, { isGrant, isOnNewRow: true }),
  ];
  return row.uncertain ? undefined : (isGrant ? and : or)(parts);
}

/** The rows that are allowed if all that is in doubt turns out for the write, or else against it. */
function allowedIf(question: Question, items: ItemAnswers, isLucky: boolean, onDoubt: () => void): Condition {
  const { values, view, changedRows } = question;
  const itemsHold = (rule: Applied, isGrant: boolean): Condition => {
    if (!hasItems(rule)) return TRUE;
    const answer = items.get(writtenRuleOf(rule) ?? rule);
    if (answer === undefined) onDoubt();
    return constant(answer ?? isGrant === isLucky);
  };
  const inDoubt = (rule: Applied, row: Proposal, isGrant: boolean): Condition => {
    onDoubt();
    return isLucky ? ruleOn(rule, row, isGrant) : constant(!isGrant);
  };
  const reckoning: Reckoning = {
    isMade: ({ name }) => changedRows.get(name) ?? TRUE,
    whileChoosing: (rule, row, isGrant) => and([itemsHold(rule, isGrant), ruleOn(rule, row, isGrant)]),
    onceStored: (rule, row, isGrant) =>
      and([itemsHold(rule, isGrant), afterWrite(rule, row, isGrant) ?? inDoubt(rule, row, isGrant)]),
  };
  const allowed = (defers: boolean): Condition => {
    const outcomes = outcomesOf(narrowedTo(question, defers).intent, proposeUpdate(values), reckoning);
    const isStorable = (final: Values): Condition =>
      and([keepsWriteOnce(final, view), spellsKeysAsStored(final, view.schema as ModelSchema)]);
    return or(outcomes.map(({ condition, final }) => and([condition, isStorable(final.values)])));
  };
  // Without presets, it makes no difference which grants are chosen.
  const deferring = hasPresets(question.intent.decision) ? question.deferring : FALSE;
  if (isConstant(deferring)) return allowed(deferring === TRUE);
  return or([and([deferring, allowed(true)]), and([not(deferring), allowed(false)])]);
}

/** The rows on which an item function may have a say in which presets are written. */
function presetsRestOnItems({ intent: { decision }, values }: Question): Condition {
  if (!decision.grants.some(({ presets }) => presets)) return FALSE;
  const proposal = proposeUpdate(values);
  const written = (presets?: Presets): Written =>
    stampedRow(decision, proposal.with(presets)) ?? proposal.with(presets);
  const grants = decision.grants.filter(hasItems).map((grant) => ruleOn(grant, written(grant.presets), true));
  return or([...grants, ...decision.denies.filter(hasItems).map((deny) => ruleOn(deny, written(), false))]);
}

/** With `items`, the question is about one row, and has been set beside its stored values. */
export function allowedRowsOf(question: Question, items?: ItemAnswers): AllowedRows {
  const known = items ?? new Map<Applied, boolean>();
  const doubt = { isFound: false };
  const noteDoubt = (): void => {
    doubt.isFound = true;
  };
  const unlucky = withoutRepeats(allowedIf(question, known, false, noteDoubt));
  const lucky = doubt.isFound ? withoutRepeats(allowedIf(question, known, true, () => undefined)) : unlucky;
  const open = items ? FALSE : or([presetsRestOnItems(question), question.jsonRestsOnRow]);
  if (open === FALSE) return { surely: unlucky, perhaps: lucky };
  const { decision, changes } = leastIntent(question.intent, question.view);
  const certain = changes.filter(({ name }) => question.changedRows.get(name) === TRUE);
  const reachable = reachableRows({ decision, changes: certain });
  return { surely: and([unlucky, not(open)]), perhaps: or([lucky, and([open, reachable])]) };
}
