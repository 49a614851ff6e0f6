import { CITEXT } from '../core/conditions/collation.js';
import type { TextOperator } from '../core/conditions/condition.js';
import type { ColumnType } from '../core/conditions/schema.js';
import { MARIADB_TRAITS, MYSQL_TRAITS, POSTGRES_TRAITS, SQLITE_TRAITS, type DialectTraits } from './dialect-traits.js';
import { mysqlJson, postgresJson, sqliteJson, type JsonDialect } from './json-dialects.js';

/** How one database spells the parts of a condition, together with its traits. */
export interface Dialect extends DialectTraits {
  /**
   * A string literal without `$`, `?`, `:name` or a backslash. Sequelize reads a `$` as a bind marker even inside quotes,
   * it can take quoted text for a replacement, and a backslash means different things under different server settings.
   */
  text(value: string): string;
  /**
   * Text in which Sequelize finds no marker either, and which has the collation and the affinity of a plain literal.
   * Unlike `text`, it relies on the settings of the connection, as the values of a `where` do.
   */
  clientText(value: string): string;
  /** Ends a subquery so that the database neither merges it into the query around it, nor moves a test into it. */
  readonly fence: string;
  /** Text that compares by code point, whatever the column's collation. */
  exact(sql: string): string;
  /** Whether `exact` hides the column from its index, so that a plain comparison must stand beside it. */
  exactHidesIndex(type: ColumnType): boolean;
  /** Like `exact`, with the ASCII letters, and no others, in lower case. */
  lower(sql: string): string;
  /** That two columns of text are equal by the collation of either. */
  collatedEquality(left: string, right: string): string;
  /** Text without a collation of its own. Beside a column of this type, it compares as a literal would. */
  asValue(sql: string, beside: ColumnType): string;
  readonly json: JsonDialect;
  /** That text, given in its `exact` form, starts with, ends with or contains a value, taken literally. */
  matches(sql: string, operator: TextOperator, value: string): string;
  float(value: number): string;
  /** An inexact float column as the number that the driver reports for it. */
  asReported(sql: string): string;
  /** `time` is a wall time for a column that has a clock, and otherwise a time in UTC. */
  instant(time: string, type: ColumnType): string;
  /** An instant column in a form that compares with `instant`. */
  instantOf(sql: string, type: ColumnType): string;
  /** A column whose clock is UTC in a form that compares with a column that has no clock. */
  fromUtc(sql: string): string;
  toMilliseconds(sql: string): string;
  /** The character that Sequelize takes out of a name before it quotes the name. */
  readonly tick: string;
  /** What must precede a list of row values after IN. */
  readonly rowList: string;
}

const UNSAFE = /[$?\\]|:[a-z_]/i;

