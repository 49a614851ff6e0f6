/** The grants and denies of fields in a view. */
import { checkLimit } from '../limits.js';
import { and, FALSE, or, TRUE, type Condition } from '../conditions/condition.js';
import type { Schema } from '../conditions/schema.js';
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

export type FieldRules = Pick<Visible, 'fieldGrants' | 'fieldDenies'>;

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
