/** Which grants and denies of fields add nothing to the others, going by what the model's fields are. */
import { FALSE, isConstant, TRUE, type Condition } from '../conditions/condition.js';
import type { Relation, Schema } from '../conditions/schema.js';
import { alternativesOf, fewestDenies, fewestGrants, type Coverage } from './fewest-rules.js';
import { keyOfLists, type FieldDeny, type FieldGrant, type FieldRules } from './field-rules.js';
import type { FieldList } from './fields.js';

/** The model whose fields the rules list. */
export interface ListedModel {
  readonly schema: Schema;
  /** Whether a list that spells this association out gives more than a wildcard does. */
  readonly opensByName: (relation: Relation) => boolean;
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
    const relation = schema.relation(name);
    return relation ? !opensByName(relation) : schema.column(name) !== undefined;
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

/** Whether `other` holds wherever the condition does, going by the tests that they share. */
function leadsTo(condition: Condition, other: Condition): boolean {
  if (other === TRUE) return true;
  const enough = alternativesOf(other);
  return alternativesOf(condition).every((known) =>
    enough.some((tests) => tests.every((test) => known.includes(test))),
  );
}

/** Among more grants than this, only those that hold on every row are compared with the others. */
const MOST_COMPARED = 32;

function withoutCovered(grants: readonly FieldGrant[], count: number, listed: ListedModel): FieldGrant[] {
  const kept = new Set(grants);
  const wider = count > MOST_COMPARED ? grants.filter(({ when }) => when === TRUE) : grants;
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

function takesNothing({ when, fields }: FieldDeny, grants: readonly FieldGrant[], listed: ListedModel): boolean {
  const isUnshown = (name: string): boolean =>
    listed.schema.column(name) !== undefined && !grants.some((grant) => grant.fields.child(name).any);
  return (
    when !== TRUE &&
    !fields.child(OTHER_NAME).any &&
    namesOnlyOrdinaryFields(fields, listed) &&
    fields.spelled().every(isUnshown)
  );
}

/** Rules that show the same fields as these, with as few conditions as can be found. */
export function fewestRules({ fieldGrants, fieldDenies }: FieldRules, listed: ListedModel): FieldRules {
  const coverage: Coverage = {
    withoutCovered: (grants, count) => withoutCovered(grants, count, listed),
    takesNothing: (deny, grants) => takesNothing(deny, grants, listed),
  };
  const grants = fieldGrants.length > 0 ? fewestGrants(fieldGrants, coverage) : [];
  return { fieldGrants: grants, fieldDenies: fewestDenies(fieldDenies, grants, coverage) };
}
