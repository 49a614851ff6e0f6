/**
 * A database merges a model's subquery into the statement, and may then run the template's expressions on a row before
 * the policy has tested it. Expressions that could fail are held back here, in one of two ways:
 *
 *     CASE WHEN EXISTS (<the readable row with the key of o>) THEN (<test>) END     a shield, which costs no index
 *     (SELECT … OFFSET 0)                                                           a fence, which nothing is moved into
 */
import { Expressions, isModel } from '../internals/index.js';
import { isWithin, type Span } from './brackets.js';
import type { Edits } from './edits.js';
import { lockOf } from './locks.js';
import { Risks } from './may-fail.js';
import type { Block, Filter, Query, Table } from './outline.js';
import type { ParsedTemplate } from './parsed-template.js';
import type { ReadableTable } from './readable-table.js';
import { isSign, isWord } from './tokens.js';

export class Barriers {
  /** Something that could fail may run as soon as a row has been read, and before it is joined. */
  #decidesFirst = false;
  /** The places of the models that are fenced. */
  readonly #fencedModels = new Set<number>();
  readonly #fencedQueries = new Set<Query>();
  readonly #shielded: Span[] = [];
  readonly #risks: Risks;
  readonly #policyHasSubquery: boolean;

  /** Adds to `edits` what must stand in the text. */
  constructor(
    private readonly parsed: ParsedTemplate,
    private readonly edits: Edits,
  ) {
    this.#risks = new Risks(parsed);
    const { blocks, tables } = parsed.outline;
    this.#policyHasSubquery = tables.some((table) => parsed.readableTableOf(table)?.hasSubquery);
    if (tables.some((table) => parsed.readableTableOf(table)?.hidesRows))
      for (const block of blocks) this.#guard(block);
    if (parsed.sql.dialect.losesSubqueryFilters) for (const block of blocks) this.#keepFilter(block);
  }

