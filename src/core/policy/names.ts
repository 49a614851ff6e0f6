import { invalidRule } from '../errors.js';
import { describeType, isArray } from '../support.js';

const SIMPLE_NAME = /^!?[^\s,;!][^\s,;]*$/;

const isSimpleName = (source: unknown): source is string => typeof source === 'string' && SIMPLE_NAME.test(source);

/** A list of names, given as an array or as text with commas or semicolons. */
export function parseList(source: unknown, what: string): string[] {
  if (isSimpleName(source)) return [source];
  const items = typeof source === 'string' ? [source] : source;
  if (!isArray(items)) throw invalidRule(`${what} must be a name or a list of names, not ${describeType(source)}.`);
  const copy = [...items];
  if (copy.every(isSimpleName)) return copy;
  return items.flatMap((item) => {
    if (typeof item !== 'string') throw invalidRule(`${what} holds ${describeType(item)} in place of a name.`);
    const names = item.split(/[,;]/).map((name) => name.trim().replace(/^!\s+/, '!'));
    if (names.length > 1 && names.at(-1) === '') names.pop();
    if (names.some((name) => name === '' || name === '!')) throw invalidRule(`${what} holds an empty name.`);
    return names;
  });
}

/** The action that accesscontrol means by one such as `read:any`. Here that is a name like any other. */
export const actionBeforePossession = (name: string): string | undefined =>
  /^(create|read|update|delete):(?:any|own)$/.exec(name)?.[1];

export const possessionAdvice = (name: string): string =>
  `"${name}" is an action in the format of accesscontrol, and the guard never asks for it. Write "${actionBeforePossession(name)}"${name.endsWith(':own') ? ', with a where that tests the owner' : ''}.`;

/** No name holds a NUL, so this stands for any name that only the wildcard matches. */
export const sampleOf = (pattern: string): string => pattern.replaceAll('*', '\0');

export const isLiteral = (name: string): boolean => !/^!|\*/.test(name);

export function globToRegExp(glob: string): RegExp {
  const parts = glob.split('*').map((part) => part.replace(/[\\^$.+?()[\]{}|]/g, '\\$&'));
  return new RegExp(`^${parts.join('.*')}$`, 's');
}

function matcher(pattern: string): (name: string) => boolean {
  if (!pattern.includes('*')) return (name) => name === pattern;
  const expression = globToRegExp(pattern);
  return (name) => expression.test(name);
}

/** The actions or the resources of a rule. Case is ignored, and a `!` wins wherever it stands. */
export class Names {
  readonly #included: readonly ((name: string) => boolean)[];
  readonly #excluded: readonly ((name: string) => boolean)[];
  /** The entries that are neither wildcards nor exclusions, in lower case. */
  readonly literals: readonly string[];
  readonly hasWildcard: boolean;
  readonly hasExclusion: boolean;

  constructor(readonly list: readonly string[]) {
    const lower = list.map((name) => name.toLowerCase());
    const included = lower.filter((name) => !name.startsWith('!'));
    if (included.length === 0) included.push('*');
    this.#included = included.map(matcher);
    this.#excluded = lower.filter((name) => name.startsWith('!')).map((name) => matcher(name.slice(1)));
    this.literals = included.filter((name) => !name.includes('*'));
    this.hasWildcard = this.literals.length < included.length;
    this.hasExclusion = this.#excluded.length > 0;
  }

  excludes(name: string): boolean {
    return this.#excluded.some((test) => test(name.toLowerCase()));
  }

  matches(name: string): boolean {
    const lower = name.toLowerCase();
    // Asking for a wildcard asks for all that it stands for, the excluded names too.
    if (this.hasExclusion && lower.includes('*')) return false;
    return this.#included.some((test) => test(lower)) && !this.excludes(lower);
  }
}
