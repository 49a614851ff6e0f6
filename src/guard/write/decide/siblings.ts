/** A new row is not its own sibling: "no vote of mine in this poll" must not fail because of the vote that is being cast. */
import { and, FALSE, mapTests, not, type Condition, type Related } from '../../../conditions/condition.js';
import type { Column } from '../../../conditions/schema.js';
import type { ModelRelation, ModelSchema } from '../../../sequelize/model-schema.js';

/** Whether a step comes back to the written table by the key that the first step left it by, and so finds the row itself. */
export function findsSiblings(step: Related, first: Related, written: ModelSchema): boolean {
  const { target, targetKey, isBelongsTo, link } = step.relation as ModelRelation;
  if (isBelongsTo || (link && step === first)) return false;
  return target.sharesTableWith(written) && targetKey.field === first.relation.key!.field;
}

/** The same where the written row is one of the step's joining rows. */
export function passesSiblings(step: Related, first: Related, written: ModelSchema): boolean {
  const { link, association } = step.relation as ModelRelation;
  if (!link?.target.sharesTableWith(written)) return false;
  return link.target.column(association.foreignKey)!.field === first.relation.key!.field;
}

const isSame = (column: Column, other: Column, up: number): Condition => ({
  kind: 'columns',
  column,
  operator: 'eq',
  other,
  up,
  fallback: false,
});

/** That a step has found this row only because the written one, `up` relations out, is there. */
function isOwnFind(step: Related, first: Related, written: ModelSchema, up: number): Condition {
  if (findsSiblings(step, first, written)) return and(written.primaryKey.map((column) => isSame(column, column, up)));
  if (!passesSiblings(step, first, written)) return FALSE;
  const { link, association, targetKey } = step.relation as ModelRelation;
  return isSame(targetKey, link!.target.column(association.otherKey!)!, up);
}

/** The test on a new row once that is stored, without the row among those siblings that would count against it. */
export function withoutOwnRow(first: Related, written: ModelSchema): Related {
  const rewrite = (step: Related, up: number): Related => {
    const inner = mapTests(step.condition, (test) => (test.kind === 'related' ? rewrite(test, up + 1) : test));
    const skipped = step.fallback ? isOwnFind(step, first, written, up) : FALSE;
    return { ...step, condition: and([inner, not(skipped)]) };
  };
  return rewrite(first, 1);
}
