/** What the text of a rule's function shows. It tells a copy or a null, which have no identity, from what the function wrote. */
import type { AnyFunction } from '../../conditions/context-condition.js';
import { remember } from '../../support.js';

const WORD = /[\p{L}\p{N}_$]+/gu;
const NAME = String.raw`(?<![\p{L}\p{N}_$])([\p{L}\p{N}_$]+)['"\]]*\s*`;
/** A value up to the next comma outside brackets, or up to and including a brace that opens an object. */
const VALUE = String.raw`(?=((?:\([^(){}]*\)|\[[^[\]{}]*\]|[^,;{}])*\{?))`;
/** A name before a colon, as in `$gte:`, `'a.b':` or `[Op.ne]:`, and its value. */
const ENTRY = new RegExp(`${NAME}:${VALUE}`, 'gu');
/** A name that is assigned to, as in `where.deletedAt = null`, and its value. */
const ASSIGNMENT = new RegExp(`${NAME}=(?![=>])${VALUE}`, 'gu');
const SHORTHAND = /[{,]\s*([\p{L}\p{N}_$]+)\s*(?=[,}])/gu;
/** A spread, a computed key or a merge, by which a key may get a value that is not written beside it. */
const MERGES = /\.\.\.|(?<!Op\.\w+)\]\s*[:=]|assign|merge|extend|defaults/i;

/** The first parameter, which is a name or a pattern without defaults. */
const PARAMETER = /^(?:async\s+)?([\w$]+)\s*=>|^[\w$\s]*\(\s*(\{[^=()]*\}|[\w$]+)/;
/** A chain such as `session.get('token')` or `(await req.json()).token`, and the name that it starts with. */
const CHAIN = /^\s*(?:\(?await\s+)?([\w$]+)(?:\??\.[\w$]+|\[[^\]]*\]|\([^()]*\)|\))+\s*$/;

type Entries = readonly RegExpMatchArray[];

const keysWhereSome = (entries: Entries, test: (value: string) => boolean): Set<string> =>
  new Set(entries.filter(([, , value = '']) => test(value.trim())).map(([, key]) => key!));

function keysWhereEvery(entries: Entries, test: (value: string) => boolean): Set<string> {
  const keys = keysWhereSome(entries, test);
  for (const key of keysWhereSome(entries, (value) => !test(value))) keys.delete(key);
  return keys;
}

/** The keys that are given such a value: directly, by assignment, or by way of a variable. */
function keysGiven(entries: Entries, assignments: Entries, written: RegExp): Set<string> {
  const variables = keysWhereSome(assignments, (value) => written.test(value));
  return keysWhereSome([...entries, ...assignments], (value) => written.test(value) || variables.has(value));
}

/** The keys whose every value is what a method or a promise of the context gives. */
function keysFilledByContext(text: string, entries: Entries): Set<string> {
  // The keys of an object that is handed to a helper say nothing of what the helper returns under them.
  if (/[\w$]\((?:[^(){[]*,)?\s*\{/.test(text.replace(PARAMETER, ''))) return new Set();
  const [, name, pattern = name] = PARAMETER.exec(text) ?? [];
  const names: readonly (string | undefined)[] = pattern?.match(WORD) ?? [];
  const asksContext = (value: string): boolean => /\(|\bawait\b/.test(value) && names.includes(CHAIN.exec(value)?.[1]);
  return keysWhereEvery(entries, asksContext);
}

/** The word that a key ends in. That of `Op.ne` is `ne`. */
const wordOf = (key: string | symbol): string => String(key).match(WORD)?.at(-1) ?? '';

function readSource(fn: AnyFunction) {
  const text = Function.prototype.toString.call(fn);
  const entries = [...text.matchAll(ENTRY)];
  const assignments = [...text.matchAll(ASSIGNMENT)];
  const shorthands = [...text.matchAll(SHORTHAND)];
  const onlyObjects = keysWhereEvery([...entries, ...assignments, ...shorthands], (value) => value === '{');
  const among = (words: ReadonlySet<string>) => (key: string | symbol) => words.has(wordOf(key));
  return {
    mentions: among(new Set(text.match(WORD))),
    /** Whether it has an object literal with this key. */
    writes: among(new Set([...entries, ...shorthands].map(([, key]) => key!))),
    /** Whether it says `key: context.method()`, which may give what no search of the context can find. */
    fillsFromContext: among(keysFilledByContext(text, entries)),
    writesObjectUnder: among(keysGiven(entries, assignments, /\{$/)),
    /** Whether each entry with this key is an object literal, as in `status: { $ne: 'paid' }`. */
    writesOnlyObjectsUnder: among(MERGES.test(text) ? new Set() : onlyObjects),
    writesNullUnder: among(keysGiven(entries, assignments, /\bnull\b/)),
    writesEmptyObject: /\{\s*\}/.test(text),
  };
}

export type FunctionSource = ReturnType<typeof readSource>;

const sources = new WeakMap<AnyFunction, FunctionSource>();

export const sourceOf = (fn: AnyFunction): FunctionSource => remember(sources, fn, () => readSource(fn));
