import { acrossRelations } from '../../core/conditions/outer.js';
import type { RowCondition } from '../../core/conditions/row-condition.js';
import type { Rule } from '../../core/policy/rule.js';
import type { ModelRelation, ModelSchema } from '../../sequelize/models/model-schema.js';
import { isNullable } from '../logic/comparisons.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { comparedBy, comparedFromInside, usesIn } from '../conditions-in.js';
import { warning, type Finding } from './finding.js';

interface Level {
  readonly schema: ModelSchema;
  readonly path: string;
  readonly positive: boolean;
}

/** A deny that tests a name for NULL, in either sense, shows that its author has thought of that. */
function testedForNull(node: RowCondition | undefined, path = ''): string[] {
  return usesIn(node).flatMap(({ test }) => {
    if (test.kind === 'null') return [path + test.name];
    return test.kind === 'related' ? testedForNull(test.condition, `${path}${test.name}.`) : [];
  });
}

function liftedByParent(rule: Rule, relation: ModelRelation, path: string, considered: ReadonlySet<string>): Finding[] {
  const { key, name, source, isBelongsTo } = relation;
  if (!isBelongsTo || !isNullable(key) || considered.has(path + name) || considered.has(path + key.name)) return [];
  const mend = `To deny those rows too, add { ${name}: null } under $or, or turn the test round: $not: { ${name}: { … } }.`;
  const message = `It does not hold where ${source.name}.${key.name} is NULL, as there is no ${name} to test. ${mend}`;
  return [warning('null-lifts-deny', rule, message)];
}

function liftedByNull(rule: Rule, name: string, { schema, path }: Level, considered: ReadonlySet<string>): Finding[] {
  const column = schema.column(name);
  if (considered.has(path + name) || (column && !isNullable(column))) return [];
  const problem = column
    ? 'is NULL. Give the column allowNull: false, or say what NULL means: '
    : 'is null or missing. Say what that means: ';
  const key = column ? name : `'${name}'`;
  const mend = `add { ${key}: null } under $or to deny those rows, or $ne: null to let them pass.`;
  return [warning('null-lifts-deny', rule, `It does not hold where ${schema.name}.${name} ${problem}${mend}`)];
}

function lifted(rule: Rule, node: RowCondition | undefined, level: Level, considered: ReadonlySet<string>): Finding[] {
  const { schema, path } = level;
  return usesIn(node, level.positive).flatMap(({ test: written, positive }) => {
    const test = acrossRelations(written, schema);
    if (test.kind === 'related') {
      const relation = schema.relation(test.name)!;
      const below = { schema: relation.target, path: `${path}${test.name}.`, positive };
      // A tree has a top, so there a NULL key is no oversight.
      const byRelation = test.anyDepth ? [] : liftedByParent(rule, relation, path, considered);
      const outer = comparedFromInside(test, positive).filter((use) => use.positive);
      return [
        ...(positive ? byRelation : []),
        ...outer.flatMap(({ name }) => liftedByNull(rule, name, level, considered)),
        ...lifted(rule, test.condition, below, considered),
      ];
    }
    // No list is as good as an empty one.
    const names = positive && test.kind !== 'contains' ? comparedBy(test) : [];
    return names.flatMap((name) => liftedByNull(rule, name, level, considered));
  });
}

export function liftedDenies(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  return rules
    .filter(({ denies }) => denies)
    .flatMap((rule) =>
      analysis
        .modelsOf(rule)
        .flatMap((schema) =>
          [rule.where, rule.check].flatMap((node) =>
            lifted(rule, node, { schema, path: '', positive: true }, new Set(testedForNull(node))),
          ),
        ),
    );
}
