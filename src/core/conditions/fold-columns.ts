/** Tests that compare two columns: `$col`, `$outer` and `$old`. */
import { invalidRule } from '../errors.js';
import { and, constant, or, type Condition } from './condition.js';
import { beforeWrite, inLowerCase, ofJsonType, sourceOf } from './derived.js';
import { checkOperator } from './fold-values.js';
import type { JsonType } from './json.js';
import type { Scope } from './outer.js';
import type { RowNode } from './row-condition.js';
import { cannotAgree, comparable, isCollated, resolveName, withCase } from './resolve.js';
import type { Column, ColumnType, Schema } from './schema.js';

type Node = RowNode<'columns'>;
type Pair = readonly [Column, Column];

/** What JSON must hold to be compared with a column of each kind. */
const IN_JSON: Partial<Record<ColumnType['kind'], JsonType>> = {
  text: 'string',
  enum: 'string',
  uuid: 'string',
  integer: 'number',
  decimal: 'number',
  float: 'number',
  boolean: 'boolean',
};

/** One side of a comparison. Its error never proposes the other side. */
function resolveSide(name: string, opposite: string, schema: Schema | undefined): Column {
  const hints = schema?.members().filter((member) => member !== opposite);
  return comparable(resolveName(name, schema, hints));
}

/** Throws for a name that leads to another row, and is not a `$col` along to-one associations. */
function checkReach({ other, up, old }: Node, schema: Schema | undefined, { outer }: Scope): void {
  const head = other.split('.', 1)[0]!;
  if (!schema || head === other || schema.column(other) || schema.column(head)) return;
  if (schema.relation(head)) {
    throw invalidRule(
      up || old
        ? `"${other}" leads to another row. ${old ? '$old' : '$outer'} names a column of ${schema.name} itself.`
        : `"${other}" leads to many rows, and $col to one. Use $some, $every or $none, and $outer inside it.`,
    );
  }
  if (!up && !old && head.toLowerCase() === outer[0]?.name.toLowerCase())
    throw invalidRule(`${schema.name} has no column "${other}". For a column of the row one relation out, use $outer.`);
}

function pairWithJson(path: Column, column: Column): Pair {
  const type = IN_JSON[column.type.kind];
  if (!type) throw cannotAgree(column, `a comparison with "${path.name}", a path in JSON`);
  const typed = ofJsonType(path, type);
  return column.type.kind === 'uuid' ? [inLowerCase(typed), inLowerCase(column)] : [typed, column];
}

function checkAlike(column: Column, other: Column): void {
  const family = ({ type }: Column): string => (type.kind === 'integer' ? 'decimal' : type.kind);
  if (family(column) !== family(other)) throw cannotAgree(column, `a comparison with ${other.type.label}`);
  const [zone, otherZone] = [column, other].map(({ type }) => type.clock?.name() ?? 'UTC');
  if (zone !== otherZone) {
    throw cannotAgree(column, `a comparison with "${other.name}": one is read in ${zone}, the other in ${otherZone}`);
  }
}

/** The columns in forms that compare. Two paths in JSON have one such pair for each type that they may share. */
function pairsOf(column: Column, other: Column, operator: Node['operator']): Pair[] {
  const [isPath, isOtherPath] = [column.type.kind === 'json', other.type.kind === 'json'];
  if (isPath && isOtherPath) {
    const types: JsonType[] = operator === 'eq' ? ['string', 'number', 'boolean'] : ['string', 'number'];
    return types.map((type) => [ofJsonType(column, type), ofJsonType(other, type)]);
  }
  checkOperator(operator, isPath ? other : column);
  if (isPath) return [pairWithJson(column, other)];
  if (isOtherPath) {
    const [path, stored] = pairWithJson(other, column);
    return [[stored, path]];
  }
  checkAlike(column, other);
  return [[column, other]];
}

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
  const otherSchema = up === 0 ? schema : scope.outer[up - 1];
  const isSameRow = up === 0 && !old;
  checkReach(node, otherSchema, scope);
  const sides = [
    resolveSide(node.name, isSameRow ? node.other : '', schema),
    resolveSide(node.other, isSameRow ? node.name : '', otherSchema),
  ];
  const [column, current] = sides.map((side) => withCase(side, ignoreCase)) as [Column, Column];
  const followsColumns = operator === 'eq' && sides.every((side) => isCollated(side, ignoreCase, fallback));
  const isItself = up === 0 && isSameColumn(column, current);
  if (isItself && !old)
    throw invalidRule(`"${node.name}" is compared with itself. $col names another column of the same row.`);

  const other = old ? beforeWrite(current) : current;
  const tests = pairsOf(column, other, operator).map((pair): Condition => ({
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
