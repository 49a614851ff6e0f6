/** What the conditions of a rule read: columns, values of the context, and other rules. */
import { columnBehind } from '../core/conditions/resolve.js';
import type { RowCondition } from '../core/conditions/row-condition.js';
import { operandsOf, usesIn, type Use } from '../core/explain/uses.js';
import type { Rule } from '../core/policy/rule.js';
import type { ModelColumn, ModelSchema } from '../sequelize/models/model-schema.js';
import { keysOf } from './logic/symbolic-row.js';

/** A column that a condition reads. */
export interface Dependency {
  readonly schema: ModelSchema;
  readonly column: ModelColumn;
  /** The relation condition through which it is read. */
  readonly reach: Use<ModelSchema> | undefined;
  /** It is compared with a value from the context, so it says whose row this is. */
  readonly personal: boolean;
}

export const pathsOf = (test: RowCondition): string[] =>
  operandsOf(test).flatMap((operand) => (operand.kind === 'context' ? (operand.path ?? []) : []));

const testsOf = ({ where, check }: Rule): RowCondition[] =>
  [...usesIn(where, undefined), ...usesIn(check, undefined)].map(({ test }) => test);

export const contextPathsIn = (rule: Rule): string[] => testsOf(rule).flatMap(pathsOf);

export const usesCan = (rule: Rule): boolean => testsOf(rule).some(({ kind }) => kind === 'can');

/** The columns and JSON paths that a test compares. `at` is a test on the row that has the name. */
export function comparedBy(use: Use<ModelSchema>): { name: string; at: Use<ModelSchema> }[] {
  const { test, above } = use;
  if (test.kind === 'related' && test.count?.bound.kind === 'column') return [{ name: test.count.bound.name, at: use }];
  if (test.kind === 'can' || test.kind === 'call' || test.kind === 'null' || test.kind === 'related') return [];
  const own = { name: test.name, at: use };
  const at = test.kind === 'columns' && !test.old && [use, ...above][test.up ?? 0];
  return at ? [own, { name: test.other, at }] : [own];
}

function readBy(use: Use<ModelSchema>): Dependency[] {
  const { test, schema } = use;
  const personal = pathsOf(test).length > 0;
  const on = (at: Use<ModelSchema>, column: ModelColumn | undefined): Dependency[] =>
    column ? [{ schema: at.schema, column, reach: at.above[0], personal }] : [];
  const compared = comparedBy(use).flatMap(({ name, at }) => on(at, columnBehind(name, at.schema)));
  if (test.kind !== 'null' && test.kind !== 'related') return compared;
  const relation = schema.relation(test.name);
  if (!relation || relation.isBelongsTo) return on(use, relation?.key ?? columnBehind(test.name, schema));
  const keys = test.kind === 'related' ? Object.values(keysOf(relation)) : [];
  return [...compared, ...keys.map(({ child, key }) => ({ schema: child, column: key, reach: use, personal }))];
}

/** A test behind an association that the model lacks has no model, and reads nothing. */
export const dependenciesOf = (node: RowCondition | undefined, model: ModelSchema): Dependency[] =>
  usesIn(node, model).flatMap((use) => (use.schema ? readBy(use) : []));
