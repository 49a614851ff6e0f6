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

/** Spells a set of fields as one attribute list, given the patterns of the lists that it was made from. */
export function describeFields(fields: Fields, sources: readonly Pattern[]): string[] {
  const wild = sources.filter(({ segments }) => segments.includes('*'));
  const overlaps = wild.flatMap((a) => sources.flatMap((b) => overlap(a, b)));
  const patterns = [...sources, ...overlaps];
  const generality = (pattern: Pattern): number => patterns.filter((other) => isMoreGeneral(other, pattern)).length;
  const ordered = patterns.map((pattern) => ({ pattern, rank: generality(pattern) })).sort((a, b) => a.rank - b.rank);

  const list: string[] = [];
  for (const { pattern } of ordered) {
    const sample = pattern.segments.map(sampleOf);
    const wanted = descend(fields, sample).self;
    if (descend(FieldList.parse(list), sample).self === wanted) continue;
    list.push((wanted ? '' : '!') + pattern.text.replace(/^!/, ''));
  }
  return list;
}
