/** How each database is asked for the collations of its columns. */
import { ANY_COLLATION, CASELESS, CITEXT, EXACT, padded } from '../core/conditions/collation.js';
import type { Collation } from '../core/conditions/schema.js';
import { mysqlCollation, sqliteCollation, type CatalogColumn } from '../sequelize/models/collations.js';

export interface Catalog {
  /** `tables` and `schemas` are string literals, and the former are in lower case. */
  select(tables: string, schemas: readonly string[]): string;
  columnsIn(row: Record<'owner' | 'name' | 'description', string>): CatalogColumn[];
}

const oneColumn =
  (collationOf: (description: string) => Collation): Catalog['columnsIn'] =>
  ({ owner, name, description }) => [{ table: owner, column: name, description, collation: collationOf(description) }];

const mysql: Catalog = {
  select: (tables, schemas) =>
    `SELECT TABLE_NAME AS owner, COLUMN_NAME AS name, COLLATION_NAME AS description FROM information_schema.COLUMNS
     WHERE ${schemas.length === 0 ? 'TABLE_SCHEMA = DATABASE()' : `TABLE_SCHEMA IN (DATABASE(), ${schemas.join(', ')})`}
     AND LOWER(TABLE_NAME) IN (${tables}) AND COLLATION_NAME IS NOT NULL`,
  columnsIn: oneColumn(mysqlCollation),
};

/** An ICU locale for no language in particular, or for English, whose only setting is a strength that ignores case. */
const IGNORES_CASE = /^(?:und|en(?:[-_]US)?)?(?:-u-ks-level[12]|@colStrength=(?:primary|secondary))$/i;

/** The description is the type, and for a collation that is not deterministic also a space and its locale. */
function postgresCollation(description: string): Collation {
  const [type, locale] = description.split(' ');
  const byLocale = locale === undefined ? EXACT : IGNORES_CASE.test(locale) ? CASELESS : ANY_COLLATION;
  if (type === 'citext') return CITEXT;
  return type === 'bpchar' ? padded(byLocale) : byLocale;
}

const postgres: Catalog = {
  // The columns of pg_collation differ from version to version, so they are read as JSON. A varchar compares as a text does.
  select: (tables) =>
    `SELECT DISTINCT c.relname AS owner, a.attname AS name, replace(COALESCE(base.typname, t.typname), 'varchar', 'text') ||
       CASE WHEN l ->> 'collisdeterministic' = 'false'
       THEN ' ' || COALESCE(l ->> 'colllocale', l ->> 'colliculocale', l ->> 'collcollate', '') ELSE '' END AS description
     FROM pg_catalog.pg_class c
     JOIN pg_catalog.pg_attribute a ON a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
     JOIN pg_catalog.pg_collation o ON o.oid = a.attcollation CROSS JOIN to_jsonb(o) l
     JOIN pg_catalog.pg_type t ON t.oid = a.atttypid LEFT JOIN pg_catalog.pg_type base ON base.oid = t.typbasetype
     WHERE lower(c.relname) IN (${tables})`,
  columnsIn: oneColumn(postgresCollation),
};

/** A comment, a quoted name or text, a word, or any other character. */
const TOKEN = /--.*|\/\*[^]*?\*\/|'(?:[^']|'')*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\]|[\w$\x80-\uFFFF]+|\S/g;

const unquoted = (token: string): string => (/^['"`[]/.test(token) ? token.slice(1, -1) : token);

/** The tokens of each definition in a CREATE TABLE, without those in brackets. */
function definitionsIn(statement: string): string[][] {
  const definitions: string[][] = [[]];
  let depth = 0;
  for (const token of statement.match(TOKEN) ?? []) {
    if (token === '(' || token === ')') depth += token === '(' ? 1 : -1;
    else if (depth === 1 && token === ',') definitions.push([]);
    else if (depth === 1 && !/^(?:--|\/\*)/.test(token)) definitions.at(-1)!.push(token);
  }
  return definitions.filter(([first]) => first && !/^(?:CONSTRAINT|PRIMARY|UNIQUE|CHECK|FOREIGN)$/i.test(first));
}

const sqlite: Catalog = {
  // Sequelize reshapes the result of a statement that has the name of this table in lower case.
  select: (tables) =>
    `SELECT name AS owner, sql AS description FROM SQLITE_MASTER WHERE type = 'table' AND lower(name) IN (${tables})`,
  columnsIn: ({ owner, description: statement }) =>
    definitionsIn(statement).map((tokens) => {
      const keyword = tokens.findLastIndex((token) => token.toUpperCase() === 'COLLATE');
      const description = keyword === -1 ? 'binary' : unquoted(tokens[keyword + 1]!);
      return { table: owner, column: unquoted(tokens[0]!), description, collation: sqliteCollation(description) };
    }),
};

export const CATALOGS: Partial<Record<string, Catalog>> = { postgres, mariadb: mysql, mysql, sqlite };
