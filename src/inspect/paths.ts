import type { Relation } from '../core/conditions/schema.js';
import type { FieldList } from '../core/policy/fields.js';
import type { View } from '../core/policy/view.js';

/** A model that has no rules of its own, and that a grant opens by spelling the way to it. */
export interface Opened {
  readonly path: readonly string[];
  /** What the grant lists there. */
  readonly list: FieldList;
  readonly view: View;
}

/** The associations that a path can take from here. */
export const stepsFrom = ({ schema, relation }: View): Relation[] => [
  ...(schema?.relations() ?? []),
  ...(relation?.link ? [relation.link] : []),
];

export function openedBy(view: View, list: FieldList, path: readonly string[] = []): Opened[] {
  const enter = (from: View, step: Relation, names: readonly string[]): Opened[] => {
    const below = list.explicit(step);
    if (!below.any || !view.decider.rules.isUnnamed(step.target!)) return [];
    const child = from.child(step);
    return child.possible ? [{ path: names, list: below, view: child }, ...openedBy(child, below, names)] : [];
  };
  return stepsFrom(view).flatMap((step) => {
    const { link, name } = step;
    // The joining rows may also be spelled from the source, as `PostTag.weight`.
    const links = link && list.explicit(link).any ? enter(view.child(step), link, [...path, name, link.name]) : [];
    return [...enter(view, step, [...path, name]), ...links];
  });
}
