/** What an explanation says of one update. Each of its tests is that of `verify`, put to one rule or one layer. */
import {
  and,
  FALSE,
  columnsOf,
  hasSubquery,
  isConstant,
  mapTests,
  not,
  partsOf,
  testsIn,
  TRUE,
  type Condition,
} from '../../../core/conditions/condition.js';
import { AccessControlError } from '../../../core/errors.js';
import type { Explanation } from '../../../core/explain/explanation.js';
import type { Tests } from '../../../core/explain/tests.js';
import type { Decider } from '../../../core/policy/decider.js';
import { CANNOT_STAMP, deniesRows, type Applied, type Decision, type Stamp } from '../../../core/policy/decision.js';
import { ALL_FIELDS } from '../../../core/policy/fields.js';
import type { Dictionary } from '../../../core/support.js';
import { isWritten } from '../../../sql/written.js';
import type { ModelSchema } from '../../models/model-schema.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import { proposeUpdate } from '../../stored-rows/values.js';
import { allowedRowsOf, questionOf, type Question } from '../../write/ask/allowed-rows.js';
import { keepsWriteOnce, spellsKeysAsStored } from '../../write/ask/asked-update.js';
import type { Change } from '../../write/collect/changes.js';
import { candidates, unlisted } from '../../write/decide/accepting.js';
import { besideStamps, concerns, unforced } from '../../write/decide/intent.js';
import { stampedRow, type StampedRow } from '../../write/decide/stamped-row.js';

const OPEN: Applied = { where: TRUE, check: TRUE, fields: ALL_FIELDS };

/** What the write would throw, if stamps that match it disagree. */
function conflictOf(stamps: StampedRow | undefined, holds: Holds): string | undefined {
  try {
    stamps?.values(holds);
    return undefined;
  } catch (error) {
    if (error instanceof AccessControlError && error.code === 'INVALID_RULE') return error.message;
    throw error;
  }
}

export class ChangeTests {
  readonly #question: Question;
  /** The write-once attributes that the update would change. */
  readonly #locked: readonly string[];
  /** Sequelize leaves out a value that the row has already. */
  readonly #made: readonly Change[];
  readonly #decision: Decision;

  /** `onRow` are the tests of the row without the update. */
  constructor(
    private readonly decider: Decider,
    private readonly onRow: Tests,
    private readonly changes: Dictionary,
    private readonly holds: Holds,
  ) {
    this.#decision = onRow.decision;
    this.#question = questionOf(decider, onRow.decision, changes);
    const { values, view, intent, changedRows } = this.#question;
    this.#locked = [...values].flatMap((entry) => (holds(keepsWriteOnce(new Map([entry]), view)) ? [] : entry[0]));
    this.#made = intent.changes.filter(({ name }) => holds(changedRows.get(name) ?? TRUE));
  }

