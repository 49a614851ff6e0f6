/** SQL with placeholders in it, to be filled by each call. */
import { randomUUID } from 'node:crypto';

/** Random, so that no name or value can contain it. */
const MARK = `g${randomUUID().replaceAll('-', '')}`;

/** The values of a key constraint, or a test on the column that has this SQL. */
export type Placeholder = 'constraint' | { readonly test: number; readonly column: string };

/** No database takes this for SQL, so a placeholder that was left open fails its statement. */
export function placeholderText(placeholder: Placeholder): string {
  return `${MARK}]${typeof placeholder === 'string' ? placeholder : `${placeholder.test} ${placeholder.column}`}${MARK}]`;
}

function parsePlaceholder(text: string): Placeholder {
  if (text === 'constraint') return text;
  const space = text.indexOf(' ');
  return { test: Number(text.slice(0, space)), column: text.slice(space + 1) };
}

/** A text stands before the first placeholder, and after each. */
export interface Template {
  readonly texts: readonly string[];
  readonly placeholders: readonly Placeholder[];
}

export function splitAtPlaceholders(sql: string): Template {
  const parts = sql.split(`${MARK}]`);
  return {
    texts: parts.filter((_, index) => index % 2 === 0),
    placeholders: parts.filter((_, index) => index % 2 === 1).map(parsePlaceholder),
  };
}
