/** Chooses the `.message()` that a refusal tells the end user. Nothing here decides a write: it is refused already. */
import { columnsOf, FALSE, testsIn, TRUE, type Condition } from '../../../core/conditions/condition.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import type { ForbiddenError } from '../../../core/errors.js';
import { Decider } from '../../../core/policy/decider.js';
import { hasItems, type Applied, type Decision } from '../../../core/policy/decision.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import type { Change } from '../collect/changes.js';
import { candidates, unlisted } from './accepting.js';
import { concerns, neverStamped, unforced, type Intent } from './intent.js';
import type { Ask, MergedRule, Refusal } from './refusals.js';
import type { RowCheck } from './row-check.js';
import type { Written } from './stamped-row.js';

/** Gives an error the message, in each place that a framework takes one from. Its own words become its `cause`. */
export function withMessage(error: ForbiddenError, message: string | undefined): ForbiddenError {
  if (message === undefined) return error;
  const stack = error.stack?.replace(error.message, () => message);
  for (const [name, value] of Object.entries({ message, stack, cause: new Error(error.advice), expose: true }))
    Object.defineProperty(error, name, { value, writable: true, configurable: true });
  (error as unknown as { output: { payload: { message: string } } }).output.payload.message = message;
  return error;
}

/** The grant of each of the actor's layers that this one is made of. */
const layersIn = (grant: Applied): readonly Applied[] => grant.layers ?? [grant];

const hasMessage = (rule: Applied): boolean => layersIn(rule).some((own) => own.rule?.message !== undefined);

export const hasMessages = ({ grants, denies }: Decision): boolean =>
  grants.some(hasMessage) || denies.some(hasMessage);

/** The message that all of these rules have. */
function sharedMessage(rules: readonly Applied[]): string | undefined {
  const messages = new Set(rules.map(({ rule }) => rule?.message));
  return messages.size === 1 ? [...messages][0] : undefined;
}

/** Each deny that holds is reason enough, so any of their messages is true. */
export const messageOfDenies = (denies: readonly Applied[]): string | undefined =>
  denies.find(hasMessage)?.rule!.message;

/** The message of rules that have failed, where it is not known in which layer. */
export function messageOfFailed(rules: readonly MergedRule[]): string | undefined {
  const mayFail = (own: Applied): boolean => own.where !== TRUE || own.check !== TRUE || hasItems(own);
  const members = rules.flatMap((rule) => rule.members ?? rule);
  return sharedMessage(members.flatMap((rule) => rule.layers?.filter(mayFail) ?? rule));
}

const allowAll = (grants: readonly Applied[], changes: readonly Change[]): boolean =>
  grants.length > 0 && unlisted(changes, grants).length === 0;

/** The message for a write that is allowed on no row: that of a deny, or of the grants that the context does not meet. */
export function messageBeforeRows(decider: Decider, intent: Intent): string | undefined {
  const { decision } = intent;
  const changes = neverStamped(intent);
  const own = unforced(changes, decision.grants);
  const denies = decision.denies.filter((deny) => deny.where === TRUE && !hasItems(deny) && concerns(deny, own));
  if (denies.length > 0) return messageOfDenies(denies);
  for (const layer of decider.layers) {
    const { grants } = decider.decideLayer(layer, decision);
    if (allowAll(grants, changes)) continue;
    const missing = unlisted(changes, grants);
    const inAnyContext = new Decider(decider.subject, 'skip', decider.rules).decideLayer(layer, decision).grants;
    return allowAll(inAnyContext, missing) ? sharedMessage(candidates(inAnyContext, missing)) : undefined;
  }
  return undefined;
}

/** The denies whose message a write that is allowed on no row gets, if their `where` holds for the stored row. */
export function deniesWithMessage(intent: Intent): Applied[] {
  const { grants, denies } = intent.decision;
  const own = unforced(neverStamped(intent), grants);
  return denies.filter((deny) => hasMessage(deny) && deny.where !== FALSE && !hasItems(deny) && concerns(deny, own));
}

/** What the rules, unmerged, say of one refused row. */
class RefusedRow {
  constructor(
    private readonly check: RowCheck,
    /** The stored row alone was refused, so nothing is asked of the new one. */
    private readonly isOutOfReach: boolean,
    private readonly written: Proposal,
  ) {}

