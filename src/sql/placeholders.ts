/** SQL with placeholders in it, to be filled by each call. */
import { randomUUID } from 'node:crypto';

/** Random, so that no name or value can contain it. The bracket fails a statement in which a placeholder was left open. */
const MARK = `g${randomUUID().replaceAll('-', '')}]`;

/** The values of a key constraint, or a test on the column that has this SQL. */
export type Placeholder =
  { readonly kind: 'constraint' } | { readonly kind: 'test'; readonly number: number; readonly column: string };

export type Template = readonly (string | Placeholder)[];

export const placeholderText = (placeholder: Placeholder): string => MARK + JSON.stringify(placeholder) + MARK;

export const splitAtPlaceholders = (sql: string): Template =>
  sql.split(MARK).map((part, index) => (index % 2 === 0 ? part : (JSON.parse(part) as Placeholder)));
