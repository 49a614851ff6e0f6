/** What a statement says of its rows tells a recursive query where to climb from. */
import type { ModelClass } from '../../sequelize/internals/index.js';
import type { ModelColumn, ModelRelation } from '../../sequelize/models/model-schema.js';
import { sqlContextAt, tableOf, type KeyConstraint, type SqlContext } from '../sql-context.js';

export const NULL = 'NULL';

export const isNullConstraint = ({ values }: KeyConstraint): boolean => values === NULL;

/** That the row of this context is one of the constrained ones. */
export function meetsConstraint({ column, values, isSingle }: KeyConstraint, context: SqlContext): string {
  if (values === NULL) return `${context.column(column)} IS NULL`;
  return isSingle ? `${context.column(column)} = ${values}` : `${context.column(column)} IN (${values})`;
}

/** What the constrained rows of a model hold in any column. */
function valuesOf(column: ModelColumn, constraint: KeyConstraint, model: ModelClass, context: SqlContext): string {
  if (column.field === constraint.column.field) return constraint.values;
  const { sql } = context;
  const row = sqlContextAt(sql, model, '_r0');
  const table = sql.generator.quoteTable(tableOf(model, context), '_r0');
  return `${sql.subselect} ${row.column(column)} FROM ${table} WHERE ${meetsConstraint(constraint, row)}`;
}

/** That the row has a key which no constrained row has. A locking read may see a newer key than its subqueries do. */
export function hasOtherKey(key: ModelColumn, constraint: KeyConstraint, context: SqlContext): string {
  const values = valuesOf(key, constraint, context.table ?? context.model, context);
  return `(${context.column(key)} IS NOT NULL AND (${meetsConstraint({ column: key, values }, context)}) IS NOT TRUE)`;
}

/** The rows that are related to the constrained ones of a context. */
export function constraintAcross(
  relation: ModelRelation,
  constraint: KeyConstraint,
  context: SqlContext,
): KeyConstraint {
  const { association, key, targetKey, link } = relation;
  let values = valuesOf(key, constraint, context.table ?? context.model, context);
  // Nothing is related by a NULL.
  if (values === NULL) values = `${NULL}, ${NULL}`;
  if (link) {
    const links: KeyConstraint = { column: link.target.column(association.foreignKey)!, values };
    values = valuesOf(link.target.column(association.otherKey!)!, links, association.through!.model, context);
  }
  return { ...constraint, column: targetKey, values, isSingle: false };
}
