import { isArray } from '../support.js';
import type { ColumnType, ComparableKind } from './schema.js';

/**
 * A value in the one form that both back ends compare: instants as milliseconds, decimals as trimmed text. An infinite
 * instant is an infinite number, and an infinite day is PostgreSQL's word for it, which sorts after or before every day.
 */
export type Value = number | bigint | string | boolean;

interface Kind {
  /** The value in its one form, or undefined unless the conversion is exact. */
  convert(value: unknown, type: ColumnType): Value | undefined;
  /** Absent where the databases share no order. */
  readonly compare?: (a: never, b: never) => number;
}

const INTEGER = /^(0|-?[1-9]\d{0,39})$/;
const DECIMAL = /^-?(0|[1-9]\d{0,64})(\.\d{1,38})?$/;
const FLOAT = /^-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?$/i;
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const DAY = /^[1-9]\d{3}-\d\d-\d\d$/;
const INSTANT = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d(?::\d\d(?:\.\d{1,3}0*)?)?) ?(Z|[-+]\d\d:\d\d)$/;
/** NUL and half a surrogate pair do not reach every database unchanged. */
const UNSENDABLE = /[\0\p{Surrogate}]/u;
const INFINITY = /^-?infinity$/i;
const EARLIEST = Date.UTC(1000, 0, 2);
const LATEST = Date.UTC(9999, 11, 31);

const byValue = <T>(a: T, b: T): number => (a < b ? -1 : a > b ? 1 : 0);

function toInteger(value: unknown): Value | undefined {
  if (typeof value === 'number') return Number.isSafeInteger(value) ? value + 0 : undefined;
  if (typeof value !== 'bigint' && typeof value !== 'string') return undefined;
  if (!INTEGER.test(String(value))) return undefined;
  return Number.isSafeInteger(Number(value)) ? Number(value) : BigInt(value);
}

function withoutExponent(value: number): string {
  const [, sign = '', integer = '', fraction = '', exponent] = /^(-?)(\d)\.?(\d*)e(.+)$/.exec(String(value)) ?? [];
  if (exponent === undefined) return String(value);
  const shift = Number(exponent);
  return (
    sign + (shift < 0 ? `0.${'0'.repeat(-shift - 1)}${integer}${fraction}` : integer + fraction.padEnd(shift, '0'))
  );
}

function toDecimal(value: unknown, type: ColumnType): Value | undefined {
  const text = typeof value === 'number' ? withoutExponent(value) : typeof value === 'bigint' ? String(value) : value;
  if (typeof text !== 'string' || !DECIMAL.test(text)) return undefined;
  const trimmed = text.includes('.') ? text.replace(/\.?0*$/, '') : text;
  if (trimmed === '-0') return '0';
  return type.quirk === 'double' && withoutExponent(Number(trimmed)) !== trimmed ? undefined : trimmed;
}

function compareDecimals(a: string, b: string): number {
  const scaled = (text: string): bigint => {
    const [integer, fraction = ''] = text.split('.');
    return BigInt(`${integer}${fraction.padEnd(38, '0')}`);
  };
  return byValue(scaled(a), scaled(b));
}

function toFloat(value: unknown): Value | undefined {
  const number = typeof value === 'string' && FLOAT.test(value) ? Number(value) : value;
  return typeof number === 'number' && Number.isFinite(number) ? number + 0 : undefined;
}

function toText(value: unknown): string | undefined {
  if (typeof value === 'string') return UNSENDABLE.test(value) ? undefined : value;
  return typeof value === 'bigint' || Number.isSafeInteger(value) ? String(value) : undefined;
}

/** By code point, as UTF-8 bytes sort. JavaScript's own order differs above U+D7FF. */
function compareText(a: string, b: string): number {
  let index = 0;
  while (index < a.length && a[index] === b[index]) index++;
  return Math.sign((a.codePointAt(index) ?? -1) - (b.codePointAt(index) ?? -1));
}

