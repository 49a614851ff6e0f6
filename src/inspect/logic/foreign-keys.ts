import type { ModelRelation } from '../../sequelize/models/model-schema.js';
import type { ForeignKey } from './symbolic-row.js';

/**
 * The keys behind an association. For a many-to-many one, `near` leads from the joining row to the source, and `far` to
 * the target.
 */
export function keysOf(relation: ModelRelation): { near: ForeignKey; far?: ForeignKey } {
  const { source, target, key, targetKey, link, association } = relation;
  if (relation.isBelongsTo) return { near: { child: source, key, parent: target, parentKey: targetKey } };
  if (!link) return { near: { child: target, key: targetKey, parent: source, parentKey: key } };
  const child = link.target;
  return {
    near: { child, key: child.column(association.foreignKey)!, parent: source, parentKey: key },
    far: { child, key: child.column(association.otherKey!)!, parent: target, parentKey: targetKey },
  };
}