  #testsOf(rule: Applied, row: Written): Condition[] {
    if (this.isOutOfReach) return [rule.where];
    return [this.check.isNew ? row.test(rule.where) : rule.where, row.test(rule.check)];
  }

  /** Until grants are chosen, it is not known which presets a deny would find on the new row. */
  #testsOfDeny(deny: Applied): Condition[] {
    const { used, final, isNew, intent } = this.check;
    if (used.length > 0) return this.#testsOf(deny, final);
    if (!intent.decision.grants.some(({ presets }) => presets)) return this.#testsOf(deny, this.check.written());
    return isNew ? [] : [deny.where];
  }

  /** The tests of a grant, or of the part that one layer has in it. */
  #testsOfGrant(grant: Applied, own = grant): Condition[] {
    return this.#testsOf(own, this.check.written(grant.presets));
  }

  questions(): Condition[] {
    const { grants, denies } = this.check.intent.decision;
    return [
      ...denies.flatMap((deny) => this.#testsOfDeny(deny)),
      ...grants.flatMap((grant) => [grant, ...(grant.layers ?? [])].flatMap((own) => this.#testsOfGrant(grant, own))),
    ];
  }

  /**
   * Grants that list the same fields often differ in the values that they allow, as one to approve and one to pay do.
   * The write was meant for those that its values do not rule out, and first for those that reach the row.
   */
  #meant(failed: readonly Applied[], holds: Holds): readonly Applied[] {
    if (this.check.isNew) return failed;
    const { written } = this;
    const reaching = failed.filter(({ where }) => holds(where));
    const near = reaching.length > 0 ? reaching : failed;
    const fits = ({ presets, check }: Applied): boolean => written.with(presets).test(check) !== FALSE;
    const testsValues = ({ where, check }: Applied): boolean =>
      check !== where && testsIn(check).some((test) => columnsOf(test).some(({ name }) => written.values.has(name)));
    const choices = [near.filter(fits), failed.filter(testsValues).filter(fits)];
    return choices.find((grants) => grants.length > 0) ?? near;
  }

  /** The first layer in which none of these grants holds is the one that refuses. */
  #messageOfGrants(grants: readonly Applied[], holds: Holds): string | undefined {
    for (const layer of grants[0]?.layers?.keys() ?? []) {
      const partOf = (grant: Applied): Applied => grant.layers![layer]!;
      if (!grants.some((grant) => this.#testsOfGrant(grant, partOf(grant)).every(holds)))
        return sharedMessage(grants.map(partOf));
    }
    return messageOfFailed(grants);
  }

  message(holds: Holds): string | undefined {
    const { intent, items, used } = this.check;
    const { decision } = intent;
    const changes = neverStamped(intent);
    const own = unforced(changes, used.length > 0 ? used : decision.grants.filter(({ where }) => holds(where)));
    const denies = decision.denies.filter(
      (deny) => concerns(deny, own) && (!hasItems(deny) || items.get(deny)) && this.#testsOfDeny(deny).some(holds),
    );
    if (denies.length > 0) return messageOfDenies(denies);
    const passes = (grant: Applied): boolean => items.get(grant) !== false && this.#testsOfGrant(grant).every(holds);
    const passing = decision.grants.filter(passes);
    if (allowAll(passing, changes)) return undefined;
    const failing = decision.grants.filter((grant) => !passes(grant));
    return this.#messageOfGrants(this.#meant(candidates(failing, unlisted(changes, passing)), holds), holds);
  }
}

/** The message for a row that a check has refused. `written` has the values, where the check has not. */
export async function messageOfRow(
  check: RowCheck,
  isOutOfReach: boolean,
  ask: Ask,
  written = check.proposal,
): Promise<string | undefined> {
  if (!hasMessages(check.intent.decision)) return undefined;
  const row = new RefusedRow(check, isOutOfReach, written);
  return row.message(await ask(row.questions()));
}

/** The refusal of a row that is new, or that the actor may read. */
export const forReader = (refusal: Refusal, checks: readonly RowCheck[], written?: Proposal): Refusal => ({
  ...refusal,
  async explain(ask) {
    const error = await refusal.explain(ask);
    const check = checks.find(({ intent }) => intent.decision.action === error.action)!;
    return withMessage(error, await messageOfRow(check, refusal.outOfReach, ask, written));
  },
});
