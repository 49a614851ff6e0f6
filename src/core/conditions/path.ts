import { Cache, MIB } from '../cache.js';
import { isArray, isPlainObject, readKey, remember, type Dictionary } from '../support.js';
import { parsePath, type Step } from './path-syntax.js';

/** Reads a value from the context; undefined when it is missing. */
export type PathReader = (context: unknown) => unknown;

export const isPath = (value: unknown): value is `$.${string}` => typeof value === 'string' && value.startsWith('$.');

const isOneKey = (step: Step): step is Extract<Step, { kind: 'keys' }> =>
  step.kind === 'keys' && step.keys.length === 1;

/** Whether the path can have several hits, of which one may be all that there is. */
export const isRichPath = (path: string): boolean => !parsePath(path).every(isOneKey);

function keysReader(names: readonly string[]): PathReader {
  // A string that has been a property's name is one that the engine compares by address.
  const keys = names.map((name) => Object.keys({ [name]: 0 })[0]!);
  const [first, second] = keys as [string, string];
  // As readKey would, but the engine learns a key by the line of code that reads it, and most paths are like `$.user.id`.
  if (keys.length === 2) {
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

/** The items of a list, or the values of an object. Those of a Sequelize instance are its attributes and includes. */
function childrenOf(value: unknown): readonly unknown[] {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return [];
  if (isArray(value) || value instanceof Set) return [...(value as Iterable<unknown>)];
  const keys = Object.keys(isPlainObject(value) ? value : (readKey(value, 'dataValues') ?? value));
  return keys.map((key) => readKey(value, key));
}

/** The value and each object below it, parents first. An object is visited once, since a request has cycles. */
function descendantsOf(root: unknown): unknown[] {
  const found = new Set<unknown>();
  const waiting = [root];
  while (waiting.length > 0) {
    const value = waiting.pop();
    if (typeof value !== 'object' || found.has(value)) continue;
    found.add(value);
    for (const child of childrenOf(value).toReversed()) waiting.push(child);
  }
  return [...found];
}

function select(step: Step, value: unknown): readonly unknown[] {
  switch (step.kind) {
    case 'keys':
      return step.keys.map((key) => readKey(value, key));
    case 'all':
      return childrenOf(value);
    case 'descend':
      return descendantsOf(value);
    case 'slice':
      return isArray(value) ? value.slice(step.start, step.end) : [];
    case 'filter':
      return childrenOf(value).filter((item) => step.test(item));
  }
}

function richReader(steps: readonly Step[]): PathReader {
  const hasFilter = steps.some(({ kind }) => kind === 'filter');
  return (context) => {
    let hits = [context];
    for (const step of steps) hits = hits.flatMap((hit) => select(step, hit)).filter((hit) => hit !== undefined);
    if (hits.length === 0) return undefined;
    return hasFilter && hits.length === 1 ? hits[0] : hits.flat(Infinity);
  };
}

/** Most rules read the same few paths. */
const readers = new Cache<PathReader>(MIB, () => 500);

export function compilePath(path: string): PathReader {
  return remember(readers, path, () => {
    const steps = parsePath(path);
    return steps.every(isOneKey) ? keysReader(steps.flatMap(({ keys }) => keys)) : richReader(steps);
  });
}

/** The value at a JSONPath such as `$.user.id`. Anything that is not a path comes back as it is. */
export function getValueByPath(context: unknown, path: unknown): unknown {
  return isPath(path) ? compilePath(path)(context) : path;
}
