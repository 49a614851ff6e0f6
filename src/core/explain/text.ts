import { isAbsolute, relative, sep } from 'node:path';
import { inspect } from 'node:util';
import type { Origin } from '../policy/rule.js';

/** Characters that move the cursor, break the line or reorder the text around them. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Text from a policy or a row as one line that a terminal shows and does not obey. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

export function showValue(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (typeof value === 'bigint') return String(value);
  return inspect(value, {
    breakLength: Infinity,
    compact: true,
    depth: 8,
    maxArrayLength: null,
    maxStringLength: null,
  });
}

/** `a, b and c` */
export const listed = (items: readonly string[], word = 'and'): string =>
  items.length > 1 ? `${items.slice(0, -1).join(', ')} ${word} ${items.at(-1)}` : (items[0] ?? '');

/** `file:line`, which editors and terminals can follow. The path is relative where the file is under the working folder. */
export function showOrigin({ file, line, row }: Origin): string {
  const near = isAbsolute(file) ? relative(process.cwd(), file) : file;
  return `${near.split(sep)[0] === '..' ? file : near}:${line}${row ? `, ${row.replace(/^G/, 'g')}` : ''}`;
}
