/** Tests that compare two rows: `$outer`, `$col` across a relation, and `$old`. */
import type { OrderOperator } from './condition.js';
import type { RowCondition, RowNode } from './row-condition.js';
import type { Schema } from './schema.js';

type Columns = RowNode<'columns'>;

/** Where in a rule a condition stands. */
export interface Scope {
  /** The models of the rows that relation conditions have led here from, nearest first. */
  readonly outer: readonly (Schema | undefined)[];
  /** In a check, whether there is a stored row for `$old` to read. A create has none. */
  readonly old?: 'stored' | 'missing' | undefined;
  /** It stands inside an `$anyDepth`. */
  readonly isSearched?: boolean;
}

export const TOP: Scope = { outer: [] };

/** What `$anyDepth` looks for is tested on each row by itself, whichever row the search started from. */
export const AT_ANY_DEPTH: Scope = { outer: [], isSearched: true };

export const inside = (scope: Scope, schema: Schema | undefined): Scope => ({
  ...scope,
  outer: [schema, ...scope.outer],
});

const MIRRORED: Record<OrderOperator | 'eq', OrderOperator | 'eq'> = {
  eq: 'eq',
  gt: 'lt',
  gte: 'lte',
  lt: 'gt',
  lte: 'gte',
};

/** The to-one associations that a name starts with. Without a model, each part but the last is taken for one. */
function leadingRelations(name: string, schema: Schema | undefined): string[] {
  const [head, ...rest] = name.split('.') as [string, ...string[]];
  if (rest.length === 0 || schema?.column(name)) return [];
  const relation = schema?.relation(head);
  if (schema && relation?.many !== false) return [];
  return [head, ...leadingRelations(rest.join('.'), relation?.target)];
}

/**
 * A `$col` that crosses relations as the relation condition that it amounts to. Any other test comes back as it is.
 *
 *     { amount: { $lte: { $col: 'project.budget' } } }   →   { project: { budget: { $gte: { $outer: 'amount' } } } }
 */
export function acrossRelations<Node extends RowCondition>(
  node: Node,
  schema: Schema | undefined,
): Node | RowNode<'related'> {
  if (node.kind !== 'columns' || node.up || node.old) return node;
  const [first, ...further] = leadingRelations(node.other, schema);
  if (first === undefined) return node;
  const up = further.length + 1;
  const name = node.other.split('.').slice(up).join('.');
  const mirrored: Columns = { ...node, name, operator: MIRRORED[node.operator], other: node.name, up };
  const condition = further.reduceRight<RowCondition>(
    (inner, relation) => ({ kind: 'related', name: relation, many: false, condition: inner }),
    mirrored,
  );
  return { kind: 'related', name: first, many: false, condition };
}
