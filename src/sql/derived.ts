/** Derived columns and tests on lists, as SQL. They must agree with `conditions/derived.ts` on every row. */
import type { Compare, Contains, In } from '../core/conditions/condition.js';
import {
  JSON_TYPE_NAMES,
  JSON_TYPES,
  typesOtherThan,
  type JsonScalar,
  type JsonType,
} from '../core/conditions/json.js';
import type { Column, ColumnType, Derivation } from '../core/conditions/schema.js';
import { isStoredExactly, type Value } from '../core/conditions/values.js';
import type { ModelColumn } from '../sequelize/models/model-schema.js';
import type { JsonPath, JsonValue } from './json-dialects.js';
import type { SqlContext } from './sql-context.js';
import type { Sql } from './sql.js';
import { isWritten } from './written.js';

const underivedSql = (column: Column, context: SqlContext): string =>
  isWritten(column) ? column.write(context) : context.column(column as ModelColumn);

const sourceSql = ({ source, old }: Derivation, context: SqlContext): string =>
  underivedSql(source, old ? (context.stored ?? context) : context);

const pathOf = (derived: Derivation, context: SqlContext): JsonPath => ({
  column: sourceSql(derived, context),
  type: derived.source.type,
  keys: derived.path!,
});

/** The value where it is of this type, and NULL elsewhere. */
function typed({ type, scalar }: JsonValue, wanted: JsonType, { dialect: { json } }: Sql): string {
  const value = wanted === 'string' ? scalar : json[wanted](scalar);
  return `(CASE WHEN ${type} IN (${json.types[wanted]}) THEN ${value} END)`;
}

function insideJson(derived: Derivation, { kind }: ColumnType, context: SqlContext): string {
  const { json } = context.sql.dialect;
  const value = json.at(pathOf(derived, context));
  const wanted = JSON_TYPE_NAMES.find((name) => JSON_TYPES[name].kind === kind);
  // What has no one type is only ever tested for NULL.
  return wanted ? typed(value, wanted, context.sql) : `(CASE WHEN ${value.type} <> ${json.types.null} THEN 1 END)`;
}

/** A column, or what is derived from one. */
export function columnSql(column: Column, context: SqlContext): string {
  const { derived, type } = column;
  if (!derived) return underivedSql(column, context);
  const found = derived.path ? insideJson(derived, type, context) : sourceSql(derived, context);
  const value = derived.trimmed ? `RTRIM(${found})` : found;
  const isText = type.kind === 'text' || type.kind === 'enum';
  return derived.lowered && isText ? context.sql.dialect.lower(value) : value;
}

/** Equality at a path in JSON, where the database has a form of it that an index serves. */
export function indexedEquality({ column: { derived }, values }: In, context: SqlContext): string | undefined {
  if (!derived?.path || derived.lowered) return undefined;
  return context.sql.dialect.json.equals?.(pathOf(derived, context), values as JsonScalar[]);
}

const hasType = ({ type }: JsonValue, types: readonly JsonType[], { dialect: { json } }: Sql): string =>
  `${type} IN (${types.map((name) => json.types[name]).join(', ')})`;

/** A test of a path in JSON, which also holds where one of the context's values has the wrong type. */
export function orOtherType(test: string, { column, givenTypes }: In | Compare, context: SqlContext): string {
  if (!givenTypes) return test;
  const value = context.sql.dialect.json.at(pathOf(column.derived!, context));
  return `(${test} OR ${hasType(value, typesOtherThan(givenTypes), context.sql)})`;
}

function renderJsonList({ column, values, fallback, givenTypes }: Contains, context: SqlContext): string {
  const { sql } = context;
  const { dialect } = sql;
  const derived = column.derived!;
  const ignoresCase = derived.lowered === true;
  const anyOfTypes = typesOtherThan(givenTypes);
  const matches = (item: JsonValue): string => {
    const tests = JSON_TYPE_NAMES.flatMap((type) => {
      const alike = values.filter((value) => typeof value === type);
      const literals = alike.map((value) => sql.literal(value as Value, JSON_TYPES[type]));
      const value = typed(item, type, sql);
      const comparable = type === 'string' ? dialect[ignoresCase ? 'lower' : 'exact'](value) : value;
      return literals.length === 0 ? [] : [`${comparable} IN (${literals.join(', ')})`];
    });
    if (givenTypes) tests.push(hasType(item, anyOfTypes, sql));
    return `(${tests.join(' OR ')})`;
  };
  return dialect.json.hasItem(pathOf(derived, context), {
    values: values as JsonScalar[],
    ignoresCase,
    anyOfTypes,
    fallback,
    matches,
  });
}

/** That some item of a list passes a test. That is given the item as SQL, and in JSON must name the type that it wants. */
export function renderSomeItem(
  list: Column,
  fallback: boolean,
  context: SqlContext,
  test: (item: (type?: JsonType) => string) => string,
): string {
  const { sql } = context;
  if (list.type.element) {
    const array = underivedSql(list.derived?.source ?? list, context);
    return `EXISTS (SELECT 1 FROM unnest(${array}) AS _item (_value) WHERE ${test(() => '_item._value')})`;
  }
  const matches = (item: JsonValue): string => test((type) => typed(item, type!, sql));
  const search = { values: [], ignoresCase: true, anyOfTypes: [], fallback, matches };
  return sql.dialect.json.hasItem(pathOf(list.derived!, context), search);
}

/** `tags && '{"a","b"}'`. The literal takes the type of the column, so a GIN index on it serves the test. */
function renderArray({ column, values }: Contains, context: SqlContext): string {
  const { dialect } = context.sql;
  const element = column.type.element!;
  const array = column.derived ? sourceSql(column.derived, context) : context.column(column as ModelColumn);
  if (column.derived?.lowered) {
    const literals = values.map((value) => dialect.text(value as string)).join(', ');
    return renderSomeItem(column, false, context, (item) => `${dialect.lower(item())} IN (${literals})`);
  }
  // An integer that the type has no room for would be an error.
  const possible = values.filter((value) => element.kind !== 'integer' || isStoredExactly(value as Value, element));
  const items = possible.map((value) => `"${String(value).replace(/["\\]/g, '\\$&')}"`);
  return `${array} && ${dialect.text(`{${items.join(',')}}`)}`;
}

export const renderContains = (test: Contains, context: SqlContext): string =>
  test.column.type.element ? renderArray(test, context) : renderJsonList(test, context);
