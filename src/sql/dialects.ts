import type { TextOperator } from '../conditions/condition.js';
import type { ColumnType } from '../conditions/schema.js';

/** All that differs between the databases when a condition becomes SQL. */
export interface Dialect {
  /**
   * A string literal without `$`, `?` or a backslash. Sequelize reads a `$` as a bind marker even inside quotes, and
   * a backslash means different things under different server settings.
   */
  text(value: string): string;
  /** Text that compares by code point, whatever the column's collation. */
  exact(sql: string): string;
  /** Whether `exact` hides the column from its index, so that a plain comparison must stand beside it. */
  exactHidesIndex(type: ColumnType): boolean;
  /** The operator and the pattern that match text literally. */
  pattern(operator: TextOperator, value: string): string;
  float(value: number): string;
  /** A single-precision column as the number that the driver reports for it. */
  widen(sql: string): string;
  /** `sequelizeText` is the instant as Sequelize would write it, quoted. */
  instant(date: Date, sequelizeText: () => string): string;
  /** An instant column in a form that compares with `instant`. */
  instantOf(sql: string): string;
  toMilliseconds(sql: string): string;
  /** An integer as text, as drivers round those above 2^53. */
  digits(sql: string): string;
  /** The character that Sequelize takes out of a name before it quotes the name. */
  readonly tick: string;
  /** What must precede a list of row values after IN. */
  readonly rowList: string;
  /** An UPDATE reports the rows that it changed, not those that it matched. */
  readonly countsChangedRows?: true;
  /** Outside an aggregate, a HAVING sees only what is selected or grouped by. */
  readonly havingSeesResult?: true;
  /** An upsert conflicts on every unique key, not on a chosen one. */
  readonly conflictsOnAnyKey?: true;
  /** A column of points in time drops the digits of a second that it has no room for. */
  readonly cutsInstants?: true;
  /** A TRUNCATE ends the transaction that it is in. */
  readonly truncateCommits?: true;
}

const UNSAFE = /[$?\\]/;

const quoted = (value: string): string => `'${value.replaceAll("'", "''")}'`;

function around(operator: TextOperator, text: string, wildcard: string): string {
  return (operator === 'startsWith' ? '' : wildcard) + text + (operator === 'endsWith' ? '' : wildcard);
}

const like = (dialect: Dialect, operator: TextOperator, value: string): string =>
  `LIKE ${dialect.text(around(operator, value.replace(/[!%_]/g, '!$&'), '%'))} ESCAPE '!'`;

const postgres: Dialect = {
  text: (value) =>
    UNSAFE.test(value)
      ? `E${quoted(value).replace(/[$?\\]/g, (c) => `\\x${c.charCodeAt(0).toString(16)}`)}`
      : quoted(value),
  exact: (sql) => `CAST(${sql} AS text) COLLATE "C"`,
  exactHidesIndex: () => true,
  pattern: (operator, value) => like(postgres, operator, value),
  float: (value) => `CAST('${value}' AS float8)`,
  widen: (sql) => `CAST(CAST(${sql} AS text) AS float8)`,
  instant: (date) => `CAST('${date.toISOString()}' AS timestamptz)`,
  instantOf: (sql) => sql,
  toMilliseconds: (sql) => `date_trunc('milliseconds', ${sql})`,
  digits: (sql) => `CAST(${sql} AS text)`,
  tick: '"',
  rowList: '',
};

const mariadb: Dialect = {
  text: (value) => (/[^ -~]|[$?\\]/.test(value) ? `_utf8mb4 X'${Buffer.from(value).toString('hex')}'` : quoted(value)),
  exact: (sql) => `CAST(CONVERT(${sql} USING utf8mb4) AS BINARY)`,
  exactHidesIndex: () => true,
  pattern: (operator, value) => like(mariadb, operator, value),
  float: (value) => value.toExponential(),
  widen: (sql) => `(CONCAT(${sql}) + 0e0)`,
  instant: (_, sequelizeText) => `TIMESTAMP ${sequelizeText()}`,
  instantOf: (sql) => sql,
  toMilliseconds: (sql) => `(${sql} - INTERVAL (MICROSECOND(${sql}) % 1000) MICROSECOND)`,
  digits: (sql) => `CAST(${sql} AS CHAR)`,
  tick: '`',
  rowList: '',
  countsChangedRows: true,
  havingSeesResult: true,
  conflictsOnAnyKey: true,
  cutsInstants: true,
  truncateCommits: true,
};

const sqlite: Dialect = {
  text: (value) => (UNSAFE.test(value) ? `CAST(X'${Buffer.from(value).toString('hex')}' AS TEXT)` : quoted(value)),
  exact: (sql) => `${sql} COLLATE BINARY`,
  exactHidesIndex: (type) => type.quirk === 'caseless',
  // LIKE ignores case here, and GLOB does not.
  pattern: (operator, value) => `GLOB ${sqlite.text(around(operator, value.replace(/[*?[]/g, '[$&]'), '*'))}`,
  float: (value) => value.toExponential(),
  widen: (sql) => sql,
  instant: (date) => `'${date.toISOString().replace('T', ' ').slice(0, -1)}'`,
  // Instants are text here, in whatever format and zone their writer used.
  instantOf: (sql) => `strftime('%Y-%m-%d %H:%M:%f', ${sql})`,
  toMilliseconds: (sql) => sql,
  digits: (sql) => `CAST(${sql} AS TEXT)`,
  tick: '`',
  rowList: 'VALUES ',
};

export const DIALECTS: Partial<Record<string, Dialect>> = { postgres, mariadb, mysql: mariadb, sqlite };
