/** What a statement says of its rows tells a recursive query where to climb from. */
import { Op } from 'sequelize';
import { convert } from '../../core/conditions/values.js';
import { isExpression, type ModelClass } from '../../sequelize/internals/index.js';
import {
  schemaOf,
  type ModelColumn,
  type ModelRelation,
  type ModelSchema,
} from '../../sequelize/models/model-schema.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import { placeAt, tableOf, type KeyConstraint, type SqlContext } from '../place.js';
import type { Sql } from '../sql.js';

const NULL = 'NULL';

export const isNullPin = ({ values }: KeyConstraint): boolean => values === NULL;

/** That the row at this place is one of the pinned ones. */
export function isPinned({ column, values, isSingle }: KeyConstraint, place: SqlContext): string {
  if (values === NULL) return `${place.column(column)} IS NULL`;
  return isSingle ? `${place.column(column)} = ${values}` : `${place.column(column)} IN (${values})`;
}

/** What the pinned rows of a model hold in any column. */
function valuesOf(column: ModelColumn, pin: KeyConstraint, model: ModelClass, place: SqlContext): string {
  if (column.field === pin.column.field) return pin.values;
  const { sql } = place;
  const row = placeAt(sql, model, '_pin');
  const table = sql.generator.quoteTable(tableOf(model, place), '_pin');
  return `SELECT ${row.column(column)} FROM ${table} WHERE ${isPinned(pin, row)}`;
}

/** That the row has a key which no pinned row has. A locking read may see a newer key than its subqueries do. */
export function hasOtherKey(key: ModelColumn, pin: KeyConstraint, place: SqlContext): string {
  const values = valuesOf(key, pin, place.table ?? place.model, place);
  return `(${place.column(key)} IS NOT NULL AND (${isPinned({ column: key, values }, place)}) IS NOT TRUE)`;
}

/** The rows that are related to the pinned ones at a place. */
export function pinAcross(relation: ModelRelation, pin: KeyConstraint, place: SqlContext): KeyConstraint {
  const { association, key, targetKey, link } = relation;
  let values = valuesOf(key, pin, place.table ?? place.model, place);
  // Nothing is related by a NULL.
  if (values === NULL) values = `${NULL}, ${NULL}`;
  if (link) {
    const links: KeyConstraint = { column: link.target.column(association.foreignKey)!, values };
    values = valuesOf(link.target.column(association.otherKey!)!, links, association.through!.model, place);
  }
  return { ...pin, column: targetKey, values, isSingle: false };
}

/** The tests that a `where` puts to one column and joins by AND. */
function testsOn(field: string, where: unknown): unknown[] {
  if (isArray(where)) return where.flatMap((part) => testsOn(field, part));
  if (!isPlainObject(where)) return [];
  const own = Object.hasOwn(where, field) ? [where[field]] : [];
  return [...own, ...testsOn(field, (where as Record<symbol, unknown>)[Op.and])];
}

function pinOfTest(test: unknown, column: ModelColumn, sql: Sql): KeyConstraint | undefined {
  const operators = test as Record<symbol, unknown>;
  if (test === null || (isPlainObject(test) && operators[Op.is] === null)) return { column, values: NULL };
  const values = toArray(isPlainObject(test) ? (operators[Op.eq] ?? operators[Op.in]) : test);
  // MySQL takes a number for equal to many texts.
  const fits = (value: unknown): boolean =>
    convert(value, column.type) !== undefined && (column.type.kind !== 'text' || typeof value === 'string');
  if (values.length === 0 || !values.every(fits)) return undefined;
  const literals = values.map((value) => sql.stored(value, column));
  return { column, values: literals.join(', '), isSingle: literals.length === 1 };
}

const hasSelfAssociation = (schema: ModelSchema): boolean => schema.relations().some(({ target }) => target === schema);

/** The columns in which one value stands for few rows, best first: unique ones, then those that point into a tree. */
function narrowColumns(schema: ModelSchema): ModelColumn[] {
  const { primaryKey, model } = schema;
  const unique = [...Object.values(model.uniqueKeys), ...model._indexes.filter((index) => index.unique)]
    .filter(({ fields }) => fields.length === 1)
    .flatMap(({ fields }) => (typeof fields[0] === 'string' && schema.find(fields[0])) || []);
  const held = Object.values(model.sequelize.models).flatMap((other) => schemaOf(other).relations());
  const pointers = held.flatMap((relation) => {
    if (relation.isBelongsTo)
      return relation.source === schema && hasSelfAssociation(relation.target) ? [relation.key] : [];
    return relation.target === schema && !relation.link && hasSelfAssociation(relation.source)
      ? [relation.targetKey]
      : [];
  });
  return [...primaryKey, ...unique, ...pointers];
}

function pinAmong(columns: readonly ModelColumn[], where: unknown, sql: Sql): KeyConstraint | undefined {
  for (const column of columns) {
    for (const test of testsOn(column.field, where)) {
      const pin = pinOfTest(test, column, sql);
      if (pin) return pin;
    }
  }
  return undefined;
}

/** Whether a `where` may test this column. It may wherever it holds SQL. */
export function mayTest(where: unknown, column: ModelColumn): boolean {
  if (isArray(where)) return where.some((part) => mayTest(part, column));
  if (!isPlainObject(where)) return isExpression(where);
  const isColumn = (key: string | symbol): boolean =>
    typeof key === 'string' && (key === column.field || key.startsWith('$'));
  return Reflect.ownKeys(where).some((key) => isColumn(key) || mayTest(where[key as string], column));
}

/** `where` has column names, as Sequelize hands it to the query interface. */
export function pinOfWhere(where: unknown, schema: ModelSchema, sql: Sql): KeyConstraint | undefined {
  if (where === undefined) return undefined;
  return pinAmong(schema.primaryKey, where, sql) ?? pinAmong(narrowColumns(schema), where, sql);
}
