/** The grants and denies of fields in a view. Each condition among them is a flag to select, so they are kept few. */
import { checkLimit } from '../limits.js';
import { and, FALSE, isConstant, or, partsOf, TRUE, type Condition } from '../conditions/condition.js';
import type { Relation, Schema } from '../conditions/schema.js';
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

/** The model whose fields the rules list. */
export interface ListedModel {
  readonly schema: Schema | undefined;
  /** Whether a list that spells this association out gives more than a wildcard does. */
  readonly opensByName: (relation: Relation) => boolean;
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

/** Stands for all the names that a list does not spell. */
const OTHER_NAME = '';

/**
 * Whether a list, at any depth, spells what a wildcard gives less of: joining rows, which only their name may open, or an
 * attribute with a getter, which only its name lets the REST API filter by.
 */
function spellsMoreThanWildcard(list: FieldList, schema: Schema | undefined, link?: Relation): boolean {
  if (!schema || !list.any || list.key === '*') return false;
  if (link && list.mentions(link)) return true;
  if (list.spelled().some((name) => schema.column(name)?.hasGetter)) return true;
  return schema.relations().some((below) => spellsMoreThanWildcard(list.child(below), below.target, below.link));
}

/** Whether each name at the list's level is a column, an association that any wildcard gives too, or a whole wildcard. */
function namesOnlyOrdinaryFields(list: FieldList, { schema, opensByName }: ListedModel): boolean {
  if (list.key === '*') return true;
  if (spellsMoreThanWildcard(list, schema)) return false;
  if (list.patterns.some(({ text }) => /[^.!]\*|\*[^.]/.test(text))) return false;
  return list.spelled().every((name) => {
    const relation = schema?.relation(name);
    return relation ? !opensByName(relation) : schema?.column(name) !== undefined;
  });
}

/** Whether `narrow` adds nothing on a row where `wide` holds. It may miss a case, but invents none. */
function covers(wide: FieldGrant, narrow: FieldGrant, listed: ListedModel): boolean {
  if (wide.masks || (wide.limits.length > 0 && keyOfLists(wide.limits) !== keyOfLists(narrow.limits))) return false;
  const names = [OTHER_NAME, ...wide.own.spelled(), ...narrow.own.spelled()];
  const isCovered = (name: string): boolean => {
    const [given, needed] = [wide.own.child(name), narrow.own.child(name)];
    return !needed.any || given.all || (given.key === needed.key && !narrow.masks);
  };
  return (
    names.every(isCovered) &&
    [wide.own, narrow.own, ...narrow.limits].every((list) => namesOnlyOrdinaryFields(list, listed))
  );
}

/** The ways to meet a condition, each with the tests that it takes. */
const alternativesOf = (when: Condition): Condition[][] => partsOf('or', when).map((part) => partsOf('and', part));

/** Whether `other` holds wherever the condition does, going by the tests that they share. */
function leadsTo(condition: Condition, other: Condition): boolean {
  if (other === TRUE) return true;
  const enough = alternativesOf(other);
  return alternativesOf(condition).every((known) =>
    enough.some((tests) => tests.every((test) => known.includes(test))),
  );
}

/** A test that each grant makes, such as that of the tenant, holds on every visible row. */
function withoutCommonTests(grants: readonly FieldGrant[]): readonly FieldGrant[] {
  const [first, ...others] = grants.flatMap(({ when }) => (when === FALSE ? [] : alternativesOf(when)));
  const common = first?.filter((test) => test !== TRUE && others.every((tests) => tests.includes(test)));
  if (!common?.length) return grants;
  const rest = (tests: readonly Condition[]): Condition => and(tests.filter((test) => !common.includes(test)));
  return grants.map((grant) => ({ ...grant, when: or(alternativesOf(grant.when).map(rest)) }));
}

/** Among more grants than this, only those that hold on every row are compared with the others. */
const MOST_COMPARED = 32;

/** Grants that show the same as these on each row, given that at least one of these holds on it. */
export function fewestGrants(given: readonly FieldGrant[], listed: ListedModel): readonly FieldGrant[] {
  const different = given.length > 1 ? mergedGrants(given) : given;
  if (different.length === 1) return [{ ...different[0]!, when: TRUE }];
  const grants = withoutCommonTests(different);
  const kept = new Set(grants);
  const wider = given.length > MOST_COMPARED ? grants.filter(({ when }) => when === TRUE) : grants;
  for (const grant of grants.filter(({ when }) => !isConstant(when))) {
    const replaces = (other: FieldGrant): boolean =>
      other !== grant && kept.has(other) && leadsTo(grant.when, other.when) && covers(other, grant, listed);
    if (wider.some(replaces)) kept.delete(grant);
  }
  const live = [...kept].filter(({ when }) => when !== FALSE);
  // What all the other grants show too is shown on every row.
  const isLeast = (grant: FieldGrant): boolean =>
    !isConstant(grant.when) && live.every((other) => other === grant || covers(other, grant, listed));
  return [...kept].map((grant) => (isLeast(grant) ? { ...grant, when: TRUE } : grant));
}

/** Denies that take the same from these grants. */
export function fewestDenies(
  given: readonly FieldDeny[],
  grants: readonly FieldGrant[],
  listed: ListedModel,
): FieldDeny[] {
  if (given.length === 0) return [];
  const isUnshown = (name: string): boolean =>
    listed.schema?.column(name) !== undefined && !grants.some(({ fields }) => fields.child(name).any);
  const takesNothing = ({ when, fields }: FieldDeny): boolean =>
    when !== TRUE &&
    !fields.child(OTHER_NAME).any &&
    namesOnlyOrdinaryFields(fields, listed) &&
    fields.spelled().every(isUnshown);
  const denies = merged(given, ({ fields }) => fields.key).filter((deny) => deny.when !== FALSE && !takesNothing(deny));
  // An unknown answer counts for a deny and against a grant, so the two never share a question.
  const ofGrants = new Set(grants.map(({ when }) => when));
  const apart = (when: Condition): Condition =>
    when !== TRUE && ofGrants.has(when) ? { kind: 'and', parts: [when] } : when;
  return denies.map(({ when, fields }) => ({ when: apart(when), fields }));
}
