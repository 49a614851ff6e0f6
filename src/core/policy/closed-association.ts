import type { Relation } from '../conditions/schema.js';
import { hasGrant } from './decision.js';
import { readDecision, type View } from './view.js';

/** Why an association shows nothing below this view, and what would open it, as the end of a refusal. */
export function whyClosed(view: View, relation: Relation): string {
  const { decider, schema } = view;
  if (!view.lists(relation)) return 'no grant opens this association. Add it to the attributes of a grant.';
  const isClosed = ({ target }: Relation): boolean =>
    decider.rules.names(target!.name) && !hasGrant(readDecision(decider, target!));
  if (relation.link && isClosed(relation.link)) {
    const { name } = relation.link.target!;
    return `no grant opens this association, since the policy has rules for ${name} and none lets this actor read it. Grant read on ${name}.`;
  }
  const { name } = relation.target!;
  if (isClosed(relation))
    return `no grant opens this association, since none lets this actor read ${name}. Grant read on ${name}.`;
  if (view.fieldDenies.some(({ fields }) => fields.child(relation).all))
    return `no grant opens this association, since a deny on ${schema!.name} takes it away. Narrow that deny.`;
  return `no grant opens this association, since * does not reach ${name}, which has no rules. Grant read on ${name}, or list "${relation.name}" by name.`;
}
