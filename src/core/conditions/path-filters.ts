/** The tests that the filter of a path, as in `[?(@.active == true)]`, makes of an item. */
import { readKey } from '../support.js';
import { isMissing, type Truth } from './truth.js';
import { convert, inferType, INSTANTS } from './values.js';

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
  if (inferType(left, right) === INSTANTS) return both.map((value) => convert(value, INSTANTS) as number | undefined);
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

const OPERATORS: Record<string, (left: unknown, right: unknown) => boolean> = {
  '==': equals,
  '!=': (left, right) => !equals(left, right),
  '===': (left, right) => left === right,
  '!==': (left, right) => left !== right,
  '<': ordering((left, right) => left < right),
  '<=': ordering((left, right) => left <= right),
  '>': ordering((left, right) => left > right),
  '>=': ordering((left, right) => left >= right),
};

/** Stands for `@.a.b` in an item that has no `a`. */
const OUT_OF_REACH = Symbol('out of reach');

export function valueUnder(keys: readonly string[], item: unknown): unknown {
  let value = item;
  for (const key of keys) {
    if (isMissing(value)) return OUT_OF_REACH;
    value = readKey(value, key);
  }
  return value;
}

export const isTruthy = (value: unknown): Truth => (value === OUT_OF_REACH ? undefined : Boolean(value));

export function compares(left: unknown, operator: string, right: unknown): Truth {
  // Two missing values are not equal, or `@.ownerId == @.userId` would hold for an empty item.
  const isUnknown = left === OUT_OF_REACH || right === OUT_OF_REACH || (left === undefined && right === undefined);
  return isUnknown ? undefined : OPERATORS[operator]!(left, right);
}
