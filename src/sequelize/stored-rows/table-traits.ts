import { runAsCheckedSql } from '../../runtime/scope.js';
import { tableKey, type Database, type ModelClass, type Options } from '../internals/index.js';
import { Sql } from '../../sql/sql.js';
import { remember, type Dictionary } from '../../core/support.js';

/** What differs between the tables of one MariaDB or MySQL server. The model may not say, so the server is asked. */
export interface TableTraits {
  readonly rollsBack: boolean;
  readonly hasPrimaryIndex: boolean;
}

const known = new WeakMap<Database, Map<string, TableTraits>>();

export const isMysqlFamily = (database: Database): boolean => ['mariadb', 'mysql'].includes(database.getDialect());

/** Forgets what a statement may have changed. */
export function noteStatement(database: Database, sql: unknown): void {
  if (known.has(database) && typeof sql === 'string' && /^\s*(ALTER|CREATE|DROP|RENAME)\b/i.test(sql))
    known.delete(database);
}

async function askServer(model: ModelClass, { transaction }: Options): Promise<Dictionary | null> {
  const database = model.sequelize;
  const sql = Sql.of(database);
  const table = model.getTableName();
  const isElsewhere = typeof table !== 'string' && table.schema && database.getDialect() === 'mariadb';
  const schema = isElsewhere ? sql.dialect.text(table.schema) : 'DATABASE()';
  const named = `TABLE_SCHEMA = ${schema} AND TABLE_NAME = ${sql.dialect.text(sql.bareName(model))}`;
  const engine = `SELECT ENGINE FROM information_schema.TABLES WHERE ${named}`;
  const select = `SELECT
    (SELECT TRANSACTIONS FROM information_schema.ENGINES WHERE ENGINE = (${engine})) AS transactions,
    (SELECT COUNT(*) FROM information_schema.STATISTICS WHERE ${named} AND INDEX_NAME = 'PRIMARY') AS keyParts`;
  const options = { transaction, type: 'SELECT', plain: true, useMaster: true, logging: false };
  return (await runAsCheckedSql(() => database.query(select, options))) as Dictionary | null;
}

export async function traitsOf(model: ModelClass, options: Options): Promise<TableTraits> {
  const tables = remember(known, model.sequelize, () => new Map<string, TableTraits>());
  const cached = tables.get(tableKey(model));
  if (cached) return cached;
  const { transactions, keyParts } = (await askServer(model, options)) ?? {};
  // A view or a temporary table has no engine there, and then the model's word counts.
  const rollsBack = transactions ? transactions === 'YES' : /^innodb$/i.test(model.options.engine ?? 'InnoDB');
  return remember(tables, tableKey(model), () => ({ rollsBack, hasPrimaryIndex: Number(keyParts) > 0 }));
}
