import {
  and,
  columnsOf,
  constant,
  FALSE,
  mapTests,
  not,
  or,
  outerColumnsOf,
  testsIn,
  TRUE,
  type Condition,
  type Related,
  type Test,
} from '../../../core/conditions/condition.js';
import { reaches } from '../../../core/conditions/implies.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import type { ForbiddenError } from '../../../core/errors.js';
import { mergePresets } from '../../../core/permissions/presets.js';
import { deniesRows, hasItems, type Applied, type Presets } from '../../../core/policy/decision.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import type { Change } from '../collect/changes.js';
import { deferredIn, isCount, writtenRuleOf } from '../counts/deferred.js';
import type { CountedRow, StatementCounts } from '../counts/statement-counts.js';
import { accepts, candidates, unlisted } from './accepting.js';
import { concerns, granted, unforced, type Intent } from './intent.js';
import type { MergedRules } from './merged-rules.js';
import {
  culprits,
  denial,
  forbid,
  labels,
  listedElsewhere,
  outOfReach,
  type Explain,
  type MergedRule,
  type Refusal,
} from './refusals.js';
import type { Restrictions } from './restrictions.js';

/** Something that must hold of a row once it is stored. */
export interface Demand {
  readonly condition: Condition;
  readonly explain: Explain;
}

const whereOf = ({ where }: Applied): Condition => where;

/** Decides one intent on one row. It only asks questions and reads answers, so that many rows can share a statement. */
export class RowCheck {
  presets: Presets | undefined;
  /** The row with the chosen presets on it. */
  final: Proposal;
  /** What the item functions said. A rule that has not been asked counts as having said yes. */
  readonly items = new Map<Applied, boolean>();
  /** Set where a rule has a count that the call may change. */
  counting: { readonly counts: StatementCounts; readonly stored: CountedRow['stored'] } | undefined;
  #used: readonly MergedRule[] = [];
  readonly #isNew: boolean;

  constructor(
    readonly intent: Intent,
    readonly proposal: Proposal,
    readonly rules: () => MergedRules,
  ) {
    this.final = proposal;
    this.#isNew = intent.decision.action === 'create';
  }

