import { or, type and, type Condition } from '../../../core/conditions/condition.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { mergePresets } from '../../../core/policy/merge-presets.js';
import { deniesRows, hasItems, type Applied, type Presets } from '../../../core/policy/decision.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import type { Change } from '../collect/changes.js';
import { accepts, candidates, unlisted } from './accepting.js';
import { besideStamps, concerns, neverStamped, unforced, type Intent } from './intent.js';
import type { MergedRules } from './merged-rules.js';
import {
  culprits,
  denial,
  forbid,
  labels,
  listedElsewhere,
  notListed,
  outOfReach,
  type Explain,
  type MergedRule,
  type Refusal,
} from './refusals.js';
import { overlaid, stampedRow, type StampedRow, type Written } from './stamped-row.js';

const whereOf = ({ where }: Applied): Condition => where;

/** Decides one intent on one row. It only asks questions and reads answers, so that many rows can share a statement. */
export class RowCheck {
  /** Those of the chosen grants. */
  ownPresets: Presets | undefined;
  /** The values of the stamps that match. */
  stamped: Presets | undefined;
  /** The row with the chosen presets and stamps on it. */
  final: Proposal;
  /** What the item functions said. A rule that has not been asked counts as having said yes. */
  readonly items = new Map<Applied, boolean>();
  /** The grants that were chosen. */
  used: readonly MergedRule[] = [];
  readonly isNew: boolean;
  /** The actor may read the stored row, and so may be told a rule's message. */
  isReadable = false;

  constructor(
    /** Once the stamps are chosen, it lacks the changes that they override. */
    public intent: Intent,
    readonly proposal: Proposal,
    readonly rules: () => MergedRules,
  ) {
    this.final = proposal;
    this.isNew = intent.decision.action === 'create';
  }

  /** All that is forced on the row. */
  get presets(): Presets | undefined {
    return overlaid(this.ownPresets, this.stamped);
  }

  /** What stamps make of the row with these presets. Undefined where there are no stamps. */
  stampsOn(presets: Presets | undefined): StampedRow | undefined {
    const { decision } = this.intent;
    return decision.stamps && stampedRow(decision, this.proposal.with(presets));
  }

  /** The row with these presets, and with whichever stamps match it then. */
  written(presets?: Presets): Written {
    return this.stampsOn(presets) ?? this.proposal.with(presets);
  }

  /** The row that the item function of a rule is shown. */
  shownTo({ presets }: Applied, holds: Holds): Proposal {
    if (this.used.length > 0) return this.final;
    return this.proposal.with(presets).with(this.stampsOn(presets)?.likelyValues(holds));
  }

