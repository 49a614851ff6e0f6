import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { suggestSpelling } from '../suggest.js';
import { describeType, isArray, isPlainObject, readKey, toArray } from '../support.js';
import { compilePath, isPath, isRichPath, type PathReader } from './path.js';
import { every, isMissing, some, type Truth } from './truth.js';

export type AnyFunction = (...args: never[]) => unknown;

/** A call to the application: to an inline function, or to one registered under a name. */
export interface Call {
  readonly kind: 'call';
  readonly target: AnyFunction | string;
  readonly args?: unknown;
}

/** A test on the context alone, in role-acl's vocabulary. */
export type ContextCondition =
  | {
      readonly kind: 'all' | 'any' | 'none';
      readonly parts: readonly ContextCondition[];
      /** As in role-acl, functions below a written junction may count on there being a context. */
      readonly needsContext?: true;
      /** For the condition under which a role is inherited: that role, and how many conditions all the ways to it have. */
      readonly inherits?: { readonly role: string; readonly size: number };
    }
  | { readonly kind: 'test'; readonly test: (context: unknown) => Truth }
  | Call;

/** Where roles extend each other in diamonds, the ways to one double at each level. Beyond this they are not spelled out. */
const MOST_SPELLED = 50;

/** The role that a condition passes on, if the ways to that role are too many to follow one by one. */
export const distantRoleOf = (condition: ContextCondition): string | undefined =>
  'parts' in condition && condition.inherits && condition.inherits.size > MOST_SPELLED
    ? condition.inherits.role
    : undefined;

/** Turns a function or a `custom:` name into a call, or throws when the name is not registered. */
export type ParseCall = (target: AnyFunction | string, args?: unknown) => Call;

const ALWAYS: ContextCondition = { kind: 'test', test: () => true };

const same = (a: unknown, b: unknown): boolean =>
  a instanceof Date && b instanceof Date ? a.getTime() === b.getTime() : a === b;

type Comparison = (subject: unknown, operand: unknown, key: string) => Truth;

const COMPARISONS: Record<string, Comparison> = {
  EQUALS: same,
  LIST_CONTAINS(subject, operand, key) {
    if (!isArray(subject) && !(isPath(key) && isRichPath(key))) return subject === null ? false : undefined;
    const items = isPath(key) ? toArray(subject).flat(Infinity) : toArray(subject);
    return items.some((item) => same(item, operand));
  },
  STARTS_WITH(subject, operand) {
    if (typeof subject !== 'string') return subject === null ? false : undefined;
    return typeof operand === 'string' || typeof operand === 'number' ? subject.startsWith(`${operand}`) : undefined;
  },
};
const JUNCTIONS = { AND: 'all', OR: 'any', NOT: 'none' } as const;
const BUILT_IN = [...Object.keys(COMPARISONS), ...Object.keys(JUNCTIONS), 'NOT_EQUALS', 'TRUE'];

/** As in role-acl, a path that can have several hits gives the hit itself where it has one. */
function readerOf(path: string): PathReader {
  const read = compilePath(path);
  if (!isRichPath(path)) return read;
  return (context) => {
    const hits = read(context);
    return isArray(hits) && hits.length === 1 ? hits[0] : hits;
  };
}

function parseOperand(key: string, operand: unknown, holds: Comparison): (subject: unknown, context: unknown) => Truth {
  if (isPath(operand)) {
    const read = readerOf(operand);
    return (subject, context) => {
      const value = read(context);
      return isMissing(subject) || isMissing(value) ? undefined : holds(subject, value, key);
    };
  }
  if (operand === undefined) return isMissing;
  const literal = isPlainObject(operand) && '$value' in operand ? operand.$value : operand;
  if (typeof literal === 'function' || isPlainObject(literal) || isArray(literal)) {
    throw invalidRule(`"${key}" is compared with ${describeType(literal)}, which no context value can equal.`);
  }
  return (subject) => (subject === undefined ? undefined : holds(subject, literal, key));
}

function parseComparison(name: string, args: unknown): ContextCondition {
  if (!isPlainObject(args) || Object.keys(args).length === 0) {
    throw invalidRule(`${name} needs args: an object with at least one key.`);
  }
  const tests = Object.entries(args).map(([key, operands]) => {
    const read: PathReader = isPath(key) ? readerOf(key) : (context) => readKey(context, key);
    const holds = COMPARISONS[name] ?? same;
    const alternatives = toArray(operands).map((operand) => parseOperand(key, operand, holds));
    return (context: unknown): Truth => {
      const subject = read(context);
      return some(alternatives, (alternative) => alternative(subject, context));
    };
  });
  return { kind: 'test', test: (context) => (isMissing(context) ? undefined : every(tests, (test) => test(context))) };
}

export function parseContextCondition(source: unknown, parseCall: ParseCall, depth = 1): ContextCondition {
  checkLimit('condition depth', depth);
  if (source === true) return ALWAYS;
  if (typeof source === 'function' || (typeof source === 'string' && source !== '')) {
    return parseCall(source as AnyFunction | string);
  }
  if (!isPlainObject(source) || typeof source.Fn !== 'string') {
    throw invalidRule(
      `a condition is a function, a "custom:" name or { Fn, args }, not ${source === '' ? 'empty text' : describeType(source)}` +
        `${isPlainObject(source) ? ' without Fn. To test the row, use .where()' : ''}.`,
    );
  }
  const { Fn: name, args } = source;
  const stray = Object.keys(source).find((key) => key !== 'Fn' && key !== 'args');
  if (stray) throw invalidRule(`unknown key "${stray}" in a condition.${suggestSpelling(stray, ['Fn', 'args'])}`);
  if (name.startsWith('custom:')) return parseCall(name, args);
  if (!BUILT_IN.includes(name))
    throw invalidRule(`unknown condition function "${name}".${suggestSpelling(name, BUILT_IN)}`);
  if (name === 'TRUE') return ALWAYS;
  if (name === 'NOT_EQUALS') return { kind: 'none', parts: [parseComparison(name, args)] };
  if (name in COMPARISONS) return parseComparison(name, args);
  if (isMissing(args) || toArray(args).length === 0) throw invalidRule(`${name} needs args: at least one condition.`);
  const parts = toArray(args).map((part) => parseContextCondition(part, parseCall, depth + 1));
  return { kind: JUNCTIONS[name as keyof typeof JUNCTIONS], parts, needsContext: true };
}
