import isEqual from 'lodash/isEqual.js';
import { operandWords } from '../../explain/row-words.js';
import { descend } from '../../policy/fields.js';
import { EVERYONE, isWriteAction, type Rule } from '../../policy/rule.js';
import { usesCan } from '../conditions-in.js';
import { all, any, atom, keyOf, not, type Formula } from '../logic/formula.js';
import { placeOf } from '../logic/place.js';
import { isImpossible } from '../logic/solve.js';
import { Translator, type Held } from '../logic/translator.js';
import type { Standing } from '../standing.js';
import { sampleOf, type Survey } from '../survey.js';

/** `changes` is for a difference that may do either, or that neither gives nor takes. */
export type Direction = 'gains' | 'loses' | 'gains and loses' | 'changes';

export interface Side {
  readonly survey: Survey;
  readonly standing: Standing;
}

/** One thing to be allowed, such as the row or one field: what each rule demands before it has a say in that. */
type Facet = (rule: Rule, standing: Standing) => Formula;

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

export const directionOf = (gains: boolean, loses: boolean): Direction | undefined =>
  gains ? (loses ? 'gains and loses' : 'gains') : loses ? 'loses' : undefined;

const ROW: Facet = ({ denies, fields }) => !denies || fields.all;

function maskOf(rule: Rule, field: string | undefined, { action }: Standing): Formula {
  const mask = field === undefined || isWriteAction(action) ? undefined : rule.masks?.get(field);
  return mask === undefined || atom(`masked by ${typeof mask === 'string' ? mask : mask.name}`);
}

function facetsOf(rules: readonly Rule[], { action, schema }: Standing): Facet[] {
  if (action === 'delete' || action === 'restore') return [ROW];
  const patterns = rules.flatMap(({ fields }) =>
    fields.patterns.map(({ segments }) => segments.map(sampleOf).join('.')),
  );
  const paths = new Set(['\0', ...patterns, ...rules.flatMap(({ masks }) => [...(masks?.keys() ?? [])])]);
  paths.delete('');
  const byPath = [...paths].map((text): Facet => {
    const path = text.split('.');
    return (rule, standing) => descend(rule.fields, path).self && maskOf(rule, path[0], standing);
  });
  const byColumn = (schema?.columns() ?? []).map(
    ({ name }): Facet =>
      (rule, standing) =>
        rule.denies
          ? rule.fields.child(name).self
          : standing.fieldsOf(rule)[name] !== 'refused' && maskOf(rule, name, standing),
  );
  return [ROW, ...byPath, ...byColumn];
}

/** Spelling a name opens what a wildcard does not, and a preset writes what a test would only demand. */
function detailsOf(rules: readonly Rule[]): Facet[] {
  const details = ({ denies, fields, presets }: Rule): string[] => [
    ...fields.patterns.flatMap(({ negated, segments }) =>
      denies || negated || segments.length === 0 ? [] : `lists ${segments.join('.')}`,
    ),
    ...[...(presets ?? [])].map(([name, operand]) => `sets ${name} to ${operandWords(operand)}`),
  ];
  return [...new Set(rules.flatMap(details))].map(
    (detail) => (rule) => (rule.denies ? rule.fields.all : details(rule).includes(detail)),
  );
}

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
    const formulas = (rules: readonly Held[]): Map<string, Formula> =>
      keyed(rules.map((held) => all([facet(held.rule, side.standing), holds(side, held)])));
    return { grants: formulas(side.standing.grants), denies: formulas(side.standing.denies) };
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

/** How a role's access differs, whatever the rules look like. Undefined when it is the same for all rows and contexts. */
export function compare(before: Side, after: Side): { direction: Direction; alone: boolean } | undefined {
  const rules = [before, after].flatMap(({ standing }) =>
    [...standing.grants, ...standing.denies].map(({ rule }) => rule),
  );
  // A deny for everyone shows under the roles that it takes something from.
  if (rules.every(({ role }) => role === EVERYONE) || isUntouched(before.standing, after.standing)) return undefined;
  const by = (read: Reading, facets: readonly Facet[]): Direction | undefined => {
    const pairs = facets.map((facet) => [read(before, facet), read(after, facet)] as const);
    return directionOf(
      pairs.some(([old, now]) => exceeds(now, old)),
      pairs.some(([old, now]) => exceeds(old, now)),
    );
  };
  const facets = facetsOf(rules, after.standing);
  const direction = by(alone, facets);
  if (direction) return { direction, alone: true };
  const masks = !isWriteAction(after.standing.action) && maskOrder(before.standing) !== maskOrder(after.standing);
  const hasFields = facets.length > 1;
  if ((hasFields && by(alone, detailsOf(rules))) || masks) return { direction: 'changes', alone: true };
  const combined = by(
    withOthers,
    facets.map(
      (facet): Facet =>
        (rule, standing) =>
          rule.role !== EVERYONE && facet(rule, standing),
    ),
  );
  return combined && { direction: combined, alone: false };
}
