import { parse } from 'qs';
import { isArray, isPlainObject, toArray, type Dictionary } from '../../support.js';
import { badParameter } from '../errors.js';

export const MAX_DEPTH = 8;
const MAX_PARAMETERS = 1000;

/** qs would drop or bend any other key without a word, and a filter that is dropped widens a delete. */
const KEY = /^[^[\]]+(\[[^[\]]*\])*$/;

function checkKey(key: string): void {
  if (!KEY.test(key)) throw badParameter(key, 'is no parameter name. Write name=value or name[key]=value.');
  const steps = key.replaceAll(']', '').split('[');
  if (steps.includes('__proto__')) throw badParameter(key, 'uses the reserved name __proto__.');
  if (steps.length > MAX_DEPTH) throw badParameter(key, `is nested more than ${MAX_DEPTH} levels deep.`);
}

/** A query string or a form. `source` names it in a message. */
export function parseParameters(text: string, source = 'query'): Dictionary {
  if (text === '') return {};
  let key = '';
  const decoder = (part: string, _: unknown, __: unknown, role: 'key' | 'value'): string => {
    let decoded: string;
    try {
      decoded = decodeURIComponent(part.replaceAll('+', ' '));
    } catch {
      throw badParameter(role === 'key' ? part : key, 'is not percent-encoded UTF-8. Write a % as %25.');
    }
    if (role === 'key') {
      key = decoded;
      checkKey(key);
    }
    return decoded;
  };
  try {
    return parse(text.replace(/^&+|&(?=&|$)/g, ''), {
      decoder,
      plainObjects: true,
      depth: MAX_DEPTH,
      parameterLimit: MAX_PARAMETERS,
      arrayLimit: MAX_PARAMETERS,
      throwOnLimitExceeded: true,
    });
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    throw badParameter(source, `has more than ${MAX_PARAMETERS} parameters, or a list index above that.`);
  }
}

export function splitUrl(url: string): [path: string, search: string] {
  const mark = url.indexOf('?');
  return mark === -1 ? [url, ''] : [url.slice(0, mark), url.slice(mark + 1)];
}

/** `a,b`, `a, b`, or a parameter given several times. */
export function readList(parameter: string, given: unknown): string[] {
  const items = toArray(given);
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

export function parseJsonParameter(parameter: string, text: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw badParameter(parameter, 'is not valid JSON.');
  }
  const flaw = flawIn(value, MAX_DEPTH);
  if (flaw) throw badParameter(parameter, flaw);
  return value;
}
