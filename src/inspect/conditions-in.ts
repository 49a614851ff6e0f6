import type { RowCondition } from '../conditions/parse-row.js';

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

/** The columns that a test compares with something. */
export function comparedBy(test: SingleTest): string[] {
  if (test.kind === 'columns') return [test.name, test.other];
  return test.kind === 'in' || test.kind === 'compare' ? [test.name] : [];
}

export function pathsOf(test: SingleTest): string[] {
  const operands = test.kind === 'in' ? test.operands : test.kind === 'compare' ? [test.operand] : [];
  return operands.flatMap((operand) => (operand.kind === 'context' ? (operand.path ?? []) : []));
}

export const usesCan = (node: RowCondition | undefined): boolean =>
  usesIn(node).some(({ test }) => test.kind === 'can' || (test.kind === 'related' && usesCan(test.condition)));
