import isEqual from 'lodash/isEqual.js';
import { EVERYONE, isWriteAction } from '../../policy/rule.js';
import { usesCan } from '../conditions-in.js';
import { all, any, atom, keyOf, not, type Formula } from '../logic/formula.js';
import { placeOf } from '../logic/place.js';
import { isImpossible } from '../logic/solve.js';
import { Translator, type Held } from '../logic/translator.js';
import { hasFields } from '../matrix/field-words.js';
import type { Way } from '../matrix/path-lines.js';
import type { Standing } from '../standing.js';
import type { Survey } from '../survey.js';
import { detailsOf, facetsOf, type Facet } from './facets.js';

/** `changes` is for a difference that may do either, or that neither gives nor takes. */
export type Direction = 'gains' | 'loses' | 'gains and loses' | 'changes';

export interface Side {
  readonly survey: Survey;
  readonly standing: Standing;
  /** The paths from other models that lead here. */
  readonly ways: readonly Way[];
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
function maskOrder({ grants }: Standing): string {
  const masks = grants.flatMap(({ rule }) => [...(rule.masks ?? [])]);
  const byField = masks
    .sort(([a], [b]) => (a < b ? -1 : Number(a > b)))
    .map(([field, mask]) => `${field} ${String(mask)}`);
  return byField.filter((mask, index) => mask !== byField[index - 1]).join();
}

type Reading = (side: Side, facet: Facet) => Rules;

function reading(holds: (side: Side, held: Held) => Formula): Reading {
  return (side, facet) => {
    const formulas = (rules: readonly Held[]): Formula[] =>
      rules.map((held) => all([facet.byRule(held.rule, side.standing), holds(side, held)]));
    const paths = side.ways.filter((way) => facet.byPath?.(way)).map(({ open }) => open);
    return {
      grants: keyed([...formulas(side.standing.grants), ...paths]),
      denies: keyed(formulas(side.standing.denies)),
    };
  };
}

const alone = reading(({ standing }, held) => standing.holds(held));

/** Further roles may answer a `$can`, and bring grants for this role's denies to beat. */
const withOthers: Reading = (side, facet) => {
  const open = reading(({ survey, standing }, held) =>
    new Translator(survey.words, {}).holds(held, standing.action, placeOf(standing.schema)),
  )(side, facet);
  const granted = atom('another role grants it');
  return { ...open, grants: new Map([...open.grants, [keyOf(granted), granted]]) };
};

/** Most cells of a large policy are untouched, and need no search. */
function isUntouched(before: Standing, after: Standing): boolean {
  const [old, now] = [before, after].map(({ grants, denies }) => [...grants, ...denies]) as [Held[], Held[]];
  const same = (held: Held, other: Held): boolean =>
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
  const rules = [before, after].flatMap(({ standing }) =>
    [...standing.grants, ...standing.denies].map(({ rule }) => rule),
  );
  const ways = [...before.ways, ...after.ways];
  // A deny for everyone shows under the roles that it takes something from.
  if (
    ways.length === 0 &&
    (rules.every(({ role }) => role === EVERYONE) || isUntouched(before.standing, after.standing))
  )
    return [];
  const by = (read: Reading, facets: readonly Facet[]): Direction | undefined => {
    const pairs = facets.map((facet) => [read(before, facet), read(after, facet)] as const);
    return directionOf(
      pairs.some(([old, now]) => exceeds(now, old)),
      pairs.some(([old, now]) => exceeds(old, now)),
    );
  };
  const { action } = after.standing;
  const facets = facetsOf(rules, ways, after.standing);
  const own = by(alone, facets);
  if (own?.startsWith('gains')) return [{ direction: own, alone: true }];
  const ofRole = facets.map((facet): Facet => ({
    byRule: (rule, standing) => rule.role !== EVERYONE && facet.byRule(rule, standing),
  }));
  const combined = by(withOthers, ofRole);
  // A loss must not hide a gain.
  const further: Difference[] = combined?.startsWith('gains') ? [{ direction: 'gains', alone: false }] : [];
  if (own) return [{ direction: own, alone: true }, ...further];
  const masks = !isWriteAction(action) && maskOrder(before.standing) !== maskOrder(after.standing);
  if ((hasFields(action) && by(alone, detailsOf(rules))) || masks)
    return [{ direction: 'changes', alone: true }, ...further];
  return combined ? [{ direction: combined, alone: false }] : [];
}
