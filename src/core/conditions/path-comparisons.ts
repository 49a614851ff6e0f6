/** How the filter of a path compares two values. */
import type { FilterOperator } from './path-syntax.js';
import { convert } from './values.js';

type Ordered = string | number | bigint;

const isNumeric = (value: unknown): value is number | bigint => typeof value === 'number' || typeof value === 'bigint';

/** Drivers give a BIGINT or a DECIMAL as text. */
function asNumber(value: unknown): number | bigint | undefined {
  if (isNumeric(value)) return value;
  if (typeof value !== 'string' || !/^-?\d{1,65}(\.\d+)?$/.test(value)) return undefined;
  return value.includes('.') ? Number(value) : BigInt(value);
}

/** Both values in one type. A value that the type cannot hold is undefined. */
function inOneType(left: unknown, right: unknown): (Ordered | undefined)[] {
  const both = [left, right];
  if (both.some((value) => value instanceof Date))
    return both.map((value) => convert(value, { kind: 'instant', label: 'an instant' }) as number | undefined);
  if (both.some(isNumeric)) return both.map(asNumber);
  return both.map((value) => (typeof value === 'string' ? value : undefined));
}

const ordering =
  (holds: (left: Ordered, right: Ordered) => boolean) =>
  (left: unknown, right: unknown): boolean => {
    const [first, second] = inOneType(left, right);
    return first !== undefined && second !== undefined && holds(first, second);
  };

const isSameInOneType = ordering((left, right) => left <= right && left >= right);

/** A null equals a missing value, and a boolean the 1 or 0 that some drivers give for it. */
function equals(left: unknown, right: unknown): boolean {
  const [first, second] = [left, right].map((value) => (typeof value === 'boolean' ? Number(value) : (value ?? null)));
  return first === second || isSameInOneType(first, second);
}

export const FILTER_OPERATORS: Record<FilterOperator, (left: unknown, right: unknown) => boolean> = {
  '==': equals,
  '!=': (left, right) => !equals(left, right),
  '===': (left, right) => left === right,
  '!==': (left, right) => left !== right,
  '<': ordering((left, right) => left < right),
  '<=': ordering((left, right) => left <= right),
  '>': ordering((left, right) => left > right),
  '>=': ordering((left, right) => left >= right),
};
