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

interface Ranked {
  readonly candidate: string;
  readonly distance: number;
}

function hint(name: string, candidates: Iterable<string>, pick: (ranked: Ranked[]) => string | undefined): string {
  const ranked = [...new Set(candidates)]
    .map((candidate) => ({ candidate, distance: editDistance(normalize(name), normalize(candidate)) }))
    .sort((a, b) => a.distance - b.distance);
  if (ranked.length === 0) return '';
  const meant = pick(ranked);
  if (meant !== undefined) return ` Did you mean "${meant}"?`;
  const choices = ranked.slice(0, 8).map(({ candidate }) => candidate);
  return ` Known: ${choices.join(', ')}${ranked.length > choices.length ? ', …' : '.'}`;
}

/** A sentence to append to a message about an unknown name: the nearest known name, else the choices. */
export const suggest = (name: string, candidates: Iterable<string>): string =>
  hint(
    name,
    candidates,
    (ranked) => ranked.find(({ distance }) => distance <= Math.max(2, name.length / 2))?.candidate,
  );

/** One slip of a finger, or the suffix of a key. Another number, or the `n` of `$nin`, is another meaning. */
function isMisspelling(name: string, { candidate, distance }: Ranked): boolean {
  const [written, known] = [name, candidate].map((text) => normalize(text).replace(/^\$/, '')) as [string, string];
  if (written === `n${known}` || written.replace(/\D/g, '') !== known.replace(/\D/g, '')) return false;
  // Among operators, such as `$nor` and `$not`, one other letter makes another word.
  if (/^(\$.*|[A-Z]{1,3})$/.test(candidate) && written.length === known.length)
    return [...written].sort().join() === [...known].sort().join();
  return distance <= 1 || `${written}id` === known || written === `${known}col`;
}

/**
 * `suggest` for a name in a policy. The nearest name may mean the opposite (`active` for `inactive`) or give more
 * (`password` for `passport`), so it proposes one only for a plain misspelling that fits no other as well.
 */
export const suggestSpelling = (name: string, candidates: Iterable<string>): string =>
  hint(name, candidates, (ranked) => {
    const [first, second] = ranked.filter((entry) => isMisspelling(name, entry));
    return second?.distance === first?.distance ? undefined : first?.candidate;
  });

/** A message without the sentence that one of these appended to it. */
export const withoutSuggestion = (message: string): string => message.replace(/ (Did you mean "|Known: ).*$/s, '');
