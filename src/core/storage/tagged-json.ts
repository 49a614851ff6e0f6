import { isInfinite, spellInfinity } from '../conditions/values.js';
import { AccessControlError } from '../errors.js';
import { describeType, isArray, isPlainObject, put, type Dictionary } from '../support.js';

export const invalidGrants = (message: string): AccessControlError => new AccessControlError(message, 'INVALID_GRANTS');

/** Values that JSON lacks are stored as an object with one of these keys. `$object` escapes an object that looks so. */
const DECODERS: Record<string, (value: unknown, decode: (item: unknown) => unknown) => unknown> = {
  $undefined: () => undefined,
  $date(value) {
    if (value === 'infinity' || value === '-infinity') return value === 'infinity' ? Infinity : -Infinity;
    if (typeof value === 'string' && !Number.isNaN(Date.parse(value))) return new Date(value);
    throw invalidGrants('$date must hold an ISO 8601 date, "infinity" or "-infinity".');
  },
  $bigint(value) {
    if (typeof value === 'string' && /^-?\d+$/.test(value)) return BigInt(value);
    throw invalidGrants('$bigint must hold an integer as text.');
  },
  $object: (value, decode) => (isPlainObject(value) ? mapValues(value, decode) : value),
};

function tagOf(object: Dictionary): string | undefined {
  const keys = Object.keys(object);
  return keys.length === 1 && Object.hasOwn(DECODERS, keys[0]!) ? keys[0] : undefined;
}

export function mapValues(object: Dictionary, map: (value: unknown) => unknown): Dictionary {
  // Symbol keys are operators in a row that was written in code.
  const result: Dictionary = { ...object };
  for (const key of Object.keys(object)) put(result, key, map(object[key]));
  return result;
}

export function encodeTags(value: unknown, nameFunction: (fn: unknown) => string): unknown {
  const encode = (item: unknown): unknown => encodeTags(item, nameFunction);
  if (value === undefined) return { $undefined: true };
  if (typeof value === 'function') return nameFunction(value);
  if (typeof value === 'bigint') return { $bigint: String(value) };
  if (value instanceof Date && !Number.isNaN(value.getTime())) return { $date: value.toISOString() };
  if (isInfinite(value)) return { $date: spellInfinity(value) };
  if (isArray(value)) return value.map(encode);
  if (isPlainObject(value) && Object.getOwnPropertySymbols(value).length === 0) {
    return tagOf(value) ? { $object: mapValues(value, encode) } : mapValues(value, encode);
  }
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value)) return value;
  throw invalidGrants(
    `it holds ${describeType(value)} that JSON cannot store. Use plain data, or pass the value in the context.`,
  );
}

/** A copy that `decodeTags` turns back into the value, with functions, dates and the like left as they are. */
export function escapeTags(value: unknown): unknown {
  if (isArray(value)) return value.map(escapeTags);
  if (!isPlainObject(value)) return value instanceof Date ? new Date(value) : value;
  return tagOf(value) ? { $object: mapValues(value, escapeTags) } : mapValues(value, escapeTags);
}

/** Far more levels than a condition may have, and far fewer than would overflow the stack. */
const MOST_LEVELS = 500;

export function decodeTags(value: unknown, depth = 0): unknown {
  if (!isArray(value) && !isPlainObject(value)) return value;
  if (depth > MOST_LEVELS) throw invalidGrants('it is nested too deeply.');
  const decode = (item: unknown): unknown => decodeTags(item, depth + 1);
  if (isArray(value)) return value.map(decode);
  const tag = tagOf(value);
  return tag ? DECODERS[tag]!(value[tag], decode) : mapValues(value, decode);
}

/** A string, with the colon that makes it a key, or a brace. `matchAll` would copy the expression for each text. */
const TOKENS = /("(?:[^"\\]|\\.)*")(\s*:)?|[{}]/g;

/** JSON.parse keeps the last of two equal keys, which could drop a restriction without a word. */
function findRepeatedKey(text: string): string | undefined {
  const open: Set<string>[] = [];
  TOKENS.lastIndex = 0;
  for (let match = TOKENS.exec(text); match; match = TOKENS.exec(text)) {
    const [token, quoted, colon] = match;
    if (token === '{') open.push(new Set());
    else if (token === '}') open.pop();
    else if (colon) {
      const key = quoted!.includes('\\') ? (JSON.parse(quoted!) as string) : quoted!.slice(1, -1);
      if (open.at(-1)!.has(key)) return key;
      open.at(-1)!.add(key);
    }
  }
  return undefined;
}

export function parseJson(text: string, what: string): unknown {
  let value: unknown;
  try {
    // trim() also takes off a byte-order mark.
    value = JSON.parse(text.trim());
  } catch (error) {
    throw invalidGrants(`${what} is not valid JSON: ${(error as Error).message}`);
  }
  const repeated = findRepeatedKey(text);
  if (repeated !== undefined) throw invalidGrants(`${what} has the key "${repeated}" twice in one object.`);
  return value;
}
