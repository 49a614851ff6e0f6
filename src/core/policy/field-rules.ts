/** The grants and denies of fields in a view. Each condition among them is a flag to select, so they are kept few. */
import { checkLimit } from '../limits.js';
import { and, FALSE, or, partsOf, TRUE, type Condition } from '../conditions/condition.js';
import type { Schema } from '../conditions/schema.js';
import { groupBy } from '../support.js';
import { deniesRows, type Decision } from './decision.js';
import { intersection, type FieldList, type Fields } from './fields.js';
import { commonMasks } from './layers.js';
import type { Rule } from './rule.js';

/** Fields that are shown on the rows for which `when` holds. */
export interface FieldGrant {
  readonly when: Condition;
  /** The list that gives the fields. Only this one can open a model that the policy does not name. */
  readonly own: FieldList;
  /** The paths of including rows, which can only narrow it. */
  readonly limits: readonly FieldList[];
  readonly fields: Fields;
  readonly masks: Rule['masks'];
}

/** Fields that are taken away on the rows for which `when` holds. */
export interface FieldDeny {
  readonly when: Condition;
  readonly fields: FieldList;
}

/** The rows of a model that are visible, and their fields. */
export interface Visible {
  readonly schema: Schema | undefined;
  readonly possible: boolean;
  readonly rows: Condition;
  /** On each of `rows`, at least one of these holds. */
  readonly fieldGrants: readonly FieldGrant[];
  readonly fieldDenies: readonly FieldDeny[];
  readonly byPath?: boolean;
}

/** Tells which rules add nothing to the others, which takes a model. See `covered-fields.ts`. */
export interface Coverage {
  /** `count` is how many grants there were before any were merged. */
  withoutCovered(grants: readonly FieldGrant[], count: number): readonly FieldGrant[];
  takesNothing(deny: FieldDeny, grants: readonly FieldGrant[]): boolean;
}

export function fieldGrant(
  when: Condition,
  own: FieldList,
  limits: readonly FieldList[],
  masks?: Rule['masks'],
): FieldGrant {
  return { when, own, limits, fields: limits.length === 0 ? own : intersection([own, ...limits]), masks };
}

export const fieldDeniesOf = ({ denies }: Decision): FieldDeny[] =>
  denies.filter((deny) => !deniesRows(deny)).map(({ where, fields }) => ({ when: where, fields }));

/** On a row that meets one of `all` the grants, that one of those in `granting` holds. */
export function anyGrantHolds(
  all: readonly FieldGrant[],
  granting: readonly FieldGrant[],
  lift = (when: Condition) => when,
): Condition {
  if (granting.length === 0) return FALSE;
  const isLive = ({ when }: FieldGrant): boolean => when !== FALSE;
  const rest = all.filter(isLive).length > granting.filter(isLive).length;
  return rest || granting.every(({ when }) => when === FALSE) ? or(granting.map(({ when }) => lift(when))) : TRUE;
}

/** The grants that show what one of each list does. The second list's fields can only narrow those of the first. */
export function commonFieldGrants(first: readonly FieldGrant[], second: readonly FieldGrant[]): FieldGrant[] {
  checkLimit('number of pairs of grants', first.length * second.length);
  return first.flatMap((a) =>
    second.map((b) => {
      const { masks, limits } = commonMasks(a.masks, b.masks);
      return fieldGrant(and([a.when, b.when]), a.own, [...a.limits, b.own, ...b.limits, ...limits], masks);
    }),
  );
}

/** A list of no fields has an empty key, and must still differ from no list. */
export const keyOfLists = (lists: readonly FieldList[]): string => lists.map(({ key }) => `${key}|`).join('');

/** Rules of one key become one rule, which holds where any of them does. */
function merged<Kind extends FieldGrant | FieldDeny>(rules: readonly Kind[], key: (rule: Kind) => string): Kind[] {
  return [...groupBy(rules, key).values()].map((group) =>
    group.length === 1 ? group[0]! : { ...group[0]!, when: or(group.map(({ when }) => when)) },
  );
}

const areSameMasks = (a: NonNullable<Rule['masks']>, b: Rule['masks']): boolean =>
  a.size === b?.size && [...a].every(([name, mask]) => b.get(name) === mask);

/** The first grant that masks a field gives its mask. So a masking grant joins only the masking one just before it. */
function mergedGrants(grants: readonly FieldGrant[]): FieldGrant[] {
  let last: { key: string; masks: Rule['masks'] } | undefined;
  let run = 0;
  return merged(grants, ({ own, limits, masks }) => {
    const key = keyOfLists([own, ...limits]);
    if (!masks) return key;
    if (key !== last?.key || !areSameMasks(masks, last.masks)) run++;
    last = { key, masks };
    return `masked ${run}`;
  });
}

/** The ways to meet a condition, each with the tests that it takes. */
export const alternativesOf = (when: Condition): Condition[][] =>
  partsOf('or', when).map((part) => partsOf('and', part));

/** A test that each grant makes, such as that of the tenant, holds on every visible row. */
function withoutCommonTests(grants: readonly FieldGrant[]): readonly FieldGrant[] {
  const [first, ...others] = grants.flatMap(({ when }) => (when === FALSE ? [] : alternativesOf(when)));
  const common = first?.filter((test) => test !== TRUE && others.every((tests) => tests.includes(test)));
  if (!common?.length) return grants;
  const rest = (tests: readonly Condition[]): Condition => and(tests.filter((test) => !common.includes(test)));
  return grants.map((grant) => ({ ...grant, when: or(alternativesOf(grant.when).map(rest)) }));
}

/** Grants that show the same as these on each row, given that at least one of these holds on it. */
export function fewestGrants(given: readonly FieldGrant[], coverage: Coverage | undefined): readonly FieldGrant[] {
  const different = given.length > 1 ? mergedGrants(given) : given;
  if (different.length === 1) return [{ ...different[0]!, when: TRUE }];
  const grants = withoutCommonTests(different);
  return coverage?.withoutCovered(grants, given.length) ?? grants;
}

/** Denies that take the same from these grants. */
export function fewestDenies(
  given: readonly FieldDeny[],
  grants: readonly FieldGrant[],
  coverage: Coverage | undefined,
): FieldDeny[] {
  if (given.length === 0) return [];
  const denies = merged(given, ({ fields }) => fields.key).filter(
    (deny) => deny.when !== FALSE && !coverage?.takesNothing(deny, grants),
  );
  // An unknown answer counts for a deny and against a grant, so the two never share a question.
  const ofGrants = new Set(grants.map(({ when }) => when));
  const apart = (when: Condition): Condition =>
    when !== TRUE && ofGrants.has(when) ? { kind: 'and', parts: [when] } : when;
  return denies.map(({ when, fields }) => ({ when: apart(when), fields }));
}