function toDay(value: unknown): string | undefined {
  const text = value instanceof Date ? value.toJSON()?.replace('T00:00:00.000Z', '') : value;
  if (typeof text !== 'string' || !DAY.test(text)) return undefined;
  return new Date(text).toJSON()?.startsWith(text) ? text : undefined;
}

function toInstant(value: unknown): Value | undefined {
  let time = NaN;
  if (value instanceof Date) time = value.getTime();
  else if (typeof value === 'string') {
    const [, day = value, clock = '00:00', zone = 'Z'] = INSTANT.exec(value) ?? [];
    if (toDay(day)) time = Date.parse(`${day}T${clock}${zone}`);
  }
  return time >= EARLIEST && time <= LATEST ? time : undefined;
}

export const isInfinite = (value: unknown): value is number => value === Infinity || value === -Infinity;

export const spellInfinity = (value: number): string => (value > 0 ? 'infinity' : '-infinity');

function toInfinity(value: unknown): number | undefined {
  if (typeof value === 'string' && INFINITY.test(value)) return value.startsWith('-') ? -Infinity : Infinity;
  return isInfinite(value) ? value : undefined;
}

function toInfiniteTime(value: unknown, { kind, infinity }: ColumnType): Value | undefined {
  const infinite = infinity && toInfinity(value);
  return infinite && kind === 'day' ? spellInfinity(infinite) : infinite;
}

function toBoolean(value: unknown): Value | undefined {
  if (value === true || value === 1 || value === 'true') return true;
  return value === false || value === 0 || value === 'false' ? false : undefined;
}

const KINDS: Record<ComparableKind, Kind> = {
  integer: { convert: toInteger, compare: byValue },
  decimal: { convert: toDecimal, compare: compareDecimals },
  float: { convert: toFloat, compare: byValue },
  text: { convert: toText, compare: compareText },
  enum: { convert: (value, type) => type.values?.find((allowed) => allowed === value) },
  uuid: { convert: (value) => (typeof value === 'string' && UUID.test(value) ? value.toLowerCase() : undefined) },
  boolean: { convert: toBoolean },
  instant: { convert: (value, type) => toInstant(value) ?? toInfiniteTime(value, type), compare: byValue },
  day: { convert: (value, type) => toDay(value) ?? toInfiniteTime(value, type), compare: byValue },
};

const kindOf = (type: ColumnType): Kind | undefined => (KINDS as Partial<Record<string, Kind>>)[type.kind];

export const isComparable = (type: ColumnType): boolean => kindOf(type) !== undefined;

export const isOrdered = (type: ColumnType): boolean => kindOf(type)?.compare !== undefined;

export const convert = (value: unknown, type: ColumnType): Value | undefined => kindOf(type)?.convert(value, type);

export const compare = (a: Value, b: Value, type: ColumnType): number => kindOf(type)!.compare!(a as never, b as never);

/** SQLite keeps such a decimal as an integer, which its driver rounds. */
const isRoundedInteger = (value: number): boolean => Math.abs(value) >= 2 ** 53 && Math.abs(value) <= 2 ** 63;

function convertStoredNumber(value: number, type: ColumnType): Value | undefined {
  // PostgreSQL sorts NaN above every number.
  if (type.kind === 'float') return Number.isNaN(value) ? Infinity : value;
  if (type.quirk === 'epoch' && Number.isInteger(value)) return value;
  return type.quirk === 'double' && isRoundedInteger(value) ? undefined : convert(value, type);
}

/** An input, or an instance that has been saved, may hold finer digits of a second than its row does. */
function convertStoredInstant(value: unknown, type: ColumnType): Value | undefined {
  const time = value instanceof Date ? value.getTime() : (convert(value, type) as number | undefined);
  return time === undefined || Number.isNaN(time) ? undefined : storedInstant(time, type);
}