  /** The rows on which these rules alone would allow the values, whichever fields they list. */
  #allowedBy(grant: Applied, deny?: Applied): Condition {
    const decision = { ...this.#decision, grants: [grant], denies: deny ? [deny] : [] };
    const { intent, values, ...rest } = questionOf(this.decider, decision, this.changes);
    const unlocked = new Map([...values].filter(([name]) => !this.#locked.includes(name)));
    const items = new Map([grant, ...decision.denies].map((rule) => [rule, true]));
    const { surely } = allowedRowsOf({ ...rest, intent: { ...intent, changes: [] }, values: unlocked }, items);
    // That a key is misspelled is no rule's doing.
    return mapTests(surely, (test) => (isWritten(test) ? FALSE : test));
  }

  #stampsOn(presets: Applied['presets']): StampedRow | undefined {
    return stampedRow(this.#decision, proposeUpdate(this.#question.values).with(presets));
  }

  /** The presets that denies and stamps find on the new row. */
  #presets(): Applied['presets'] {
    return this.#holdingGrants()[0]?.presets;
  }

  /** The written values fold the parts of a check away. Those that need no other row are kept, for their facts. */
  #onNewValues({ check }: Applied, kind: 'and' | 'or', presets: Applied['presets']): Condition[] {
    const stamped = this.#stampsOn(presets)?.likelyValues(this.holds);
    const values = new Map([...this.#question.values, ...(presets ?? []), ...(stamped ?? [])]);
    const isChanged = (part: Condition): boolean =>
      testsIn(part).some((test) => columnsOf(test).some(({ name }) => values.has(name)));
    return partsOf(kind, check)
      .filter((part) => isChanged(part) && !hasSubquery(part))
      .map((part) => mapTests(part, (condition) => ({ kind: 'proposed', values, condition })));
  }

  #ruleTest(rule: Applied): Condition {
    if (this.onRow.items?.get(rule) === false) return FALSE;
    const presets = rule.rule?.denies ? this.#presets() : rule.presets;
    const kind = rule.rule?.denies ? 'or' : 'and';
    const open = { ...OPEN, presets };
    const exact =
      kind === 'and'
        ? this.#allowedBy(rule)
        : and([this.#allowedBy(open), not(this.#allowedBy(open, { ...rule, fields: ALL_FIELDS }))]);
    return this.#worded(exact, kind, [this.onRow.holds(rule), ...this.#onNewValues(rule, kind, presets)]);
  }

  #stampTest(stamp: Stamp): Condition {
    const presets = this.#presets();
    const parts = [stamp.where, ...this.#onNewValues(stamp, 'and', presets)];
    return this.#worded(this.#stampsOn(presets)!.matches(stamp), 'and', parts);
  }

  /** A test with the answer of the exact one, made of the parts that give better facts. A count may overrule such a part. */
  #worded(exact: Condition, kind: 'and' | 'or', parts: readonly Condition[]): Condition {
    const agreeing = parts.filter((part) => !isConstant(part) && this.holds(part) === this.holds(exact));
    return agreeing.length > 0 ? { kind, parts: agreeing } : exact;
  }

  #holdingGrants(): Applied[] {
    return this.#decision.grants.filter((grant) => this.holds(this.#ruleTest(grant)));
  }

  get tests(): Tests {
    const { onRow } = this;
    // The explainer asks about a rule without its presets, for its facts.
    const original = (given: Applied): Applied =>
      [...this.#decision.grants, ...this.#decision.denies].find(({ rule }) => rule === given.rule) ?? given;
    return {
      ...onRow,
      allowed: (field, lenient) =>
        field === undefined
          ? allowedRowsOf(this.#question, onRow.items ?? new Map()).surely
          : onRow.allowed(field, lenient),
      holds: (rule) => this.#ruleTest(original(rule)),
      matches: (stamp) => this.#stampTest(stamp),
    };
  }

  /** The reason, where it lies in the fields that are changed. A rule that holds for the row may not be about those. */
  reason(isAllowed: boolean): Partial<Pick<Explanation, 'reason' | 'rule'>> {
    const named = (names: readonly string[]): string => `"${names.join('", "')}"`;
    const grants = this.#holdingGrants();
    if (isAllowed) {
      const [grant] = candidates(grants, this.#made);
      const rule = (grant?.layers?.[0] ?? grant)?.rule?.label;
      return rule === undefined ? {} : { reason: `The rule "${rule}" grants it.`, rule };
    }
    const stamps = this.#stampsOn(this.#presets());
    const missed = stamps?.conditional.find((stamp) => this.holds(stamps.misses(stamp)))?.rule.label;
    if (missed !== undefined) return { reason: `The rule "${missed}" ${CANNOT_STAMP}`, rule: missed };
    const conflict = conflictOf(stamps, this.holds);
    if (conflict !== undefined) return { reason: conflict, rule: undefined };
    const changes = besideStamps(this.#made, stamps?.likelyValues(this.holds));
    const own = unforced(changes, grants);
    const denies = this.#decision.denies.filter((deny) => concerns(deny, own) && this.holds(this.#ruleTest(deny)));
    if (denies.some(deniesRows) || (denies.length === 0 && grants.length === 0)) return {};
    const rule = denies[0]?.rule!.label;
    if (rule !== undefined) return { reason: `The rule "${rule}" denies it.`, rule };
    const missing = unlisted(changes, grants).map(({ name }) => name);
    if (missing.length > 0) return { reason: `No grant that holds lists ${named(missing)}.`, rule };
    if (this.#locked.length > 0)
      return { reason: `It would change ${named(this.#locked)}, which is write-once.`, rule };
    if (!this.holds(spellsKeysAsStored(this.#question.values, this.#decision.schema as ModelSchema)))
      return { reason: 'It gives a UUID in mixed case, or in another case than it is stored in.', rule };
    return { reason: 'A grant holds, but not with all that the write would store.', rule };
  }
}