  /** The subquery for the model at this place. */
  writeTable(readable: ReadableTable, at: number): string {
    const table = this.parsed.outline.tables.find((candidate) => candidate.at === at);
    const isFenced = readable.hidesRows && (!table || this.#fencedModels.has(at));
    const fence = isFenced ? ` ${this.parsed.sql.dialect.fence}` : '';
    return readable.write(fence + lockOf(table, this.parsed), this.#decidesFirst && !isFenced);
  }

  /** Whether the table is a model with hidden rows, or is made from one. */
  #hidesRows(table: Table, seen = new Set<Query>()): boolean {
    const { query } = table;
    if (!query) return this.parsed.readableTableOf(table)?.hidesRows === true;
    if (seen.has(query)) return false;
    seen.add(query);
    return query.blocks.some(({ tables }) => tables.some((inner) => this.#hidesRows(inner, seen)));
  }

  #guard(block: Block): void {
    const risks = this.#risks;
    const { query, tables, clauses } = block;
    if (!tables.some((table) => this.#hidesRows(table))) return;
    for (const filter of block.filters) this.#guardFilter(filter, block);
    if (clauses.having) this.#guardHaving(clauses.having, block);

    if (this.#policyHasSubquery && this.#mayFailEarly(block)) this.#decidesFirst = true;
    // What a subquery after IN selects becomes the condition of a join.
    if (this.#followsIn(query) && this.#selectsFallibly(block)) this.#fenceQuery(query);
    for (const { query: inner, isLateral } of tables) {
      const isCompared = block.joinsByName && risks.selectsFallibly(inner);
      if (inner && (isCompared || (isLateral && risks.queryMayFail(inner)))) this.#fenceQuery(inner);
    }
  }

  #selectsFallibly(block: Block): boolean {
    return block.query.role !== 'exists' && this.parsed.itemsOf(block).some((item) => this.#risks.mayFailOnRow(item));
  }

  /** Whether what the block sorts by, selects or calls as a table could fail before a subquery of the policy has run. */
  #mayFailEarly(block: Block): boolean {
    const { outline, tokens } = this.parsed;
    const { query, tables, clauses } = block;
    const sorted = [clauses.group, clauses.order].flatMap((span) => (span ? outline.items(span) : []));
    if (sorted.some((span) => this.#risks.mayFailOnRow(span)) || tables.some((table) => table.arguments)) return true;
    const isOnlyShown =
      query.role === 'whole' && sorted.length === 0 && !isWord(tokens[query.span.from + 1], 'distinct');
    return !isOnlyShown && this.#selectsFallibly(block);
  }

  #followsIn(query: Query): boolean {
    const { outline, environment } = this.parsed;
    return query.role === 'list' || (query === outline.onlyQuery && environment.mayFollowIn === true);
  }

  /**
   * MySQL 8.4 forgets the WHERE of a subquery after IN, if it cannot make a join of it and the only table there is a
   * temporary one. A shield can bring about the first, and a fence the second. It does not forget one beside a HAVING.
   */
  #keepFilter({ query, tables, clauses: { where, group, having }, span }: Block): void {
    const [table] = tables;
    if (!this.#followsIn(query) || !table || tables.length > 1 || !where || group || having) return;
    const isFenced = table.query ? this.#fencedQueries.has(table.query) : this.#fencedModels.has(table.at);
    const mayBeShielded = (): boolean =>
      this.#shielded.some((test) => isWithin(span.from, test)) || this.#risks.queryMayFail(query);
    if (isFenced || (table.query && mayBeShielded())) this.edits.enclose(where, '', ' HAVING 1');
  }

  /** Beside a GROUP BY, a database moves a HAVING into the WHERE unless it has an aggregate. */
  #guardHaving(having: Span, block: Block): void {
    for (const test of this.parsed.outline.conjuncts(having).filter((span) => this.#risks.mayFail(span))) {
      const isPerGroup = this.#risks.aggregates(test) && !this.#hasOr(test);
      if (isPerGroup) continue;
      this.#decidesFirst = true;
      if (!block.clauses.group) continue;
      if (this.parsed.isOpaque(having)) block.tables.forEach((table) => this.#fence(table));
      else this.edits.wrap(test, 'CASE WHEN COUNT(*) >= 0 THEN (', ') END');
    }
  }

  /** A database may draw a test of single rows out of an OR. */
  #hasOr({ from, to }: Span): boolean {
    return this.parsed.tokens.slice(from, to).some((token) => isWord(token, 'or'));
  }

  #guardFilter({ span, tables }: Filter, block: Block): void {
    const { parsed } = this;
    for (const test of parsed.outline.conjuncts(span).filter((part) => this.#risks.mayFail(part))) {
      if (block.tables.length > 1 || block.query.role !== 'whole') this.#decidesFirst = true;
      // SQLite lets an ON name tables that are joined later, and a shield cannot name those everywhere.
      const named = this.#tablesIn(test, block);
      for (const table of named.filter((other) => !tables.includes(other))) this.#fence(table);
      if (parsed.isOpaque(span)) tables.forEach((table) => this.#fence(table));
      else for (const part of this.#sidesOfJoin(test, block) ?? [{ span: test, tables }]) this.#shield(part, tables);
    }
  }

  /** The tables of the block whose columns an expression could name. */
  #tablesIn(span: Span, { tables }: Block): Table[] {
    const { parsed } = this;
    const names = parsed.namesIn(span);
    const holdsCall = parsed.tokens.slice(span.from, span.to).some((_, index) => {
      const value = parsed.valueAt(span.from + index);
      return value instanceof Expressions.Fn || (Array.isArray(value) && !parsed.isData(span.from + index));
    });
    const isNamed = (table: Table): boolean =>
      names.some((name) => {
        if (name.table !== undefined) return name.table === parsed.nameAt(table.alias);
        const source = parsed.sourceOf(name)?.table;
        return source ? source === table : parsed.mayHave(table, name.name);
      });
    return holdsCall ? [...tables] : tables.filter(isNamed);
  }

  /**
   * For `a.id = f(b.code)`, the sides that could fail. A shield around all of it would make the database try each pair
   * of rows.
   */
  #sidesOfJoin(test: Span, block: Block): Filter[] | undefined {
    const { parsed } = this;
    const { outline, tokens } = parsed;
    const isBreak = (at: number): boolean => isWord(tokens[at], 'or', 'xor') || this.#risks.isOperator(tokens[at]!, at);
    const breaks = outline.places(test).filter(isBreak);
    const isEquality = breaks.length === 1 && isSign(tokens[breaks[0]!], '=');
    const hasJunction =
      parsed.syntax.signsJoinTests && outline.places(test).some((at) => isSign(tokens[at], '||', '&&', ':='));
    const isConverted =
      parsed.sql.dialect.convertsToCompare && parsed.environment.around?.root.anchor?.isWritten === true;
    if (!isEquality || hasJunction || isConverted) return undefined;
    const spans = outline.split(test, (token) => isSign(token, '='));
    const sides = spans.map((span) => ({ span, tables: this.#tablesIn(span, block) }));
    const isRow = (span: Span): boolean =>
      isWord(tokens[span.from], 'row') ||
      (outline.isBracketed(span) && outline.items(outline.inside(span.from)).length > 1);
    const isShared = sides[0]!.tables.some((table) => sides[1]!.tables.includes(table));
    if (isShared || spans.some((span) => isRow(span) || parsed.namesIn(span).length === 0)) return undefined;
    const fallible = sides.filter(({ span }) => this.#risks.mayFail(span));
    const hasSubquery = (span: Span): boolean => [...outline.subqueries.keys()].some((at) => isWithin(at, span));
    return fallible.length > 0 && !fallible.some(({ span }) => hasSubquery(span)) ? fallible : undefined;
  }

  #shield({ span, tables }: Filter, visible: readonly Table[]): void {
    const tests = tables.filter((table) => visible.includes(table)).flatMap((table) => this.#readableOrFenced(table));
    if (tests.length === 0) return;
    this.#shielded.push(span);
    this.edits.wrap(span, `CASE WHEN ${tests.join(' AND ')} THEN (`, ') END');
  }

  /** That the table's row is readable, or is one that an outer join made up. A table that cannot tell is fenced. */
  #readableOrFenced(table: Table): string[] {
    const { parsed } = this;
    const { sql } = parsed;
    const readable = parsed.readableTableOf(table);
    const model = parsed.valueAt(table.alias);
    const alias = isModel(model) ? sql.quote(sql.bareName(model)) : parsed.tokens[table.alias]?.source;
    if (!readable?.hidesRows || !readable.key || table.columnNames || !alias) {
      this.#fence(table);
      return [];
    }
    const columns = readable.key.map(({ field }) => sql.quote(field));
    const isSameRow = columns.map((column) => `_shield.${column} = ${alias}.${column}`).join(' AND ');
    const found = `SELECT 1 FROM ${readable.write(lockOf(table, this.parsed))} AS _shield WHERE ${isSameRow}`;
    return [`(${alias}.${columns[0]} IS NULL OR EXISTS (${found}))`];
  }

  #fence(table: Table): void {
    if (!this.#hidesRows(table)) return;
    if (table.query) this.#fenceQuery(table.query);
    else this.#fencedModels.add(table.at);
  }

  /** The tests inside a fenced query keep their indexes. A recursive query is a fence already. */
  #fenceQuery(query: Query): void {
    const { parsed, edits } = this;
    const { span, blocks, role } = query;
    const { fencesOnlyTables } = parsed.sql.dialect;
    const fence = ` ${parsed.sql.dialect.fence}`;
    const fenceTables = ({ tables }: Block): void => tables.forEach((table) => this.#fence(table));
    this.#decidesFirst = true;
    if (this.#fencedQueries.has(query) || query.isRecursive) return;
    this.#fencedQueries.add(query);
    // MySQL and MariaDB take no LIMIT after IN.
    if (parsed.isOpaque(span) || (fencesOnlyTables && role !== 'table')) blocks.forEach(fenceTables);
    else if (fencesOnlyTables && blocks.length > 1) {
      // MariaDB moves a test past the LIMIT of a UNION, but not past that of each of its parts.
      for (const block of blocks) {
        const { from, order, limit, lock } = block.clauses;
        if (!from || order || limit || lock) fenceTables(block);
        else edits.enclose(block.span, '(', `${fence})`);
      }
    } else {
      const last = blocks.at(-1)!;
      const { limit, lock } = last.span.to === span.to ? last.clauses : {};
      if (!limit) edits.enclose({ from: span.from, to: lock?.from ?? span.to }, '', fence);
    }
  }
}
