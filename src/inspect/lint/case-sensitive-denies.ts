import { lowerAscii } from '../../conditions/derived.js';
import type { Operand, RowCondition } from '../../conditions/parse-row.js';
import type { Rule } from '../../policy/rule.js';
import type { ModelSchema } from '../../sequelize/model-schema.js';
import { operandsOf, usesIn, type SingleTest } from '../conditions-in.js';
import type { PolicyAnalysis } from '../policy-analysis.js';
import { warning, type Finding } from './finding.js';

const mayHaveLetters = (operand: Operand): boolean =>
  operand.kind !== 'literal' || /[a-z]/.test(lowerAscii(String(operand.value)));

/** A comparison that says `$ignoreCase: false` shows that its author has thought of this. */
function mindsCaseUnasked(test: SingleTest): test is Extract<SingleTest, { kind: 'in' | 'compare' | 'columns' }> {
  if (test.kind !== 'in' && test.kind !== 'compare' && test.kind !== 'columns') return false;
  return test.ignoreCase === undefined && (test.kind === 'columns' || operandsOf(test).some(mayHaveLetters));
}

/** The columns by whose letter case a row can escape a deny. Under a negation, minding case only denies more. */
function escapes(node: RowCondition | undefined, schema: ModelSchema, helpsDeny = true): string[] {
  return usesIn(node, helpsDeny).flatMap(({ test, positive }) => {
    if (test.kind === 'related') return escapes(test.condition, schema.relation(test.name)!.target, positive);
    const isOpen = positive && mindsCaseUnasked(test) && schema.column(test.name)?.type.ignoresCase;
    return isOpen ? [`${schema.name}.${test.name}`] : [];
  });
}

export function caseSensitiveDenies(analysis: PolicyAnalysis, rules: readonly Rule[]): Finding[] {
  return rules
    .filter(({ denies }) => denies)
    .flatMap((rule) =>
      analysis
        .modelsOf(rule)
        .flatMap((schema) => [...escapes(rule.where, schema), ...escapes(rule.check, schema)])
        .map((column) =>
          warning(
            'case-lifts-deny',
            rule,
            `It minds letter case in ${column}, and the database does not: a row that spells the value otherwise escapes the deny, ` +
              'and queries still find it. Add $ignoreCase: true beside the comparison, or $ignoreCase: false if that is meant.',
          ),
        ),
    );
}
