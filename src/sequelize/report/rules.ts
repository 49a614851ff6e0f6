/** Which of a model's rules have a part in a finding. */
import { TRUE } from '../../core/conditions/condition.js';
import type { Decider } from '../../core/policy/decider.js';
import { deniesRows, hasItems, type Applied, type Decision } from '../../core/policy/decision.js';
import type { FieldList } from '../../core/policy/fields.js';
import { eachLayer } from '../../core/policy/layers.js';
import type { Cause } from './difference.js';

/** The label of the rule, if there is just one. */
export function onlyRule(rules: readonly Applied[]): string | undefined {
  const [first, second] = new Set(rules.map(({ rule }) => rule));
  return second ? undefined : first?.label;
}

/** Whether a field list has one of the fields. Without any, an association is meant, which each list may have. */
export const listsAny = (list: FieldList, fields: readonly string[]): boolean =>
  fields.length === 0 || fields.some((name) => list.child(name).any);

/** The read rules of one layer that can have held back the rows or the fields of a cause. */
function withholding({ grants, denies }: Decision, { schema, fields }: Cause): Applied[] {
  const isForAllRows = (grant: Applied): boolean => grant.where === TRUE && !hasItems(grant);
  if (!fields) return [...(grants.some(isForAllRows) ? [] : grants), ...denies.filter(deniesRows)];
  // A virtual attribute goes with the columns that it needs.
  const names = fields.flatMap((name) => [name, ...(schema.column(name)?.needs ?? [])]);
  const shows = ({ fields: list, rule }: Applied): boolean =>
    names.length === 0 ? list.all : names.every((name) => list.child(name).all && !rule?.masks?.has(name));
  const areShown = grants.every(shows) || grants.some((grant) => isForAllRows(grant) && shows(grant));
  const denying = denies.filter((deny) => !deniesRows(deny) && listsAny(deny.fields, names));
  return [...(areShown ? [] : grants), ...denying];
}

/** The one read rule that can have held back the rows or the fields of a cause. */
export function withholdingRule(decider: Decider, cause: Cause): string | undefined {
  const decision = decider.decide('read', cause.schema.name, cause.schema);
  // A boundary that has no grant holds all back, and has no rule to show for it.
  if (decision.isOutOfBounds) return undefined;
  return onlyRule(eachLayer(decision).flatMap((layer) => withholding(layer, cause)));
}
