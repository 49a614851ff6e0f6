/** How a database and its driver behave, where the supported ones differ. Code reads these from a `Dialect`. */
export interface DialectTraits {
  /** It may turn an EXISTS into a join, and an OFFSET then skips the joined rows in place of the selected ones. */
  readonly joinsExists?: true;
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
  /** Above READ COMMITTED, not even a read under a lock sees the rows that were added since the transaction began. */
  readonly locksKeepSnapshot?: true;
  /** A foreign key takes a shared lock on its parent, which shuts out the lock of an UPDATE. */
  readonly foreignKeysLockParents?: true;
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
  /** The work of preparing a recursive query doubles each time that it, or one that it reads, names its own rows. */
  readonly doublesWithEachStep?: true;
  /** To plan one more join takes longer than to look up a few rows in a subquery. */
  readonly plansJoinsSlowly?: true;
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

export const POSTGRES_TRAITS: DialectTraits = {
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
  locksKeepSnapshot: true,
  readsRecursionOnce: true,
  hashesFewRows: true,
  plansJoinsSlowly: true,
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

export const MARIADB_TRAITS: DialectTraits = {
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
  foreignKeysLockParents: true,
  hasTableEngines: true,
  coercesInserts: true,
  joinsIgnoreCase: true,
  mayUndoSilently: true,
  takesSnapshotAtFirstRead: true,
  truncateCommits: true,
  buildsTablesForSubqueries: true,
  doublesWithEachStep: true,
  convertsToCompare: true,
  fencesOnlyTables: true,
  locksSkipSubqueries: true,
  jsonScalarsAreLists: true,
};

export const MYSQL_TRAITS: DialectTraits = {
  ...MARIADB_TRAITS,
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

export const SQLITE_TRAITS: DialectTraits = {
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
  joinsExists: true,
};
