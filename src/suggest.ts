/** Edits between two names, where swapping two neighbours counts as one. */
export function editDistance(a: string, b: string): number {
  let older: number[] = [];
  let previous = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const replaced = previous[j - 1]! + (a[i - 1] === b[j - 1] ? 0 : 1);
      row[j] = Math.min(previous[j]! + 1, row[j - 1]! + 1, replaced, swapped ? older[j - 2]! + 1 : Infinity);
    }
    [older, previous] = [previous, row];
  }
  return previous[b.length]!;
}

const normalize = (name: string): string => name.slice(0, 100).toLowerCase().replaceAll('_', '');

/** A sentence to append to a message about an unknown name: the nearest known name, else the choices. */
export function suggest(name: string, candidates: Iterable<string>): string {
  const ranked = [...new Set(candidates)]
    .map((candidate) => ({ candidate, distance: editDistance(normalize(name), normalize(candidate)) }))
    .sort((a, b) => a.distance - b.distance);
  const nearest = ranked[0];
  if (!nearest) return '';
  if (nearest.distance <= Math.max(2, name.length / 2)) return ` Did you mean "${nearest.candidate}"?`;
  const choices = ranked.slice(0, 8).map(({ candidate }) => candidate);
  return ` Known: ${choices.join(', ')}${ranked.length > choices.length ? ', …' : '.'}`;
}
