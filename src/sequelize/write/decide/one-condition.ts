/** What `RowCheck` decides of an update step by step, as one condition on the stored row. */
import isEqual from 'lodash/isEqual.js';
import { and, FALSE, not, or, TRUE, type Condition } from '../../../core/conditions/condition.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { unsupported } from '../../../core/errors.js';
import { mergePresets } from '../../../core/policy/merge-presets.js';
import { deniesRows, hasItems, type Applied, type Presets, type Stamp } from '../../../core/policy/decision.js';
import { isSameData } from '../../../core/same-data.js';
import { remember } from '../../../core/support.js';
import { proposeUpdate } from '../../stored-rows/values.js';
import type { Change } from '../collect/changes.js';
import { deferredIn, writtenRuleOf } from '../counts/deferred.js';
import { accepts } from './accepting.js';
import { besideStamps, concerns, granted, neverStamped, unforced, type Intent } from './intent.js';
import { overlaid, stampedRow, type StampedRow, type Written } from './stamped-row.js';

/** How the rules of an intent are put to the stored row. */
export interface Reckoning {
  /** That the row does not have this value already. */
  isMade(change: Change): Condition;
  /** That a grant holds, or a deny fires, while the grants are being chosen. */
  whileChoosing(rule: Applied, row: Written, isGrant: boolean): Condition;
  /** The same for the row as it will be stored. */
  onceStored(rule: Applied, row: Proposal, isGrant: boolean): Condition;
}

export const ruleOn = ({ where, check }: Applied, row: Written, isGrant: boolean): Condition =>
  (isGrant ? and : or)([where, row.test(check)]);

/** For a statement whose changes are known, and whose rules need nothing but the stored row. */
const AS_SENT: Reckoning = { isMade: () => TRUE, whileChoosing: ruleOn, onceStored: ruleOn };

/** The rows that get one set of presets and stamps, and are allowed with it. */
export interface Outcome {
  readonly condition: Condition;
  readonly final: Proposal;
}

/** The grants that force the same values, and that the row gets those. */
interface Forcing {
  readonly presets: Presets;
  readonly grants: readonly Applied[];
  readonly isUsed: Condition;
}

/** The values of one set of stamps, the row with them, and that the row gets just those. */
interface Stamped {
  readonly values: Presets | undefined;
  readonly final: Proposal;
  readonly when: Condition;
}

const MOST_OUTCOMES = 64;

const agree = (a: Presets, b: Presets): boolean =>
  [...a].every(([name, value]) => !b.has(name) || isSameData(b.get(name), value));

class Outcomes {
  /** For each grant, that it is among those that the write uses. */
  readonly #used = new Map<Applied, Condition>();

  constructor(
    private readonly intent: Intent,
    private readonly proposal: Proposal,
    private readonly reckoning: Reckoning,
  ) {}

