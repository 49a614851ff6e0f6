/** The part of JSONPath that a policy may use. Nothing in a path is ever run as code. */
import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';
import { compares, isTruthy, valueUnder } from './path-filters.js';
import { every, negate, some, type Truth } from './truth.js';

export type Step =
  | { readonly kind: 'keys'; readonly keys: readonly string[] }
  | { readonly kind: 'all' | 'descend' }
  | { readonly kind: 'slice'; readonly start: number | undefined; readonly end: number | undefined }
  | { readonly kind: 'filter'; readonly test: Filter };

type Filter = (item: unknown) => Truth;

const NAME = /[\p{L}\p{N}_$-]+/uy;
/** In a filter, a hyphen could be meant as a minus. */
const NAME_IN_FILTER = /\.[\p{L}_$][\p{L}\p{N}_$]*/uy;
/** A backslash escapes a quote or another backslash, and nothing else. */
const QUOTED = /'(?:[^'\\]|\\['"\\])*'|"(?:[^"\\]|\\['"\\])*"/y;
const LITERAL = /-?(?:0|[1-9]\d*)(?:\.\d+)?|true|false|null/y;
const RESERVED = new Set(['__proto__', 'constructor', 'prototype']);

class PathParser {
  /** The index of the next character. The first is the `$`. */
  #at = 1;

  constructor(private readonly path: string) {}

  steps(): Step[] {
    const steps: Step[] = [];
    while (this.#at < this.path.length) {
      const dots = this.#take(/\.\.?/y);
      if (dots === '..') steps.push({ kind: 'descend' });
      steps.push(dots ? this.#afterDot() : this.#inBrackets(() => this.#selector()));
    }
    return steps;
  }

  #take(token: RegExp): string | undefined {
    token.lastIndex = this.#at;
    const text = token.exec(this.path)?.[0];
    this.#at += text?.length ?? 0;
    return text;
  }

  #expected(what: string): never {
    throw invalidRule(
      `"${this.path}" is not a supported path: expected ${what} at character ${this.#at + 1}. ` +
        'A filter may hold only @.paths, literals, comparisons, !, && and ||. ' +
        'For text that starts with "$.", write { $value: text }.',
    );
  }

  #key(key: string): string {
    if (RESERVED.has(key)) throw invalidRule(`the path "${this.path}" reaches into a prototype.`);
    return key;
  }

  #quoted(): string | undefined {
    return this.#take(QUOTED)?.slice(1, -1).replace(/\\(.)/g, '$1');
  }

  #afterDot(): Step {
    if (this.#take(/\*/y)) return { kind: 'all' };
    return { kind: 'keys', keys: [this.#key(this.#take(NAME) ?? this.#expected('a name'))] };
  }

  #inBrackets<T>(parse: () => T): T {
    if (!this.#take(/\[/y)) this.#expected('"." or "["');
    const inside = parse();
    return this.#take(/\]/y) ? inside : this.#expected('"]"');
  }

  #selector(): Step {
    if (this.#take(/\*/y)) return { kind: 'all' };
    if (this.#take(/\?\(/y)) return { kind: 'filter', test: this.#group(1) };
    const slice = this.#take(/(?:-?\d+)?:(?:-?\d+)?/y);
    if (slice) {
      const [start, end] = slice.split(':').map((bound) => (bound === '' ? undefined : Number(bound)));
      return { kind: 'slice', start, end };
    }
    return { kind: 'keys', keys: this.#take(/\d+(?:,\d+)+/y)?.split(',') ?? [this.#indexOrName()] };
  }

  #indexOrName(): string {
    return this.#key(this.#take(/\d+/y) ?? this.#quoted() ?? this.#expected('an index or a name in quotes'));
  }

  /** Parses what follows an opening bracket, up to and including the closing one. */
  #group(depth: number): Filter {
    const conjunction = (): Filter => this.#junction(every, /\s*&&/y, () => this.#test(depth));
    const test = this.#junction(some, /\s*\|\|/y, conjunction);
    return this.#take(/\s*\)/y) ? test : this.#expected('"&&", "||" or ")"');
  }

  #junction(join: typeof some, separator: RegExp, parsePart: () => Filter): Filter {
    const parts = [parsePart()];
    while (this.#take(separator)) parts.push(parsePart());
    return (item) => join(parts, (part) => part(item));
  }

  /** No comparison follows a `!`, since `!@.a == 1` can be read in two ways. */
  #test(depth: number, isNegated = false): Filter {
    checkLimit('condition depth', depth);
    if (this.#take(/\s*!/y)) {
      const negated = this.#test(depth + 1, true);
      return (item) => negate(negated(item));
    }
    if (this.#take(/\s*\(/y)) return this.#group(depth + 1);
    const startsAtItem = this.path.slice(this.#at).trimStart().startsWith('@');
    const left = this.#operand();
    const operator = isNegated ? undefined : this.#take(/\s*(?:[=!]==?|[<>]=?)/y)?.trim();
    // A literal by itself, as in `@.kind == 'a' || 'b'`, would hold for every item.
    if (!operator) return startsAtItem ? (item) => isTruthy(left(item)) : this.#expected('a comparison');
    const right = this.#operand();
    return (item) => compares(left(item), operator, right(item));
  }

  #operand(): (item: unknown) => unknown {
    if (this.#take(/\s*@?/y)?.endsWith('@')) {
      const keys = this.#keysInFilter();
      return (item) => valueUnder(keys, item);
    }
    const literal = this.#quoted() ?? this.#unquotedLiteral();
    return () => literal;
  }

  #unquotedLiteral(): unknown {
    const written = this.#take(LITERAL) ?? this.#expected('"@" or a literal');
    const isLongInteger = /^-?\d+$/.test(written) && !Number.isSafeInteger(Number(written));
    return isLongInteger ? BigInt(written) : JSON.parse(written);
  }

  #keysInFilter(): string[] {
    const keys: string[] = [];
    for (;;) {
      const name = this.#take(NAME_IN_FILTER);
      if (name) keys.push(this.#key(name.slice(1)));
      else if (this.path[this.#at] === '[') keys.push(this.#inBrackets(() => this.#indexOrName()));
      else return keys;
    }
  }
}

/** Parses text that starts with `$.`, or throws. */
export const parsePath = (path: string): Step[] => new PathParser(path).steps();
