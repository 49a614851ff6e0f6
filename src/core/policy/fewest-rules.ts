/** Each condition among a view's rules of fields is a flag to select, so they are kept few. */
import { and, FALSE, or, partsOf, TRUE, type Condition } from '../conditions/condition.js';
import { groupBy } from '../support.js';
import { keyOfLists, type FieldDeny, type FieldGrant } from './field-rules.js';
import type { Rule } from './rule.js';

/** Tells which rules add nothing to the others. See `covered-fields.ts`. */
export interface Coverage {
  /** `count` is how many grants there were before any were merged. */
  withoutCovered(grants: readonly FieldGrant[], count: number): readonly FieldGrant[];
  takesNothing(deny: FieldDeny, grants: readonly FieldGrant[]): boolean;
}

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
export function fewestGrants(given: readonly FieldGrant[], coverage: Coverage): readonly FieldGrant[] {
  const different = given.length > 1 ? mergedGrants(given) : given;
  if (different.length === 1) return [{ ...different[0]!, when: TRUE }];
  const grants = withoutCommonTests(different);
  return coverage.withoutCovered(grants, given.length);
}

/** Denies that take the same from these grants. */
export function fewestDenies(
  given: readonly FieldDeny[],
  grants: readonly FieldGrant[],
  coverage: Coverage,
): FieldDeny[] {
  if (given.length === 0) return [];
  const denies = merged(given, ({ fields }) => fields.key).filter(
    (deny) => deny.when !== FALSE && !coverage.takesNothing(deny, grants),
  );
  // An unknown answer counts for a deny and against a grant, so the two never share a question.
  const ofGrants = new Set(grants.map(({ when }) => when));
  const apart = (when: Condition): Condition =>
    when !== TRUE && ofGrants.has(when) ? { kind: 'and', parts: [when] } : when;
  return denies.map(({ when, fields }) => ({ when: apart(when), fields }));
}
