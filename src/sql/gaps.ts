/** SQL with gaps in it, to be filled by each call. */
import { randomUUID } from 'node:crypto';

/** Random, so that no name or value can contain it. */
const MARK = `g${randomUUID().replaceAll('-', '')}`;

/** The values of a key constraint, or a test on the column that has this SQL. */
export type Gap = 'pin' | { readonly test: number; readonly column: string };

/** No database takes this for SQL, so a gap that was left open fails its statement. */
export function gapText(gap: Gap): string {
  return `${MARK}]${typeof gap === 'string' ? gap : `${gap.test} ${gap.column}`}${MARK}]`;
}

function parseGap(text: string): Gap {
  if (text === 'pin') return text;
  const space = text.indexOf(' ');
  return { test: Number(text.slice(0, space)), column: text.slice(space + 1) };
}

/** A text stands before the first gap, and after each. */
export interface Template {
  readonly texts: readonly string[];
  readonly gaps: readonly Gap[];
}

export function splitAtGaps(sql: string): Template {
  const parts = sql.split(`${MARK}]`);
  return {
    texts: parts.filter((_, index) => index % 2 === 0),
    gaps: parts.filter((_, index) => index % 2 === 1).map(parseGap),
  };
}
