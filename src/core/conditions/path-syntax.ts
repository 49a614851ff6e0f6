/** The part of JSONPath that a policy may use, as a tree. Nothing in a path is ever run as code. */
import { invalidRule } from '../errors.js';
import { checkLimit } from '../limits.js';

export type Step =
  | { readonly kind: 'keys'; readonly keys: readonly string[] }
  | { readonly kind: 'all' | 'descend' }
  | { readonly kind: 'slice'; readonly start: number | undefined; readonly end: number | undefined }
  | { readonly kind: 'filter'; readonly test: Filter };

/** A literal, or the keys that lead from the item `@` to a value. */
export type FilterOperand = { readonly literal: unknown } | { readonly keys: readonly string[] };

export type FilterOperator = '==' | '!=' | '===' | '!==' | '<' | '<=' | '>' | '>=';

export type Filter =
  | { readonly kind: 'and' | 'or'; readonly parts: readonly Filter[] }
  | { readonly kind: 'not'; readonly part: Filter }
  | { readonly kind: 'truthy'; readonly operand: FilterOperand }
  | {
      readonly kind: 'compare';
      readonly operator: FilterOperator;
      readonly left: FilterOperand;
      readonly right: FilterOperand;
    };

const NAME = /[\p{L}\p{N}_$-]+/uy;
/** In a filter, a hyphen could be meant as a minus. */
const NAME_IN_FILTER = /\.[\p{L}_$][\p{L}\p{N}_$]*/uy;
/** A backslash escapes a quote or another backslash, and nothing else. */
const QUOTED = /'(?:[^'\\]|\\['"\\])*'|"(?:[^"\\]|\\['"\\])*"/y;
const LITERAL = /-?(?:0|[1-9]\d*)(?:\.\d+)?|true|false|null/y;
const RESERVED = new Set(['__proto__', 'constructor', 'prototype']);

class PathParser {
  /** The place of the next character. The first is the `$`. */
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
    const conjunction = (): Filter => this.#junction('and', /\s*&&/y, () => this.#test(depth));
    const test = this.#junction('or', /\s*\|\|/y, conjunction);
    return this.#take(/\s*\)/y) ? test : this.#expected('"&&", "||" or ")"');
  }

  #junction(kind: 'and' | 'or', separator: RegExp, parsePart: () => Filter): Filter {
    const parts = [parsePart()];
    while (this.#take(separator)) parts.push(parsePart());
    return { kind, parts };
  }

  /** No comparison follows a `!`, since `!@.a == 1` can be read in two ways. */
  #test(depth: number, isNegated = false): Filter {
    checkLimit('condition depth', depth);
    if (this.#take(/\s*!/y)) return { kind: 'not', part: this.#test(depth + 1, true) };
    if (this.#take(/\s*\(/y)) return this.#group(depth + 1);
    const left = this.#operand();
    const operator = isNegated ? undefined : (this.#take(/\s*(?:[=!]==?|[<>]=?)/y)?.trim() as FilterOperator);
    if (operator) return { kind: 'compare', operator, left, right: this.#operand() };
    // A literal by itself, as in `@.kind == 'a' || 'b'`, would hold for every item.
    return 'keys' in left ? { kind: 'truthy', operand: left } : this.#expected('a comparison');
  }

  #operand(): FilterOperand {
    if (this.#take(/\s*@?/y)?.endsWith('@')) return { keys: this.#keysInFilter() };
    const text = this.#quoted();
    if (text !== undefined) return { literal: text };
    const written = this.#take(LITERAL) ?? this.#expected('"@" or a literal');
    const isLongInteger = /^-?\d+$/.test(written) && !Number.isSafeInteger(Number(written));
    return { literal: isLongInteger ? BigInt(written) : JSON.parse(written) };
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
