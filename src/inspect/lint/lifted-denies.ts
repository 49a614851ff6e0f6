import type { RowCondition } from '../../core/conditions/row-condition.js';
import { usesIn, type Use } from '../../core/explain/uses.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import { comparedBy } from '../dependencies.js';
import { isNullable } from '../logic/symbolic-column.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

/** A name on the row of a test, as a path from the rule's own row. */
const pathTo = (name: string, { above }: Use<ModelSchema>): string =>
  above.reduce((path, { test }) => (test.kind === 'related' ? `${test.name}.${path}` : path), name);

function liftedByParent({ key, name, source, isBelongsTo }: ModelRelation): string[] {
  if (!isBelongsTo || !isNullable(key)) return [];
  const mend = `To deny those rows too, add { ${name}: null } under $or, or turn the test round: $not: { ${name}: { … } }.`;
  return [`It does not hold where ${source.name}.${key.name} is NULL, as there is no ${name} to test. ${mend}`];
}

function liftedByNull(name: string, schema: ModelSchema): string[] {
  const column = schema.column(name);
  if (column && !isNullable(column)) return [];
  const problem = column
    ? 'is NULL. Give the column allowNull: false, or say what NULL means: '
    : 'is null or missing. Say what that means: ';
  const key = column ? name : `'${name}'`;
  const mend = `add { ${key}: null } under $or to deny those rows, or $ne: null to let them pass.`;
  return [`It does not hold where ${schema.name}.${name} ${problem}${mend}`];
}

function lifted(node: RowCondition | undefined, model: ModelSchema): string[] {
  const uses = usesIn(node, model);
  // A deny that tests a name for NULL, in either sense, shows that its author has thought of that.
  const considered = new Set(uses.flatMap((use) => (use.test.kind === 'null' ? pathTo(use.test.name, use) : [])));
  // The opposite of a count's `$lte` has a negated comparison of the bound beside it, which holds where that is NULL.
  const negated = new Set(
    uses.flatMap((use) => (use.test.kind === 'compare' && !use.positive ? pathTo(use.test.name, use) : [])),
  );
  return uses.flatMap((use) => {
    const { test, schema, positive } = use;
    // No list is as good as an empty one.
    if (!positive || test.kind === 'contains') return [];
    const byColumns = comparedBy(use).flatMap(({ name, at }) =>
      considered.has(pathTo(name, at)) || (test.kind === 'related' && negated.has(pathTo(name, at)))
        ? []
        : liftedByNull(name, at.schema),
    );
    if (test.kind !== 'related' || test.count) return byColumns;
    const relation = schema.relation(test.name)!;
    const isConsidered = [relation, relation.key].some(({ name }) => considered.has(pathTo(name, use)));
    // A tree has a top, so there a NULL key is no oversight.
    return test.anyDepth || isConsidered ? [] : liftedByParent(relation);
  });
}

export const liftedDeny = (analysis: PolicyAnalysis, rule: Rule): Finding[] =>
  analysis
    .modelsOf(rule)
    .flatMap((schema) => [...lifted(rule.where, schema), ...lifted(rule.check, schema)])
    .map((message) => warning('null-lifts-deny', rule, message));
