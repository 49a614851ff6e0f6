import { acrossRelations } from '../conditions/outer.js';
import type { Operand, RowCondition } from '../conditions/row-condition.js';
import type { Schema } from '../conditions/schema.js';

/** One test in a row condition, and where it stands. */
export interface Use<Model> {
  readonly test: Exclude<RowCondition, { kind: 'and' | 'or' | 'not' | 'constant' }>;
  /** The test's truth helps the condition to hold. */
  readonly positive: boolean;
  /** The model of the row that is tested. */
  readonly schema: Model;
  /** The relation conditions that enclose the test, nearest first. */
  readonly above: readonly Use<Model>[];
}

/** All the tests in a condition. Each relation condition is followed by the tests inside it. */
export function usesIn<Model extends Schema | undefined>(
  node: RowCondition | undefined,
  schema: Model,
  above: readonly Use<Model>[] = [],
  positive = true,
): Use<Model>[] {
  if (!node || node.kind === 'constant') return [];
  if ('parts' in node) return node.parts.flatMap((part) => usesIn(part, schema, above, positive));
  if (node.kind === 'not') return usesIn(node.part, schema, above, !positive);
  const test = acrossRelations(node, schema);
  const use = { test, positive, schema, above };
  if (test.kind !== 'related') return [use];
  return [use, ...usesIn(test.condition, schema?.relation(test.name)?.target as Model, [use, ...above], positive)];
}

export function operandsOf(test: RowCondition): readonly Operand[] {
  if (test.kind === 'compare') return [test.operand];
  if (test.kind === 'related' && test.count && test.count.bound.kind !== 'column') return [test.count.bound];
  return 'operands' in test ? test.operands : [];
}
