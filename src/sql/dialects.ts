import type { TextOperator } from '../core/conditions/condition.js';
import type { ColumnType } from '../core/conditions/schema.js';
import { mysqlJson, postgresJson, sqliteJson, type JsonDialect } from './json-dialects.js';

/** All that differs between the databases when a condition becomes SQL. */
export interface Dialect {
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
  /** Some supported versions have no VALUES outside an INSERT. */
  readonly lacksValues?: true;
  /** The columns of a VALUES get their types from its own rows, and not from a SELECT that it is united with. */
  readonly typesValuesAlone?: true;
  /** A list of row values after IN is planned as one look-up for each. */
  readonly plansEachTuple?: true;
  /** The schema of a table that names none. Otherwise that is the database of the connection. */
  readonly defaultSchema?: string;
  /** The names of tables are compared without their case: always, or where they are not quoted. */
  readonly ignoresCaseOfTables?: 'always' | 'unquoted';
  /** A column takes a value of any type, and its declared type only says which conversion is tried. */
  readonly storesByAffinity?: true;
  /** A column of text has a character set, and a collation that may ignore case and trailing spaces. */
  readonly hasCharsets?: true;
  /** DECIMAL, FLOAT, TEXT and DATETIME hold less than elsewhere by default, and a float can be rounded to a scale. */
  readonly hasNarrowTypes?: true;
  /** Sequelize's DATE is stored as a wall time, without its zone. */
  readonly storesWallTimes?: true;
  /** A TIMESTAMP may store the present time in place of a NULL. */
  readonly fillsNullTimestamps?: true;
  /** Sequelize's UUID is a type of the database's own, and not text. */
  readonly hasUuidType?: true;
  /** A column can hold an array. */
  readonly hasArrayType?: true;
  /** Sequelize does not parse what it reads from a JSONB column. */
  readonly givesJsonbAsText?: true;
  /** The driver gives a DECIMAL as a number, even if that loses digits. */
  readonly givesDecimalsAsNumbers?: boolean;
  /** The driver reads a TIMESTAMP in the zone of its options, and not in that of the process. */
  readonly driverHasTimezone?: true;
  /** The driver prepares each distinct statement that has bind parameters, and caches it on the connection. */
  readonly cachesPreparedStatements?: true;
  /** An UPDATE reports the rows that it changed, not those that it matched. */
  readonly countsChangedRows?: true;
  /** Outside an aggregate, a HAVING sees only what is selected or grouped by. */
  readonly havingSeesResult?: true;
  /** An upsert conflicts on every unique key, not on a chosen one. */
  readonly conflictsOnAnyKey?: true;
  /** A column of points in time rounds the digits of a second that it has no room for, and does not cut them off. */
  readonly roundsInstants?: true;
  /** A day or a point in time may be infinite. */
  readonly hasInfiniteTimes?: true;
  /** A look-up of one decimal in an index rounds it to the column's places, and does not test the rows again. */
  readonly roundsLookups?: true;
  /** A write can hand back its rows. Otherwise the driver reports only the first number that it has given out. */
  readonly returnsRows?: true;
  /** An UPDATE takes no LIMIT. */
  readonly lacksUpdateLimit?: true;
  /** A TRUNCATE can also empty the tables that point to its own. */
  readonly cascadesTruncate?: true;
  /** A locking statement locks each row that it looks at, and not only those that it finds. */
  readonly locksScannedRows?: true;
  /** Each table has a storage engine, and not all of those can roll back. */
  readonly hasTableEngines?: true;
  /** An INSERT numbers a row whose key is 0, and with IGNORE it stores the nearest value that fits. */
  readonly coercesInserts?: true;
  /** By default, a join matches text whatever its case. */
  readonly joinsIgnoreCase?: true;
  /** A failed statement makes all later ones of its transaction fail, until a rollback. */
  readonly abortsOnError?: true;
  /** Some errors undo the whole transaction, and later statements are then committed one by one. */
  readonly mayUndoSilently?: true;
  /** By default, the first read without a lock fixes what a transaction sees from then on. */
  readonly takesSnapshotAtFirstRead?: true;
  /** There are no row locks. One transaction at a time may write. */
  readonly hasOneWriter?: true;
  /** A TRUNCATE ends the transaction that it is in. */
  readonly truncateCommits?: true;
  /** Each foreign key gets an index without one being declared. */
  readonly indexesForeignKeys?: true;
  /** A GIN index finds rows by the items of an array, and by what JSONB holds. */
  readonly hasGinIndexes?: true;
  /** A UNION hands a collation on to its column, but COALESCE hands none on to its result. */
  readonly collatesOnlyColumns?: true;
  /** Sequelize has no schemas here, and puts the name of one before that of the table. */
  readonly prefixesSchemas?: true;
  /** Some of our SQL needs settings that last for one statement. See `statement-settings.ts`. */
  readonly takesStatementSettings?: true;
  /** A recursive query may name its own rows only once. */
  readonly readsRecursionOnce?: true;
  /** A subquery is hashed only if few rows are expected, as they are of a DISTINCT. Otherwise it is scanned for each row. */
  readonly hashesFewRows?: true;
  /** Keys in an array are looked up in their order in the index, which is faster than a join with a subquery. */
  readonly looksUpArrays?: true;
  /** A recursive query inside another is planned better if it is defined beside that one. */
  readonly sharesRecursions?: true;
  /** A recursive query is planned, and compiled, for far more rows than most actors reach. */
  readonly overestimatesRecursions?: true;
  /** A subquery under an OR gets a temporary table, which takes longer than to join a few rows. */
  readonly buildsTablesForSubqueries?: true;
  /** A negated subquery is taken to cost its whole price on each look-up in an index, which makes a scan seem cheaper. */
  readonly filtersBeforeJoining?: true;
  /** Values of different types are converted row by row to compare them. In a write, that can fail. */
  readonly convertsToCompare?: true;
  /** A value is converted to the type of the column or the CAST that it is compared with, but not to that of a CASE. */
  readonly comparesByAffinity?: true;
  /** Beside `a = 1`, each `a` in a CASE is read as 1, and the CASE may then run first. A correlated subquery runs last. */
  readonly foldsConstantsIntoCase?: true;
  /** A subquery that stands for a value gives its first row, and does not fail on a second. */
  readonly takesFirstRowOfSubquery?: true;
  /** A subquery can be fenced only where it stands for a table, and a UNION only part by part. */
  readonly fencesOnlyTables?: true;
  /** FOR UPDATE does not reach into a subquery. */
  readonly locksSkipSubqueries?: true;
  /** It has operators that test arrays, ranges and JSON for containment. */
  readonly hasContainmentOperators?: true;
  /** LIKE tells letter cases apart, and ILIKE does not. */
  readonly hasIlike?: true;
  /** Taking the text at a path fails on no value that a JSON column can hold. */
  readonly jsonPathsCannotFail?: true;
  /** A number in a JSON path is a key or a place in a list, whichever the row has there. */
  readonly jsonNumbersAreKeysToo?: true;
  /** What is at a JSON path comes with its type, and a boolean as a number. Other databases give text. */
  readonly jsonValuesKeepTypes?: true;
  /** A JSON value that is no list is its own first item. */
  readonly jsonScalarsAreLists?: true;
  /** Every integer column has 64 bits, whatever its declared type. */
  readonly hasOneIntegerSize?: true;
  /** An integer column that is declared UNSIGNED has a sign all the same. */
  readonly ignoresUnsigned?: true;
  /** The name of a selected value is cut after 63 bytes. */
  readonly cutsLongNames?: true;
  /** Under `minifyAliases`, Sequelize gives the values of a result their full names back. */
  readonly restoresMinifiedAliases?: true;
  /** Sequelize writes a date without its milliseconds, unless the type of a column asks for them. */
  readonly dropsMilliseconds?: true;
  /** An UPDATE or a DELETE can read its own table only through a derived table. */
  readonly hidesWrittenTable?: true;
  /** The driver parses only MySQL's JSON, and gives that of a MariaDB behind it as text. */
  readonly mayGiveJsonAsText?: true;
  /** Inside a subquery, the ON of a join cannot see the tables of the outer query. */
  readonly joinsHideOuterTables?: true;
  /** JSON_TABLE refuses a column of a subquery that has been merged, but takes an expression of that column. */
  readonly jsonTableNeedsExpression?: true;
  /** The WHERE of a subquery after IN may be lost, if the only table there is a temporary one. */
  readonly losesSubqueryFilters?: true;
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

/**
 * PostgreSQL refuses to compare columns of two collations. By way of JSON a text loses its collation, and takes on that
 * of the other side.
 */
function areEqualOnPostgres(left: string, right: string): string {
  const [a, b] = [left, right].map((sql) => `(to_json(CAST(${sql} AS text)) #>> '{}')`);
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
  typesValuesAlone: true,
  plansEachTuple: true,
  defaultSchema: 'public',
  ignoresCaseOfTables: 'unquoted',
  hasUuidType: true,
  hasArrayType: true,
  hasInfiniteTimes: true,
  roundsInstants: true,
  returnsRows: true,
  lacksUpdateLimit: true,
  cascadesTruncate: true,
  abortsOnError: true,
  readsRecursionOnce: true,
  hashesFewRows: true,
  hasGinIndexes: true,
  looksUpArrays: true,
  sharesRecursions: true,
  overestimatesRecursions: true,
  filtersBeforeJoining: true,
  hasContainmentOperators: true,
  hasIlike: true,
  jsonPathsCannotFail: true,
  jsonNumbersAreKeysToo: true,
  ignoresUnsigned: true,
  cutsLongNames: true,
  restoresMinifiedAliases: true,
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
  lacksValues: true,
  hasCharsets: true,
  hasNarrowTypes: true,
  storesWallTimes: true,
  fillsNullTimestamps: true,
  givesDecimalsAsNumbers: true,
  countsChangedRows: true,
  havingSeesResult: true,
  conflictsOnAnyKey: true,
  roundsLookups: true,
  indexesForeignKeys: true,
  takesStatementSettings: true,
  locksScannedRows: true,
  hasTableEngines: true,
  coercesInserts: true,
  joinsIgnoreCase: true,
  mayUndoSilently: true,
  takesSnapshotAtFirstRead: true,
  truncateCommits: true,
  buildsTablesForSubqueries: true,
  convertsToCompare: true,
  fencesOnlyTables: true,
  locksSkipSubqueries: true,
  jsonScalarsAreLists: true,
};

const mysql: Dialect = {
  ...mariadb,
  givesDecimalsAsNumbers: false,
  driverHasTimezone: true,
  cachesPreparedStatements: true,
  dropsMilliseconds: true,
  roundsInstants: true,
  hidesWrittenTable: true,
  mayGiveJsonAsText: true,
  prefixesSchemas: true,
  joinsHideOuterTables: true,
  jsonTableNeedsExpression: true,
  losesSubqueryFilters: true,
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
  ignoresCaseOfTables: 'always',
  storesByAffinity: true,
  givesJsonbAsText: true,
  comparesByAffinity: true,
  collatesOnlyColumns: true,
  prefixesSchemas: true,
  foldsConstantsIntoCase: true,
  takesFirstRowOfSubquery: true,
  jsonValuesKeepTypes: true,
  hasOneIntegerSize: true,
  hasOneWriter: true,
};

export const DIALECTS: Partial<Record<string, Dialect>> = { postgres, mariadb, mysql, sqlite };

/** Undefined for a database that is not supported. */
export const dialectOf = (database: { getDialect(): string }): Dialect | undefined => DIALECTS[database.getDialect()];

/** Whether MariaDB is behind a driver of its family, once Sequelize has connected. No version of MySQL starts with 10, 11 or 12. */
export const isMariadb = ({ options }: { options: { databaseVersion?: unknown } }): boolean =>
  /^1[012]\./.test(String(options.databaseVersion));
