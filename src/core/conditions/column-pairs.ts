/** Which columns of a model both back ends can compare with each other, and in what form. */
import { inLowerCase, ofJsonType } from './derived.js';
import { checkOperator } from './fold-values.js';
import type { JsonType } from './json.js';
import { cannotAgree } from './resolve.js';
import type { Column, ColumnPair, ColumnType } from './schema.js';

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

function pairWithJson(path: Column, column: Column): ColumnPair {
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

/** Two paths in JSON have one such pair for each type that they may share. */
export function pairsOf(column: Column, other: Column, operator: string): ColumnPair[] {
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
