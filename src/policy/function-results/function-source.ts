/** What the text of a rule's function shows. It tells a copy or a null, which have no identity, from what the function wrote. */
import type { AnyFunction } from '../../conditions/context-condition.js';
import { remember } from '../../support.js';

const WORD = /[\p{L}\p{N}_$]+/gu;
/** A name before a colon, as in `$gte:`, `'a.b':` or `[Op.ne]:`, and its value up to the next comma or brace. */
const ENTRY = /(?<![\p{L}\p{N}_$])([\p{L}\p{N}_$]+)['"\]]*\s*:(?=([^,{}]*))/gu;
/** A name that is assigned to, as in `where.deletedAt = null`, and its value. */
const ASSIGNMENT = /(?<![\p{L}\p{N}_$])([\p{L}\p{N}_$]+)['"\]]*\s*=(?![=>])(?=([^,;{}]*))/gu;
const SHORTHAND = /[{,]\s*([\p{L}\p{N}_$]+)\s*(?=[,}])/gu;

/** The first parameter, which is a name or a pattern without defaults. */
const PARAMETER = /^(?:async\s+)?([\w$]+)\s*=>|^[\w$\s]*\(\s*(\{[^=()]*\}|[\w$]+)/;
/** A chain such as `session.get('token')` or `(await req.json()).token`, and the name that it starts with. */
const CHAIN = /^\s*(?:\(?await\s+)?([\w$]+)(?:\??\.[\w$]+|\[[^\]]*\]|\([^()]*\)|\))+\s*$/;

/** The keys whose every value is what a method or a promise of the context gives. */
function keysFilledByContext(text: string, entries: readonly RegExpMatchArray[]): Set<string> {
  // The keys of an object that is handed to a helper say nothing of what the helper returns under them.
  if (/[\w$]\((?:[^(){[]*,)?\s*\{/.test(text.replace(PARAMETER, ''))) return new Set();
  const [, name, pattern = name] = PARAMETER.exec(text) ?? [];
  const names: readonly (string | undefined)[] = pattern?.match(WORD) ?? [];
  const asksContext = (value: string): boolean => /\(|\bawait\b/.test(value) && names.includes(CHAIN.exec(value)?.[1]);
  const keys = new Set(entries.map(([, key]) => key!));
  for (const [, key, value] of entries) if (!asksContext(value!)) keys.delete(key!);
  return keys;
}

/** The word that a key ends in. That of `Op.ne` is `ne`. */
const wordOf = (key: string | symbol): string => String(key).match(WORD)?.at(-1) ?? '';

export class FunctionSource {
  readonly #words: ReadonlySet<string>;
  readonly #keys: ReadonlySet<string>;
  readonly #keysWithNull: ReadonlySet<string>;
  readonly #keysFilledByContext: ReadonlySet<string>;
  readonly writesEmptyObject: boolean;

  constructor(fn: AnyFunction) {
    const text = Function.prototype.toString.call(fn);
    const entries = [...text.matchAll(ENTRY)];
    const withNull = [...entries, ...text.matchAll(ASSIGNMENT)].filter(([, , value]) => /\bnull\b/.test(value!));
    this.#words = new Set(text.match(WORD));
    this.#keys = new Set([...entries, ...text.matchAll(SHORTHAND)].map(([, key]) => key!));
    this.#keysWithNull = new Set(withNull.map(([, key]) => key!));
    this.#keysFilledByContext = keysFilledByContext(text, entries);
    this.writesEmptyObject = /\{\s*\}/.test(text);
  }

  mentions(key: string | symbol): boolean {
    return this.#words.has(wordOf(key));
  }

  /** Whether it has an object literal with this key. */
  writes(key: string | symbol): boolean {
    return this.#keys.has(wordOf(key));
  }

  /** Whether it says `key: context.method()`, which may give what no search of the context can find. */
  fillsFromContext(key: string | symbol): boolean {
    return this.#keysFilledByContext.has(wordOf(key));
  }

  writesNullUnder(key: string | symbol): boolean {
    return this.#keysWithNull.has(wordOf(key));
  }
}

const sources = new WeakMap<AnyFunction, FunctionSource>();

export const sourceOf = (fn: AnyFunction): FunctionSource => remember(sources, fn, () => new FunctionSource(fn));
