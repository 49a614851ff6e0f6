import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Sequelize, type Options } from 'sequelize';

export interface Database {
  name: string;
  dialect: string;
  url?: string;
  file?: boolean;
}

const { POSTGRES_URL, MARIADB_URL, MYSQL_URL } = process.env;

export const sqlite: Database = { name: 'SQLite', dialect: 'sqlite' };
export const sqliteFile: Database = { name: 'SQLite on a file', dialect: 'sqlite', file: true };
export const postgres: Database[] = POSTGRES_URL
  ? [{ name: 'PostgreSQL', dialect: 'postgres', url: POSTGRES_URL }]
  : [];
const mariadb: Database[] = MARIADB_URL
  ? [
      { name: 'MariaDB', dialect: 'mariadb', url: MARIADB_URL.replace(/^\w+:/, 'mariadb:') },
      { name: 'MariaDB through mysql2', dialect: 'mysql', url: MARIADB_URL.replace(/^\w+:/, 'mysql:') },
    ]
  : [];

const mysql: Database[] = MYSQL_URL ? [{ name: 'MySQL', dialect: 'mysql', url: MYSQL_URL }] : [];

/** MariaDB through either driver, and MySQL. */
export const mysqlFamily = [...mariadb, ...mysql];
export const servers = [...postgres, ...mysqlFamily];
export const databases = [sqlite, ...servers];

/** The options that give each connection to MariaDB or MySQL this SQL mode. */
export const inSqlMode = (mode: string): Options => ({
  hooks: {
    async afterConnect(connection) {
      const client = connection as { promise?(); query(sql: string) };
      await (client.promise?.() ?? client).query(`SET SESSION sql_mode = '${mode}'`);
    },
  },
});

export const newPrefix = () => `t${randomBytes(3).toString('hex')}_`;

/** A connection whose tables have names of their own, so that test files can share a database. */
export function connect(database: Database, options: Options = {}, Class = Sequelize, prefix = newPrefix()) {
  const folder = database.file ? mkdtempSync(join(tmpdir(), 'grants-')) : undefined;
  const settings = { logging: false, ...options } as Options;
  const sequelize = database.url
    ? new Class(database.url, settings)
    : new Class({ dialect: 'sqlite', storage: folder ? join(folder, 'test.db') : ':memory:', ...settings });
  sequelize.addHook('beforeDefine', (_, model) => {
    model.tableName = prefix + model.modelName!.toLowerCase();
  });
  const close = async () => {
    await sequelize.drop({ cascade: database.dialect === 'postgres', logging: false });
    await sequelize.close();
    if (folder) rmSync(folder, { recursive: true });
  };
  return { sequelize, close, prefix };
}

/** Sends a statement on a driver's own connection, as an `afterConnect` hook does. */
export const sendOn = (connection, sql: string) => (connection.promise?.() ?? connection).query(sql);

/** The lock makes test files that run side by side take turns. */
export const ADD_CITEXT = 'SELECT pg_advisory_xact_lock(1); CREATE EXTENSION IF NOT EXISTS citext';

/** Whether the installed Sequelize is at least 6.`minor`, for a test that uses something which older ones lack. */
export const isSequelizeFrom = (minor: number) => Number(Sequelize.version.split('.')[1]) >= minor;
