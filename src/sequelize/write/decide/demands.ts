/**
 * What must hold of a row once it is stored, where the database may have stored other values than we reckoned with, or the
 * call's own rows may count against it.
 */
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
import type { Column } from '../../../core/conditions/schema.js';
import type { ForbiddenError } from '../../../core/errors.js';
import type { Applied, Stamp } from '../../../core/policy/decision.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import type { StoredRow } from '../../stored-rows/table.js';
import { deferredIn, isCount, writtenRuleOf } from '../counts/deferred.js';
import type { CountedRow, StatementCounts } from '../counts/statement-counts.js';
import { candidates } from './accepting.js';
import { granted, unforced } from './intent.js';
import { messageOfFailed, withMessage } from './messages.js';
import { culprits, denial, forbid, type Explain, type MergedRule } from './refusals.js';
import type { Restrictions } from './restrictions.js';
import type { RowCheck } from './row-check.js';

/** Something that must hold of a row once it is stored. */
export interface Demand {
  readonly condition: Condition;
  readonly explain: Explain;
}

/** What is known of a row before it is written. */
interface KnownRow {
  readonly holds: Holds;
  readonly stored?: StoredRow | undefined;
  /** Set where a rule has a count that the call may change. */
  readonly counts: StatementCounts | undefined;
}

/** The demands of one check, once it has chosen its grants. */
export class Demands {
  constructor(
    private readonly check: RowCheck,
    private readonly row: KnownRow,
    private readonly restrictions: Restrictions,
  ) {}

