import type { JsonScalar, JsonType } from '../core/conditions/json.js';
import type { ColumnType } from '../core/conditions/schema.js';

/** A value inside a document, as SQL. */
export interface JsonValue {
  /** The database's name for its type; NULL where there is no value. */
  readonly type: string;
  /** The value, if it is neither an object nor a list. */
  readonly scalar: string;
}

/** A path in a JSON column. */
export interface JsonPath {
  /** The column, as SQL. */
  readonly column: string;
  readonly type: ColumnType;
  readonly keys: readonly string[];
}

/** What is asked of a list in JSON: whether it has one of these values as an item. */
export interface ListSearch {
  readonly values: readonly JsonScalar[];
  /** Items must be compared one by one, through `matches`. */
  readonly ignoresCase: boolean;
  /** Any item of one of these types counts as found too. */
  readonly anyOfTypes: readonly JsonType[];
  readonly fallback: boolean;
  matches(item: JsonValue): string;
}

/** All that differs between the databases when a condition looks into JSON. */
export interface JsonDialect {
  /** The database's names for each type. */
  readonly types: Record<JsonType | 'null', string>;
  at(path: JsonPath): JsonValue;
  number(scalar: string): string;
  boolean(scalar: string): string;
  /** A document in place of a column of this type. */
  document(json: string, type: ColumnType): string;
  /** That the path holds one of these values, in a form that an index serves. */
  equals?(path: JsonPath, values: readonly JsonScalar[]): string;
  hasItem(path: JsonPath, search: ListSearch): string;
}

/** Makes a string literal. */
type Text = (value: string) => string;

const pathText = (keys: readonly string[]): string => ['$', ...keys.map((key) => `"${key}"`)].join('.');

export function postgresJson(text: Text): JsonDialect {
  const UNREADABLE = String.raw`\\u0000|\\ud[89ab]..(?!\\ud[c-f])|(?<!\\ud[89ab]..)\\ud[c-f]..`;

  /** A `json` column takes a NUL and half a surrogate pair, and then fails on every look into that row. */
  function asJsonb({ column, type }: JsonPath): string {
    if (type.json!.isBinary) return column;
    const escapes = `replace(CAST(${column} AS text), ${text('\\\\')}, ${text('\\u005c')})`;
    return `CAST(regexp_replace(${escapes}, ${text(UNREADABLE)}, ${text('\uFFFD')}, 'gi') AS jsonb)`;
  }

  const at = (path: JsonPath): string => `(${[asJsonb(path), ...path.keys.map(text)].join(' -> ')})`;

  const valueOf = (json: string): JsonValue => ({ type: `jsonb_typeof(${json})`, scalar: `(${json} #>> '{}')` });

  /** `settings @> '{"a":{"b":1}}'`, which a GIN index on the column serves. */
  function containsOne(path: JsonPath, values: readonly unknown[]): string {
    const nest = (inner: string, key: string): string => `{"${key}":${inner}}`;
    const parts = values.map((value) => text(path.keys.reduceRight(nest, JSON.stringify(value))));
    return `${asJsonb(path)} @> ${parts.length === 1 ? parts[0] : `ANY (CAST(ARRAY[${parts.join(', ')}] AS jsonb[]))`}`;
  }

  return {
    types: { string: "'string'", number: "'number'", boolean: "'boolean'", null: "'null'" },
    at: (path) => valueOf(at(path)),
    number: (scalar) => `CAST(${scalar} AS float8)`,
    boolean: (scalar) => `${scalar} = 'true'`,
    document: (json, type) => `CAST(${text(json)} AS ${type.json!.isBinary ? 'jsonb' : 'json'})`,
    equals: containsOne,
    hasItem(path, search) {
      const lists = search.values.map((value) => [value]);
      if (!search.ignoresCase && search.anyOfTypes.length === 0) return containsOne(path, lists);
      const items = `jsonb_array_elements(CASE jsonb_typeof(${at(path)}) WHEN 'array' THEN ${at(path)} END)`;
      return `EXISTS (SELECT 1 FROM ${items} AS _item (_value) WHERE ${search.matches(valueOf('_item._value'))})`;
    },
  };
}

export function sqliteJson(text: Text): JsonDialect {
  const call = (name: string, { column, keys }: JsonPath): string => `${name}(${column}, ${text(pathText(keys))})`;
  return {
    types: { string: "'text'", number: "'integer', 'real'", boolean: "'true', 'false'", null: "'null'" },
    at: (path) => ({ type: call('json_type', path), scalar: call('json_extract', path) }),
    number: (scalar) => `CAST(${scalar} AS REAL)`,
    boolean: (scalar) => scalar,
    document: (json) => text(json),
    hasItem(path, search) {
      const matches = search.matches({ type: '_item.type', scalar: '_item.atom' });
      const items = `${call('json_each', path)} AS _item`;
      // See `joinsExists` for the LIMIT.
      return `(${call('json_type', path)} = 'array' AND EXISTS (SELECT 1 FROM ${items} WHERE ${matches} LIMIT 1))`;
    },
  };
}