  #before({ where }: Applied, row: Written): Condition {
    return this.isNew ? row.test(where) : where;
  }

  #reaches(grant: Applied, holds: Holds): boolean {
    return holds(this.#before(grant, this.written(grant.presets)));
  }

  #passes(grant: Applied, holds: Holds): boolean {
    return this.#reaches(grant, holds) && holds(this.written(grant.presets).test(grant.check));
  }

  #fires(deny: Applied, row: Written, holds: Holds): boolean {
    return this.items.get(deny) !== false && (holds(this.#before(deny, row)) || holds(row.test(deny.check)));
  }

  questions(): Condition[] {
    const { grants, denies } = this.rules();
    const questions: Condition[] = [];
    const ask = (rule: Applied, row: Written): number => questions.push(this.#before(rule, row), row.test(rule.check));
    for (const grant of grants) ask(grant, this.written(grant.presets));
    for (const deny of denies) ask(deny, this.written());
    if (this.intent.decision.stamps)
      for (const presets of new Set([undefined, ...grants.map((grant) => grant.presets)]))
        questions.push(...this.stampsOn(presets)!.questions());
    return questions;
  }

  /** Looks at the stored row alone. */
  checkReach(holds: Holds): Refusal | undefined {
    const { decision } = this.intent;
    if (this.isNew) return undefined;
    const changes = neverStamped(this.intent);
    const { grants, denies } = this.rules();
    const reaching = grants.filter(({ where }) => holds(where));
    const own = unforced(changes, reaching);
    const deny = denies.find((rule) => !hasItems(rule) && concerns(rule, own) && holds(rule.where));
    if (deny) {
      const explain: Explain = async (ask) => denial(decision, (await culprits([deny], whereOf, ask))[0]!, own);
      return { explain, outOfReach: true, revealing: true };
    }
    if (reaching.length === 0) return { explain: () => outOfReach(decision, changes), outOfReach: true };
    const missing = unlisted(changes, reaching);
    return missing.length === 0 ? undefined : { explain: () => listedElsewhere(decision, missing), outOfReach: true };
  }

  /** The rules whose item functions have a say, once the conditions are answered. */
  awaitingItems(holds: Holds): Applied[] {
    const { grants, denies } = this.rules();
    const concerned = denies.filter((deny) => hasItems(deny) && concerns(deny, this.intent.changes));
    return [...grants.filter((grant) => hasItems(grant) && this.#passes(grant, holds)), ...concerned];
  }

  /** `missing` are the changes that no grant allows, or none if no grant holds at all. */
  #failedCheck(failed: readonly MergedRule[], missing: readonly Change[]): Refusal {
    const { decision, changes } = this.intent;
    const explain: Explain = async (ask) => {
      // The caller has given a field whose stamp does not match this row.
      if (decision.stamps && unlisted(missing, decision.grants).length > 0) return notListed(decision, missing);
      const suspects = candidates(failed, missing.length > 0 ? missing : changes);
      const byItem = suspects.filter((grant) => this.items.get(grant) === false);
      if (byItem.length > 0)
        return forbid(decision, (rules) => `the item function of ${rules} refused the row.`, byItem, missing);
      const blamed = this.isNew ? suspects : await culprits(suspects, whereOf, ask);
      const byDefault = !this.isNew && blamed.every(({ rule }) => rule && !rule.check);
      const hint = byDefault
        ? ' A rule without .check() tests the new row by its where: to allow this, add .check(true) or a check of its own.'
        : '';
      return forbid(decision, (rules) => `the new row would not meet ${rules}.${hint}`, blamed, missing);
    };
    return { explain, outOfReach: false };
  }

  /** Finds the qualifying grants, and with them the presets. */
  chooseGrants(holds: Holds): Refusal | undefined {
    const changes = besideStamps(this.intent.changes, this.stampsOn(undefined)?.likelyValues(holds));
    const { grants, denies } = this.rules();
    const qualifies = (grant: Applied): boolean => this.#passes(grant, holds) && this.items.get(grant) !== false;
    const qualifying = grants.filter(qualifies);
    const missing = unlisted(changes, qualifying);
    if (qualifying.length === 0 || missing.length > 0) {
      const failed = grants.filter((grant) => !qualifies(grant) && (this.isNew || this.#reaches(grant, holds)));
      return this.#failedCheck(failed, qualifying.length === 0 ? [] : missing);
    }
    const [free, forcing] = [qualifying.filter(({ presets }) => !presets), qualifying.filter(({ presets }) => presets)];
    const isDenied = (change: Change): boolean =>
      denies.some((deny) => !deniesRows(deny) && change.coveredBy(deny) && this.#fires(deny, this.written(), holds));
    const left =
      forcing.length === 0
        ? []
        : changes.filter((change) => isDenied(change) || !free.some((grant) => change.listedBy(grant)));
    const needed =
      free.length === 0 ? forcing : forcing.filter((grant) => left.some((change) => accepts(grant, change)));
    this.used = [...free, ...needed];
    if (needed.length === 0) return undefined;
    this.ownPresets = mergePresets(
      needed.map(({ presets }) => presets),
      () => labels(needed),
    );
    this.final = this.proposal.with(this.ownPresets);
    return undefined;
  }

  /** The questions of `chooseStamps`. They are among the first ones, unless several grants have joined their presets. */
  stampQuestions(): Condition[] {
    return this.stampsOn(this.ownPresets)?.questions() ?? [];
  }

  /** Puts on the stamps that match the row with its presets. */
  chooseStamps(holds: Holds): Refusal | undefined {
    const { decision, changes } = this.intent;
    const row = this.stampsOn(this.ownPresets);
    if (!row) return undefined;
    const missed = row.conditional.find((stamp) => holds(row.misses(stamp)));
    if (missed) return { explain: () => denial(decision, missed, []), outOfReach: false };
    this.stamped = row.values(holds);
    this.final = this.final.with(this.stamped);
    this.intent = { ...this.intent, changes: besideStamps(changes, this.stamped) };
    return undefined;
  }

  get #isForced(): boolean {
    return this.ownPresets !== undefined || this.intent.decision.stamps !== undefined;
  }

  /** The denies that concern what the caller changes. */
  denies(): MergedRule[] {
    const own = unforced(this.intent.changes, this.used);
    return this.rules().denies.filter((deny) => this.items.get(deny) !== false && concerns(deny, own));
  }

  /** What a rule tests on the new row. */
  after({ where, check }: Applied, join: typeof and): Condition {
    return this.isNew ? join([where, check]) : check;
  }

  /** The questions that `confirm` needs besides the first ones. */
  finalQuestions(): Condition[] {
    const { final } = this;
    const rules = this.#isForced ? [...this.used, ...this.denies()] : [];
    return rules.flatMap((rule) => [this.#before(rule, final), final.test(rule.check)]);
  }

  #deniedBy(deny: MergedRule, holds: Holds): Refusal {
    const { decision, changes } = this.intent;
    const isBefore = !this.isNew && holds(deny.where);
    const fires = (rule: Applied): Condition => (isBefore ? rule.where : this.final.test(this.after(rule, or)));
    const explain: Explain = async (ask) => {
      const [blamed] = await culprits([deny], fires, ask);
      const entering = !this.isNew && !isBefore && !blamed!.rule?.check;
      const hint = entering ? ' for the new row. To let rows enter that state, add .check(false) to the rule' : '';
      return denial(decision, blamed!, unforced(changes, this.used), hint);
    };
    return { explain, outOfReach: false };
  }

  confirm(holds: Holds): Refusal | undefined {
    const { final } = this;
    const deny = this.denies().find((rule) => this.#fires(rule, final, holds));
    if (deny) return this.#deniedBy(deny, holds);
    if (!this.#isForced) return undefined;
    const isHolding = (grant: Applied): boolean => holds(this.#before(grant, final)) && holds(final.test(grant.check));
    const holding = this.used.filter(isHolding);
    if (holding.length > 0 && unlisted(this.intent.changes, holding).length === 0) return undefined;
    return this.#failedCheck(
      this.used.filter((grant) => !isHolding(grant)),
      [],
    );
  }
}
