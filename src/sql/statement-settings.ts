/**
 * What MariaDB and MySQL must be told before some of our SQL. Each reads its own comments and skips the other's, so it
 * does not matter which of them is behind the driver. The settings last for the one statement.
 */
import { AccessControlError, unsupported } from '../core/errors.js';
import type { Database } from '../sequelize/internals/index.js';
import { beforeRun } from '../sequelize/internals/query-class.js';
import { dialectOf, isMariadb, DIALECTS } from './dialects.js';

/** The name of each of our recursive queries starts with this. */
export const TREE = '_tree';

/** The name of each part that a statement repeats starts with this. */
export const NAMED = '_named';

const RECURSES = `WITH RECURSIVE \`${TREE}`;

/** Stands beside a test that tells apart more values of an outer column than its collation does. */
const UNCACHED = '/*uncached*/';

const MYSQL_TOO_DEEP = 3636;
const SET = '/*M! SET STATEMENT';
const MOST = 2 ** 32 - 1;

/** A plugin may have put a comment first. The named parts have a line of their own. */
const UP_TO_VERB =
  /^(?:\/\*(?:[^*]|\*(?!\/))*\*\/\s*|-- [^\n]*\n\s*)*(?:WITH _named[^\n]*\n)?(?:SELECT|INSERT|UPDATE|DELETE)\b/i;

/** After 1,000 levels of recursion MySQL fails, and MariaDB stops with only a warning. */
function withMysqlDepth(sql: string): string {
  const verb = UP_TO_VERB.exec(sql)?.[0];
  return verb ? `${verb} /*+ SET_VAR(cte_max_recursion_depth = ${MOST}) */${sql.slice(verb.length)}` : sql;
}

/** MySQL takes the hint only at the start of the main query, which raw SQL may have put elsewhere. */
function explainDepth(error: unknown): never {
  if ((error as { parent?: { errno?: unknown } }).parent?.errno !== MYSQL_TOO_DEEP) throw error;
  throw new AccessControlError(
    "The tree is deeper than MySQL's cte_max_recursion_depth. Raise that, or start the statement with SELECT.",
    'LIMIT_EXCEEDED',
  );
}

const takesSettings = (database: Database): boolean => dialectOf(database)?.takesStatementSettings === true;

/** The error for a server without recursive queries. Sequelize learns the version when it first connects. MariaDB's went from 5.5 to 10. */
export function refusalOf(database: Database): Error | undefined {
  const { databaseVersion } = database.options;
  const isOld = typeof databaseVersion === 'string' && /^(?:5|10\.[01])\./.test(databaseVersion);
  if (!isOld || !takesSettings(database)) return undefined;
  return unsupported(
    `The policy has recursive rules ($anyDepth, or $can in a cycle), and the database, of version ${databaseVersion}, ` +
      'has no recursive queries. They need MySQL 8 or MariaDB 10.2.2.',
  );
}

/** Throws for a database that is known to have no recursive queries. */
export function requireRecursion(database: Database): void {
  const refusal = refusalOf(database);
  if (refusal) throw refusal;
}

/** MariaDB from 10.5 and MySQL from 8.0.32. Earlier ones have no VALUES in a WITH, or flaws in it. */
const NAMES_VALUES = /^(?:10\.(?:[5-9]|1\d)\.|1[12]\.|8\.0\.(?:3[2-9]|[4-9]\d)|8\.[1-9]|9\.)/;

/**
 * What stands before each row of a VALUES in a WITH. Undefined for a server that is too old for named parts, or may be, as
 * MySQL before the first connection.
 */
export function rowOfValues(database: Database): string | undefined {
  if (!takesSettings(database)) return '';
  const { databaseVersion } = database.options;
  if (!databaseVersion) return dialectOf(database) === DIALECTS.mariadb ? '' : undefined;
  if (!NAMES_VALUES.test(String(databaseVersion))) return undefined;
  return isMariadb(database) ? '' : 'ROW';
}

const prepared = new WeakSet<Database>();

/** Must precede the sending of SQL that needs a setting, with or without the guard. */
export function enableSettings(database: Database): void {
  if (prepared.has(database) || !takesSettings(database)) return;
  prepared.add(database);
  beforeRun(database, (_, sql) => {
    const recurses = sql.includes(RECURSES);
    const settings = recurses ? [`max_recursive_iterations = ${MOST}`] : [];
    if (sql.includes(UNCACHED)) settings.push("optimizer_switch = 'subquery_cache=off'");
    if (settings.length === 0 || sql.startsWith(SET)) return sql;
    const refusal = recurses && refusalOf(database);
    if (refusal) return Promise.reject(refusal);
    const prefix = `${SET} ${settings.join(', ')} FOR */ `;
    if (!recurses || isMariadb(database)) return prefix + sql;
    return { sql: prefix + withMysqlDepth(sql), explain: explainDepth };
  });
}

/**
 * For a test in a subquery that reads text of an outer row. MariaDB remembers a subquery's answer by the outer values,
 * and compares those by their collation. So a row with "ALICE" would get the answer for one with "alice".
 */
export function uncached(test: string, database: Database): string {
  enableSettings(database);
  return takesSettings(database) ? `${test} ${UNCACHED}` : test;
}
