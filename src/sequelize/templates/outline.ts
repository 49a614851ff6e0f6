/** Finds the queries in a template's text, with their clauses and their tables. It does not read expressions. */
import { Brackets, isWithin, type Span } from './brackets.js';
import type { Syntax } from './syntax.js';
import { isSign, isWord, words, type Token } from './tokens.js';

/** An entry in the list of a FROM. */
export interface Table {
  /** The last part of its name, or its opening bracket. */
  readonly at: number;
  /** Where the name is by which the query knows it. */
  alias: number;
  /** For a subquery and for the name of a WITH query, that query. */
  readonly query: Query | undefined;
  /** For a function that gives rows, its arguments. */
  readonly arguments: Span | undefined;
  readonly isLateral: boolean;
  /** Set where the text gives its columns new names. */
  columnNames: readonly Token[] | undefined;
}

/** The tables whose columns can be named at some place. */
export interface Scope {
  readonly tables: readonly Table[];
  readonly outer: Scope | undefined;
  readonly block: Block;
}

/** A condition of a WHERE or an ON, with the tables that it can name. */
export interface Filter {
  readonly span: Span;
  readonly tables: readonly Table[];
}

/** One SELECT. */
export interface Block {
  readonly span: Span;
  readonly query: Query;
  readonly tables: Table[];
  readonly filters: Filter[];
  readonly clauses: Partial<Record<Clause, Span>>;
  /** It has a USING or a NATURAL, which compare columns without an expression. */
  joinsByName: boolean;
}

export interface Query {
  /** How the query around it uses it. `list` is after IN, ANY or ALL. */
  readonly role: 'whole' | 'table' | 'value' | 'list' | 'exists';
  readonly span: Span;
  /** A UNION has several. */
  readonly blocks: Block[];
  isRecursive: boolean;
}

export interface WithQuery {
  /** Where its name is. */
  readonly at: number;
  readonly query: Query;
  readonly columnNames: readonly Token[] | undefined;
}

/** `other` is text that is no query: an expression, or a statement that writes. `rest` is what a write adds to a query. */
export type Clause =
  'select' | 'from' | 'where' | 'group' | 'having' | 'window' | 'order' | 'limit' | 'lock' | 'other' | 'rest';

const JOIN_KINDS = words('left right full inner outer cross natural');
const NO_ALIASES = [
  ...JOIN_KINDS,
  ...words(`join straight_join on using use force ignore indexed not tablesample partition with from set returning
    where group having window order limit offset fetch for lock union intersect except`),
];
const VERBS = words('select values table with insert update delete merge replace');
const SELECT_OPTIONS = /^(all|distinct|distinctrow|high_priority|straight_join|sql_\w+)$/;

/** Where the alias is that the text gives to a table which ends before `next`. */
export function aliasAt(tokens: readonly Token[], next: number): number | undefined {
  const token = tokens[next];
  if (isWord(token, 'as')) return next + 1;
  return !token || token.kind === 'sign' || isWord(token, ...NO_ALIASES) ? undefined : next;
}

/** What a part of a query can see of the text around it. */
interface Context {
  readonly outer: Scope | undefined;
  readonly withQueries: readonly WithQuery[];
}

export class Outline extends Brackets {
  readonly whole: Query;
  readonly blocks: Block[] = [];
  /** The tables of all blocks. */
  readonly tables: readonly Table[];
  readonly withQueries: WithQuery[] = [];
  /** The queries inside expressions, by their opening brackets. */
  readonly subqueries = new Map<number, Query>();
  /** The scope of each token that is part of an expression. */
  readonly scopes = new Map<number, Scope>();

