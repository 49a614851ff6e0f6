import { JSONPath } from 'jsonpath-plus';
import { invalidRule } from '../errors.js';
import { isArray, isPlainObject, type Dictionary } from '../support.js';

/** Reads a value from the context; undefined when it is missing. */
export type PathReader = (context: unknown) => unknown;

const NAME = String.raw`[\p{L}\p{N}_$-]+`;
const QUOTED = String.raw`(?:'[^'\\\][;]*'|"[^"\\\][;]*")`;
const PLAIN_STEP = String.raw`\.(${NAME})|\[(\d+|${QUOTED})\]`;
const PLAIN = new RegExp(String.raw`^\$(?:${PLAIN_STEP})+$`, 'u');

// jsonpath-plus evaluates filters as script, so only this much of its language may reach it.
const OPERAND = String.raw`(?:@(?:\.[A-Za-z_]\w*|\[\d+\])*|-?\d+(?:\.\d+)?|${QUOTED}|true|false|null)`;
const TERM = String.raw`[(! ]*${OPERAND}[) ]*`;
const FILTER = String.raw`\[\?\(${TERM}(?:(?:[=!]==?|[<>]=?|&&|\|\|)${TERM})*\)\]`;
const SELECTOR = String.raw`\.\.?(?:${NAME}|\*)|\[(?:\*|${QUOTED}|\d+(?:,\d+)*|-?\d*:-?\d*)\]`;
const RICH = new RegExp(String.raw`^\$(?:${SELECTOR}|${FILTER})+$`, 'u');
const RESERVED = /(?:^|[.'"])(?:__proto__|constructor|prototype)(?![\w$])/;

export const isPath = (value: unknown): value is `$.${string}` => typeof value === 'string' && value.startsWith('$.');

/** Whether the path can have several hits, of which one may be all that there is. */
export const isRichPath = (path: string): boolean => !PLAIN.test(path);

/** Getters count, so that a Sequelize instance can be a context. Methods do not. */
export function readKey(source: unknown, key: string): unknown {
  if (source === null || source === undefined) return undefined;
  const value = (source as Record<string, unknown>)[key];
  return typeof value === 'function' || key === '__proto__' ? undefined : value;
}

function plainReader(path: string): PathReader {
  const steps = [...path.matchAll(new RegExp(PLAIN_STEP, 'gu'))];
  // A string that has been a property's name is one that the engine compares by address.
  const keys = steps.map(([, name, index = '']) => Object.keys({ [name ?? index.replace(/^['"]|['"]$/g, '')]: 0 })[0]!);
  const [first, second] = keys as [string, string];
  // As readKey would, but the engine learns a key by the place that reads it, and most paths are like `$.user.id`.
  if (keys.length === 2 && !keys.includes('__proto__')) {
    return (context) => {
      const holder = (context as Partial<Record<string, Dictionary>> | undefined)?.[first];
      const value = typeof holder === 'function' ? undefined : holder?.[second];
      return typeof value === 'function' ? undefined : value;
    };
  }
  return (context) => {
    let value = context;
    for (const key of keys) value = readKey(value, key);
    return value;
  };
}

const TARGET = Symbol('target');

/** jsonpath-plus follows own properties only, so inherited getters are presented to it as own ones. */
function exposeGetters(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (isArray(value)) return value.map(exposeGetters);
  const read = (key: string | symbol): unknown => (typeof key === 'string' ? readKey(value, key) : undefined);
  // A blank target, as a proxy may not report anything else for the properties of a frozen one.
  return new Proxy(
    {},
    {
      get: (_, key) => (key === TARGET ? value : exposeGetters(read(key))),
      has: (_, key) => read(key) !== undefined,
      ownKeys: () => Object.keys(isPlainObject(value) ? value : (readKey(value, 'dataValues') ?? value)),
      getOwnPropertyDescriptor: (_, key) =>
        read(key) === undefined ? undefined : { configurable: true, enumerable: true, writable: true },
    },
  );
}

function unexpose(value: unknown): unknown {
  if (isArray(value)) return value.map(unexpose);
  return typeof value === 'object' && value !== null ? (value as Record<symbol, unknown>)[TARGET] : value;
}

function richReader(path: string): PathReader {
  const filters = path.includes('[?(');
  return (context) => {
    if (typeof context !== 'object' || context === null) return undefined;
    const json = exposeGetters(context) as object;
    const hits = JSONPath<unknown[]>({ path, json, wrap: true, eval: 'safe', ignoreEvalErrors: true }).map(unexpose);
    if (hits.length === 0) return undefined;
    return filters && hits.length === 1 ? hits[0] : hits.flat(Infinity);
  };
}

function isBalanced(path: string): boolean {
  const bare = path.replace(new RegExp(QUOTED, 'g'), '');
  return bare.split('(').length === bare.split(')').length;
}

export function compilePath(path: string): PathReader {
  if (RESERVED.test(path)) throw invalidRule(`the path "${path}" reaches into a prototype.`);
  if (PLAIN.test(path)) return plainReader(path);
  if (RICH.test(path) && isBalanced(path)) return richReader(path);
  throw invalidRule(
    `"${path}" is not a supported path. A filter may hold only @.paths, literals, comparisons, && and ||. ` +
      'For text that starts with "$.", write { $value: text }.',
  );
}

/** The value at a JSONPath such as `$.user.id`. Anything that is not a path comes back as it is. */
export function getValueByPath(context: unknown, path: unknown): unknown {
  return isPath(path) ? compilePath(path)(context) : path;
}
