/** SQL has no empty list. Each place that takes a list has its own way to say that there are no items. */
import { isArray } from '../../core/support.js';
import type { Span } from './brackets.js';
import type { Edits } from './edits.js';
import { noRows } from './no-rows.js';
import type { Table } from './outline.js';
import type { ParsedTemplate } from './parsed-template.js';
import { isSign, isWord, words } from './tokens.js';
import { comparedColumns } from './write-value.js';

/** These need an argument in each place, and pass over NULL. */
const SKIP_NULL = words('coalesce concat_ws field');

/** How many values are compared by the IN at this place. */
function widthBefore(parsed: ParsedTemplate, at: number): number {
  const { outline, tokens, names } = parsed;
  const last = at - (isWord(tokens[at - 1], 'not') ? 2 : 1);
  const value = parsed.valueAt(last);
  const opening = outline.opening(last);
  if (opening === undefined || !isSign(tokens[opening], '(')) return isArray(value) ? value.length : 1;
  const [block] = outline.subqueries.get(opening)?.blocks ?? [];
  if (block) return parsed.itemsOf(block).length;
  const before = tokens[opening - 1];
  const startsOperand = words('row where on having and or xor not when then else select by distinct case');
  const isCall = before !== undefined && before.kind !== 'sign' && !isWord(before, ...startsOperand);
  if (isCall && !names.has(opening - 1)) return 1;
  const widths = outline.items(outline.inside(opening)).map(({ from, to }) => {
    const item = to === from + 1 ? parsed.valueAt(from) : undefined;
    return isArray(item) ? item.length : 1;
  });
  return widths.reduce((sum, width) => sum + width, 0);
}

/**
 * A NULL for each column of an empty VALUES. PostgreSQL would take those for text, so there each gets the type of a
 * column that the query compares it with, or that of a number if the query computes with it.
 */
function nullsFor(table: Table | undefined, parsed: ParsedTemplate): string[] {
  const { tokens, sql } = parsed;
  const typedNull = (name: string): string => {
    const uses = [...parsed.names.values()].filter(
      (use) => use.name === name && parsed.tablesFor(use).includes(table!),
    );
    const column = uses.flatMap((use) => comparedColumns(use, parsed)).find(Boolean);
    if (column)
      return `(CAST(NULL AS ${sql.generator.quoteTable(column.attribute.Model.getTableName())})).${sql.quote(column.field)}`;
    const isNumber = ({ from, to }: Span): boolean =>
      [from - 1, to].some((at) => isSign(tokens[at], '+', '-', '*', '/')) ||
      isWord(tokens[from - 2], 'sum', 'avg') ||
      (tokens[to]?.kind === 'sign' &&
        (tokens[to + 1]?.kind === 'number' || typeof parsed.valueAt(to + 1) === 'number'));
    return uses.some(isNumber) ? 'CAST(NULL AS integer)' : 'NULL';
  };
  const names = table?.columnNames?.map(({ exact }) => exact) ?? ['column1'];
  return names.map((name) => (table && parsed.syntax.nullIsText ? typedNull(name) : 'NULL'));
}

/** `list` is all that follows the IN. Only SQLite takes `IN ()`, and `NOT IN (NULL)` is never true. */
function writeEmptyIn(parsed: ParsedTemplate, list: Span, edits: Edits): void {
  const { syntax, tokens } = parsed;
  const at = list.from - 1;
  const isNegated = isWord(tokens[at - 1], 'not');
  if (syntax.emptyList === 'brackets') edits.replaceSpan(list, '()');
  else if (syntax.emptyList === 'query')
    edits.replaceSpan(list, `(${noRows(Array<string>(widthBefore(parsed, at)).fill('NULL'), syntax)})`);
  else edits.replaceSpan({ from: isNegated ? at - 1 : at, to: list.to }, isNegated ? "<> ALL ('{}')" : "= ANY ('{}')");
}

/** `run` is a list of which every item is an empty list. */
function writeNoItems(parsed: ParsedTemplate, run: Span, edits: Edits): void {
  const { outline, tokens } = parsed;
  const hasValues = isWord(tokens[run.from - 1], 'values');
  const opening = run.from - (hasValues ? 2 : 1);
  const brackets = outline.opening(run.to) === opening ? { from: opening, to: run.to + 1 } : undefined;
  const owner = tokens[opening - 1];
  if (isWord(tokens[run.from - 1], 'in')) writeEmptyIn(parsed, run, edits);
  else if (brackets && isWord(owner, 'in')) writeEmptyIn(parsed, brackets, edits);
  else if (hasValues) {
    const table = outline.tables.find(({ query }) => query?.span.from === run.from - 1);
    edits.replaceSpan({ from: run.from - 1, to: run.to }, noRows(nullsFor(table, parsed), parsed.syntax));
  } else if (brackets && isWord(owner, 'array')) {
    // Unlike ARRAY[], this takes its type from what it is compared with.
    edits.replaceSpan({ from: opening - 1, to: brackets.to }, "'{}'");
  } else if (isWord(tokens[run.from - 1], 'by')) edits.replaceSpan({ from: run.from - 2, to: run.to }, '');
  else edits.replaceSpan(run, brackets && isWord(owner, 'concat', ...SKIP_NULL) ? 'NULL' : '');
}

/** The name of the function, or the keyword, before the brackets that enclose a place. */
function ownerOf({ outline, tokens }: ParsedTemplate, at: number): string | undefined {
  let before = at - 1;
  while (before >= 0 && !isSign(tokens[before], '(', '[')) before = (outline.opening(before) ?? before) - 1;
  return tokens[before - 1]?.text;
}

export function writeEmptyLists(parsed: ParsedTemplate, edits: Edits): void {
  const { tokens } = parsed;
  const isEmpty = (at: number): boolean => {
    const value = parsed.valueAt(at);
    return isArray(value) && value.length === 0;
  };
  for (let from = 0; from < tokens.length; from++) {
    if (!isEmpty(from)) continue;
    let to = from + 1;
    const isAfterIn = isWord(tokens[from - 1], 'in');
    while (!isAfterIn && isSign(tokens[to], ',') && isEmpty(to + 1)) to += 2;
    const [hasItemsBefore, hasItemsAfter] = [isSign(tokens[from - 1], ','), isSign(tokens[to], ',')];
    if (isAfterIn || (!hasItemsBefore && !hasItemsAfter)) writeNoItems(parsed, { from, to }, edits);
    else if (SKIP_NULL.includes(ownerOf(parsed, from) ?? '')) edits.replaceSpan({ from, to }, 'NULL');
    else edits.replaceSpan(hasItemsBefore ? { from: from - 1, to } : { from, to: to + 1 }, '');
    from = to - 1;
  }
}
