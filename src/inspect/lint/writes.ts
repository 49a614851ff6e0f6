import type { Rule } from '../../core/policy/rule.js';
import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { SymbolicColumn } from '../logic/symbolic-column.js';
import { all, any, atomsIn, not, type Formula } from '../logic/formula.js';
import { afterWriting, symbolicRow, type SymbolicRow } from '../logic/symbolic-row.js';
import { isAttainable } from '../logic/solve.js';
import { Translator } from '../logic/translator.js';
import type { PolicyAnalysis } from '../policy-analysis.js';

/** One way for a role to choose the value of a column. */
export interface Write {
  readonly rule: Rule;
  readonly column: ModelColumn;
  readonly action: 'create' | 'update';
  readonly before: SymbolicRow;
  readonly after: SymbolicRow;
  /** The grant qualifies, and no deny fires. */
  readonly allowed: Formula;
}

/** Dangling keys are left out of account, so that a finding never rests on one. */
export const translatorFor = (analysis: PolicyAnalysis, role: string): Translator =>
  new Translator(analysis.words, { held: analysis.decider(role).held, linked: true, keepsCounts: true });

export function isFixed({ attribute, primary, generated }: ModelColumn, schema: ModelSchema, action: string): boolean {
  const isFinal = attribute.readOnly || attribute.noUpdate || (primary && schema.primaryKey.length === 1);
  return Boolean(generated || (action === 'update' && isFinal));
}

export function writesOf(analysis: PolicyAnalysis, role: string, schema: ModelSchema, column: ModelColumn): Write[] {
  const translator = translatorFor(analysis, role);
  return (['create', 'update'] as const).flatMap((action) => {
    if (schema.exempt || isFixed(column, schema, action)) return [];
    const access = analysis.access(role, action, schema.name);
    if (access.isAlwaysStamped(column.name)) return [];
    const before = symbolicRow(schema);
    const after = action === 'create' ? before : afterWriting(before, column.name);
    const grants = access.grants.filter(
      ({ rule }) => !rule.presets?.has(column.name) && access.fieldsOf(rule)[column.name] === 'allowed',
    );
    const denies = grants.length > 0 ? access.denies.filter(({ rule }) => rule.fields.child(column.name).self) : [];
    const undenied = not(any(denies.map((deny) => translator.holds(deny, action, before, after))));
    return grants.map((grant) => {
      const allowed = all([translator.holds(grant, action, before, after), undenied]);
      return { rule: grant.rule, column, action, before, after, allowed };
    });
  });
}

/** That a write is allowed and gives the column a value of the caller's choice, not one that the policy lists. */
export function choosesFreely({ allowed, after, column }: Write): Formula {
  const subject = after.subject(column.name);
  const given = all([allowed, new SymbolicColumn(after, column.name).hasValue]);
  const listed = atomsIn(allowed).filter((atom) => atom.isEquality && atom.subject === subject);
  return isAttainable(all([given, not(any(listed))])) && given;
}
