/** On MySQL and MariaDB, FOR UPDATE does not reach into a subquery. So the subquery of a model gets the clause too. */
import type { Span } from './brackets.js';
import type { Edits } from './edits.js';
import type { Table } from './outline.js';
import type { ParsedTemplate } from './parsed-template.js';
import { isSign, isWord } from './tokens.js';

/** The places of the names after the OF of a lock clause. */
const namesIn = (lock: Span, { outline, tokens }: ParsedTemplate): number[] =>
  outline.places(lock).filter((at) => isWord(tokens[at - 1], 'of') || isSign(tokens[at - 1], ','));

/** A lock clause without its OF. It is empty if the names after that leave the table out. */
function clauseFor(table: Table, lock: Span, parsed: ParsedTemplate): string {
  const names = namesIn(lock, parsed);
  if (names.length > 0 && !names.some((at) => parsed.nameAt(at) === parsed.nameAt(table.alias))) return '';
  const rest = parsed.outline.places(lock).filter((at) => !names.includes(at) && !names.includes(at + 1));
  // The only value that can stand here is the number of seconds to wait.
  return rest.map((at) => ` ${parsed.tokens[at]!.source || Number(parsed.valueAt(at))}`).join('');
}

/** The lock clause for the subquery of a model. */
export function lockOf(table: Table | undefined, parsed: ParsedTemplate, seen: readonly Table[] = []): string {
  const { outline, sql } = parsed;
  if (!table || !sql.dialect.locksSkipSubqueries || seen.includes(table)) return '';
  const { clauses, query } = outline.blocks.find(({ tables }) => tables.includes(table))!;
  if (clauses.lock) return clauseFor(table, clauses.lock, parsed);
  const reader = outline.tables.find((other) => other.query === query);
  return lockOf(reader, parsed, [...seen, table]);
}

/** Takes the models out of each OF, since MySQL refuses to lock a table twice. */
export function dropModelsFromLocks(parsed: ParsedTemplate, edits: Edits): void {
  for (const { clauses, tables } of parsed.sql.dialect.locksSkipSubqueries ? parsed.outline.blocks : []) {
    const names = clauses.lock ? namesIn(clauses.lock, parsed) : [];
    const isModelAt = (at: number): boolean =>
      tables.some((table) => parsed.nameAt(table.alias) === parsed.nameAt(at) && parsed.readableTableOf(table));
    if (!names.some(isModelAt)) continue;
    const others = names.filter((at) => !isModelAt(at)).map((at) => parsed.sql.quote(parsed.tokens[at]!.source));
    if (others.length === 0) edits.replaceSpan(clauses.lock!, '');
    else edits.replaceSpan({ from: names[0]!, to: names.at(-1)! + 1 }, others.join(', '));
  }
}
