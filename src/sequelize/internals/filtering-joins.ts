/**
 * A required list of which nothing is selected only filters, but its join repeats the including row for each match.
 * Written as a test for a match, it gives the same instances from one row each.
 */
import escapeRegExp from 'lodash/escapeRegExp.js';
import { includesOf, type Include, type Options } from './index.js';
import type { QueryGenerator } from './types.js';

/** How a database's SQL is written. `Sql` is one. */
export interface Syntax {
  readonly generator: QueryGenerator;
  readonly subselect: string;
}

/** The SQL of an include's joins, with those of the includes below it. */
export interface Joins {
  readonly include: Include;
  readonly sql: string;
}

const treeOf = (include: Include): Include[] => [include, ...includesOf(include).flatMap(treeOf)];

const selectsNothing = ({ attributes }: Include): boolean => Array.isArray(attributes) && attributes.length === 0;

export function onlyFilters(include: Include): boolean {
  const tree = treeOf(include);
  const repeatsRows = tree.some(({ association }) => !association.isSingleAssociation);
  return include.required === true && repeatsRows && tree.every(selectsNothing);
}

/** A column that is named with its table, or an alias that is being given. */
const NO_REFERENCE = /(?:\.|\bAS )(?:"[^"]*"|`[^`]*`)/g;

/** Whether this SQL may read the include's tables, by their alias or by the bare name of a column. */
function mayReferTo(text: string, include: Include, { generator }: Syntax): boolean {
  const quote = String(generator.escape("'"));
  const strings = quote.includes('\\') ? /'(?:[^'\\]|\\.)*'/gs : /'[^']*'/g;
  const rest = text.replace(strings, ' ').replace(NO_REFERENCE, ' ');
  const columns = treeOf(include).flatMap(({ model }) => Object.values(model.rawAttributes).map(({ field }) => field));
  const names = [include.as, ...columns].map(escapeRegExp).join('|');
  return new RegExp(`(?<!\\w)(?:${names})(?!\\w)`, 'i').test(rest);
}

/** Turns each of these joins into a test, unless the rest of the statement needs its rows. */
export function withJoinsAsTests(
  statement: string,
  options: Options,
  filtering: readonly Joins[],
  syntax: Syntax,
): string {
  if (options.group || options.lock) return statement;
  return filtering.reduce((text, { include, sql }, index) => {
    const start = text.indexOf(sql);
    if (start === -1) return text;
    const [before, after] = [text.slice(0, start), text.slice(start + sql.length)];
    // Under a limit, what the first model selects and tests is in a subquery, which cannot see this join.
    const isHiddenFromFirst = Boolean(options.subQuery) && !include.subQuery;
    if (mayReferTo(isHiddenFromFirst ? after : before + after, include, syntax)) return text;
    const oneRow = `(SELECT 1 AS _one) AS _filter${index}`;
    return `${before} INNER JOIN ${oneRow} ON EXISTS (${syntax.subselect} 1 FROM ${oneRow}${sql})${after}`;
  }, statement);
}