  constructor(tokens: readonly Token[], syntax: Syntax) {
    super(tokens, syntax);
    const span = { from: this.#afterExplain(), to: tokens.length - (isSign(tokens.at(-1), ';') ? 1 : 0) };
    this.whole = this.#newQuery('whole', span);
    this.#readQuery(this.whole, this.whole.span, { outer: undefined, withQueries: [] });
    this.tables = this.blocks.flatMap(({ tables }) => tables);
  }

  /** Whether the text has a write, or several statements. */
  get writes(): boolean {
    const isWrite = ({ clauses: { other } }: Block): boolean =>
      other !== undefined && isWord(this.tokens[other.from], ...VERBS) && !isSign(this.tokens[other.from + 1], '(');
    return this.blocks.some(isWrite) || this.tokens.slice(0, -1).some((token) => isSign(token, ';'));
  }

  /** The query, if the text is one and nothing else, with or without brackets. */
  get onlyQuery(): Query | undefined {
    const expression = this.whole.blocks[0]?.clauses.other;
    if (!expression || this.whole.blocks.length > 1) return this.whole;
    return this.isBracketed(expression) ? this.subqueries.get(expression.from) : undefined;
  }

  #afterExplain(): number {
    const { tokens } = this;
    if (!isWord(tokens[0], 'explain')) return 0;
    const isOption = (at: number): boolean =>
      isSign(tokens[at], '(')
        ? !this.opensQuery(at)
        : /^(analy[sz]e|verbose|query|plan|extended|partitions|format|=|json|tree|traditional)$/.test(tokens[at]!.text);
    return this.places({ from: 1, to: tokens.length }).find((at) => !isOption(at)) ?? 0;
  }

