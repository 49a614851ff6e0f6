/** Tests that compare two columns: `$col`, `$outer` and `$old`. */
import { invalidRule } from '../errors.js';
import { and, constant, or, type Condition } from './condition.js';
import { beforeWrite, sourceOf } from './derived.js';
import type { Scope } from './outer.js';
import type { RowNode } from './row-condition.js';
import { isCollated, resolverOf, withCase } from './resolve.js';
import type { Column, Schema } from './schema.js';

type Node = RowNode<'columns'>;

function isSameColumn(a: Column, b: Column): boolean {
  const spell = (column: Column): string => {
    const { field, name } = sourceOf(column);
    return [field ?? name, ...(column.derived?.path ?? [])].join('.');
  };
  return spell(a) === spell(b);
}

export function foldColumns(node: Node, schema: Schema | undefined, fallback: boolean, scope: Scope): Condition {
  const { operator, old, ignoreCase } = node;
  if (scope.isSearched && (old || (node.up ?? 0) > scope.outer.length))
    throw invalidRule(
      `${old ? '$old' : '$outer'} cannot reach out of $anyDepth, which tests each row on its way by itself.`,
    );
  if (old && !scope.old) throw invalidRule('$old is the stored value, so it belongs in the .check() of an update.');
  const up = old ? scope.outer.length : (node.up ?? 0);
  if (up > scope.outer.length)
    throw invalidRule('$outer belongs inside a relation condition. For a column of the same row, use $col.');
  const resolver = resolverOf(schema);
  const otherResolver = up === 0 ? resolver : resolverOf(scope.outer[up - 1]);
  const isSameRow = up === 0 && !old;
  otherResolver.checkReach(node, scope.outer[0]);
  const sides = [
    resolver.comparable(node.name, isSameRow ? node.other : undefined),
    otherResolver.comparable(node.other, isSameRow ? node.name : undefined),
  ];
  const [column, current] = sides.map((side) => withCase(side, ignoreCase)) as [Column, Column];
  const followsColumns = operator === 'eq' && sides.every((side) => isCollated(side, ignoreCase, fallback));
  const isItself = up === 0 && isSameColumn(column, current);
  if (isItself && !old)
    throw invalidRule(`"${node.name}" is compared with itself. $col names another column of the same row.`);

  const other = old ? beforeWrite(current) : current;
  const tests = resolver.pairs(column, other, operator).map((pair): Condition => ({
    kind: 'columns',
    column: pair[0],
    operator,
    other: pair[1],
    up,
    fallback,
    ...(followsColumns && { isCollated: true }),
  }));
  if (old && scope.old === 'missing') return constant(fallback);
  // A NULL that stays NULL has not changed.
  if (isItself && operator === 'eq') tests.push(and([column, other].map((side) => ({ kind: 'null', column: side }))));
  return or(tests);
}
