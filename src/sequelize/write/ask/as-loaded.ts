/** Sequelize leaves a value out of an update only if it is the loaded one, in its JavaScript type too. */
import { constant, FALSE, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { convert, convertStored } from '../../../core/conditions/values.js';
import { dialectOf } from '../../../sql/dialects.js';
import { writtenTest } from '../../../sql/written.js';
import type { Database } from '../../internals/index.js';
import { readDeclared } from '../../models/declared-type.js';
import type { ModelColumn } from '../../models/model-schema.js';

const LOADED_TYPES: Partial<Record<string, string>> = {
  integer: 'number',
  float: 'number',
  boolean: 'boolean',
  text: 'string',
  enum: 'string',
  uuid: 'string',
  day: 'string',
};

/** PostgreSQL's numbers for BIGINT and DECIMAL. */
const OIDS = { integer: 20, decimal: 1700 };

type LongKind = keyof typeof OIDS;

/** What the driver makes of a big integer or a decimal that the database spells so. Undefined where that is not known. */
function parsed(text: string, kind: LongKind, { type, attribute }: ModelColumn, database: Database): unknown {
  const parse = database.connectionManager.getTypeParser?.(OIDS[kind]);
  if (parse) return parse(text);
  const { storesByAffinity, givesDecimalsAsNumbers } = dialectOf(database)!;
  const { typeCast, bigNumberStrings, decimalAsNumber, decimalNumbers } = database.options.dialectOptions ?? {};
  if (typeCast || readDeclared(attribute.type, database.getDialect()).zerofill) return undefined;
  const number = Number(text);
  if (storesByAffinity || (kind === 'decimal' && (givesDecimalsAsNumbers ? decimalAsNumber : decimalNumbers)))
    return number;
  if (bigNumberStrings || (kind === 'decimal' && !givesDecimalsAsNumbers)) return text;
  const isExact = Math.abs(number) <= Number.MAX_SAFE_INTEGER && convert(number, type) === convert(text, type);
  return isExact ? number : text;
}

function withPlaces(decimal: string, places: number): string {
  const [integral, fraction = ''] = decimal.split('.');
  return places > 0 ? `${integral}.${fraction.padEnd(places, '0')}` : decimal;
}

function isLongAsLoaded(value: unknown, kind: LongKind, column: ModelColumn, database: Database): Condition {
  const { precision } = column.type;
  const exact = convert(value, column.type);
  if (kind === 'integer' || precision !== undefined || typeof value !== 'string')
    return constant(parsed(withPlaces(String(exact), precision ?? 0), kind, column, database) === value);
  if (parsed(value, kind, column, database) !== value) return FALSE;
  // A decimal without a scale keeps the zeros that it was written with.
  return writtenTest(column, (row) => `CAST(${row.column(column)} AS text) = ${row.sql.dialect.text(value)}`);
}

/** Rules take both cases of a UUID for one value. */
function isUuidAsLoaded(value: string, column: ModelColumn): Condition {
  if (column.type.quirk !== 'textual') return constant(value === value.toLowerCase());
  return writtenTest(column, (row) => `${row.column(column)} = ${row.sql.dialect.text(value)}`);
}

/** PostgreSQL fills a CHAR up with spaces, and MariaDB and MySQL take them off. */
function isPaddedAsLoaded(value: string, { type }: ModelColumn, database: Database): boolean {
  return dialectOf(database)!.hasCharsets ? !value.endsWith(' ') : Array.from(value).length === type.precision;
}

/** Of the rows that have this value, those from which it is loaded just as it is given. */
export function isAsLoaded(value: unknown, column: ModelColumn, database: Database): Condition {
  const { type, attribute } = column;
  if (value === null) return TRUE;
  const isBigint = type.kind === 'integer' && readDeclared(attribute.type, database.getDialect()).key === 'BIGINT';
  if (isBigint || type.kind === 'decimal')
    return isLongAsLoaded(value, isBigint ? 'integer' : 'decimal', column, database);
  if (type.kind === 'instant') return constant(value instanceof Date);
  if (typeof value !== LOADED_TYPES[type.kind]) return FALSE;
  if (type.quirk === 'padded') return constant(isPaddedAsLoaded(value as string, column, database));
  return type.kind === 'uuid' ? isUuidAsLoaded(value as string, column) : TRUE;
}

/** That a row has this value, however it is spelled. It never holds for a type that rules cannot compare. */
export function hasValue(column: ModelColumn, value: unknown): Condition {
  const { type } = column;
  if (value === null) return type.kind === 'virtual' || type.kind === 'json' ? FALSE : { kind: 'null', column };
  const converted = type.refusal === undefined ? convert(value, type) : undefined;
  if (converted === undefined) return FALSE;
  return {
    kind: 'in',
    column,
    values: [type.kind === 'text' ? convertStored(converted, type) : converted],
    fallback: false,
  };
}
