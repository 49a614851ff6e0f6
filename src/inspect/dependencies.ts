import { acrossRelations } from '../core/conditions/outer.js';
import type { RowCondition, RowNode } from '../core/conditions/row-condition.js';
import { columnBehind } from '../core/conditions/resolve.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../sequelize/models/model-schema.js';
import { keysOf } from './logic/foreign-keys.js';
import { comparedBy, comparedFromInside, pathsOf, usesIn, type SingleTest } from './conditions-in.js';

/** The test on related rows through which a condition reads a column. */
export interface RelationTest {
  readonly relation: ModelRelation;
  readonly test: RowNode<'related'>;
  /** Its truth helps the rule to hold. */
  readonly positive: boolean;
  /** The relation starts at the rule's own model. */
  readonly direct: boolean;
}

/** A column that a condition reads. */
export interface Dependency {
  readonly schema: ModelSchema;
  readonly column: ModelColumn;
  readonly reach: RelationTest | undefined;
  /** It is compared with a value from the context, so it says whose row this is. */
  readonly personal: boolean;
}

function ownColumns(test: SingleTest, schema: ModelSchema): ModelColumn[] {
  if (test.kind !== 'null' && test.kind !== 'related')
    return comparedBy(test).flatMap((name) => columnBehind(name, schema) ?? []);
  const relation = schema.relation(test.name);
  const column = relation ? relation.isBelongsTo && relation.key : columnBehind(test.name, schema);
  const outer = test.kind === 'related' ? comparedFromInside(test, true) : [];
  return [...(column ? [column] : []), ...outer.flatMap(({ name }) => columnBehind(name, schema) ?? [])];
}

export function dependenciesOf(
  node: RowCondition | undefined,
  schema: ModelSchema,
  reach?: RelationTest,
): Dependency[] {
  return usesIn(node, reach?.positive).flatMap(({ test: written, positive }) => {
    const test = acrossRelations(written, schema);
    const personal = pathsOf(test).length > 0;
    const own = ownColumns(test, schema).map((column) => ({ schema, column, reach, personal }));
    const relation = test.kind === 'related' && schema.relation(test.name);
    if (!relation) return own;
    const below = { relation, test, positive, direct: !reach };
    const keys = relation.isBelongsTo ? [] : Object.values(keysOf(relation));
    return [
      ...own,
      ...keys.map(({ child, key }) => ({ schema: child, column: key, reach: below, personal: false })),
      ...dependenciesOf(test.condition, relation.target, below),
    ];
  });
}

/** The context paths of a condition, at any depth. */
export const pathsIn = (node: RowCondition | undefined): string[] =>
  usesIn(node).flatMap(({ test }) => (test.kind === 'related' ? pathsIn(test.condition) : pathsOf(test)));