  /** What the grants ask of the new row, as a condition on that row. Presets of one may have undone another's check. */
  #allowed(): Condition {
    return granted(this.check.used, this.check.intent.changes, (grant) => this.check.after(grant, and));
  }

  /** What sets a deny off, as a condition on the new row. */
  #denied(deny: Applied): Condition {
    return this.check.isNew || !this.row.holds(deny.where) ? this.check.after(deny, or) : TRUE;
  }

  /** Whether the call's own rows may make a negated test of a grant fail. */
  #ownRowsMayRevokeGrant(): boolean {
    if (this.check.used.some(writtenRuleOf)) return true;
    return (
      this.restrictions.concern(this.check.intent.decision) &&
      this.check.used.some((grant) => this.restrictions.concernGrant(grant))
    );
  }

  /** Whether the rows that the call writes may yet make a demand fail. */
  dependOnOwnRows(): boolean {
    return (
      this.#ownRowsMayRevokeGrant() ||
      this.check.denies().some((deny) => writtenRuleOf(deny) ?? this.restrictions.ofDeny(deny).length > 0)
    );
  }

  get #counted(): CountedRow {
    return { decision: this.check.intent.decision, stored: this.row.stored?.values, proposal: this.check.final };
  }

  /** That each stamp matches the stored row if it was put on, and cannot match it otherwise. */
  #stampsToRetest(): { stamp: Stamp; condition: Condition }[] {
    const { holds } = this.row;
    const stamps = this.check.stampsOn(this.check.ownPresets);
    if (!stamps) return [];
    const isOverwritten = ({ name }: Column): boolean => this.check.stamped!.has(name) && !stamps.sure?.has(name);
    return stamps.conditional.flatMap((stamp) => {
      const { check, possibly } = stamp;
      if (!holds(stamps.matches(stamp))) return holds(possibly.where) ? { stamp, condition: not(possibly.check) } : [];
      return testsIn(check).flatMap(columnsOf).some(isOverwritten) ? [] : { stamp, condition: check };
    });
  }

  #demandsOfStamps(): Demand[] {
    return this.#stampsToRetest().map(({ stamp, condition }) => ({
      condition: mapTests(condition, (test) => (test.kind === 'related' ? this.#relatedAsStored(test) : test)),
      explain: () => denial(this.check.intent.decision, stamp, []),
    }));
  }

  /** What `all` needs to know of the row from before the write. */
  questions(): Condition[] {
    const { check } = this;
    const { counts } = this.row;
    const { final } = check;
    const rules = counts ? [...check.used, ...check.denies()] : [];
    const ofCounts = rules.flatMap((rule) => counts!.questions(rule, this.#counted));
    // Only by being tested does the row turn out to be uncertain.
    const ofStamps = this.#stampsToRetest().map(({ condition }) => condition);
    for (const condition of ofStamps) final.test(condition);
    if (!final.uncertain && !this.#ownRowsMayRevokeGrant()) return ofCounts;
    const denied = final.uncertain ? check.denies().map((deny) => this.#denied(deny)) : [];
    const tests = [this.#allowed(), ...denied, ...ofStamps].flatMap(testsIn);
    return [...ofCounts, ...tests.flatMap((test) => (test.kind === 'related' ? final.test(test) : []))];
  }

  /**
   * Related rows count as they were before the write, so that a row cannot vouch for itself. That answer is for the
   * proposed key. Where another one may have been stored, the relation is tested again, unless the write is part of it.
   */
  #relatedAsStored(test: Related): Condition {
    const { final } = this.check;
    const before = constant(this.row.holds(final.test(test)));
    const asProposed = final.storedAsProposed(test.relation.key!);
    const comparesAsProposed = outerColumnsOf(test).every((column) => final.isCertainOf(column));
    if (asProposed === TRUE && comparesAsProposed) return before;
    if (!reaches(test, this.check.intent.decision.schema!)) return test;
    // A value that related rows are compared with may have been stored otherwise. Then both answers must allow the write.
    const answer = comparesAsProposed ? before : (test.fallback ? or : and)([before, test]);
    return or([and([asProposed, answer]), and([not(asProposed), constant(test.fallback)])]);
  }

  /** Where the call's own rows may turn a test of a grant, its answers before and after must both allow the write. */
  #relatedInGrant(test: Related): Condition {
    const before = this.#relatedAsStored(test);
    const after = this.restrictions.ofGrant(test);
    if (!after) return before;
    return test.fallback ? or([before, after]) : and([before, after]);
  }

  /** That a rule with deferred counts holds of the stored row. */
  #withCounts(rule: Applied): Condition {
    const { final } = this.check;
    const isGrant = this.check.intent.decision.grants.includes(rule);
    const asStored = (test: Test, answer: Condition): Condition => {
      if (test.kind !== 'related') return final.uncertain ? test : answer;
      if (!deferredIn(this.check.intent.decision)!.waits(test, true))
        return isGrant ? this.#relatedInGrant(test) : this.#relatedAsStored(test);
      if (isCount(test)) return answer;
      // The way to the count was followed by the proposed values, and the call's own rows may have opened another.
      const asProposed = and(columnsOf(test).map((column) => final.storedAsProposed(column)));
      const again = isGrant && this.restrictions.ofGrant(test);
      return test.fallback ? or([answer, not(asProposed), again || FALSE]) : and([answer, asProposed, again || TRUE]);
    };
    return this.row.counts!.verified(rule, this.#counted, this.row.holds, asStored);
  }

  #demandOfCounts(deny: Applied): Demand {
    const { decision, changes } = this.check.intent;
    return {
      condition: not(or([this.#withCounts(deny), ...this.restrictions.ofDeny(writtenRuleOf(deny)!)])),
      explain: () =>
        this.#told(
          denial(decision, deny, unforced(changes, this.check.used), ', by the rows that this write would leave'),
          [deny],
        ),
    };
  }

  #failedAsStored(rules: readonly MergedRule[]): ForbiddenError {
    const when = this.check.final.uncertain
      ? 'as the database would store it'
      : 'among the rows that this write would store';
    const error = forbid(this.check.intent.decision, (names) => `${when}, the row does not meet ${names}.`, rules);
    return this.#told(error, rules);
  }

  #told(error: ForbiddenError, rules: readonly MergedRule[]): ForbiddenError {
    return this.check.isNew || this.check.isReadable ? withMessage(error, messageOfFailed(rules)) : error;
  }

  #demandOfGrants(): Demand {
    const asStored = (grant: Applied): Condition =>
      writtenRuleOf(grant)
        ? this.#withCounts(grant)
        : mapTests(this.check.after(grant, and), (test) =>
            test.kind === 'related' ? this.#relatedInGrant(test) : test,
          );
    // A grant whose presets are stored must hold, whatever the others allow.
    const forcing = this.check.used.filter((grant) => grant.presets && writtenRuleOf(grant));
    const condition = and([granted(this.check.used, this.check.intent.changes, asStored), ...forcing.map(asStored)]);
    return { condition, explain: () => this.#failedAsStored(candidates(this.check.used, this.check.intent.changes)) };
  }

  #demandOfDeny(deny: MergedRule): Demand {
    const denied = mapTests(this.check.final.uncertain ? this.#denied(deny) : FALSE, (test) =>
      test.kind === 'related' ? this.#relatedAsStored(test) : test,
    );
    return {
      condition: not(or([denied, ...this.restrictions.ofDeny(deny)])),
      explain: async (ask) => this.#failedAsStored(await culprits([deny], (rule) => this.check.after(rule, or), ask)),
    };
  }

  all(): Demand[] {
    const demands = this.check
      .denies()
      .map((deny) => (writtenRuleOf(deny) ? this.#demandOfCounts(deny) : this.#demandOfDeny(deny)));
    if (this.check.final.uncertain) demands.push(...this.#demandsOfStamps());
    if (this.check.final.uncertain || this.#ownRowsMayRevokeGrant()) demands.push(this.#demandOfGrants());
    return demands;
  }
}
