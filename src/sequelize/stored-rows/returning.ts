/** PostgreSQL's RETURNING. Only columns that the model declares come back, and each ends up under its own name. */
import { isInstance, type Instance, type Options, type QueryGenerator } from '../internals/index.js';
import { previousValuesOf } from '../internals/private-members.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { Sql } from '../../sql/sql.js';
import { extended, isArray, remember, type Dictionary } from '../../core/support.js';
import { isText, selectExactly, storedValue, type Key } from './keys.js';

const RETURNING_SQL = Symbol('returning');

const patched = new WeakSet<QueryGenerator>();

/** Sequelize takes only names in its list, so ours travels under a key that no caller has. */
function enableReturningSql(generator: QueryGenerator): void {
  if (patched.has(generator)) return;
  patched.add(generator);
  const original = generator.generateReturnValues.bind(generator);
  generator.generateReturnValues = (attributes, options) => {
    const values = original(attributes, options);
    const list = options[RETURNING_SQL] as string[] | undefined;
    return list ? { ...values, returnFields: list, returningFragment: ` RETURNING ${list.join(',')}` } : values;
  };
}

interface Layout {
  /** The columns whose own name would not come back as it is, or would be taken for another attribute's. */
  readonly aliases: ReadonlyMap<ModelColumn, string>;
  /** The driver may not give the key as the database has it. */
  readonly keyIsLossy: boolean;
}

const layouts = new WeakMap<object, Layout>();

const layoutOf = (schema: ModelSchema): Layout =>
  remember(layouts, schema.model.fieldRawAttributesMap, () => {
    const sql = Sql.of(schema.model.sequelize);
    const isRenamed = ({ name, field }: ModelColumn): boolean =>
      Buffer.byteLength(field) > 63 ||
      (sql.quote(field) !== `"${field}"` && field !== field.toLowerCase()) ||
      (field !== name && schema.column(field) !== undefined);
    const renamed = schema.stored().filter(isRenamed);
    return {
      aliases: new Map(renamed.map((column, index) => [column, `_column${index}`])),
      keyIsLossy: schema.primaryKey.some((column) => column.type.kind !== 'integer' && !isText(column)),
    };
  });

const returnsRows = ({ model }: ModelSchema): boolean => Sql.of(model.sequelize).dialect.returnsRows === true;

/** The options with which a statement returns the declared columns among those asked for, and the key. */
export function withReturning(options: Options, schema: ModelSchema, returning = options.returning): Options {
  if (!returning || !returnsRows(schema) || schema.exempt) return options;
  const { aliases, keyIsLossy } = layoutOf(schema);
  const isAll = !isArray(returning) || returning.includes('*');
  const isAsked = ({ name, field, primary }: ModelColumn): boolean =>
    isAll || primary === true || returning.includes(field) || returning.includes(name);
  const columns = schema.stored().filter(isAsked);
  if (aliases.size === 0 && !keyIsLossy && columns.length > 0)
    return extended(options, { returning: columns.map(({ field }) => field) });

  const sql = Sql.of(schema.model.sequelize);
  enableReturningSql(sql.generator);
  const list = columns.map(
    (column) => sql.quote(column.field) + (aliases.has(column) ? ` AS ${aliases.get(column)}` : ''),
  );
  const key = keyIsLossy ? schema.primaryKey : [];
  list.push(...key.map((column, index) => `${selectExactly(sql.quote(column.field), column, sql)} AS _key${index}`));
  // An empty list would be all columns.
  if (list.length === 0) list.push(`${sql.quote(schema.stored()[0]!.field)} IS NULL AND FALSE AS _key0`);
  return extended(options, { returning: true, [RETURNING_SQL]: list });
}

/** Whether rows come back in a form that `takeReturned` must undo. */
export const returnsAliases = (options: Options): boolean => RETURNING_SQL in options;

/** The key must come back wherever an inserted row may have to be found again. */
export function returningKey(options: Options, { primaryKey }: ModelSchema): Options {
  const { returning } = options;
  if ((returning && !isArray(returning)) || primaryKey.length === 0) return options;
  const asked = isArray(returning) ? returning : [];
  return { ...options, returning: [...new Set([...asked, ...primaryKey.map(({ field }) => field)])] };
}

/**
 * Undoes the aliases of `withReturning` in a row that came back, and gives the row's key. `by` is how the row names
 * its columns, and `aliasedBy` how it is to name those that had an alias.
 */
export function takeReturned(
  row: Instance | Dictionary,
  schema: ModelSchema,
  by: 'name' | 'field',
  aliasedBy = by,
): Key | undefined {
  if (!returnsRows(schema) || schema.exempt) return undefined;
  const { aliases, keyIsLossy } = layoutOf(schema);
  const values = isInstance(row) ? row.dataValues : row;
  const exact =
    keyIsLossy && '_key0' in values ? schema.primaryKey.map((_, index) => values[`_key${index}`]) : undefined;
  for (const copy of isInstance(row) ? [row.dataValues, previousValuesOf(row)] : [row]) {
    for (const [column, alias] of aliases) {
      if (!(alias in copy)) continue;
      copy[column[aliasedBy]] = copy[alias];
      delete copy[alias];
    }
    for (let index = 0; `_key${index}` in copy; index++) delete copy[`_key${index}`];
  }
  const key = schema.primaryKey.map((column) => values[column[aliases.has(column) ? aliasedBy : by]]);
  if (key.length === 0 || key.some((part) => part === undefined || part === null)) return undefined;
  const sql = Sql.of(schema.model.sequelize);
  return exact ? schema.primaryKey.map((column, index) => storedValue(exact[index], key[index], column, sql)) : key;
}
