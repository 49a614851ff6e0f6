/** What `RowCheck` decides of an update step by step, as one condition on the stored row. */
import isEqual from 'lodash/isEqual.js';
import { and, FALSE, not, or, TRUE, type Condition } from '../../../core/conditions/condition.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { unsupported } from '../../../core/errors.js';
import { mergePresets } from '../../../core/permissions/presets.js';
import { deniesRows, hasItems, type Applied, type Presets } from '../../../core/policy/decision.js';
import { isSameData } from '../../../core/same-data.js';
import type { Change } from '../collect/changes.js';
import { deferredIn, writtenRuleOf } from '../counts/deferred.js';
import { accepts } from './accepting.js';
import { concerns, granted, unforced, type Intent } from './intent.js';

/** How the rules of an intent are put to the stored row. */
export interface Reckoning {
  /** That the row does not have this value already. */
  isMade(change: Change): Condition;
  /** That a grant holds, or a deny fires, while the grants are being chosen. */
  whileChoosing(rule: Applied, row: Proposal, isGrant: boolean): Condition;
  /** The same for the row as it will be stored. */
  onceStored(rule: Applied, row: Proposal, isGrant: boolean): Condition;
}

export const ruleOn = ({ where, check }: Applied, row: Proposal, isGrant: boolean): Condition =>
  (isGrant ? and : or)([where, row.test(check)]);

/** For a statement whose changes are known, and whose rules need nothing but the stored row. */
const AS_SENT: Reckoning = { isMade: () => TRUE, whileChoosing: ruleOn, onceStored: ruleOn };

/** The rows that get one set of presets and are allowed with it. */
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

  #passes(grant: Applied): Condition {
    return this.reckoning.whileChoosing(grant, this.proposal.with(grant.presets), true);
  }

  /** That the grants without presets do not suffice for a change. */
  #isLeft(change: Change, free: readonly Applied[]): Condition {
    const covering = this.intent.decision.denies.filter((deny) => !deniesRows(deny) && change.coveredBy(deny));
    const denied = covering.map((deny) => this.reckoning.whileChoosing(deny, this.proposal, false));
    const listed = free.filter((grant) => change.listedBy(grant)).map((grant) => this.#used.get(grant)!);
    return and([this.reckoning.isMade(change), or([...denied, not(or(listed))])]);
  }

  /** A grant with presets is used only where those without any leave it something to allow. */
  #choose(): Forcing[] {
    const { decision, changes } = this.intent;
    const free = decision.grants.filter(({ presets }) => !presets);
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

  #granted(grants: readonly Applied[], final: Proposal, isUsed: (grant: Applied) => Condition): Condition {
    const stored = new Map(grants.map((grant) => [grant, this.reckoning.onceStored(grant, final, true)]));
    const holding = new Map(grants.map((grant) => [grant, and([isUsed(grant), stored.get(grant)!])]));
    const holds = (grant: Applied): Condition => holding.get(grant)!;
    const isMade = (change: Change): Condition =>
      grants.every((grant) => accepts(grant, change)) ? TRUE : this.reckoning.isMade(change);
    const certain = this.intent.changes.filter((change) => isMade(change) === TRUE);
    const possible = this.intent.changes.filter((change) => !certain.includes(change));
    // A grant whose presets are stored must meet its counts, whatever the others allow.
    const counting = grants.filter((grant) => grant.presets && writtenRuleOf(grant));
    return and([
      granted(grants, certain, holds),
      ...possible.map((change) => or([not(isMade(change)), granted(grants, [change], holds)])),
      ...counting.map((grant) => or([not(this.#used.get(grant)!), stored.get(grant)!])),
    ]);
  }

  #denied(grants: readonly Applied[], final: Proposal): Condition {
    const own = unforced(this.intent.changes, grants);
    const denied = this.intent.decision.denies.map((deny) => {
      const covered = own.filter((change) => change.coveredBy(deny));
      const isConcerned = deniesRows(deny) ? TRUE : or(covered.map((change) => this.reckoning.isMade(change)));
      return isConcerned === FALSE ? FALSE : and([isConcerned, this.reckoning.onceStored(deny, final, false)]);
    });
    return or(denied);
  }

  /** The sets of presets that a row may get. Those that conflict refuse the write. */
  #combinations(forcing: readonly Forcing[]): Forcing[][] {
    let found: Forcing[][] = [[]];
    for (const next of forcing) {
      const fitting = found.filter((chosen) => chosen.every(({ presets }) => agree(presets, next.presets)));
      found = [...(next.isUsed === TRUE ? [] : found), ...fitting.map((chosen) => [...chosen, next])];
      if (found.length > MOST_OUTCOMES)
        throw unsupported(
          `The grants that update ${this.intent.decision.resource} combine their presets in more than ${MOST_OUTCOMES} ways, too many to ask about in one statement. Let grants share their presets.`,
        );
    }
    return found;
  }

  all(): Outcome[] {
    const forcing = this.#choose();
    const { grants } = this.intent.decision;
    const free = grants.filter(({ presets }) => !presets);
    // Where all grants force the same values, one that holds in the end is one that was chosen.
    const isOnlyWay = forcing.length === 0 || (forcing.length === 1 && free.length === 0);
    const isUsed = (grant: Applied): Condition => (isOnlyWay ? TRUE : this.#used.get(grant)!);
    return (isOnlyWay ? [forcing] : this.#combinations(forcing)).map((chosen) => {
      const presets = chosen.map((one) => one.presets);
      const final = this.proposal.with(mergePresets(presets, () => []));
      const used = [...free, ...chosen.flatMap((one) => one.grants)];
      const getsThese = isOnlyWay ? [] : forcing.map((one) => (chosen.includes(one) ? one.isUsed : not(one.isUsed)));
      const condition = and([...getsThese, this.#granted(used, final, isUsed), not(this.#denied(used, final))]);
      return { condition, final };
    });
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
  const { decision, changes } = intent;
  const { grants } = decision;
  const presets = grants[0]?.presets;
  const denies = decision.denies.filter((deny) => concerns(deny, unforced(changes, grants)));
  if (grants.some(hasItems) || denies.some(hasItems) || deferredIn(decision)) return undefined;
  if (grants.some((grant) => !isEqual(grant.presets, presets))) return undefined;
  const final = proposal.with(presets);
  const isOpen = ({ where, check }: Applied, harmless: Condition): boolean =>
    final.test(check) !== where && final.test(check) !== harmless;
  const open = [...grants.filter((grant) => isOpen(grant, TRUE)), ...denies.filter((deny) => isOpen(deny, FALSE))];
  if (final.uncertain || (bulk && open.length > 0)) return undefined;
  return { condition: outcomesOf(intent, proposal, AS_SENT)[0]!.condition, presets };
}
