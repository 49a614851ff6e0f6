import differenceBy from 'lodash/differenceBy.js';
import isEqual from 'lodash/isEqual.js';
import { hasFields } from '../../core/explain/field-verdicts.js';
import { EVERYONE, isWriteAction } from '../../core/policy/rule.js';
import { usesCan } from '../dependencies.js';
import { all, any, atom, keyOf, not, type Formula } from '../logic/formula.js';
import { isImpossible } from '../logic/solve.js';
import { type HeldRule } from '../logic/translator.js';
import { stampLine } from '../matrix/line.js';
import type { PathAccess } from '../matrix/path-lines.js';
import type { RoleAccess } from '../role-access.js';
import { detailsOf, privilegesOf, type Privilege } from './privileges.js';

/** `changes` is for a difference that may do either, or that neither gives nor takes. */
export type Direction = 'gains' | 'loses' | 'gains and loses' | 'changes';

export interface Side {
  readonly access: RoleAccess;
  /** The paths from other models that lead here. */
  readonly viaPaths: readonly PathAccess[];
}

export interface Difference {
  readonly direction: Direction;
  /** False where it shows only for an actor who has a further role. */
  readonly alone: boolean;
}

/** When each rule of one side has a say in one privilege. */
type Rules = Record<'grants' | 'denies', readonly Formula[]>;

/** Whether `a` may allow what `b` does not. Where that cannot be ruled out, it does. Rules on both sides are set aside. */
function exceeds(a: Rules, b: Rules): boolean {
  const undenied = not(any(a.denies));
  return [
    all([any(differenceBy(a.grants, b.grants, keyOf)), undenied, not(any(b.grants))]),
    all([any(differenceBy(b.denies, a.denies, keyOf)), undenied, any(a.grants)]),
  ].some((formula) => !isImpossible(formula));
}

/** Of two masks on one field, the first wins. */
function maskOrder({ grants }: RoleAccess): string {
  const masks = grants.flatMap(({ rule }) => [...(rule.masks ?? [])]);
  const byField = masks
    .sort(([a], [b]) => (a < b ? -1 : Number(a > b)))
    .map(([field, mask]) => `${field} ${String(mask)}`);
  return byField.filter((mask, index) => mask !== byField[index - 1]).join();
}

type Reading = (side: Side, privilege: Privilege) => Rules;

const alone: Reading = ({ access, viaPaths }, privilege) => {
  const formula = (held: HeldRule): Formula => all([privilege.byRule(held.rule, access), access.holds(held)]);
  const paths = viaPaths.filter((viaPath) => privilege.byPath?.(viaPath)).map(({ open }) => open);
  return { grants: [...access.grants.map(formula), ...paths], denies: access.denies.map(formula) };
};

/** Further roles may answer a `$can`, and bring grants for this role's own denies to beat. */
const withOthers: Reading = ({ access }, privilege) => {
  const formula = (held: HeldRule): Formula =>
    held.rule.role !== EVERYONE && all([privilege.byRule(held.rule, access), access.holdsWithOtherRoles(held)]);
  return {
    grants: [...access.grants.map(formula), atom('another role grants it')],
    denies: access.denies.map(formula),
  };
};

/** Most cells of a large policy are untouched, and need no search. */
function isUntouched(before: RoleAccess, after: RoleAccess): boolean {
  const [old, now] = [before, after].map(({ grants, denies }) => [...grants, ...denies]) as [HeldRule[], HeldRule[]];
  const same = (held: HeldRule, other: HeldRule): boolean =>
    isEqual(held.rule.source, other.rule.source) &&
    held.rule.role === other.rule.role &&
    !held.condition &&
    !other.condition &&
    !usesCan(held.rule);
  return old.length === now.length && old.every((held, index) => same(held, now[index]!));
}

/** The stamps of a role, in words. One for everyone counts only where the role can write. */
function stampsOf({ access }: Side, canWrite: boolean): Set<string> {
  const shown = access.stamps.filter(({ rule }) => canWrite || rule.role !== EVERYONE);
  return new Set(shown.map((stamp) => stampLine(access, stamp).rows));
}

/** How a role's access differs, whatever the rules look like. Empty when it is the same for all rows and contexts. */
export function compare(before: Side, after: Side): Difference[] {
  const differences = compareAccess(before, after);
  if (differences.some(({ alone }) => alone)) return differences;
  const canWrite = after.access.grants.length + after.viaPaths.length > 0;
  if (isEqual(stampsOf(before, canWrite), stampsOf(after, canWrite))) return differences;
  return [{ direction: 'changes', alone: canWrite }, ...differences];
}

function compareAccess(before: Side, after: Side): Difference[] {
  const rules = [before, after].flatMap(({ access }) => [...access.grants, ...access.denies].map(({ rule }) => rule));
  const viaPaths = [...before.viaPaths, ...after.viaPaths];
  // A deny for everyone shows under the roles that it takes something from.
  const areForEveryone = rules.every(({ role }) => role === EVERYONE);
  if (viaPaths.length === 0 && (areForEveryone || isUntouched(before.access, after.access))) return [];
  const by = (read: Reading, privileges: readonly Privilege[]): Direction | undefined => {
    const pairs = privileges.map((privilege) => [read(before, privilege), read(after, privilege)] as const);
    const gains = pairs.some(([old, now]) => exceeds(now, old));
    const loses = pairs.some(([old, now]) => exceeds(old, now));
    return gains ? (loses ? 'gains and loses' : 'gains') : loses ? 'loses' : undefined;
  };
  const { action } = after.access;
  const privileges = privilegesOf(rules, viaPaths, after.access);
  const own = by(alone, privileges);
  if (own?.startsWith('gains')) return [{ direction: own, alone: true }];
  const combined = by(withOthers, privileges);
  // A loss must not hide a gain.
  const further: Difference[] = combined?.startsWith('gains') ? [{ direction: 'gains', alone: false }] : [];
  if (own) return [{ direction: own, alone: true }, ...further];
  const masks = !isWriteAction(action) && maskOrder(before.access) !== maskOrder(after.access);
  if ((hasFields(action) && by(alone, detailsOf(rules))) || masks)
    return [{ direction: 'changes', alone: true }, ...further];
  return combined ? [{ direction: combined, alone: false }] : [];
}