/** The places at which a cut keeps Sequelize from seeing a bind marker or a replacement. */
const INSIDE_MARKERS = /(?<=\$)(?=[$\w])|(?<=:)(?=[a-z_])|(?<=[\s(>,=[])(?=\?)/i;

const quoted = (value: string): string => `'${value.replaceAll("'", "''")}'`;

function around(operator: TextOperator, text: string, wildcard: string): string {
  return (operator === 'startsWith' ? '' : wildcard) + text + (operator === 'endsWith' ? '' : wildcard);
}

const like = (dialect: Dialect, sql: string, operator: TextOperator, value: string): string =>
  `${sql} LIKE ${dialect.text(around(operator, value.replace(/[!%_]/g, '!$&'), '%'))} ESCAPE '!'`;

const hex = (value: string): string => `X'${Buffer.from(value).toString('hex')}'`;

/** MySQL refuses to compare columns of two collations, whichever rows there are. So none of this compares them directly. */
function areEqualOnMysql(left: string, right: string): string {
  const trimmed = (sql: string): string => `CASE WHEN CONCAT(${sql}, ' ') = ${sql} THEN RTRIM(${sql}) ELSE ${sql} END`;
  const compared = (form: (sql: string) => string): string => `${form(trimmed(left))} = ${form(trimmed(right))}`;
  const ignoreCase = [left, right].map((sql) => `RIGHT(COLLATION(${sql}), 3) = '_ci'`).join(' AND ');
  const cases = [
    `WHEN COLLATION(${left}) = COLLATION(${right}) THEN ${compared((sql) => `WEIGHT_STRING(${sql})`)}`,
    `WHEN ${ignoreCase} THEN ${compared((sql) => `CONCAT(CONVERT(${sql} USING utf8mb4), '.')`)}`,
  ];
  return `(CASE ${cases.join(' ')} ELSE ${compared((sql) => mariadb.exact(sql))} END) = 1`;
}

/** By way of JSON a text loses its collation, and takes on that of the other side. */
const withoutCollation = (sql: string): string => `(to_json(CAST(${sql} AS text)) #>> '{}')`;

/** PostgreSQL refuses to compare columns of two collations. */
function areEqualOnPostgres(left: string, right: string): string {
  const [a, b] = [left, right].map(withoutCollation);
  const areCitext = [left, right].map((sql) => `CAST(pg_typeof(${sql}) AS text) LIKE '%citext'`).join(' AND ');
  return `(${left} = ${b} OR ${right} = ${a} OR (${areCitext} AND lower(${a}) = lower(${b})))`;
}

const postgres: Dialect = {
  text: (value) =>
    UNSAFE.test(value)
      ? `E${quoted(value).replace(/[$?:\\]/g, (c) => `\\x${c.charCodeAt(0).toString(16)}`)}`
      : quoted(value),
  clientText: (value) => postgres.text(value),
  fence: 'OFFSET 0',
  exact: (sql) => `CAST(${sql} AS text) COLLATE "C"`,
  exactHidesIndex: () => true,
  lower: (sql) => `lower(${postgres.exact(sql)})`,
  collatedEquality: areEqualOnPostgres,
  asValue: (sql, { collation }) =>
    collation === CITEXT ? `CAST(${withoutCollation(sql)} AS citext)` : withoutCollation(sql),
  json: postgresJson((value) => postgres.text(value)),
  matches: (sql, operator, value) => like(postgres, sql, operator, value),
  float: (value) => `CAST('${value}' AS float8)`,
  asReported: (sql) => `CAST(CAST(${sql} AS text) AS float8)`,
  instant: (time, { clock }) => (clock ? `CAST('${time}' AS timestamp)` : `CAST('${time}Z' AS timestamptz)`),
  instantOf: (sql) => sql,
  fromUtc: (sql) => `(${sql} AT TIME ZONE 'UTC')`,
  toMilliseconds: (sql) => `date_trunc('milliseconds', ${sql})`,
  tick: '"',
  rowList: '',
  ...POSTGRES_TRAITS,
};

const mariadb: Dialect = {
  text: (value) => (/[^ -~]/.test(value) || UNSAFE.test(value) ? `_utf8mb4 ${hex(value)}` : quoted(value)),
  // Literals that follow each other are one literal.
  clientText: (value) => value.replaceAll('\\', '\\\\').split(INSIDE_MARKERS).map(quoted).join(' '),
  fence: `LIMIT ${2n ** 63n - 1n}`,
  exact: (sql) => `CAST(CONVERT(${sql} USING utf8mb4) AS BINARY)`,
  exactHidesIndex: () => true,
  // LOWER does nothing to bytes, and too much to text.
  lower: (sql) =>
    [...'ABCDEFGHIJKLMNOPQRSTUVWXYZ'].reduce(
      (inner, letter) => `REPLACE(${inner}, '${letter}', '${letter.toLowerCase()}')`,
      mariadb.exact(sql),
    ),
  collatedEquality: areEqualOnMysql,
  asValue: (sql) => `JSON_UNQUOTE(JSON_QUOTE(CONVERT(${sql} USING utf8mb4)))`,
  json: mysqlJson((value) => mariadb.text(value)),
  matches: (sql, operator, value) => like(mariadb, sql, operator, value),
  float: (value) => value.toExponential(),
  asReported: (sql) => `(CONCAT(${sql}) + 0e0)`,
  instant: (time) => `TIMESTAMP '${time}'`,
  instantOf: (sql) => sql,
  fromUtc: (sql) => sql,
  toMilliseconds: (sql) => `(${sql} - INTERVAL (MICROSECOND(${sql}) % 1000) MICROSECOND)`,
  tick: '`',
  rowList: '',
  ...MARIADB_TRAITS,
};

const mysql: Dialect = {
  ...mariadb,
  ...MYSQL_TRAITS,
};

const sqlite: Dialect = {
  text: (value) => (UNSAFE.test(value) ? `CAST(${hex(value)} AS TEXT)` : quoted(value)),
  // The plus takes the affinity off a CAST.
  clientText: (value) => (INSIDE_MARKERS.test(value) ? `(+${sqlite.text(value)})` : quoted(value)),
  fence: 'LIMIT -1 OFFSET 0',
  exact: (sql) => `${sql} COLLATE BINARY`,
  exactHidesIndex: (type) => type.quirk === 'caseless',
  lower: (sql) => `lower(${sql})`,
  // The left side gives the collation.
  collatedEquality: (left, right) => `(${left} = ${right} OR ${right} = ${left})`,
  asValue: (sql) => `(${sql} || '')`,
  json: sqliteJson((value) => sqlite.text(value)),
  // LIKE ignores case here, and GLOB does not. Both stop at a NUL in the text, so only a prefix is left to GLOB.
  matches(sql, operator, value) {
    if (operator === 'substring') return `instr(${sql}, ${sqlite.text(value)}) > 0`;
    if (operator === 'endsWith' && value !== '')
      return `substr(CAST(${sql} AS BLOB), -${Buffer.byteLength(value)}) = ${hex(value)}`;
    return `${sql} GLOB ${sqlite.text(around(operator, value.replace(/[*?[]/g, '[$&]'), '*'))}`;
  },
  float: (value) => value.toExponential(),
  // Sequelize stores what is not finite as text, which sorts above every number.
  asReported: (sql) =>
    `(CASE WHEN typeof(${sql}) <> 'text' THEN ${sql} WHEN ${sql} = '-Infinity' THEN -9e999 ELSE 9e999 END)`,
  instant: (time) => `'${time}'`,
  // Instants are text here, in whatever format and zone their writer used. The driver binds a Date as milliseconds.
  instantOf(sql, { quirk }) {
    const julianDay = `${sql} / 86400000.0 + 2440587.5`;
    const time = quirk === 'epoch' ? `CASE typeof(${sql}) WHEN 'text' THEN ${sql} ELSE ${julianDay} END` : sql;
    return `strftime('%Y-%m-%d %H:%M:%f', ${time})`;
  },
  fromUtc: (sql) => sql,
  toMilliseconds: (sql) => sql,
  tick: '`',
  rowList: 'VALUES ',
  ...SQLITE_TRAITS,
};

export const DIALECTS: Partial<Record<string, Dialect>> = { postgres, mariadb, mysql, sqlite };

/** Undefined for a database that is not supported. */
export const dialectOf = (database: { getDialect(): string }): Dialect | undefined => DIALECTS[database.getDialect()];

/** Whether MariaDB is behind a driver of its family, once Sequelize has connected. No version of MySQL starts with 10, 11 or 12. */
export const isMariadb = ({ options }: { options: { databaseVersion?: unknown } }): boolean =>
  /^1[012]\./.test(String(options.databaseVersion));
