/** The collation of each column of text: as its table declares it where that has been read, else as its model does. */
import {
  ANY_COLLATION,
  CASELESS,
  EXACT,
  GENERAL,
  NOCASE,
  padded,
  perhapsPadded,
} from '../../core/conditions/collation.js';
import type { Collation } from '../../core/conditions/schema.js';
import { remember } from '../../core/support.js';
import { dialectOf } from '../../sql/dialects.js';
import type { Database, ModelClass } from '../internals/index.js';

const IS_GENERAL =
  /^utf8(?:mb[34])?_(?:general|unicode(?:_520)?|0900_ai|uca1400(?=_(?:nopad_)?ai))(?:_nopad)?(?:_ai)?_ci$/;

function ofMysqlWithoutPadding(name: string): Collation {
  if (/_bin$|^binary$/.test(name)) return EXACT;
  if (IS_GENERAL.test(name)) return GENERAL;
  return /^(?:latin1_(?:swedish|general)|ascii_general)(?:_nopad)?_ci$|_0900_as_ci$/.test(name)
    ? CASELESS
    : ANY_COLLATION;
}

/** A collation of MySQL or MariaDB by its name. */
export function mysqlCollation(name: string): Collation {
  const collation = ofMysqlWithoutPadding(name);
  return /_nopad_|_0900_|^binary$/.test(name) ? collation : padded(collation);
}

/** What MySQL and MariaDB give a column by default. The former counts trailing spaces, and the latter does not. */
export const MYSQL_DEFAULT = perhapsPadded(GENERAL);

const SQLITE: Partial<Record<string, Collation>> = { binary: EXACT, nocase: NOCASE, rtrim: padded(EXACT) };

export const sqliteCollation = (name = 'binary'): Collation => SQLITE[name.toLowerCase()] ?? ANY_COLLATION;

/** A column as the database's catalog describes it. */
export interface CatalogColumn {
  readonly table: string;
  readonly column: string;
  /** Columns with the same description have the same collation. */
  readonly description: string;
  readonly collation: Collation;
}

const catalogs = new WeakMap<Database, Map<string, Map<string, CatalogColumn>>>();

export function noteCatalog(database: Database, columns: readonly CatalogColumn[]): void {
  const tables = new Map<string, Map<string, CatalogColumn>>();
  for (const found of columns) {
    const table = remember(tables, found.table.toLowerCase(), () => new Map<string, CatalogColumn>());
    const name = found.column.toLowerCase();
    // A model may be used in several database schemas, whose tables need not agree.
    const agrees = (table.get(name) ?? found).description === found.description;
    table.set(name, agrees ? found : { ...found, description: 'several', collation: ANY_COLLATION });
  }
  catalogs.set(database, tables);
}

/** The name of a model's table in the catalog. MySQL and SQLite make a schema part of it. */
export function catalogName(model: ModelClass): string {
  const table = model.getTableName();
  if (typeof table === 'string') return table;
  const isPrefixed = table.schema && dialectOf(model.sequelize)?.prefixesSchemas;
  return isPrefixed ? `${table.schema}${table.delimiter ?? '.'}${table.tableName}` : table.tableName;
}

export const storedCollation = (model: ModelClass, field: string): Collation | undefined =>
  catalogs.get(model.sequelize)?.get(catalogName(model).toLowerCase())?.get(field.toLowerCase())?.collation;
