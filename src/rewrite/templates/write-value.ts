/** A template's value as SQL. It means what it would in a `where` on the column that it is compared with. */
import type { ModelColumn } from '../../sequelize/model-schema.js';
import { isArray } from '../../support.js';
import type { ColumnName, ParsedTemplate } from './parsed-template.js';
import { isSign, isWord, type Token } from './tokens.js';

const isComparison = (token: Token | undefined): boolean =>
  isSign(token, ...['=', '<>', '!=', '<', '<=', '>', '>=', '<=>']);

/** Whether nothing here goes on computing with the operand beside it. */
const isEdge = (token: Token | undefined): boolean =>
  token?.kind === 'sign' ? isSign(token, '(', ')', ',', ';') : !isWord(token, 'div', 'mod', 'at', 'interval');

/** The columns that the value at this place is compared with. There are several for a list of rows. */
function comparedColumns(parsed: ParsedTemplate, at: number): (ModelColumn | undefined)[] {
  const { tokens, outline, names } = parsed;
  const whole = (name: ColumnName | undefined): ModelColumn | undefined =>
    name && isEdge(tokens[name.from - 1]) ? parsed.columnFor(name) : undefined;
  const endingAt = (to: number): (ModelColumn | undefined)[] => {
    const end = isWord(tokens[to - 1], 'not') ? to - 1 : to;
    const opening = outline.opening(end - 1);
    const named = (last: number): ColumnName | undefined => [...names.values()].find((name) => name.to === last);
    const row = opening === undefined ? [] : outline.items(outline.inside(opening));
    return row.length > 1 ? row.map((item) => whole(named(item.to))) : [whole(named(end))];
  };
  if (isComparison(tokens[at + 1])) {
    const name = names.get(at + 2);
    return isEdge(tokens[at - 1]) && name && isEdge(tokens[name.to]) ? [parsed.columnFor(name)] : [];
  }
  if (!isEdge(tokens[at + 1])) return [];
  if (isComparison(tokens[at - 1]) || isWord(tokens[at - 1], 'in', 'between')) return endingAt(at - 1);
  if (isWord(tokens[at - 1], 'and') && isWord(tokens[at - 3], 'between')) return endingAt(at - 3);
  let first = at;
  while (isSign(tokens[first - 1], ',')) first -= 2;
  return isSign(tokens[first - 1], '(') && isWord(tokens[first - 2], 'in') ? endingAt(first - 2) : [];
}

const ISO_DAY = /^\d{4}-\d\d-\d\d(?:$|[T ]\d\d:\d\d)/;

function writeItem(value: unknown, columns: readonly (ModelColumn | undefined)[], parsed: ParsedTemplate): string {
  const { generator, dialect } = parsed.sql;
  if (isArray(value)) return `(${value.map((item, index) => writeItem(item, [columns[index]], parsed)).join(', ')})`;
  const column = columns.length === 1 ? columns[0] : undefined;
  const kind = column?.type.kind;
  const isTime =
    value instanceof Date || (typeof value === 'string' && ISO_DAY.test(value) && !isNaN(Date.parse(value)));
  if (isTime && (kind === 'instant' || kind === 'day')) return String(generator.escape(value, column!.attribute));
  // Sequelize drops the milliseconds for MySQL, unless the type of a column asks for them.
  if (value instanceof Date && generator.dialect === 'mysql' && value.getMilliseconds() > 0)
    return `${String(generator.escape(value)).slice(0, -1)}${value.toISOString().slice(-5, -1)}'`;
  if (typeof value === 'string') return dialect.clientText(value);
  if (typeof value !== 'number' && typeof value !== 'bigint' && typeof value !== 'boolean')
    return String(generator.escape(value));
  // MySQL would turn the column into a number, and find 0 in all text that starts with a letter.
  if (parsed.isMysql && (kind === 'text' || kind === 'uuid' || kind === 'enum'))
    return dialect.clientText(String(typeof value === 'boolean' ? Number(value) : value));
  if (typeof value === 'boolean') return value ? 'TRUE' : 'FALSE';
  // After a minus, the sign of a number would begin a comment.
  return value < 0 ? `(${value})` : String(value);
}

/** The value at this place. After IN a list gets brackets, unless the text has them. */
export function writeValue(value: unknown, at: number, parsed: ParsedTemplate): string {
  const dependsOnColumn = (item: unknown): boolean => {
    if (isArray(item)) return item.some(dependsOnColumn);
    return typeof item === 'string' ? ISO_DAY.test(item) : item instanceof Date || parsed.isMysql;
  };
  const columns = dependsOnColumn(value) ? comparedColumns(parsed, at) : [];
  if (!isArray(value)) return writeItem(value, columns, parsed);
  const items = value.map((item) => writeItem(item, columns, parsed)).join(', ');
  return isWord(parsed.tokens[at - 1], 'in') ? `(${items})` : items;
}