  #stampsOn(presets?: Presets): StampedRow | undefined {
    return stampedRow(this.intent.decision, this.proposal.with(presets));
  }

  #written(presets?: Presets): Written {
    return this.#stampsOn(presets) ?? this.proposal.with(presets);
  }

  /** That a change is made, and that no stamp overrides it while the grants are being chosen. */
  #isOwn(change: Change): Condition {
    return and([this.reckoning.isMade(change), not(this.#stampsOn()?.overrides(change.name) ?? FALSE)]);
  }

  #passes(grant: Applied): Condition {
    return this.reckoning.whileChoosing(grant, this.#written(grant.presets), true);
  }

  /** That the grants without presets do not suffice for a change. */
  #isLeft(change: Change, free: readonly Applied[]): Condition {
    const covering = this.intent.decision.denies.filter((deny) => !deniesRows(deny) && change.coveredBy(deny));
    const denied = covering.map((deny) => this.reckoning.whileChoosing(deny, this.#written(), false));
    const listed = free.filter((grant) => change.listedBy(grant)).map((grant) => this.#used.get(grant)!);
    return and([this.#isOwn(change), or([...denied, not(or(listed))])]);
  }

  /** A grant with presets is used only where those without any leave it something to allow. */
  #choose(): Forcing[] {
    const { decision, changes } = this.intent;
    const free = decision.grants.filter(({ presets }) => !presets);
    if (free.length === decision.grants.length) return [];
    for (const grant of free) this.#used.set(grant, this.#passes(grant));
    const noneIsFree = not(or([...this.#used.values()]));
    const alike: Applied[][] = [];
    for (const grant of decision.grants.filter(({ presets }) => presets)) {
      const left = changes.filter((change) => accepts(grant, change)).map((change) => this.#isLeft(change, free));
      this.#used.set(grant, and([this.#passes(grant), or([noneIsFree, ...left])]));
      const same = alike.find(([first]) => isEqual(first!.presets, grant.presets));
      if (same) same.push(grant);
      else alike.push([grant]);
    }
    return alike
      .map((grants) => ({
        presets: grants[0]!.presets!,
        grants,
        isUsed: or(grants.map((one) => this.#used.get(one)!)),
      }))
      .filter(({ isUsed }) => isUsed !== FALSE);
  }

  #granted(grants: readonly Applied[], { final, values }: Stamped, isUsed: (grant: Applied) => Condition): Condition {
    const stored = new Map<Applied, Condition>();
    const onceStored = (grant: Applied): Condition =>
      remember(stored, grant, () => this.reckoning.onceStored(grant, final, true));
    const holding = new Map<Applied, Condition>();
    const holds = (grant: Applied): Condition =>
      remember(holding, grant, () => and([isUsed(grant), onceStored(grant)]));
    const certain: Change[] = [];
    const demands: Condition[] = [];
    for (const change of this.intent.changes) {
      const isMade = values?.has(change.name) ? this.#isOwn(change) : this.reckoning.isMade(change);
      if (isMade === TRUE || grants.every((grant) => accepts(grant, change))) certain.push(change);
      else demands.push(or([not(isMade), granted(grants, [change], holds)]));
    }
    // A grant whose presets are stored must meet its counts, whatever the others allow.
    for (const grant of grants)
      if (grant.presets && writtenRuleOf(grant)) demands.push(or([not(this.#used.get(grant)!), onceStored(grant)]));
    return and([granted(grants, certain, holds), ...demands]);
  }

  #denied(grants: readonly Applied[], { final, values }: Stamped): Condition {
    const own = unforced(besideStamps(this.intent.changes, values), grants);
    const denied = this.intent.decision.denies.map((deny) => {
      const covered = own.filter((change) => change.coveredBy(deny));
      const isConcerned = deniesRows(deny) ? TRUE : or(covered.map((change) => this.reckoning.isMade(change)));
      return isConcerned === FALSE ? FALSE : and([isConcerned, this.reckoning.onceStored(deny, final, false)]);
    });
    return or(denied);
  }

  /** The sets of presets that a row may get. Those that conflict refuse the write. */
  #combinations<Source extends Omit<Forcing, 'grants'>>(forcing: readonly Source[]): Source[][] {
    let found: Source[][] = [[]];
    for (const next of forcing) {
      const fitting = found.filter((chosen) => chosen.every(({ presets }) => agree(presets, next.presets)));
      found = [...(next.isUsed === TRUE ? [] : found), ...fitting.map((chosen) => [...chosen, next])];
      if (found.length > MOST_OUTCOMES)
        throw unsupported(
          `The grants and stamps that update ${this.intent.decision.resource} combine their presets in more than ${MOST_OUTCOMES} ways, too many to ask about in one statement. Let grants share their presets.`,
        );
    }
    return found;
  }

  /** Where the database may store a tested value otherwise, the write tests a stamp again. */
  #retested(stamp: Stamp, matches: boolean, final: Proposal): Condition {
    const { where, check } = stamp.possibly;
    const trial = proposeUpdate(final.values);
    trial.test(check);
    if (!trial.uncertain) return TRUE;
    const { fields } = stamp;
    if (matches) return this.reckoning.onceStored({ fields, where: TRUE, check: stamp.check }, final, true);
    return not(and([where, this.reckoning.onceStored({ fields, where: FALSE, check }, final, false)]));
  }

  /** The sets of stamps that a row with these presets may get. */
  #stampings(presets: Presets | undefined): Stamped[] {
    const row = this.proposal.with(presets);
    const stamps = this.#stampsOn(presets);
    if (!stamps) return [{ final: row, values: undefined, when: TRUE }];
    const sure = { presets: stamps.sure ?? new Map<string, unknown>(), isUsed: TRUE };
    const open = stamps.conditional.map((stamp) => ({ presets: stamp.presets, isUsed: stamps.matches(stamp) }));
    return this.#combinations([sure, ...open.filter(({ isUsed }) => isUsed !== FALSE)]).map((chosen) => {
      const values = new Map(chosen.flatMap((one) => [...one.presets]));
      const final = row.with(values);
      const tests = stamps.conditional.flatMap((stamp, index) => {
        const { isUsed } = open[index]!;
        const matches = chosen.includes(open[index]!);
        return [
          matches ? isUsed : and([not(isUsed), not(stamps.misses(stamp))]),
          this.#retested(stamp, matches, final),
        ];
      });
      return { final, values, when: and(tests) };
    });
  }

  all(): Outcome[] {
    const forcing = this.#choose();
    const { grants } = this.intent.decision;
    const free = grants.filter(({ presets }) => !presets);
    // Where all grants force the same values, one that holds in the end is one that was chosen.
    const isOnlyWay = forcing.length === 0 || (forcing.length === 1 && free.length === 0);
    const isUsed = (grant: Applied): Condition => (isOnlyWay ? TRUE : this.#used.get(grant)!);
    const outcomes: Outcome[] = [];
    for (const chosen of isOnlyWay ? [forcing] : this.#combinations(forcing)) {
      const presets = chosen.map((one) => one.presets);
      const used = free.concat(...chosen.map((one) => one.grants));
      const getsThese = isOnlyWay ? [] : forcing.map((one) => (chosen.includes(one) ? one.isUsed : not(one.isUsed)));
      for (const stamped of this.#stampings(mergePresets(presets, () => []))) {
        const allowed = [this.#granted(used, stamped, isUsed), not(this.#denied(used, stamped))];
        outcomes.push({ condition: and([...getsThese, stamped.when, ...allowed]), final: stamped.final });
      }
    }
    return outcomes;
  }
}

/** The write is allowed on a row if one of these holds for it. */
export const outcomesOf = (intent: Intent, proposal: Proposal, reckoning: Reckoning): Outcome[] =>
  new Outcomes(intent, proposal, reckoning).all();

/**
 * The whole check as one condition on the stored row, for the statement's own WHERE. Undefined where rows must be
 * looked at one by one. A bulk write cannot tell from its count whether a row failed a check, so there none may be open.
 */
export function asOneCondition(
  intent: Intent,
  proposal: Proposal,
  bulk: boolean,
): { condition: Condition; presets: Presets | undefined } | undefined {
  const { decision } = intent;
  const { grants, stamps = [] } = decision;
  const ownPresets = grants[0]?.presets;
  const row = decision.stamps && stampedRow(decision, proposal.with(ownPresets));
  if (row && !row.isSettled) return undefined;
  // Whether the caller may give a field that only some stamps set is told row by row.
  const changes = besideStamps(intent.changes, row?.sure);
  if (neverStamped(intent).length < changes.length) return undefined;
  const presets = overlaid(
    ownPresets,
    row?.values((question) => question === TRUE),
  );
  const denies = decision.denies.filter((deny) => concerns(deny, unforced(changes, grants)));
  if (grants.some(hasItems) || denies.some(hasItems) || deferredIn(decision)) return undefined;
  if (grants.some((grant) => !isEqual(grant.presets, ownPresets))) return undefined;
  const final = proposal.with(presets);
  for (const { possibly } of stamps) final.test(possibly.check);
  const isOpen = ({ where, check }: Applied, harmless: Condition): boolean =>
    final.test(check) !== where && final.test(check) !== harmless;
  const open = [...grants.filter((grant) => isOpen(grant, TRUE)), ...denies.filter((deny) => isOpen(deny, FALSE))];
  if (final.uncertain || (bulk && open.length > 0)) return undefined;
  return { condition: outcomesOf(intent, proposal, AS_SENT)[0]!.condition, presets };
}
