/** Finds the node of an include, and refuses a join that would pass the policy. */
import { AccessControlError, unsupported } from '../../core/errors.js';
import { baseOf, type Association, type Include } from '../internals/index.js';
import { includedAssociation } from '../internals/private-members.js';
import { relationOf, schemaOf } from '../models/model-schema.js';
import type { QueryNode } from './query-node.js';

export function associationOf(include: Include, parent: QueryNode): Association {
  // sequelize-typescript fills in the alias of a model's only association, but only after we have looked.
  const candidates =
    include.association || include.as
      ? []
      : parent.schema.relations().filter(({ target }) => target.name === include.model?.name);
  const only = candidates.length === 1 ? candidates[0]!.association : undefined;
  const association = include.association ?? only ?? includedAssociation(parent.model, include.model, include.as);
  if (typeof association.source !== 'function' || schemaOf(association.source) !== parent.schema) {
    throw new AccessControlError(`"${association.as}" is not an association of ${parent.schema.name}.`);
  }
  if (typeof include.model !== 'function' || baseOf(include.model) !== baseOf(association.target)) {
    throw new AccessControlError(
      `The model of the include "${association.as}" is not that association's target. Leave the model out.`,
    );
  }
  return association;
}

/** Whether a join may keep rows that fail its condition: so it may where the policy has none in it. */
function mayWiden(node: QueryNode, option: 'or' | 'right'): boolean {
  const { link } = node.relation!;
  const isOpen = (part: QueryNode): boolean => !part.isRestricted && !part.view.byPath;
  if (!isOpen(node) || (link && !isOpen(node.child(link)))) return false;
  // A right join also tells the rows that no parent has from those whose parent is held back.
  const areOpen = (part: QueryNode): boolean => isOpen(part) && (part.anchor !== undefined || areOpen(part.parent!));
  return option === 'or' || areOpen(node.parent!);
}

/** The node of an include, whoever added it. */
export function nodeOf(include: Include, parent: QueryNode): QueryNode {
  const node = parent.child(relationOf(associationOf(include, parent)));
  const widening = include.or ? 'or' : include.right && include.required !== true ? 'right' : undefined;
  if (widening && !mayWiden(node, widening)) {
    throw unsupported(
      `The include "${node.relation!.name}" has ${widening}: true, which would join rows past the policy. Leave it out, or start the query from the other model.`,
    );
  }
  node.model = include.model;
  return node;
}
