/**
 * Finds the parts of a function's result that it took from the context. The function is given the context itself, and
 * no stand-in that records, so the context is searched afterwards, and only for a result that has such a part to doubt.
 */
import { LIMITS } from '../../limits.js';
import { isArray, isPlainObject, remember, textOf, type Dictionary } from '../../support.js';
import type { FunctionSource } from './function-source.js';
import { walkContext, type Visitor } from './walk-context.js';

type Key = string | symbol;

export interface Taken {
  readonly objects: ReadonlySet<unknown>;
  /** The keys of the result under which a null came from the context. */
  readonly nulls: ReadonlySet<Key>;
}

const isOperator = (key: string): boolean => key.startsWith('$');

/** Text that is the same for two values that are alike in their first levels. */
function fingerprint(value: unknown, levels = 3): string {
  if (typeof value !== 'object' || value === null) return textOf(value) ?? '';
  if (value instanceof Date) return value.toJSON();
  if (levels === 0 || !(isArray(value) || isPlainObject(value))) return '…';
  const entries = Object.entries(value).map(([key, item]) => `${key}:${fingerprint(item, levels - 1)}`);
  return `{${entries.sort().join()}}`;
}

/** An object of the result. Its key is the one that it stands under, which the result and a list's items do not have. */
interface Part {
  readonly value: Dictionary;
  readonly key: Key | undefined;
  /** The function's text has only object literals on the way to it. */
  readonly isLiteral: boolean;
}

/** Each request makes these anew, and as a whole they look like a helper's `{}` or `{ id }`. */
const REQUEST_PART = /^(?:query|headers?)$/;

class Search implements Visitor {
  /** The objects and the lists of the result. */
  readonly #parts = new Set<object>();
  /** The objects with an operator, under each operator's name and then its operand's fingerprint. */
  readonly #byOperator = new Map<string, Map<string, Part[]>>();
  /** The objects with no operator that the function's text does not account for, under their fingerprints. */
  readonly #unwritten = new Map<string, Part[]>();
  readonly #doubtedNulls = new Set<Key>();
  /** The values under each key that the function fills from a method of the context. */
  readonly #filled = new Map<Key, unknown[]>();
  #doubtsObjects = false;
  #runsAllGetters = false;
  #hasNamedNull = false;
  readonly #taken = new Set<object>();

  constructor(private readonly source: FunctionSource) {}

  run(result: Dictionary, context: unknown): Taken | undefined {
    this.#collect(result, 0, true);
    if (!this.#doubtsObjects && this.#doubtedNulls.size === 0) return undefined;
    walkContext(context, this);
    const nulls = this.#hasNamedNull ? this.#doubtedNulls : new Set<Key>();
    // Where the key stands twice, one of the two may be a helper's.
    for (const [key, [value, ...others]] of this.#filled) {
      if (others.length === 0 && value === null) nulls.add(key);
      if (others.length === 0 && isPlainObject(value)) this.#taken.add(value);
    }
    return this.#taken.size + nulls.size > 0 ? { objects: this.#taken, nulls } : undefined;
  }

  #collect(value: unknown, depth: number, isLiteral: boolean, under?: Key): void {
    // The parser refuses what is deeper. Lists count here, and not there.
    if (depth > 3 * LIMITS['condition depth'] || !(isArray(value) || isPlainObject(value))) return;
    if (this.#parts.has(value)) return;
    this.#parts.add(value);
    if (isArray(value)) return value.forEach((item) => this.#collect(item, depth + 1, false));
    const keys = Reflect.ownKeys(value);
    if (depth > 0 || !keys.length || keys.some((key) => typeof key === 'symbol' || isOperator(key)))
      this.#doubt({ value, key: under, isLiteral }, depth > 0);
    for (const key of keys) {
      const item = value[key as string];
      if (item === null && this.source.mentions(key) && !this.source.writesNullUnder(key)) this.#doubtedNulls.add(key);
      if (this.source.fillsFromContext(key)) remember(this.#filled, key, () => []).push(item);
      this.#collect(item, depth + 1, isLiteral && this.source.writesOnlyObjectsUnder(key), key);
    }
  }

  #doubt(part: Part, isNested: boolean): void {
    this.#doubtsObjects = true;
    const keys = Object.keys(part.value);
    const isEmpty = Reflect.ownKeys(part.value).length === 0;
    const isWritten = isEmpty ? this.source.writesEmptyObject : keys.every((key) => this.source.writes(key));
    if (!isWritten) this.#runsAllGetters = true;
    const operators = keys.filter(isOperator);
    for (const key of operators) {
      const byOperand = remember(this.#byOperator, key, () => new Map<string, Part[]>());
      remember(byOperand, fingerprint(part.value[key]), () => []).push(part);
    }
    if (isNested && !isWritten && operators.length === 0)
      remember(this.#unwritten, fingerprint(part.value), () => []).push(part);
  }

  names(key: Key): boolean {
    return this.source.mentions(key);
  }

  /** A getter may have effects, so others than those named are run only for an object that came from elsewhere. */
  runsGetter(key: Key): boolean {
    if (key === 'query' || this.names(key)) return true;
    // Node and Express print a warning when some of these are read.
    return this.#runsAllGetters && !/^(?:_header|host$)/.test(String(key));
  }

  onNull(key: Key): void {
    if (this.#doubtedNulls.size > 0 && this.names(key)) this.#hasNamedNull = true;
  }

  onObject(value: object, key: Key, isFresh: boolean): void {
    if (this.#parts.has(value)) this.#taken.add(value);
    if (!isPlainObject(value)) return;
    for (const [operator, byOperand] of this.#byOperator) {
      if (!Object.hasOwn(value, operator)) continue;
      this.#take(byOperand, value[operator], (part) => !this.#isOwn(part, operator, isFresh));
    }
    if (!isFresh || this.#unwritten.size === 0 || REQUEST_PART.test(String(key))) return;
    this.#take(this.#unwritten, value, (part) => part.key === key || this.names(key));
  }

  /**
   * Whether the function wrote an operator of which the context has the like. What a getter makes anew gets there without
   * being copied, so then the text must leave no other way.
   */
  #isOwn({ key, isLiteral }: Part, operator: string, isFresh: boolean): boolean {
    if (!this.source.writes(operator)) return false;
    if (key === undefined) return !isFresh;
    return isFresh ? isLiteral : this.source.writesObjectUnder(key);
  }

  #take(byFingerprint: Map<string, Part[]>, value: unknown, mayBeCopy: (part: Part) => boolean): void {
    const print = fingerprint(value);
    const alike = byFingerprint.get(print);
    if (!alike) return;
    const others: Part[] = [];
    for (const part of alike) {
      if (mayBeCopy(part)) this.#taken.add(part.value);
      else others.push(part);
    }
    byFingerprint.set(print, others);
  }
}

/** Undefined when the function took no object and no null. */
export const findTaken = (result: Dictionary, context: unknown, source: FunctionSource): Taken | undefined =>
  new Search(source).run(result, context);
