import { DataTypes } from 'sequelize';
import { ADD_CITEXT, type Database } from './databases.js';

/** ICU collations that ignore case, and case and accents. The lock makes test files take turns. */
export const ADD_COLLATIONS = `${ADD_CITEXT};
  CREATE COLLATION IF NOT EXISTS any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
  CREATE COLLATION IF NOT EXISTS any_accent (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`;

export interface TextColumn {
  /** As the table has it. */
  type: string;
  /** As the model has it. */
  declared: unknown;
  /** Which of "Admin", "admin " and "ádmin" the database takes for "admin". */
  takes: string[];
}

const [CASE, SPACE, ACCENT] = ['Admin', 'admin ', 'ádmin'];

/** The name of a collation that compares bytes, trailing spaces too. */
export const exactCollation = ({ name }: Database) => (name === 'MySQL' ? 'utf8mb4_0900_bin' : 'utf8mb4_nopad_bin');

function typesOn(database: Database): [string, string[]][] {
  if (database.dialect === 'sqlite')
    return [
      ['VARCHAR(20)', []],
      ['VARCHAR(20) COLLATE NOCASE', [CASE]],
      ['VARCHAR(20) COLLATE RTRIM', [SPACE]],
    ];
  if (database.dialect === 'postgres')
    return [
      ['VARCHAR(20)', []],
      ['CITEXT', [CASE]],
      ['CHAR(20)', [SPACE]],
      ['VARCHAR(20) COLLATE any_case', [CASE]],
      ['VARCHAR(20) COLLATE any_accent', [CASE, ACCENT]],
    ];
  return [
    ['VARCHAR(20)', database.name === 'MySQL' ? [CASE, ACCENT] : [CASE, SPACE, ACCENT]],
    ['VARCHAR(20) COLLATE utf8mb4_unicode_ci', [CASE, SPACE, ACCENT]],
    ['VARCHAR(20) COLLATE utf8mb4_bin', [SPACE]],
    [`VARCHAR(20) COLLATE ${exactCollation(database)}`, []],
    ['VARCHAR(20) CHARACTER SET latin1', [CASE, SPACE, ACCENT]],
  ];
}

/** Columns of text as their models declare them, and each collation also where only the table does. */
export const textColumns = (database: Database): TextColumn[] =>
  typesOn(database).flatMap(([type, takes]) =>
    (type === 'VARCHAR(20)' || type === 'CHAR(20)' ? [type] : [type, DataTypes.STRING]).map((declared) => ({
      type,
      declared,
      takes,
    })),
  );

/** Creates a model's table with other types in some columns than the model declares, as a migration might. */
export async function createTable(model, types: Record<string, string>) {
  const { sequelize } = model;
  if (sequelize.getDialect() === 'postgres') await sequelize.query(ADD_COLLATIONS);
  const columns = Object.entries<object>(model.tableAttributes).map(([name, column]) => [
    name,
    name in types ? { ...column, type: types[name] } : column,
  ]);
  await sequelize.getQueryInterface().createTable(model.getTableName(), Object.fromEntries(columns));
}