/** Like `convert`, for what a database returned: it may hold values that a condition could not name. */
export function convertStored(value: unknown, type: ColumnType): Value | undefined {
  if (typeof value === 'number') return convertStoredNumber(value, type);
  if (typeof value === 'string') {
    if (type.kind === 'text') return type.quirk === 'padded' ? value.replace(/ +$/, '') : value;
    if (type.kind === 'enum') return value;
    if (type.kind === 'uuid') return value.toLowerCase();
    // ZEROFILL pads a number.
    if (type.kind === 'integer' || type.kind === 'decimal') return convert(value.replace(/^0+(?=\d)/, ''), type);
  }
  return type.kind === 'instant' ? convertStoredInstant(value, type) : convert(value, type);
}

/** Whether a decimal that the driver has rounded may, as it is stored, lie on either side of another value. */
export function isTooClose(stored: unknown, other: unknown, { quirk, precision = 0 }: ColumnType): boolean {
  if (quirk !== 'rounded' || typeof stored !== 'number') return false;
  return Number(other) === stored && Math.abs(stored) * 10 ** precision >= 1e15;
}

/** A converted value as Sequelize expects to be given it. */
export function toAttributeValue(value: Value, type: ColumnType): unknown {
  const infinite = type.infinity && toInfinity(value);
  if (infinite) return type.infinity === 'text' ? spellInfinity(infinite) : infinite;
  if (type.kind === 'instant') return new Date(value as number);
  return typeof value === 'bigint' ? String(value) : value;
}

/** Whether the column provably stores this converted value as it is, in any SQL mode and under INSERT IGNORE. */
export function isStoredExactly(value: Value | null, { storesExactly, storesNull }: ColumnType): boolean {
  return value === null ? storesNull === true : storesExactly?.(value as never) === true;
}

/** Spellings that `convert` reads one way, and that Sequelize or a driver may send as another value. */
function isSentOtherwise(given: unknown, { kind, infinity }: ColumnType): boolean {
  if (infinity && isInfinite(given)) return false;
  if (kind === 'boolean') return typeof given === 'string';
  if (kind === 'instant') return !(given instanceof Date);
  return (kind === 'text' || kind === 'day') && typeof given !== 'string';
}

/** Like `isStoredExactly`, for a value as a statement is given it. */
export function isStoredAsGiven(given: unknown, type: ColumnType): boolean {
  const { json, element } = type;
  if (given !== null && json) return isStoredExactly(JSON.stringify(given) ?? '', type);
  if (given !== null && element)
    return isArray(given) && isStoredExactly('', type) && given.every((item) => isStoredAsGiven(item, element));
  const value = given === null ? null : convert(given, type);
  if (value === undefined) return false;
  return isStoredExactly(value, type) && (value === null || !isSentOtherwise(given, type));
}

const inferred = (kind: ComparableKind): ColumnType => ({ kind, label: kind });
const [DECIMALS, BOOLEANS, TEXTS] = (['decimal', 'boolean', 'text'] as const).map(inferred);

/** Instants that are no column's, and may be infinite. */
export const INSTANTS: ColumnType = { ...inferred('instant'), infinity: 'number' };

/** An infinite number is a time only beside another time. */
const isTime = (value: unknown, other: unknown): boolean =>
  value instanceof Date || (isInfinite(value) && convert(other, INSTANTS) !== undefined);

/** The type under which to compare two values when no model gives one. */
export function inferType(a: unknown, b: unknown): ColumnType {
  const either = (type: string): boolean => typeof a === type || typeof b === type;
  if (isTime(a, b) || isTime(b, a)) return INSTANTS;
  if (typeof a === 'boolean') return BOOLEANS!;
  return either('number') || either('bigint') ? DECIMALS! : TEXTS!;
}

/** Milliseconds without the digits of a second that a column of this precision has no room for. */
export function cutInstant(time: number, precision = 3): number {
  const step = 10 ** Math.max(0, 3 - precision);
  return Math.floor(time / step) * step;
}

/** The milliseconds that a column stores for these, which it cuts or rounds to its precision. */
export function storedInstant(time: number, { precision = 3, rounds }: ColumnType): number {
  if (precision >= 3) return time;
  const half = rounds?.() ? 10 ** (3 - precision) / 2 : 0;
  return cutInstant(time + half, precision);
}
