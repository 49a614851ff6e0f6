/** A new row is not its own sibling: "no vote of mine in this poll" must not fail because of the vote that is being cast. */
import {
  and,
  FALSE,
  mapTests,
  not,
  or,
  testsIn,
  type Condition,
  type Related,
} from '../../../core/conditions/condition.js';
import { recursiveTestsBehind } from '../../../core/conditions/recursion.js';
import type { Column } from '../../../core/conditions/schema.js';
import type { ModelRelation, ModelSchema } from '../../models/model-schema.js';

/** Whether a to-many step comes back to the written table, and so may find the row itself. */
export function findsSiblings(step: Related, first: Related, written: ModelSchema): boolean {
  const { association, target, key, targetKey, isBelongsTo, link } = step.relation as ModelRelation;
  if (isBelongsTo || !target.sharesTableWith(written)) return false;
  if (step !== first && (link || association !== (first.relation as ModelRelation).association)) return true;
  // The first relation leads to siblings only by a key that they share. Otherwise it finds a row that lies below itself.
  return !link && targetKey.field === key.field;
}

/** The same where the written row is one of the step's joining rows. */
export const passesSiblings = ({ relation }: Related, written: ModelSchema): boolean =>
  (relation as ModelRelation).link?.target.sharesTableWith(written) === true;

/** Whether a recursive test comes back to the written table in this way. It cannot be told to leave the row out. */
export function meetsItselfInTree(first: Related, written: ModelSchema): boolean {
  const comesBack = (condition: Condition): boolean =>
    testsIn(condition).some(
      (test) =>
        test.kind === 'related' &&
        (findsSiblings(test, first, written) || passesSiblings(test, written) || comesBack(test.condition)),
    );
  return [...recursiveTestsBehind(first)].some(({ definition }) => comesBack(definition));
}

const isSame = (column: Column, other: Column, up: number): Condition => ({
  kind: 'columns',
  column,
  operator: 'eq',
  other,
  up,
  fallback: false,
});

/** The test on a new row once that is stored, without the row among those siblings that would count against it. */
export function withoutOwnRow(first: Related, written: ModelSchema): Related {
  /** The written row is `up` relations out from the rows that this step finds. */
  const rewrite = (step: Related, up: number): Condition => {
    // A count takes in the written row.
    if (step.count) return step;
    const inner = mapTests(step.condition, (test) => (test.kind === 'related' ? rewrite(test, up + 1) : test));
    const without = (own: Condition): Related => ({ ...step, condition: and([inner, not(own)]) });
    if (!step.fallback) return without(FALSE);
    if (findsSiblings(step, first, written))
      return without(and(written.primaryKey.map((column) => isSame(column, column, up))));
    if (!passesSiblings(step, written)) return without(FALSE);

    const { link, association, key, targetKey } = step.relation as ModelRelation;
    const toOwnTarget = isSame(targetKey, link!.target.column(association.otherKey!)!, up);
    const foreignKey = link!.target.column(association.foreignKey)!;
    if (step === first) return without(foreignKey.field === key.field ? toOwnTarget : FALSE);
    const isOwnSource = isSame(key, foreignKey, up - 1);
    return or([without(toOwnTarget), and([not(isOwnSource), without(FALSE)])]);
  };
  return rewrite(first, 1) as Related;
}
