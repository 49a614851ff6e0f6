/** What memory can tell of how a database compares two texts. Only the database knows all of its collation. */
import { Cache, MIB } from '../cache.js';
import { remember } from '../support.js';
import { lowerAscii, withoutPadding } from './derived.js';
import { itemsLike } from './long-lists.js';
import type { Collation } from './schema.js';

type Likeness = NonNullable<Collation['mayEqual']>;

/** The values of a rule are compared with row after row, so the results are cached. */
function cached(convert: (text: string) => string): (text: string) => string {
  const results = new Cache<string>(2 * MIB);
  return (text) => remember(results, text, () => convert(text));
}

const isPrintableAscii = (text: string): boolean => !/[^ -~]/.test(text);

const inOneCase = (text: string): string => text.toLowerCase().toUpperCase().toLowerCase().replaceAll('ς', 'σ');

/** Without case, accents and invisible characters. Some collations take "ß" for "ss" and others for "s". */
const baseLetters = (text: string): string =>
  withoutPadding(inOneCase(text.normalize('NFKD').replace(/[\p{M}\p{Cc}\p{Cf}]/gu, ''))).replace(/s+/g, 's');

const LIGATURES: Record<string, string> = { æ: 'a', œ: 'o', ø: 'o', ð: 'd', đ: 'd', ł: 'l', þ: 't' };

/** The base letters, without what some language ignores or spells in two ways, such as "ü" as "u", "ue" or "y", and "007" as "7". */
const outline = (text: string): string =>
  baseLetters(text)
    .replace(/[æœøðđłþ]/g, (letter) => LIGATURES[letter]!)
    .replace(/[^\p{L}\p{N}]|(?<!\d)0+(?=\d)/gu, '')
    .replace(/[jyuvw]/g, 'i')
    .replace(/([aio])e+|([ct])h+/g, '$1$2')
    .replace(/(\p{L})\1+/gu, '$1');

let collator: Intl.Collator | undefined;

/** Older collations of MySQL take all characters above U+FFFF for one. */
const hasWideCharacter = (text: string): boolean => /[\uFFFD\u{10000}-\u{10FFFF}]/u.test(text);

/** Older collations of MySQL take these rare characters for others than Unicode does today, or for nothing. */
const hasOddCharacter = (text: string): boolean =>
  /[\u0345\u0363-\u036F]|[\u06DE\u09F4-\u09F7\u10A0-\u10C5\u1D00-\u1D2B]/.test(text);

function alikeBy(reduce: (text: string) => string): Likeness {
  const reduced = cached(reduce);
  return (a, b) => {
    if (reduced(a) === reduced(b)) return true;
    if (isPrintableAscii(a) && isPrintableAscii(b)) return false;
    collator ??= new Intl.Collator('en', { sensitivity: 'base' });
    if (collator.compare(a, b) === 0 || collator.compare(reduced(a), reduced(b)) === 0) return true;
    return hasOddCharacter(a + b) || (hasWideCharacter(a) && hasWideCharacter(b));
  };
}

const haveSameBaseLetters = alikeBy(baseLetters);
const haveSameOutline = alikeBy(outline);

/** The letters that every collation for no language in particular takes for their lower case without accents. */
const foldCommonLetters = cached((text) =>
  text.replace(/[A-ZÀ-ÅÇ-ÏÑ-ÖÙ-Ýà-åç-ïñ-öù-ýА-ИК-Я]/g, (letter) => letter.normalize('NFD')[0]!.toLowerCase()),
);

/** Compares by code point. */
export const EXACT: Collation = { fold: (text) => text };

/** A collation of which nothing is known. */
export const ANY_COLLATION: Collation = { ...EXACT, mayEqual: haveSameOutline };

/** Printable ASCII has no other spellings than its cases, in a collation for no language in particular. */
const outsideAscii =
  (mayEqual: Likeness): Likeness =>
  (a, b) =>
    !(isPrintableAscii(a) && isPrintableAscii(b)) && mayEqual(a, b);

/** A collation that ignores the case of ASCII letters, and may take other letters for equal too. */
export const CASELESS: Collation = { fold: lowerAscii, mayEqual: outsideAscii(haveSameOutline) };

/** SQLite's NOCASE. */
export const NOCASE: Collation = { fold: lowerAscii };

/** PostgreSQL's CITEXT. Which letters outside ASCII it lowers depends on the server's locale. */
export const CITEXT: Collation = {
  fold: lowerAscii,
  mayEqual: (a, b) => inOneCase(a).replaceAll('\u0307', '') === inOneCase(b).replaceAll('\u0307', ''),
};

/** The collations of MySQL and MariaDB that ignore case and accents, for no language in particular. */
export const GENERAL: Collation = {
  fold: foldCommonLetters,
  mayEqual: outsideAscii(haveSameBaseLetters),
};

/** The same collation where trailing spaces do not count. */
export const padded = (collation: Collation): Collation => ({
  ...collation,
  fold: (text) => collation.fold(withoutPadding(text)),
});

/** The same collation where it is not known whether trailing spaces count. */
export const perhapsPadded = ({ fold, mayEqual }: Collation): Collation => ({
  fold,
  mayEqual: (a, b) => fold(withoutPadding(a)) === fold(withoutPadding(b)) || mayEqual?.(a, b) === true,
});

/** No collation takes two texts in printable ASCII for equal unless they have the same outline. */
const asciiOutline = (text: string): string | undefined => (isPrintableAscii(text) ? outline(text) : undefined);

/** The texts that some collation may take for this one. */
function textsLike(text: string, texts: readonly string[]): readonly string[] {
  const notAscii = itemsLike(texts, undefined, asciiOutline);
  const key = notAscii === texts ? undefined : asciiOutline(text);
  return key === undefined ? texts : [...itemsLike(texts, key, asciiOutline), ...notAscii];
}

/** Whether the database takes a text for one of some others. Undefined where only it can tell. */
export function isAmong(text: string, texts: readonly string[], { fold, mayEqual }: Collation): boolean | undefined {
  const others = textsLike(text, texts);
  const folded = fold(text);
  if (others.some((other) => fold(other) === folded)) return true;
  return mayEqual && others.some((other) => mayEqual(text, other)) ? undefined : false;
}
