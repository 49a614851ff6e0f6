import { remember } from '../support.js';
import { descend, FieldList, isMoreGeneral, parsePattern, type Fields, type Pattern } from './fields.js';
import { sampleOf } from './names.js';

/** The pattern for the paths that both match, where there is one. */
function overlap({ segments: a }: Pattern, { segments: b }: Pattern): Pattern[] {
  const segments = Array.from({ length: Math.max(a.length, b.length) }, (_, index) => {
    const [x, y] = [a[index] ?? '*', b[index] ?? '*'];
    return x === '*' ? y : y === '*' || x === y ? x : undefined;
  });
  return segments.length === 0 || segments.includes(undefined) ? [] : [parsePattern(segments.join('.'))];
}

/** Patterns by their first name, since those with different ones have no bearing on each other. */
class Patterns {
  readonly #byHead = new Map<string, Pattern[]>();

  static #headOf({ segments: [head = '*'] }: Pattern): string {
    return head.includes('*') ? '*' : head;
  }

  add(pattern: Pattern): void {
    remember(this.#byHead, Patterns.#headOf(pattern), () => []).push(pattern);
  }

  /** Those that may match the paths of a pattern. */
  near(pattern: Pattern): Pattern[] {
    return [...new Set(['*', Patterns.#headOf(pattern)])].flatMap((head) => this.#byHead.get(head) ?? []);
  }
}

const distinct = (patterns: readonly Pattern[]): Pattern[] => [
  ...new Map(patterns.map((pattern) => [pattern.text, pattern])).values(),
];

/** Spells a set of fields as one attribute list, given the patterns of the lists that it was made from. */
export function describeFields(fields: Fields, given: readonly Pattern[]): string[] {
  const sources = distinct(given);
  const wild = sources.filter(({ segments }) => segments.includes('*'));
  const patterns = distinct([...sources, ...wild.flatMap((a) => sources.flatMap((b) => overlap(a, b)))]);
  const all = new Patterns();
  for (const pattern of patterns) all.add(pattern);
  const generality = (pattern: Pattern): number =>
    all.near(pattern).filter((other) => isMoreGeneral(other, pattern)).length;
  const ordered = patterns.map((pattern) => ({ pattern, rank: generality(pattern) })).sort((a, b) => a.rank - b.rank);

  const list: string[] = [];
  const listed = new Patterns();
  for (const { pattern } of ordered) {
    const sample = pattern.segments.map(sampleOf);
    const wanted = descend(fields, sample).self;
    const soFar = FieldList.parse(listed.near(pattern).map(({ text }) => text));
    if (descend(soFar, sample).self === wanted) continue;
    const text = (wanted ? '' : '!') + pattern.text.replace(/^!/, '');
    list.push(text);
    listed.add(parsePattern(text));
  }
  return list;
}
