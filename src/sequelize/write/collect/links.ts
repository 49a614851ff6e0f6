import { testsIn, type Condition } from '../../../core/conditions/condition.js';
import { acrossRelations } from '../../../core/conditions/outer.js';
import type { RowCondition } from '../../../core/conditions/row-condition.js';
import { recursiveTestsBehind } from '../../../core/conditions/recursion.js';
import type { Relation, Schema } from '../../../core/conditions/schema.js';
import { GUARD_ACTIONS } from '../../../core/policy/rule.js';
import type { GroupCall } from '../group-call.js';

const touches = (relation: Relation | undefined, through: Schema): boolean =>
  relation?.target === through || relation?.link?.target === through;

function mentions(condition: RowCondition | undefined, schema: Schema | undefined, through: Schema): boolean | 'maybe' {
  switch (condition?.kind) {
    case 'and':
    case 'or': {
      const answers = condition.parts.map((part) => mentions(part, schema, through));
      return answers.includes(true) || (answers.includes('maybe') && 'maybe');
    }
    case 'not':
      return mentions(condition.part, schema, through);
    case 'columns': {
      const test = acrossRelations(condition, schema);
      return test !== condition && mentions(test, schema, through);
    }
    case 'related': {
      const relation = schema?.relation(condition.name);
      return touches(relation, through) || mentions(condition.condition, relation?.target, through);
    }
    default:
      return condition?.kind === 'call' && 'maybe';
  }
}

const joins = (condition: Condition, through: Schema): boolean =>
  testsIn(condition).some(
    (test) => test.kind === 'related' && (touches(test.relation, through) || joins(test.condition, through)),
  );

const reads = (condition: Condition, through: Schema): boolean =>
  joins(condition, through) ||
  [...recursiveTestsBehind(condition)].some(({ definition }) => joins(definition, through));

/**
 * Whether any relation condition depends on a through model. Then a new link is new access, and only rules of its own
 * may allow one. What a condition function depends on can be seen only by calling it, so only this actor's are seen.
 */
export function grantsAccess({ group, entry }: GroupCall, through: Schema): boolean {
  return entry.installation.schemas().some((schema) => {
    const rules = group.decider.rules.rules.filter(({ resources }) => resources.matches(schema.name));
    const answers = rules.flatMap(({ where, check }) => [
      mentions(where, schema, through),
      mentions(check, schema, through),
    ]);
    if (!answers.includes('maybe') || answers.includes(true)) return answers.includes(true);
    const decisions = GUARD_ACTIONS.map((action) => group.decider.decide(action, schema.name, schema));
    return decisions.some(({ grants, denies }) =>
      [...grants, ...denies].some(({ where, check }) => reads(where, through) || reads(check, through)),
    );
  });
}
