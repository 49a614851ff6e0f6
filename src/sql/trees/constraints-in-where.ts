/** Finds the key constraint that a caller's `where` amounts to. */
import { Op } from 'sequelize';
import { convert } from '../../core/conditions/values.js';
import { isExpression } from '../../sequelize/internals/index.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../../sequelize/models/model-schema.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';
import type { KeyConstraint } from '../sql-context.js';
import type { Sql } from '../sql.js';
import { NULL } from './key-constraints.js';
import { indexesOf } from '../../sequelize/internals/private-members.js';

/** The tests that a `where` puts to one column and joins by AND. */
function testsOn(field: string, where: unknown): unknown[] {
  if (isArray(where)) return where.flatMap((part) => testsOn(field, part));
  if (!isPlainObject(where)) return [];
  const own = Object.hasOwn(where, field) ? [where[field]] : [];
  return [...own, ...testsOn(field, (where as Record<symbol, unknown>)[Op.and])];
}

function constraintOfTest(test: unknown, column: ModelColumn, sql: Sql): KeyConstraint | undefined {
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
  const unique = [...Object.values(model.uniqueKeys), ...indexesOf(model).filter((index) => index.unique)]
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

function constraintAmong(columns: readonly ModelColumn[], where: unknown, sql: Sql): KeyConstraint | undefined {
  for (const column of columns) {
    for (const test of testsOn(column.field, where)) {
      const constraint = constraintOfTest(test, column, sql);
      if (constraint) return constraint;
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
export function constraintOfWhere(where: unknown, schema: ModelSchema, sql: Sql): KeyConstraint | undefined {
  if (where === undefined) return undefined;
  return constraintAmong(schema.primaryKey, where, sql) ?? constraintAmong(narrowColumns(schema), where, sql);
}