  #before({ where }: Applied, row: Proposal): Condition {
    return this.#isNew ? row.test(where) : where;
  }

  #reaches(grant: Applied, holds: Holds): boolean {
    return holds(this.#before(grant, this.proposal.with(grant.presets)));
  }

  #passes(grant: Applied, holds: Holds): boolean {
    return this.#reaches(grant, holds) && holds(this.proposal.with(grant.presets).test(grant.check));
  }

  #fires(deny: Applied, row: Proposal, holds: Holds): boolean {
    return this.items.get(deny) !== false && (holds(this.#before(deny, row)) || holds(row.test(deny.check)));
  }

  questions(): Condition[] {
    const { grants, denies } = this.rules();
    const questions: Condition[] = [];
    const ask = (rule: Applied, row: Proposal): number => questions.push(this.#before(rule, row), row.test(rule.check));
    for (const grant of grants) ask(grant, this.proposal.with(grant.presets));
    for (const deny of denies) ask(deny, this.proposal);
    return questions;
  }

  /** Looks at the stored row alone. */
  checkReach(holds: Holds): Refusal | undefined {
    const { decision, changes } = this.intent;
    if (this.#isNew) return undefined;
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
      const suspects = candidates(failed, missing.length > 0 ? missing : changes);
      const byItem = suspects.filter((grant) => this.items.get(grant) === false);
      if (byItem.length > 0)
        return forbid(decision, (rules) => `the item function of ${rules} refused the row.`, byItem, missing);
      const blamed = this.#isNew ? suspects : await culprits(suspects, whereOf, ask);
      const byDefault = !this.#isNew && blamed.every(({ rule }) => rule && !rule.check);
      const hint = byDefault
        ? ' A rule without .check() tests the new row by its where: to allow this, add .check(true) or a check of its own.'
        : '';
      return forbid(decision, (rules) => `the new row would not meet ${rules}.${hint}`, blamed, missing);
    };
    return { explain, outOfReach: false };
  }

  /** Finds the qualifying grants, and with them the presets. */
  chooseGrants(holds: Holds): Refusal | undefined {
    const { changes } = this.intent;
    const { grants, denies } = this.rules();
    const qualifies = (grant: Applied): boolean => this.#passes(grant, holds) && this.items.get(grant) !== false;
    const qualifying = grants.filter(qualifies);
    const missing = unlisted(changes, qualifying);
    if (qualifying.length === 0 || missing.length > 0) {
      const failed = grants.filter((grant) => !qualifies(grant) && (this.#isNew || this.#reaches(grant, holds)));
      return this.#failedCheck(failed, qualifying.length === 0 ? [] : missing);
    }
    const [free, forcing] = [qualifying.filter(({ presets }) => !presets), qualifying.filter(({ presets }) => presets)];
    const isDenied = (change: Change): boolean =>
      denies.some((deny) => !deniesRows(deny) && change.coveredBy(deny) && this.#fires(deny, this.proposal, holds));
    const left =
      forcing.length === 0
        ? []
        : changes.filter((change) => isDenied(change) || !free.some((grant) => change.listedBy(grant)));
    const needed =
      free.length === 0 ? forcing : forcing.filter((grant) => left.some((change) => accepts(grant, change)));
    this.#used = [...free, ...needed];
    if (needed.length === 0) return undefined;
    this.presets = mergePresets(
      needed.map(({ presets }) => presets),
      () => labels(needed),
    );
    this.final = this.proposal.with(this.presets);
    return undefined;
  }

  #denies(): MergedRule[] {
    const own = unforced(this.intent.changes, this.#used);
    return this.rules().denies.filter((deny) => this.items.get(deny) !== false && concerns(deny, own));
  }

  #after({ where, check }: Applied, join: typeof and): Condition {
    return this.#isNew ? join([where, check]) : check;
  }

  /** What the grants ask of the new row, as a condition on that row. Presets of one may have undone another's check. */
  #allowed(): Condition {
    return granted(this.#used, this.intent.changes, (grant) => this.#after(grant, and));
  }

  /** What sets a deny off, as a condition on the new row. */
  #denied(deny: Applied, holds: Holds): Condition {
    return this.#isNew || !holds(deny.where) ? this.#after(deny, or) : TRUE;
  }

  /** Whether the call's own rows may make a negated test of a grant fail. */
  #ownRowsMayRevokeGrant(restrictions: Restrictions): boolean {
    if (this.#used.some(writtenRuleOf)) return true;
    return restrictions.concern(this.intent.decision) && this.#used.some((grant) => restrictions.concernGrant(grant));
  }

  /** Whether the rows that the call writes may yet refuse this one. */
  dependsOnOwnRows(restrictions: Restrictions): boolean {
    return (
      this.#ownRowsMayRevokeGrant(restrictions) ||
      this.#denies().some((deny) => writtenRuleOf(deny) ?? restrictions.ofDeny(deny).length > 0)
    );
  }

  get #counted(): CountedRow {
    return { decision: this.intent.decision, stored: this.counting!.stored, proposal: this.final };
  }

  /** The questions that `confirm` and `onStoredRow` need besides the first ones. */
  finalQuestions(holds: Holds, restrictions: Restrictions): Condition[] {
    const { final } = this;
    const rules = this.presets ? [...this.#used, ...this.#denies()] : [];
    const again = rules.flatMap((rule) => [this.#before(rule, final), final.test(rule.check)]);
    for (const rule of this.counting ? [...this.#used, ...this.#denies()] : [])
      again.push(...this.counting!.counts.questions(rule, this.#counted));
    if (!final.uncertain && !this.#ownRowsMayRevokeGrant(restrictions)) return again;
    const denied = final.uncertain ? this.#denies().map((deny) => this.#denied(deny, holds)) : [];
    const tests = [this.#allowed(), ...denied].flatMap(testsIn);
    return [...again, ...tests.flatMap((test) => (test.kind === 'related' ? final.test(test) : []))];
  }

  #deniedBy(deny: MergedRule, holds: Holds): Refusal {
    const { decision, changes } = this.intent;
    const isBefore = !this.#isNew && holds(deny.where);
    const fires = (rule: Applied): Condition => (isBefore ? rule.where : this.final.test(this.#after(rule, or)));
    const explain: Explain = async (ask) => {
      const [blamed] = await culprits([deny], fires, ask);
      const entering = !this.#isNew && !isBefore && !blamed!.rule?.check;
      const hint = entering ? ' for the new row. To let rows enter that state, add .check(false) to the rule' : '';
      return denial(decision, blamed!, unforced(changes, this.#used), hint);
    };
    return { explain, outOfReach: false };
  }

  confirm(holds: Holds): Refusal | undefined {
    const { final } = this;
    const deny = this.#denies().find((rule) => this.#fires(rule, final, holds));
    if (deny) return this.#deniedBy(deny, holds);
    if (!this.presets) return undefined;
    const isHolding = (grant: Applied): boolean => holds(this.#before(grant, final)) && holds(final.test(grant.check));
    const holding = this.#used.filter(isHolding);
    if (holding.length > 0 && unlisted(this.intent.changes, holding).length === 0) return undefined;
    return this.#failedCheck(
      this.#used.filter((grant) => !isHolding(grant)),
      [],
    );
  }

  /**
   * Related rows count as they were before the write, so that a row cannot vouch for itself. That answer is for the
   * proposed key. Where another one may have been stored, the relation is tested again, unless the write is part of it.
   */
  #relatedAsStored(test: Related, holds: Holds): Condition {
    const { final } = this;
    const before = constant(holds(final.test(test)));
    const asProposed = final.storedAsProposed(test.relation.key!);
    const comparesAsProposed = outerColumnsOf(test).every((column) => final.isCertainOf(column));
    if (asProposed === TRUE && comparesAsProposed) return before;
    if (!reaches(test, this.intent.decision.schema!)) return test;
    // A value that related rows are compared with may have been stored otherwise. Then both answers must allow the write.
    const answer = comparesAsProposed ? before : (test.fallback ? or : and)([before, test]);
    return or([and([asProposed, answer]), and([not(asProposed), constant(test.fallback)])]);
  }

  /** Where the call's own rows may turn a test of a grant, its answers before and after must both allow the write. */
  #relatedInGrant(test: Related, holds: Holds, restrictions: Restrictions): Condition {
    const before = this.#relatedAsStored(test, holds);
    const after = restrictions.ofGrant(test);
    if (!after) return before;
    return test.fallback ? or([before, after]) : and([before, after]);
  }

  /** That a rule with deferred counts holds of the stored row. */
  #withCounts(rule: Applied, holds: Holds, restrictions: Restrictions): Condition {
    const { final } = this;
    const isGrant = this.intent.decision.grants.includes(rule);
    const asStored = (test: Test, answer: Condition): Condition => {
      if (test.kind !== 'related') return final.uncertain ? test : answer;
      if (!deferredIn(this.intent.decision)!.waits(test, true))
        return isGrant ? this.#relatedInGrant(test, holds, restrictions) : this.#relatedAsStored(test, holds);
      if (isCount(test)) return answer;
      // The way to the count was followed by the proposed values, and the call's own rows may have opened another.
      const asProposed = and(columnsOf(test).map((column) => final.storedAsProposed(column)));
      const again = isGrant && restrictions.ofGrant(test);
      return test.fallback ? or([answer, not(asProposed), again || FALSE]) : and([answer, asProposed, again || TRUE]);
    };
    return this.counting!.counts.verified(rule, this.#counted, holds, asStored);
  }

  #demandOfCounts(deny: Applied, holds: Holds, restrictions: Restrictions): Demand {
    const { decision, changes } = this.intent;
    return {
      condition: not(or([this.#withCounts(deny, holds, restrictions), ...restrictions.ofDeny(writtenRuleOf(deny)!)])),
      explain: () => denial(decision, deny, unforced(changes, this.#used), ', by the rows that this write would leave'),
    };
  }

  #failedAsStored(rules: readonly MergedRule[]): ForbiddenError {
    const when = this.final.uncertain ? 'as the database would store it' : 'among the rows that this write would store';
    return forbid(this.intent.decision, (names) => `${when}, the row does not meet ${names}.`, rules);
  }

  #demandOfGrants(holds: Holds, restrictions: Restrictions): Demand {
    const asStored = (grant: Applied): Condition =>
      writtenRuleOf(grant)
        ? this.#withCounts(grant, holds, restrictions)
        : mapTests(this.#after(grant, and), (test) =>
            test.kind === 'related' ? this.#relatedInGrant(test, holds, restrictions) : test,
          );
    // A grant whose presets are stored must hold, whatever the others allow.
    const forcing = this.#used.filter((grant) => grant.presets && writtenRuleOf(grant));
    const condition = and([granted(this.#used, this.intent.changes, asStored), ...forcing.map(asStored)]);
    return { condition, explain: () => this.#failedAsStored(candidates(this.#used, this.intent.changes)) };
  }

  #demandOfDeny(deny: MergedRule, holds: Holds, restrictions: Restrictions): Demand {
    const denied = mapTests(this.final.uncertain ? this.#denied(deny, holds) : FALSE, (test) =>
      test.kind === 'related' ? this.#relatedAsStored(test, holds) : test,
    );
    return {
      condition: not(or([denied, ...restrictions.ofDeny(deny)])),
      explain: async (ask) => this.#failedAsStored(await culprits([deny], (rule) => this.#after(rule, or), ask)),
    };
  }

  /**
   * What must hold of the stored row, where the database may have stored other values than we reckoned with, or the
   * call's own rows may count against it.
   */
  onStoredRow(holds: Holds, restrictions: Restrictions): Demand[] {
    const demands = this.#denies().map((deny) =>
      writtenRuleOf(deny)
        ? this.#demandOfCounts(deny, holds, restrictions)
        : this.#demandOfDeny(deny, holds, restrictions),
    );
    if (this.final.uncertain || this.#ownRowsMayRevokeGrant(restrictions))
      demands.push(this.#demandOfGrants(holds, restrictions));
    return demands;
  }
}
