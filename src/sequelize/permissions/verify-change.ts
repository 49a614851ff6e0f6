import { FALSE, type Condition } from '../../core/conditions/condition.js';
import { AccessControlError, ForbiddenError } from '../../core/errors.js';
import type { Decider } from '../../core/policy/decider.js';
import { hasItems, type Decision } from '../../core/policy/decision.js';
import type { Dictionary } from '../../core/support.js';
import type { Key } from '../stored-rows/keys.js';
import type { Holds } from '../stored-rows/own-questions.js';
import type { StoredRow, Table } from '../stored-rows/table.js';
import { proposeUpdate } from '../stored-rows/values.js';
import { allowedRowsOf, narrowedTo, questionOf, type Question } from '../write/ask/allowed-rows.js';
import { resolveUpdate } from '../write/collect/against-stored.js';
import { writtenRuleOf } from '../write/counts/deferred.js';
import { chooseByItems, PendingRow } from '../write/decide/pending-rows.js';
import type { Refusal } from '../write/decide/refusals.js';
import { RowCheck } from '../write/decide/row-check.js';
import { questionsOf, visibleFieldsOf } from '../write/evidence.js';

/** Presets or stamps that conflict make the write throw. To one who asks, that is a no, which `allowedRowsOf` gives. */
function unlessInConflict(choose: () => Refusal | undefined): Refusal | undefined {
  try {
    return choose();
  } catch (error) {
    if (error instanceof AccessControlError && error.code === 'INVALID_RULE') return undefined;
    throw error;
  }
}

class AskedCheck extends RowCheck {
  override chooseGrants(holds: Holds): Refusal | undefined {
    return unlessInConflict(() => super.chooseGrants(holds));
  }

  override chooseStamps(holds: Holds): Refusal | undefined {
    return unlessInConflict(() => super.chooseStamps(holds));
  }
}

/** The update as it comes out beside the stored JSON. Undefined where it would erase what the actor cannot read. */
function besideRow(question: Question, { schema }: Table, stored: StoredRow): Question | undefined {
  if (!stored.holds(question.jsonRestsOnRow)) return question;
  const update = { intents: [question.intent], values: question.values };
  try {
    const { intents, values } = resolveUpdate(
      schema,
      update,
      stored.values,
      visibleFieldsOf(question.view, stored.holds),
    );
    return { ...question, intent: intents[0]!, values };
  } catch (error) {
    if (error instanceof ForbiddenError) return undefined;
    throw error;
  }
}

/** Whether the policy would allow this update of the stored row. Only item functions and JSON take a second look. */
export async function verifyChange(
  decider: Decider,
  decision: Decision,
  table: Table,
  key: Key,
  changes: Dictionary,
): Promise<boolean> {
  const find = async (questions: readonly Condition[], values = false): Promise<StoredRow | undefined> =>
    (await table.find({ keys: [key], questions, values }))[0];
  const asked = await decider.settle(() => questionOf(decider, decision, changes));
  const { surely, perhaps } = allowedRowsOf(asked);
  if (perhaps === FALSE) return false;
  const asksItems = [...decision.grants, ...decision.denies].some(hasItems);
  const needsValues = asksItems || asked.jsonRestsOnRow !== FALSE;
  const changedRows = [...asked.changedRows.values()];
  const further = needsValues
    ? [perhaps, asked.deferring, asked.jsonRestsOnRow, ...questionsOf(asked.view), ...changedRows]
    : [];
  const stored = await find([surely, ...further], needsValues);
  if (!stored || !needsValues || stored.holds(surely) || !stored.holds(perhaps)) return stored?.holds(surely) === true;

  const question = besideRow(narrowedTo(asked, stored.holds(asked.deferring)), table, stored);
  if (!question) return false;
  const isMade = (name: string): boolean => !asked.changedRows.has(name) || stored.holds(asked.changedRows.get(name)!);
  const intent = { ...question.intent, changes: question.intent.changes.filter(({ name }) => isMade(name)) };
  const values = new Map([...question.values].filter(([name]) => isMade(name)));
  const check = new AskedCheck(intent, proposeUpdate(values), () => intent.decision);
  if (asksItems) {
    const questions = check.questions();
    const answers = await find(questions);
    if (!answers) return false;
    const row = new PendingRow([check], stored);
    row.learn(questions, answers.holds);
    await chooseByItems(decider, table.schema, [row], async () => {
      const open = row.unanswered(check.stampQuestions());
      if (open.length > 0) row.learn(open, (await find(open))?.holds ?? (() => false));
    });
    if (row.refusal) return false;
  }
  const items = new Map([...check.items].map(([rule, answer]) => [writtenRuleOf(rule) ?? rule, answer]));
  const allowed = allowedRowsOf(question, items).surely;
  return (await find([allowed]))?.holds(allowed) === true;
}
