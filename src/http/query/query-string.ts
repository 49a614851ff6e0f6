import { isArray, isPlainObject, remember, toArray, type Dictionary } from '../../core/support.js';
import { badParameter } from '../errors.js';

const MAX_DEPTH = 8;
const MAX_PARAMETERS = 1000;

/** A name, any keys in brackets, and perhaps the `[]` of a list. */
const KEY = /^[^[\]]+(\[[^[\]]+\])*(\[\])?$/;

function stepsOf(key: string): string[] {
  if (!KEY.test(key))
    throw badParameter(key, 'is no parameter name. Write name=value, name[key]=value or name[]=value.');
  const steps = key.replaceAll(']', '').split('[');
  if (steps.includes('__proto__')) throw badParameter(key, 'uses the reserved name __proto__.');
  if (steps.length > MAX_DEPTH) throw badParameter(key, `is nested more than ${MAX_DEPTH} levels deep.`);
  return steps.filter((step) => step !== '');
}

/** What one name or key was given: values, or further keys. */
interface Branch {
  readonly values: unknown[];
  readonly keys: Map<string, Branch>;
  isList: boolean;
}

const newBranch = (): Branch => ({ values: [], keys: new Map(), isList: false });

function contentOf({ values, keys, isList }: Branch, parameter: string): unknown {
  if (keys.size === 0) return isList || values.length > 1 ? values : values[0];
  if (values.length > 0)
    throw badParameter(parameter, 'is given both with and without an operator or a key. Write [eq] for equality.');
  return Object.fromEntries([...keys].map(([key, branch]) => [key, contentOf(branch, `${parameter}[${key}]`)]));
}

/**
 * Turns `a[b]=1` into `{ a: { b: '1' } }`, and a name that is repeated or ends in `[]` into a list. Every key is kept,
 * also one of digits, since a filter that loses a part deletes other rows.
 */
export function nest(pairs: Iterable<readonly [key: string, value: unknown]>): Dictionary {
  const root = newBranch();
  for (const [key, value] of pairs) {
    const branch = stepsOf(key).reduce((above, step) => remember(above.keys, step, newBranch), root);
    for (const item of toArray(value)) branch.values.push(item);
    branch.isList ||= key.endsWith('[]') || isArray(value);
  }
  const parameters = Object.create(null) as Dictionary;
  for (const [name, branch] of root.keys) parameters[name] = contentOf(branch, name);
  return parameters;
}

/** For where no key can be a number: the keys 0, 1, 2 and so on, without a gap, are the places of a list. */
export function withLists(given: unknown): unknown {
  if (!isPlainObject(given)) return given;
  const entries = Object.entries(given).map(([key, item]) => [key, withLists(item)] as const);
  const isList = entries.length > 0 && entries.every(([key], index) => key === String(index));
  return isList ? entries.map(([, item]) => item) : Object.fromEntries(entries);
}

export function percentDecoded(text: string, parameter: string, hint = ''): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw badParameter(parameter, `is not percent-encoded UTF-8.${hint}`);
  }
}

const decoded = (text: string, parameter: string): string =>
  percentDecoded(text.replaceAll('+', ' '), parameter, ' Write a % as %25.');

function pairOf(part: string): [key: string, value: string] {
  const [encodedKey = '', ...rest] = part.split('=');
  const key = decoded(encodedKey, encodedKey);
  return [key, decoded(rest.join('='), key)];
}

/** A query string or a form. `source` names it in a message. */
export function parseParameters(text: string, source = 'query'): Dictionary {
  const parts = text.split('&').filter((part) => part !== '');
  if (parts.length > MAX_PARAMETERS) throw badParameter(source, `has more than ${MAX_PARAMETERS} parameters.`);
  return nest(parts.map(pairOf));
}

/** A request's target may be a whole URL, as a client sends it to a proxy. */
export function splitUrl(target: string): [path: string, search: string] {
  const url = target.replace(/^https?:\/\/[^/?]*\/?/i, '/');
  const mark = url.indexOf('?');
  return mark === -1 ? [url, ''] : [url.slice(0, mark), url.slice(mark + 1)];
}

/** `a,b`, `a, b`, or a parameter given several times. */
export function readList(parameter: string, given: unknown): string[] {
  const items = toArray(withLists(given));
  if (!items.every((item) => typeof item === 'string'))
    throw badParameter(parameter, 'must be a list of names, separated by commas.');
  return items.flatMap((item) => item.split(',').map((name) => name.trim())).filter(Boolean);
}

/** What is wrong with parsed JSON, if anything, as the end of a sentence. */
export function flawIn(value: unknown, levels: number): string | undefined {
  if (typeof value === 'string') return /[\0\p{Surrogate}]/u.test(value) ? 'holds a NUL or broken Unicode.' : undefined;
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : 'holds a number that is too large.';
  if (!isArray(value) && !isPlainObject(value)) return undefined;
  if (levels === 0) return 'is nested too deeply.';
  for (const [key, item] of Object.entries(value)) {
    const flaw =
      key === '__proto__' ? 'uses the reserved name __proto__.' : (flawIn(key, 0) ?? flawIn(item, levels - 1));
    if (flaw) return flaw;
  }
  return undefined;
}

/** In valid JSON: a string, with the colon that makes it a key, or a number. */
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"(?:\s*:)?|[\d.]+(?:e[-+]?\d+)?/gi;

const significantDigits = (number: string): string => number.replace(/e.*|\./gi, '').replace(/^0+|0+$/g, '');

const isRounded = (token: string): boolean =>
  !token.startsWith('"') && significantDigits(token) !== significantDigits(String(Number(token)));

/** What `JSON.parse` has lost of the text without a word, if anything, as the end of a sentence. */
function lossIn(text: string, value: unknown): string | undefined {
  const tokensOf = (json: string): string[] => json.match(JSON_TOKEN) ?? [];
  const countKeys = (json: string): number => tokensOf(json).filter((token) => token.endsWith(':')).length;
  if (tokensOf(text).some(isRounded)) return 'holds a number with too many digits. Put it between quotes.';
  return countKeys(text) === countKeys(JSON.stringify(value)) ? undefined : 'has a key twice.';
}

export function parseJsonParameter(parameter: string, text: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw badParameter(parameter, 'is not valid JSON.');
  }
  const flaw = flawIn(value, MAX_DEPTH) ?? lossIn(text, value);
  if (flaw) throw badParameter(parameter, flaw);
  return value;
}
