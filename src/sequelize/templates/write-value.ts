/** A template's value as SQL. It means what it would in a `where` on the column that it is compared with. */
import type { ModelColumn } from '../models/model-schema.js';
import { isArray } from '../../core/support.js';
import type { Span } from './brackets.js';
import type { ParsedTemplate } from './parsed-template.js';
import { isSign, isWord, type Token } from './tokens.js';

type Columns = readonly (ModelColumn | undefined)[];

const isComparison = (token: Token | undefined): boolean => isSign(token, '=', '<>', '!=', '<', '<=', '>', '>=', '<=>');

/** Whether nothing here goes on computing with the operand beside it. */
const isEdge = (token: Token | undefined): boolean =>
  token?.kind === 'sign' ? isSign(token, '(', ')', ',', ';') : !isWord(token, 'div', 'mod', 'at', 'interval');

/** The column that stands before the operator at this place, or the columns of a row in brackets. */
function columnsBefore(operator: number, parsed: ParsedTemplate): Columns {
  const { tokens, outline, names } = parsed;
  const endingAt = (to: number): ModelColumn | undefined => {
    const name = names.get(to - 1) ?? names.get(to - 3) ?? names.get(to - 5);
    return name?.to === to && isEdge(tokens[name.from - 1]) ? parsed.columnFor(name) : undefined;
  };
  const end = isWord(tokens[operator - 1], 'not') ? operator - 1 : operator;
  const opening = outline.opening(end - 1);
  const row = opening === undefined ? [] : outline.items(outline.inside(opening));
  return row.length > 1 ? row.map(({ to }) => endingAt(to)) : [endingAt(end)];
}

/** The columns that an operand is compared with. There are several for a list of rows. */
export function comparedColumns({ from, to }: Span, parsed: ParsedTemplate): Columns {
  const { tokens, names } = parsed;
  const [before, after] = [tokens[from - 1], tokens[to]];
  if (isComparison(after)) {
    const name = names.get(to + 1);
    return isEdge(before) && name && isEdge(tokens[name.to]) ? [parsed.columnFor(name)] : [];
  }
  if (!isEdge(after)) return [];
  if (isComparison(before) || isWord(before, 'in', 'between')) return columnsBefore(from - 1, parsed);
  if (isWord(before, 'and') && isWord(tokens[from - 3], 'between')) return columnsBefore(from - 3, parsed);
  let first = from;
  while (isSign(tokens[first - 1], ',')) first -= 2;
  return isSign(tokens[first - 1], '(') && isWord(tokens[first - 2], 'in') ? columnsBefore(first - 2, parsed) : [];
}

/** Whether Sequelize gives the value another form for this column. That form has no client's text in it. */
function isWrittenByType(value: unknown, { type, attribute }: ModelColumn): boolean {
  if (typeof attribute.type === 'string') return false;
  if (type.kind === 'float') return typeof value === 'number';
  if (attribute.type.key === 'BLOB') return typeof value === 'string';
  if (type.kind !== 'instant' && type.kind !== 'day') return false;
  return typeof value === 'string' ? !isNaN(Date.parse(value)) : typeof value === 'number' || value instanceof Date;
}

function writeItem(value: unknown, columns: Columns, parsed: ParsedTemplate): string {
  const { generator, dialect } = parsed.sql;
  if (isArray(value)) return `(${value.map((item, index) => writeItem(item, [columns[index]], parsed)).join(', ')})`;
  const column = columns.length === 1 ? columns[0] : undefined;
  if (column && isWrittenByType(value, column)) return String(generator.escape(value, column.attribute));
  if (value instanceof Date) return parsed.sql.date(value);
  if (typeof value === 'string') return dialect.clientText(value);
  if (typeof value !== 'number' && typeof value !== 'bigint' && typeof value !== 'boolean')
    return String(generator.escape(value));
  // MySQL would turn the column into a number, and find 0 in all text that starts with a letter.
  if (dialect.convertsToCompare && ['text', 'uuid', 'enum'].includes(column?.type.kind ?? ''))
    return dialect.clientText(String(typeof value === 'boolean' ? Number(value) : value));
  if (typeof value === 'boolean') return value ? 'TRUE' : 'FALSE';
  // After a minus, the sign of a number would begin a comment.
  return value < 0 ? `(${value})` : String(value);
}

/** The value at this place. After IN a list gets brackets, unless the text has them. */
export function writeValue(value: unknown, at: number, parsed: ParsedTemplate): string {
  const columns = comparedColumns({ from: at, to: at + 1 }, parsed);
  if (!isArray(value)) return writeItem(value, columns, parsed);
  const items = value.map((item) => writeItem(item, columns, parsed)).join(', ');
  return isWord(parsed.tokens[at - 1], 'in') ? `(${items})` : items;
}