/** The most items that are looked at one by one on MySQL and MariaDB, and the table of digits that numbers them. */
const PLACES = [1000, 100, 10, 1];
const MOST_ITEMS = 10_000;
const DIGITS = `(SELECT 0 AS n${[1, 2, 3, 4, 5, 6, 7, 8, 9].map((digit) => ` UNION ALL SELECT ${digit}`).join('')})`;

/** For more values than this, one pass over the items is faster than a JSON_CONTAINS for each. */
const FEW_VALUES = 20;

/** As PHP and Python write text that is not ASCII. MariaDB compares keys as they are spelled. */
const escaped = (key: string): string =>
  key.replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);

export function mysqlJson(text: Text): JsonDialect {
  function at({ column, keys }: JsonPath): string {
    if (keys.length === 0) return column;
    const spellings = new Set([pathText(keys), pathText(keys.map(escaped))]);
    const found = [...spellings].map((path) => `JSON_EXTRACT(${column}, ${text(path)})`);
    return found.length === 1 ? found[0]! : `COALESCE(${found.join(', ')})`;
  }

  const valueOf = (json: string): JsonValue => ({ type: `JSON_TYPE(${json})`, scalar: `JSON_UNQUOTE(${json})` });

  /** Enough to tell, by the text of a list without escapes and lists in it, that it has no item of these types. */
  function lacksTypes(list: string, types: readonly JsonType[]): string[] {
    const lacks = (mark: string): string => `LOCATE(${text(mark)}, ${list}) = 0`;
    if (types.length === 0) return [];
    if (!types.includes('number')) return [lacks('"'), lacks('e')];
    const quotes = `LENGTH(${list}) - LENGTH(REPLACE(${list}, '"', ''))`;
    return types.includes('string')
      ? [`JSON_LENGTH(${list}) = 0`]
      : [lacks('{'), `${quotes} = 2 * JSON_LENGTH(${list})`];
  }

  /** MySQL 5.7 has no JSON_TABLE. Each digit of the index is tested against the length before the next is joined. */
  function itemByItem(list: string, search: ListSearch): string {
    const terms = PLACES.map((place) => `_d${place}.n * ${place}`);
    const inRange = terms.map((_, last) => `${terms.slice(0, last + 1).join(' + ')} < JSON_LENGTH(${list})`);
    const item = `JSON_EXTRACT(${list}, CONCAT(${text('$[')}, ${terms.join(' + ')}, ']'))`;
    const digits = PLACES.map((place) => `${DIGITS} AS _d${place}`).join(' STRAIGHT_JOIN ');
    const found = `EXISTS (SELECT 1 FROM ${digits} WHERE ${[...inRange, search.matches(valueOf(item))].join(' AND ')})`;
    return search.fallback ? `(${found} OR JSON_LENGTH(${list}) > ${MOST_ITEMS})` : found;
  }

  return {
    types: {
      string: "'STRING'",
      number: "'INTEGER', 'UNSIGNED INTEGER', 'DOUBLE', 'DECIMAL'",
      boolean: "'BOOLEAN'",
      null: "'NULL'",
    },
    at: (path) => valueOf(at(path)),
    number: (scalar) => `(${scalar} + 0e0)`,
    boolean: (scalar) => `${scalar} = 'true'`,
    document: (json) => text(json),
    hasItem(path, search) {
      const list = at(path);
      const cases = [`WHEN COALESCE(JSON_TYPE(${list}), '') <> 'ARRAY' THEN 0`];
      // JSON_CONTAINS also looks into the lists inside a list. MariaDB's misses escaped text, and rounds fractions.
      const isFraction = (value: JsonScalar): boolean => typeof value === 'number' && !Number.isInteger(value);
      if (!search.ignoresCase && search.values.length <= FEW_VALUES && !search.values.some(isFraction)) {
        const hasNumbers = search.values.some((value) => typeof value === 'number');
        const marks = ['[', '\\', ...(hasNumbers ? ['.', 'e-', 'E-'] : [])];
        const isSafeToSearch = marks.map((mark) => `LOCATE(${text(mark)}, ${list}, 2) = 0`);
        isSafeToSearch.push(...lacksTypes(list, search.anyOfTypes));
        const found = search.values.map((value) => `JSON_CONTAINS(${list}, ${text(JSON.stringify(value))})`);
        cases.push(`WHEN ${isSafeToSearch.join(' AND ')} THEN ${found.join(' OR ')}`);
      }
      return `(CASE ${cases.join(' ')} ELSE ${itemByItem(list, search)} END) = 1`;
    },
  };
}
