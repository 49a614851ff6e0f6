/** What a server must be able to do, and be told, before it runs a recursive query. */
import { AccessControlError, unsupported } from '../../errors.js';
import type { Database, QueryClass } from '../../sequelize/internals.js';

/** The name of each of our recursive queries starts with this. */
export const TREE = '_tree';

const MYSQL_TOO_DEEP = 3636;
const LIFT = '/*M! SET STATEMENT';
const MOST = 2 ** 32 - 1;

/**
 * After 1,000 levels MySQL fails, and MariaDB stops with only a warning. Each reads one of these comments and skips the
 * other, so it does not matter which of them is behind the driver. Both last for the one statement.
 */
const withoutDepthLimit = (sql: string): string =>
  `${LIFT} max_recursive_iterations = ${MOST} FOR */ ` +
  sql.replace(/^(?:SELECT|INSERT|UPDATE|DELETE)\b/i, `$& /*+ SET_VAR(cte_max_recursion_depth = ${MOST}) */`);

/** MySQL takes the hint only at the start of the main query, which raw SQL may have put elsewhere. */
function explainDepth(error: { parent?: { errno?: unknown } }): never {
  if (error.parent?.errno !== MYSQL_TOO_DEEP) throw error as Error;
  throw new AccessControlError(
    "The tree is deeper than MySQL's cte_max_recursion_depth. Raise that, or start the statement with SELECT.",
    'LIMIT_EXCEEDED',
  );
}

/** Sequelize learns the version when it first connects. MariaDB's numbers went from 5.5 to 10. */
export function refusalOf({ options: { databaseVersion } }: Database): Error | undefined {
  if (typeof databaseVersion !== 'string' || !/^(?:5|10\.[01])\./.test(databaseVersion)) return undefined;
  return unsupported(
    `The policy has recursive rules ($anyDepth, or $can in a cycle), and the database, of version ${databaseVersion}, ` +
      'has no recursive queries. They need MySQL 8 or MariaDB 10.2.2.',
  );
}

const prepared = new WeakSet<Database>();

const isLimited = (database: Database): boolean => ['mysql', 'mariadb'].includes(database.getDialect());

/** Must precede the sending of any recursive query, with or without the guard. */
export function enableRecursion(database: Database): void {
  if (prepared.has(database) || !isLimited(database)) return;
  prepared.add(database);
  const Query: QueryClass = database.dialect.Query;
  database.dialect.Query = class extends Query {
    override run(sql: string, parameters?: unknown): Promise<unknown> {
      if (!sql.includes(`WITH RECURSIVE ${TREE}`) || sql.startsWith(LIFT)) return super.run(sql, parameters);
      const refusal = refusalOf(database);
      return refusal ? Promise.reject(refusal) : super.run(withoutDepthLimit(sql), parameters).catch(explainDepth);
    }
  };
}

/** Throws for a database that is known to have no recursive queries. */
export function requireRecursion(database: Database): void {
  const refusal = isLimited(database) && refusalOf(database);
  if (refusal) throw refusal;
}
