import isEqual from 'lodash/isEqual.js';
import { EVERYONE, isWriteAction } from '../../core/policy/rule.js';
import { usesCan } from '../conditions-in.js';
import { all, any, atom, keyOf, not, type Formula } from '../logic/formula.js';
import { symbolicRow } from '../logic/symbolic-row.js';
import { isImpossible } from '../logic/solve.js';
import { Translator, type HeldRule } from '../logic/translator.js';
import { hasFields } from '../matrix/field-words.js';
import type { PathAccess } from '../matrix/path-lines.js';
import type { RoleAccess } from '../role-access.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { detailsOf, privilegesOf, type Privilege } from './privileges.js';

/** `changes` is for a difference that may do either, or that neither gives nor takes. */
export type Direction = 'gains' | 'loses' | 'gains and loses' | 'changes';

export interface Side {
  readonly analysis: PolicyAnalysis;
  readonly access: RoleAccess;
  /** The paths from other models that lead here. */
  readonly viaPaths: readonly PathAccess[];
}

export interface Difference {
  readonly direction: Direction;
  /** False where it shows only for an actor who has a further role. */
  readonly alone: boolean;
}

/** Rules by their formulas, so that those on both sides can be set aside. */
interface Rules {
  readonly grants: ReadonlyMap<string, Formula>;
  readonly denies: ReadonlyMap<string, Formula>;
}

const keyed = (formulas: readonly Formula[]): Map<string, Formula> =>
  new Map(formulas.map((formula) => [keyOf(formula), formula]));

const only = (own: ReadonlyMap<string, Formula>, other: ReadonlyMap<string, Formula>): Formula =>
  any([...own].flatMap(([key, formula]) => (other.has(key) ? [] : [formula])));

const anyOf = (formulas: ReadonlyMap<string, Formula>): Formula => any([...formulas.values()]);

/** Whether `a` may allow what `b` does not. Where that cannot be ruled out, it does. */
function exceeds(a: Rules, b: Rules): boolean {
  const undenied = not(anyOf(a.denies));
  return [
    all([only(a.grants, b.grants), undenied, not(anyOf(b.grants))]),
    all([only(b.denies, a.denies), undenied, anyOf(a.grants)]),
  ].some((formula) => !isImpossible(formula));
}

const directionOf = (gains: boolean, loses: boolean): Direction | undefined =>
  gains ? (loses ? 'gains and loses' : 'gains') : loses ? 'loses' : undefined;

/** Of two masks on one field, the first wins. */
function maskOrder({ grants }: RoleAccess): string {
  const masks = grants.flatMap(({ rule }) => [...(rule.masks ?? [])]);
  const byField = masks
    .sort(([a], [b]) => (a < b ? -1 : Number(a > b)))
    .map(([field, mask]) => `${field} ${String(mask)}`);
  return byField.filter((mask, index) => mask !== byField[index - 1]).join();
}

type Reading = (side: Side, privilege: Privilege) => Rules;

function reading(holds: (side: Side, held: HeldRule) => Formula): Reading {
  return (side, privilege) => {
    const formulas = (rules: readonly HeldRule[]): Formula[] =>
      rules.map((held) => all([privilege.byRule(held.rule, side.access), holds(side, held)]));
    const paths = side.viaPaths.filter((viaPath) => privilege.byPath?.(viaPath)).map(({ open }) => open);
    return {
      grants: keyed([...formulas(side.access.grants), ...paths]),
      denies: keyed(formulas(side.access.denies)),
    };
  };
}

const alone = reading(({ access }, held) => access.holds(held));

/** Further roles may answer a `$can`, and bring grants for this role's denies to beat. */
const withOthers: Reading = (side, privilege) => {
  const open = reading(({ analysis, access }, held) =>
    new Translator(analysis.words, {}).holds(held, access.action, symbolicRow(access.schema)),
  )(side, privilege);
  const granted = atom('another role grants it');
  return { ...open, grants: new Map([...open.grants, [keyOf(granted), granted]]) };
};

/** Most cells of a large policy are untouched, and need no search. */
function isUntouched(before: RoleAccess, after: RoleAccess): boolean {
  const [old, now] = [before, after].map(({ grants, denies }) => [...grants, ...denies]) as [HeldRule[], HeldRule[]];
  const same = (held: HeldRule, other: HeldRule): boolean =>
    isEqual(held.rule.source, other.rule.source) &&
    held.rule.role === other.rule.role &&
    !held.condition &&
    !other.condition &&
    !usesCan(held.rule.where) &&
    !usesCan(held.rule.check);
  return old.length === now.length && old.every((held, index) => same(held, now[index]!));
}

/** How a role's access differs, whatever the rules look like. Empty when it is the same for all rows and contexts. */
export function compare(before: Side, after: Side): Difference[] {
  const rules = [before, after].flatMap(({ access }) => [...access.grants, ...access.denies].map(({ rule }) => rule));
  const viaPaths = [...before.viaPaths, ...after.viaPaths];
  // A deny for everyone shows under the roles that it takes something from.
  if (
    viaPaths.length === 0 &&
    (rules.every(({ role }) => role === EVERYONE) || isUntouched(before.access, after.access))
  )
    return [];
  const by = (read: Reading, privileges: readonly Privilege[]): Direction | undefined => {
    const pairs = privileges.map((privilege) => [read(before, privilege), read(after, privilege)] as const);
    return directionOf(
      pairs.some(([old, now]) => exceeds(now, old)),
      pairs.some(([old, now]) => exceeds(old, now)),
    );
  };
  const { action } = after.access;
  const privileges = privilegesOf(rules, viaPaths, after.access);
  const own = by(alone, privileges);
  if (own?.startsWith('gains')) return [{ direction: own, alone: true }];
  const ofRole = privileges.map((privilege): Privilege => ({
    byRule: (rule, access) => rule.role !== EVERYONE && privilege.byRule(rule, access),
  }));
  const combined = by(withOthers, ofRole);
  // A loss must not hide a gain.
  const further: Difference[] = combined?.startsWith('gains') ? [{ direction: 'gains', alone: false }] : [];
  if (own) return [{ direction: own, alone: true }, ...further];
  const masks = !isWriteAction(action) && maskOrder(before.access) !== maskOrder(after.access);
  if ((hasFields(action) && by(alone, detailsOf(rules))) || masks)
    return [{ direction: 'changes', alone: true }, ...further];
  return combined ? [{ direction: combined, alone: false }] : [];
}
