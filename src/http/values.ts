import clone from 'lodash/clone.js';
import type { ColumnType } from '../core/conditions/schema.js';
import { convert, toAttributeValue } from '../core/conditions/values.js';
import { isArray, isPlainObject, textOf, type Dictionary } from '../core/support.js';

const BOOLEANS = new Map([
  ...['true', '1', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', '0', 'no', 'off'].map((word) => [word, false] as const),
]);

/** A query string turns the `+` of a time zone into a space. */
const INSTANT =
  /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d{1,3})?)?)(?:(?<=\.\d{3})\d{1,6})?(?: ?Z|( ?[-+ ])(\d\d)(?::?(\d\d))?)?$/i;
const TIME = /^([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,6})?)?$/;

export const readBoolean = (given: unknown): boolean | undefined =>
  BOOLEANS.get(textOf(given)?.trim().toLowerCase() ?? '');

/** JSON would turn an infinite date or number, and NaN, into null. This puts their names in their place. */
export function spellNonFinite(json: unknown): unknown {
  if (typeof json === 'number') return Number.isFinite(json) ? json : String(json);
  if (!isArray(json) && !isPlainObject(json)) return json;
  let spelled = json as Dictionary;
  for (const key of Object.keys(json)) {
    const value = spellNonFinite(spelled[key]);
    if (value === spelled[key]) continue;
    // The JSON may share an object with the instance.
    if (spelled === json) spelled = clone(spelled);
    spelled[key] = value;
  }
  return spelled;
}

/** `+07.50` and `.5` as `7.50` and `0.5`. */
const plainNumber = (text: string): string => text.replace(/^(?:\+|(-))?0*(?=\d)/, '$1').replace(/^(-?)\./, '$10.');

function plainInstant(text: string): string {
  const [, day, clock, sign, hours = '00', minutes = '00'] = INSTANT.exec(text) ?? [];
  return day ? `${day}T${clock}${sign?.endsWith('-') ? '-' : '+'}${hours}:${minutes}` : text;
}

/** What people type, as the one spelling that the engine converts. */
function tidied(given: unknown, type: ColumnType): unknown {
  if (type.kind === 'boolean') return readBoolean(given);
  if (type.kind === 'text') return typeof given === 'number' ? String(given) : given;
  if (typeof given !== 'string') return type.kind === 'enum' ? textOf(given) : given;
  const text = given.trim();
  switch (type.kind) {
    case 'integer':
    case 'decimal':
    case 'float':
      return plainNumber(text);
    case 'instant':
      return plainInstant(text);
    case 'enum':
      return type.values?.includes(given) ? given : type.values?.find((v) => v.toLowerCase() === text.toLowerCase());
    default:
      return text;
  }
}

/** A value from a request as Sequelize takes it for this type; undefined if it is none of that type. */
export function readValue(given: unknown, type: ColumnType): unknown {
  if (type.label === 'TIME') {
    const text = typeof given === 'string' ? given.trim() : '';
    return TIME.test(text) ? text.padEnd(8, ':00') : undefined;
  }
  // The database rounds a long decimal, which is no reason to refuse it.
  const value = convert(tidied(given, type), type.kind === 'decimal' ? { kind: 'decimal', label: '' } : type);
  if (typeof value === 'bigint' && (value < -(2n ** 63n) || value >= 2n ** 64n)) return undefined;
  // Where a UUID is stored as text, its case is part of it.
  if (value !== undefined && type.quirk === 'textual') return (given as string).trim();
  return value === undefined ? undefined : toAttributeValue(value, type);
}

/** The same, to compare with. As text, a large integer would be rounded by MariaDB and refused by PostgreSQL. */
export function readOperand(given: unknown, type: ColumnType): unknown {
  const value = readValue(given, type);
  return type.kind === 'integer' && typeof value === 'string' ? BigInt(value) : value;
}

const EXPECTED: Partial<Record<ColumnType['kind'], string>> = {
  integer: 'a whole number',
  decimal: 'a number',
  float: 'a number',
  text: 'text without NUL characters',
  uuid: 'a UUID',
  boolean: 'true or false',
  instant: 'a date such as 2025-01-31 or 2025-01-31T09:30:00Z',
  day: 'a date such as 2025-01-31',
};

/** Ends the sentence "… must be". */
export function expected({ kind, label, values }: ColumnType): string {
  if (kind === 'enum') return `one of ${values!.join(', ')}`;
  return label === 'TIME' ? 'a time such as 09:30:00' : (EXPECTED[kind] ?? `a value of the type ${label}`);
}
