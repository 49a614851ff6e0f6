import { DataTypes, type Options } from 'sequelize';
import { databases, inSqlMode, type Database } from './databases.js';

/** One way to run the shop: a database, the options of Sequelize, and the type of every key. */
export interface Setup {
  name: string;
  database: Database;
  options: Options;
  keyType?: unknown;
  /** The setup that changes nothing. It gets the most cases. */
  isUsual?: boolean;
}

type Variant = Pick<Setup, 'keyType'> & { name: string; options?: Options };

const MODES = ['', 'ONLY_FULL_GROUP_BY', 'ANSI_QUOTES', 'ANSI', 'TRADITIONAL'];

function variantsOf({ dialect }: Database): Variant[] {
  const variants: Variant[] = [
    { name: 'BIGINT keys', keyType: DataTypes.BIGINT },
    { name: 'text keys', keyType: DataTypes.STRING(10) },
    {
      name: 'omitNull, rawErrors and retry',
      options: { omitNull: true, query: { rawErrors: true }, retry: { max: 2 } },
    },
    { name: 'minifyAliases', options: { minifyAliases: true } },
  ];
  if (dialect === 'sqlite') return variants;
  variants.push({ name: 'a time zone', options: { timezone: '+05:30' } });
  if (dialect === 'postgres') return [...variants, { name: 'unquoted names', options: { quoteIdentifiers: false } }];
  return [...variants, ...MODES.map((mode) => ({ name: `the SQL mode '${mode}'`, options: inSqlMode(mode) }))];
}

/** Outside the long mode, each database runs one variant. */
const SAMPLES = {
  SQLite: 'text keys',
  PostgreSQL: 'unquoted names',
  MariaDB: "the SQL mode 'ONLY_FULL_GROUP_BY'",
  'MariaDB through mysql2': "the SQL mode 'ANSI_QUOTES'",
  MySQL: 'BIGINT keys',
};

export const setups: Setup[] = databases.flatMap((database) => [
  { name: database.name, database, options: {}, isUsual: true },
  ...variantsOf(database)
    .filter(({ name }) => import.meta.env.MODE === 'long' || name === SAMPLES[database.name])
    .map((variant) => ({ options: {}, ...variant, database, name: `${database.name} with ${variant.name}` })),
]);
