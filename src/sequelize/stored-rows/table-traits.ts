import { runAsCheckedSql } from '../../runtime/scope.js';
import { tableKey, type Database, type ModelClass, type Options } from '../internals/index.js';
import { Sql } from '../../sql/sql.js';
import { remember, textOf, type Dictionary } from '../../core/support.js';

/** What differs between the tables of one MariaDB or MySQL server. The model may not say, so the server is asked. */
export interface TableTraits {
  readonly rollsBack: boolean;
  readonly hasPrimaryIndex: boolean;
  /** The columns that are a whole foreign key. */
  readonly foreignKeys: readonly string[];
}

const FOREIGN_KEY = /^ +CONSTRAINT `[^`]+` FOREIGN KEY \(`([^`]+)`\)/gm;

const known = new WeakMap<Database, Map<string, TableTraits>>();

/** Forgets what a statement may have changed. */
export function noteStatement(database: Database, sql: unknown): void {
  if (known.has(database) && typeof sql === 'string' && /^\s*(ALTER|CREATE|DROP|RENAME)\b/i.test(sql))
    known.delete(database);
}

function ask({ sequelize }: ModelClass, sql: string, { transaction }: Options): Promise<Dictionary | null> {
  const options = { transaction, type: 'SELECT', plain: true, useMaster: true, logging: false };
  return runAsCheckedSql(() => sequelize.query(sql, options)) as Promise<Dictionary | null>;
}

async function engineRollsBack(model: ModelClass, options: Options): Promise<boolean> {
  const sql = Sql.of(model.sequelize);
  const table = model.getTableName();
  const isElsewhere = typeof table !== 'string' && table.schema && !sql.dialect.prefixesSchemas;
  const schema = isElsewhere ? sql.dialect.text(table.schema) : 'DATABASE()';
  const named = `TABLE_SCHEMA = ${schema} AND TABLE_NAME = ${sql.dialect.text(sql.bareName(model))}`;
  const engine = `SELECT ENGINE FROM information_schema.TABLES WHERE ${named}`;
  const select = `SELECT TRANSACTIONS AS transactions FROM information_schema.ENGINES WHERE ENGINE = (${engine})`;
  const { transactions } = (await ask(model, select, options)) ?? {};
  // A view or a temporary table has no engine there, and then the model's word counts.
  return transactions ? transactions === 'YES' : /^innodb$/i.test(model.options.engine ?? 'InnoDB');
}

export async function traitsOf(model: ModelClass, options: Options): Promise<TableTraits> {
  const tables = remember(known, model.sequelize, () => new Map<string, TableTraits>());
  const cached = tables.get(tableKey(model));
  if (cached) return cached;
  // On MySQL, a look into information_schema would take the transaction's snapshot, and this does not.
  const show = `SHOW CREATE TABLE ${Sql.of(model.sequelize).generator.quoteTable(model.getTableName())}`;
  const definition = textOf((await ask(model, show, options))?.['Create Table']) ?? '';
  const rollsBack = /^\) ENGINE=InnoDB\b/m.test(definition) || (await engineRollsBack(model, options));
  const hasPrimaryIndex = /^ +PRIMARY KEY /m.test(definition);
  const foreignKeys = [...definition.matchAll(FOREIGN_KEY)].map(([, field]) => field!);
  return remember(tables, tableKey(model), () => ({ rollsBack, hasPrimaryIndex, foreignKeys }));
}