  #newQuery(role: Query['role'], span: Span): Query {
    if (this.isBracketed(span) && role !== 'whole') return this.#newQuery(role, this.inside(span.from));
    return { role, span, blocks: [], isRecursive: false };
  }

  #readSubquery(role: Query['role'], at: number, context: Context): Query {
    const query = this.#newQuery(role, this.inside(at));
    this.#readQuery(query, query.span, context);
    return query;
  }

  #readQuery(query: Query, span: Span, around: Context): void {
    const { tokens } = this;
    const [from, context] = isWord(tokens[span.from], 'with') ? this.#readWith(span, around) : [span.from, around];
    const isSetOperator = (token: Token, at: number): boolean =>
      isWord(token, 'union', 'intersect', 'except') && !isWord(tokens[at - 1], 'as');
    const parts = this.split({ from, to: span.to }, isSetOperator);
    const isUnion = parts.length > 1;
    parts.forEach((part, index) => {
      let start = part.from + (index > 0 && isWord(tokens[part.from], 'all', 'distinct') ? 1 : 0);
      // An expression may start with a subquery too.
      const next = this.after(start);
      const isPart = query.role !== 'whole' || isUnion || (next < part.to && this.#clauseAt(next) !== undefined);
      if (this.opensQuery(start) && isPart) {
        this.#readQuery(query, this.inside(start), context);
        start = next;
      }
      if (start < part.to) this.#readBlock(query, { from: start, to: part.to }, context);
    });
  }

  #namesIn(at: number): Token[] | undefined {
    if (!isSign(this.tokens[at], '(')) return undefined;
    return this.items(this.inside(at)).map(({ from }) => this.tokens[from]!);
  }

  /** Reads the list after WITH. Returns where the query goes on, and what it can see there. */
  #readWith(span: Span, around: Context): [number, Context] {
    const { tokens } = this;
    const own: WithQuery[] = [];
    let end = span.from + 1;
    for (const at of this.places(span)) {
      const followsBody = at === end && own.length > 0;
      if (at > span.from && (isWord(tokens[at], ...VERBS) || (followsBody && isSign(tokens[at], '(')))) {
        // A WITH query may itself be called "merge" or "replace".
        if (followsBody || !(isSign(tokens[at - 1], ',') || isWord(tokens[at - 1], 'with', 'recursive'))) {
          end = at;
          break;
        }
      }
      if (!isWord(tokens[at], 'as')) continue;
      let body = at + 1;
      while (isWord(tokens[body], 'not', 'materialized')) body++;
      const names = this.opening(at - 1);
      const query = this.#newQuery('table', this.inside(body));
      own.push({ at: (names ?? at) - 1, query, columnNames: names === undefined ? undefined : this.#namesIn(names) });
      end = this.after(body);
    }
    const seeingUpTo = (count: number): Context => ({
      outer: around.outer,
      withQueries: [...around.withQueries, ...own.slice(0, count)],
    });
    const seeEachOther = isWord(tokens[span.from + 1], 'recursive') || this.syntax.withQueriesSeeEachOther;
    own.forEach(({ query }, index) =>
      this.#readQuery(query, query.span, seeingUpTo(seeEachOther ? own.length : index)),
    );
    this.withQueries.push(...own);
    return [end, seeingUpTo(own.length)];
  }

  /** The clause that starts here, and how many words open it. Some of these words may also be the names of columns. */
  #clauseAt(at: number): [Clause, number] | undefined {
    const [before, token, next] = [this.tokens[at - 1], this.tokens[at]!, this.tokens[at + 1]];
    if (token.kind !== 'word' || isWord(before, 'as', 'for')) return undefined;
    const isCount = this.syntax.reservesOffset ?? ['number', 'value', 'parameter'].includes(next?.kind ?? '');
    const isComparison = isWord(before, 'distinct') && isWord(this.tokens[at - 2], 'is', 'not');
    if (isWord(token, 'from')) return isComparison ? undefined : ['from', 1];
    if (isWord(token, 'where', 'having', 'limit')) return [token.text as Clause, 1];
    if (isWord(token, 'group', 'order') && isWord(next, 'by')) return [token.text as Clause, 2];
    if (isWord(token, 'window') && isWord(this.tokens[at + 2], 'as')) return ['window', 1];
    if (isWord(token, 'offset') ? isCount : isWord(token, 'fetch') && isWord(next, 'first', 'next'))
      return ['limit', 1];
    if (isWord(token, 'for') && isWord(next, 'update', 'share', 'no', 'key')) return ['lock', 0];
    if (isWord(token, 'lock') && isWord(next, 'in')) return ['lock', 0];
    if (isWord(token, 'into') && !isWord(before, 'insert', 'replace', 'merge')) return ['rest', 1];
    const endsFilter = isWord(token, 'returning') || (isWord(token, 'on') && isWord(next, 'conflict', 'duplicate'));
    return endsFilter && !isWord(this.tokens[this.whole.span.from], 'select') ? ['rest', 1] : undefined;
  }

  /** The first clause of a block, and where its contents start. */
  #firstClause(at: number): [Clause, number] {
    const { tokens } = this;
    if (isWord(tokens[at], 'table')) return ['from', at + 1];
    if (isWord(tokens[at], 'values')) return ['select', at + 1];
    if (!isWord(tokens[at], 'select')) return ['other', at];
    let from = at + 1;
    while (tokens[from]?.kind === 'word' && SELECT_OPTIONS.test(tokens[from]!.text)) from++;
    return ['select', isWord(tokens[from], 'on') ? this.after(from + 1) : from];
  }

  #readBlock(query: Query, span: Span, context: Context): void {
    const block: Block = { span, query, tables: [], filters: [], clauses: {}, joinsByName: false };
    const { clauses, tables } = block;
    const scope: Scope = { tables, outer: context.outer, block };
    query.blocks.push(block);
    this.blocks.push(block);

    let [clause, from] = this.#firstClause(span.from);
    if (clause === 'select') this.#readExpression({ from: span.from + 1, to: from }, scope, context);
    // In an expression, FROM belongs to a function.
    const hasTables = clause !== 'other' || isWord(this.tokens[from], ...VERBS);
    const close = (to: number): void => {
      clauses[clause] = { from, to };
      if (clause === 'from') this.#readJoins({ from, to }, block, context);
      else if (clause !== 'lock') this.#readExpression({ from, to }, scope, context);
    };
    for (const at of this.places({ from, to: span.to })) {
      const [next, length] = this.#clauseAt(at) ?? [clause, 0];
      if (next === clause || (next === 'from' && (!hasTables || clauses.from))) continue;
      close(at);
      [clause, from] = [next, at + length];
    }
    close(span.to);
    if (clauses.where) block.filters.push({ span: clauses.where, tables });
  }

  #readExpression({ from, to }: Span, scope: Scope, { withQueries }: Context): void {
    for (let at = from; at < to; at++) {
      const before = this.tokens[at - 1];
      this.scopes.set(at, scope);
      if (!this.opensQuery(at)) continue;
      const role = isWord(before, 'in', 'any', 'all', 'some') ? 'list' : isWord(before, 'exists') ? 'exists' : 'value';
      this.subqueries.set(at, this.#readSubquery(role, at, { outer: scope, withQueries }));
      at = this.after(at) - 1;
    }
  }

  /** Reads the list of a FROM, or a join in brackets. */
  #readJoins(span: Span, block: Block, context: Context): void {
    const { tokens } = this;
    const { tables } = block;
    const isJoin = (at: number): boolean =>
      isWord(tokens[at], 'join', 'straight_join') && !isWord(tokens[at - 1], 'for');
    const isBreak = (at: number): boolean =>
      isJoin(at) || isSign(tokens[at], ',', '}') || isWord(tokens[at], 'on', 'using');
    const breaks = this.places(span).filter(isBreak);
    /** The first table of each side of the joins whose conditions are still to come. */
    const sides = [tables.length];
    this.#readTable({ from: span.from, to: breaks[0] ?? span.to }, block, context);
    breaks.forEach((at, index) => {
      let to = breaks[index + 1] ?? span.to;
      while (isJoin(breaks[index + 1] ?? -1) && isWord(tokens[to - 1], ...JOIN_KINDS)) to--;
      const kinds = tokens.slice(Math.max(0, at - 3), at).filter((token) => isWord(token, 'cross', 'natural'));
      const part = { from: at + 1, to };
      if (isWord(tokens[at], 'using') || kinds.some((token) => token.text === 'natural')) block.joinsByName = true;
      if (isWord(tokens[at], 'on', 'using') && sides.length > 1) sides.pop();
      if (isWord(tokens[at], 'on')) {
        const joined = tables.slice(this.syntax.joinsAreFlat ? sides[0] : sides.at(-1));
        block.filters.push({ span: part, tables: joined });
        this.#readExpression(part, { tables: joined, outer: context.outer, block }, context);
      }
      // To SQLite, a comma is a join like any other.
      if (isSign(tokens[at], ',') && !this.syntax.joinsAreFlat) sides.splice(0, sides.length, tables.length);
      else if (isJoin(at) && kinds.length === 0) sides.push(tables.length);
      const namesTable = isWord(tokens[at], 'using') && !isSign(tokens[at + 1], '(');
      if (isJoin(at) || isSign(tokens[at], ',') || namesTable) this.#readTable(part, block, context);
    });
  }

  #readTable(span: Span, block: Block, context: Context): void {
    const { tokens } = this;
    const { tables } = block;
    const lateral = { ...context, outer: { tables: [...tables], outer: context.outer, block } };
    let at = span.from;
    if (isSign(tokens[at], '{')) at += 2;
    const prefix = isWord(tokens[at], ...this.syntax.tablePrefixes) ? tokens[at++] : undefined;
    const isLateral = isWord(prefix, 'lateral');
    while (isSign(tokens[at], '.') || isSign(tokens[at + 1], '.') || isWord(tokens[at + 1], 'from')) at++;
    if (at >= span.to) return;

    const isBracket = isSign(tokens[at], '(');
    const isCall = !isBracket && isSign(tokens[at + 1], '(');
    let end = this.after(isCall ? at + 1 : at);
    if (isWord(tokens[end + 1], 'ordinality')) end += 2;
    const alias = end < span.to ? aliasAt(tokens, end) : undefined;
    const columnNames = alias === undefined ? undefined : this.#namesIn(alias + 1);
    if (isBracket && !this.opensQuery(at)) {
      const first = tables.length;
      this.#readJoins(this.inside(at), block, context);
      if (alias !== undefined)
        for (const table of tables.slice(first)) Object.assign(table, { alias, columnNames: [] });
      return;
    }
    const isBare = !isCall && !isSign(tokens[at - 1], '.') && tokens[at]!.kind !== 'value';
    const named = isBare
      ? context.withQueries.findLast((own) => tokens[own.at]?.exact === tokens[at]!.exact)
      : undefined;
    if (named && isWithin(at, named.query.span)) named.query.isRecursive = true;
    const query = isBracket ? this.#readSubquery('table', at, isLateral ? lateral : context) : named?.query;
    const args = isCall ? this.inside(at + 1) : undefined;
    if (args) this.#readExpression(args, lateral.outer, context);
    // What follows, such as a sample, may hold queries.
    for (const rest of this.places({ from: end, to: span.to }))
      if (isSign(tokens[rest], '(') && rest - 1 !== alias)
        this.#readExpression({ from: rest, to: this.after(rest) }, lateral.outer, context);
    const table = { at, alias: alias ?? at, query, arguments: args, isLateral };
    tables.push({ ...table, columnNames: columnNames ?? named?.columnNames });
  }
}
