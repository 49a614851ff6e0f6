import { globToRegExp } from '../core/policy/names.js';

type Path = readonly string[];

/** Each wildcard can double the overlaps. Past this many, a pattern meets only the earlier ones. */
const MOST = 256;

const covers = (glob: string, name: string): boolean => globToRegExp(glob).test(name);

/** The widest pattern that both match, if any. */
function meet(a: string, b: string): string | undefined {
  if (covers(a, b)) return b;
  if (covers(b, a)) return a;
  if (!a.includes('*') || !b.includes('*')) return undefined;
  const [left, right] = [a.split('*'), b.split('*')];
  const longer = (index: number): string => [left.at(index)!, right.at(index)!].sort((x, y) => y.length - x.length)[0]!;
  const both = [longer(0), ...left.slice(1, -1), ...right.slice(1, -1), longer(-1)].join('*');
  return covers(a, both) && covers(b, both) ? both : undefined;
}

/** A path also matches all that lies below it. */
function meetPaths(a: Path, b: Path): Path | undefined {
  const segments = (a.length > b.length ? a : b).map((_, index) => meet(a[index] ?? '*', b[index] ?? '*'));
  return segments.every((segment) => segment !== undefined) ? segments : undefined;
}

/**
 * The patterns, and those in which several of them overlap. A sample of each pattern would not do: that `*.email` takes
 * something from `author` shows only at `author.email`.
 */
export function withOverlaps(patterns: readonly Path[]): Path[] {
  const found = new Map(patterns.map((path) => [JSON.stringify(path), path]));
  const isWild = (path: Path): boolean => path.some((segment) => segment.includes('*'));
  for (const wild of [...found.values()].filter(isWild)) {
    for (const other of [...found.values()].slice(0, patterns.length + MOST)) {
      const both = meetPaths(wild, other);
      if (both) found.set(JSON.stringify(both), both);
    }
  }
  return [...found.values()];
}
