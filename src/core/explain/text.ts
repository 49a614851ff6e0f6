import { describeType, isArray, isPlainObject } from '../support.js';

/** Characters that move the cursor, break the line or reorder the text around them. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Text from a policy or a row as one line that a terminal shows and does not obey. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);

const DEEPEST_SHOWN = 8;

/** A value from a rule, a context or a row, as a program would spell it. */
export function showValue(value: unknown, depth = 0): string {
  if (typeof value === 'string') return JSON.stringify(value);
  if (value instanceof Date) return value.toJSON() ?? 'Invalid Date';
  if (value === null || (typeof value !== 'object' && typeof value !== 'function')) return String(value);
  if (depth >= DEEPEST_SHOWN) return describeType(value);
  const show = (item: unknown): string => showValue(item, depth + 1);
  if (isArray(value)) return `[${value.map(show).join(', ')}]`;
  if (!isPlainObject(value)) return describeType(value);
  const entries = Object.entries(value).map(([key, item]) => `${key}: ${show(item)}`);
  return entries.length === 0 ? '{}' : `{ ${entries.join(', ')} }`;
}

/** `a, b and c` */
export const listed = (items: readonly string[], word = 'and'): string =>
  items.length > 1 ? `${items.slice(0, -1).join(', ')} ${word} ${items.at(-1)}` : (items[0] ?? '');
