import type { Operand, RowCondition } from '../core/conditions/row-condition.js';

export type SingleTest = Exclude<RowCondition, { kind: 'and' | 'or' | 'not' | 'constant' }>;

export interface Use {
  readonly test: SingleTest;
  /** The test's truth helps the condition to hold. */
  readonly positive: boolean;
}

/** The tests that a condition makes of one row. Those on related rows are inside theirs. */
export function usesIn(node: RowCondition | undefined, positive = true): Use[] {
  if (!node) return [];
  switch (node.kind) {
    case 'constant':
      return [];
    case 'and':
    case 'or':
      return node.parts.flatMap((part) => usesIn(part, positive));
    case 'not':
      return usesIn(node.part, !positive);
    default:
      return [{ test: node, positive }];
  }
}

/** The columns and JSON paths of the row itself that a test compares with something. */
export function comparedBy(test: SingleTest): string[] {
  if (test.kind === 'columns') return test.up || test.old ? [test.name] : [test.name, test.other];
  return test.kind === 'in' || test.kind === 'compare' || test.kind === 'contains' ? [test.name] : [];
}

function operandsOf(test: SingleTest): readonly Operand[] {
  if (test.kind === 'compare') return [test.operand];
  return test.kind === 'in' || test.kind === 'contains' ? test.operands : [];
}

export const pathsOf = (test: SingleTest): string[] =>
  operandsOf(test).flatMap((operand) => (operand.kind === 'context' ? (operand.path ?? []) : []));

/** The columns and JSON paths of the row itself that the tests inside a relation condition compare with. */
export function comparedFromInside(
  { condition }: Extract<SingleTest, { kind: 'related' }>,
  positive: boolean,
  up = 1,
): { name: string; positive: boolean }[] {
  return usesIn(condition, positive).flatMap(({ test, positive: helps }) => {
    if (test.kind === 'related') return comparedFromInside(test, helps, up + 1);
    return test.kind === 'columns' && test.up === up ? [{ name: test.other, positive: helps }] : [];
  });
}

export const usesCan = (node: RowCondition | undefined): boolean =>
  usesIn(node).some(({ test }) => test.kind === 'can' || (test.kind === 'related' && usesCan(test.condition)));
