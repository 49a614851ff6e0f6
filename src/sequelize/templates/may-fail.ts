/** What `leakproof.ts` does for a `where`, for the text of a template: it lists the expressions that no row can make fail. */
import { Op } from 'sequelize';
import type { ColumnType } from '../../core/conditions/schema.js';
import { Expressions } from '../internals/index.js';
import { isArray } from '../../core/support.js';
import { INTEGER, isLeakproof, leakproofType, TEXT, type Setting } from '../rewrite/leakproof.js';
import { functionKind } from '../rewrite/sql-functions.js';
import type { Span } from './brackets.js';
import { endsOperand } from './column-names.js';
import type { Block, Query } from './outline.js';
import type { ColumnName, ParsedTemplate } from './parsed-template.js';
import { isSign, isWord, words, type Token } from './tokens.js';

const COMPARISONS = words('= == <> != < <= > >= <=> ,');
const JSON_STEPS = words('-> ->> #> #>>');
const CONTAINMENT = words('@> <@ && @@ ?| ?&');
const PATTERN_WORDS = words('like ilike glob');
/** These stand between or beside operands, and compute nothing that could fail. */
const OPERATOR_WORDS = [
  ...PATTERN_WORDS,
  ...words(`and not is in between escape distinct from collate exists any all some match against isnull
    notnull asc desc nulls`),
];

const TYPE_WORDS = words('time zone with without precision boolean mode both leading trailing');

const KEEP_THEIR_TYPE = words('lower upper lcase ucase trim ltrim rtrim unaccent coalesce ifnull nullif min max row');
const COUNT = words('count length char_length');

/** On constants, PostgreSQL runs these when it plans the statement, and the other databases give NULL for bad input. */
const ON_CONSTANTS = words(`
  cast convert concat concat_ws replace left right substr substring round floor ceil least greatest extract interval
  now curdate utc_timestamp current_timestamp date time datetime timestamp date_trunc date_add date_sub date_format
  strftime julianday unixepoch unix_timestamp from_unixtime str_to_date to_date to_timestamp make_date make_interval
  last_day timezone convert_tz unhex uuid_to_bin decode md5 sha1 sha2 to_tsquery plainto_tsquery phraseto_tsquery
  websearch_to_tsquery char varchar decimal numeric`);

/** What a test compares: a column, a known value, or something of which neither is known. */
type Operand = { type: ColumnType } | { value: unknown } | 'unknown' | 'constant';

/** Undefined stands for an expression that could fail. */
type Operands = Operand[] | undefined;

function together(parts: readonly Operands[]): Operands {
  const operands: Operand[] = [];
  for (const part of parts) {
    if (!part) return undefined;
    for (const operand of part) operands.push(operand);
  }
  return operands;
}

/** Kinds of column that MySQL compares with another kind without a conversion that could fail. */
const FAMILIES: Partial<Record<string, string>> = {
  decimal: 'integer',
  float: 'integer',
  boolean: 'integer',
  enum: 'text',
  uuid: 'text',
  day: 'instant',
};

/** Looks into each query once. A recursive one that meets itself gets the answer `meanwhile`. */
function once<T>(answers: Map<Query, T>, query: Query, meanwhile: T, look: () => T): T {
  if (!answers.has(query)) {
    answers.set(query, meanwhile);
    answers.set(query, look());
  }
  return answers.get(query) as T;
}

export class Risks {
  readonly #setting: Setting;
  readonly #selectsFallibly = new Map<Query, boolean>();
  readonly #selected = new Map<Query, Operands>();

  constructor(private readonly parsed: ParsedTemplate) {
    const isWrite = parsed.environment.around?.root.anchor?.isWritten === true;
    this.#setting = { dialect: parsed.sql.dialect, isWrite, typeOfColumn: () => undefined };
  }

  /** Whether an expression could raise an error on some row. */
  mayFail(span: Span): boolean {
    return this.#expression(span) === undefined;
  }

  /** The same, leaving out what is computed from groups or windows, which hold only rows that have passed every filter. */
  mayFailOnRow(span: Span): boolean {
    const hasWindow = this.parsed.outline.places(span).some((at) => isWord(this.parsed.tokens[at], 'over'));
    return !hasWindow && !this.aggregates(span) && this.mayFail(span);
  }

  /** Whether the span has an aggregate, other than in a subquery or over a window. */
  aggregates({ from, to }: Span): boolean {
    const { tokens, outline } = this.parsed;
    for (let at = from; at < to; at = outline.subqueries.has(at) ? outline.after(at) : at + 1) {
      const isCall = isSign(tokens[at + 1], '(') && !isWord(tokens[at], 'distinct');
      const isAggregate = isCall && functionKind(tokens[at]!.text) === 'aggregate';
      // With two arguments, SQLite's min and max are ordinary functions.
      const isScalar = isWord(tokens[at], 'min', 'max') && outline.items(outline.inside(at + 1)).length > 1;
      if (isAggregate && !isScalar && !isWord(tokens[outline.after(at + 1)], 'over')) return true;
    }
    return false;
  }

  /** Whether a value that the query selects could fail, once the query around it computes that value in a filter. */
  selectsFallibly(query: Query | undefined): boolean {
    const isFallible = (block: Block): boolean =>
      this.parsed.itemsOf(block).some((item) => this.mayFailOnRow(item)) ||
      block.tables.some((table) => this.selectsFallibly(table.query));
    return query !== undefined && once(this.#selectsFallibly, query, false, () => query.blocks.some(isFallible));
  }

  /** Whether anything in the query could fail, however many rows it may give. */
  queryMayFail(query: Query): boolean {
    return this.#query(query) === undefined;
  }

  /** What the query selects, unless something in it could fail. */
  #query(query: Query): Operands {
    const { parsed } = this;
    const ofBlock = (block: Block): Operands => {
      const { group, having, order, window, other } = block.clauses;
      const rest = [...block.filters.map(({ span }) => span), group, having, order, window, other];
      const fails =
        rest.some((span) => span && this.mayFail(span)) ||
        block.tables.some((table) => table.arguments !== undefined || (table.query && this.queryMayFail(table.query)));
      return fails ? undefined : together(parsed.itemsOf(block).map((item) => this.#expression(item)));
    };
    const selected = once(this.#selected, query, [], () => together(query.blocks.map(ofBlock)));
    return selected && query.role === 'exists' ? [] : selected;
  }

  /** A subquery that stands for a value fails on a second row, except on SQLite. */
  #hasOneRow({ blocks }: Query): boolean {
    const { parsed } = this;
    if (parsed.sql.dialect.takesFirstRowOfSubquery) return true;
    const { limit, group, from, select } = blocks.at(-1)?.clauses ?? {};
    if (limit && limit.to === limit.from + 1 && parsed.tokens[limit.from]!.source === '1') return true;
    return blocks.length === 1 && select !== undefined && (!from || (!group && this.aggregates(select)));
  }

  #expression(span: Span): Operands {
    const operands = this.parsed.outline.tests(span).map((test) => this.#test(test));
    return operands.length === 1 ? operands[0] : together(operands) && [{ type: INTEGER }];
  }

  /** Whether the token stands between two operands, or beside one. */
  isOperator(token: Token, at: number): boolean {
    const { outline, names, tokens } = this.parsed;
    // After an operand, a question mark is PostgreSQL's test for a key.
    if (token.source === '?') return names.has(at - 1) || endsOperand(outline, at - 1);
    if (token.kind === 'word')
      return isWord(token, ...OPERATOR_WORDS) && (!names.has(at) || isWord(tokens[at - 1], 'not'));
    if (isSign(token, ...COMPARISONS)) return true;
    const { jsonPathsCannotFail, hasContainmentOperators } = this.#setting.dialect;
    if (isSign(token, ...JSON_STEPS)) return jsonPathsCannotFail === true;
    return hasContainmentOperators === true && isSign(token, ...CONTAINMENT);
  }

  /** One comparison, or a list of operands. */
  #test(span: Span): Operands {
    const { outline, tokens, syntax } = this.parsed;
    const isOr = (at: number): boolean =>
      isWord(tokens[at], 'or', 'xor') || (syntax.signsJoinTests === true && isSign(tokens[at], '||'));
    if (outline.places(span).some(isOr)) return this.#expression(span);
    const parts = outline.split(span, (token, at) => this.isOperator(token, at));
    const operands = together(
      parts.map((part, index) =>
        isWord(tokens[part.from - 1], ...PATTERN_WORDS) ? this.#pattern(part, parts[index + 1]) : this.#operand(part),
      ),
    );
    return operands && this.#needsNoConversion(operands) ? operands : undefined;
  }

  #needsNoConversion(operands: readonly Operand[]): boolean {
    const types = operands
      .filter((operand) => typeof operand === 'object' && 'type' in operand)
      .map(({ type }) => type);
    const kinds = new Set<string>(types.map(({ kind }) => kind));
    // PostgreSQL turns a decimal into a float to compare the two, and a float has less room.
    if (!this.#setting.dialect.convertsToCompare) return !(kinds.has('decimal') && kinds.has('float'));
    // In a write, MySQL and MariaDB fail on a value that they must convert.
    if (!this.#setting.isWrite || operands.length === 1) return true;
    const families = new Set([...kinds].map((kind) => FAMILIES[kind] ?? kind));
    const fits = (operand: Operand): boolean => {
      if (typeof operand === 'string') return operand === 'constant' && (families.has('instant') || !types[0]);
      return 'type' in operand || !types[0] || isLeakproof({ [Op.eq]: operand.value }, types[0], this.#setting);
    };
    return families.size <= 1 && operands.every(fits);
  }

  /** The value of a literal, of a parameter, or of one of the template's values. */
  #valueAt(at: number): unknown {
    const { parsed } = this;
    const token = parsed.tokens[at]!;
    if (token.kind === 'string') return token.exact;
    if (token.kind === 'number') return Number(token.text);
    if (token.kind === 'parameter') return parsed.parameterAt(at);
    if (isWord(token, 'null', 'true', 'false')) return token.text === 'null' ? null : token.text === 'true';
    return parsed.isData(at) ? parsed.valueAt(at) : undefined;
  }

  /** A pattern must be known text, which may be put together by `||` or `concat()`. */
  #pattern(span: Span, next: Span | undefined): Operands {
    const { tokens } = this.parsed;
    const pieces: unknown[] = [];
    for (let at = span.from; at < span.to; at++)
      if (!isSign(tokens[at], '||', '(', ')', ',') && !isWord(tokens[at], 'concat', 'lower', 'upper'))
        pieces.push(this.#valueAt(at));
    const escape = next && isWord(tokens[next.from - 1], 'escape') ? this.#valueAt(next.from) : '\\';
    if (!pieces.every((piece) => typeof piece === 'string') || typeof escape !== 'string') return undefined;
    const pattern = pieces.join('');
    const usual = escape === '\\' ? pattern : pattern.replaceAll('\\', '_').split(escape).join('\\');
    return isLeakproof({ [Op.like]: usual }, TEXT, this.#setting) ? [] : undefined;
  }

  #isConstant({ from, to }: Span): boolean {
    const { tokens, names, outline } = this.parsed;
    return tokens.slice(from, to).every((token, index) => {
      const at = from + index;
      if (outline.subqueries.has(at) || (names.has(at) && token.kind !== 'string' && !this.#isTypeWord(at)))
        return false;
      if (token.kind === 'value') return this.parsed.isData(at);
      const isCall = token.kind !== 'sign' && isSign(tokens[at + 1], '(');
      return !isCall || isWord(token, ...ON_CONSTANTS, ...KEEP_THEIR_TYPE, ...COUNT, ...OPERATOR_WORDS);
    });
  }

  /** MySQL and MariaDB compute a constant only once a row needs it. They fail on an overflow, and in a write on bad text. */
  #staysInRange({ from, to }: Span): boolean {
    const { tokens, sql } = this.parsed;
    const own = tokens.slice(from, to);
    const computes = own.some((token) => isSign(token, '+', '-', '*', '/', '<<') || isWord(token, 'div', 'round'));
    const isTime = own.some((token) => isWord(token, 'interval'));
    if (!sql.dialect.convertsToCompare || own.length === 1 || !(this.#setting.isWrite || (computes && !isTime)))
      return true;
    const values = own.flatMap(({ kind }, index) =>
      kind === 'word' || kind === 'sign' ? [] : [this.#valueAt(from + index)],
    );
    const sizes = values.map((value) => (typeof value === 'number' ? Math.abs(value) || 1 : Infinity));
    return sizes.reduce((product, size) => product * Math.max(2, size, 1 / size), 1) < Number.MAX_SAFE_INTEGER;
  }

  /** The later words of a type, of `AT TIME ZONE` and of `IN BOOLEAN MODE`, and the side that TRIM takes. */
  #isTypeWord(at: number): boolean {
    const { tokens, names } = this.parsed;
    const isKnownWord = isWord(tokens[at], ...TYPE_WORDS);
    return isKnownWord && !this.parsed.columnFor(names.get(at)) && tokens[at - 1]?.kind !== 'sign';
  }

  #operand(span: Span): Operands {
    const { tokens, outline, names } = this.parsed;
    const { from, to } = span;
    const name = names.get(from);
    if (from >= to) return [];
    if (name?.to === to && (tokens[from]!.kind !== 'string' || this.parsed.columnFor(name))) return this.#column(name);
    if (to === from + 1 && tokens[from]!.kind === 'value') return this.#given(this.parsed.valueAt(from), from);
    if (outline.isBracketed(span)) {
      const query = outline.subqueries.get(from);
      if (query?.role === 'value' && !this.#hasOneRow(query)) return undefined;
      return query ? this.#query(query) : this.#expression(outline.inside(from));
    }
    if (this.#isConstant(span) && this.#staysInRange(span)) {
      const value = to === from + 1 ? this.#valueAt(from) : undefined;
      return [value === undefined ? 'constant' : { value }];
    }
    if (!outline.isBracketed({ from: from + 1, to })) return undefined;
    const operands = this.#operand({ from: from + 1, to });
    if (isWord(tokens[from], ...COUNT)) return operands && [{ type: INTEGER }];
    // In coalesce(), a row decides whether a constant is computed at all.
    return isWord(tokens[from], ...KEEP_THEIR_TYPE) && !operands?.includes('constant') ? operands : undefined;
  }

  #given(value: unknown, at: number, isData = this.parsed.isData(at)): Operands {
    if (isArray(value)) return together(value.map((item) => this.#given(item, at, isData)));
    if (isData) return [{ value }];
    // Raw SQL has been vouched for.
    if (value instanceof Expressions.Literal) return [];
    const typeOfColumn = (col: unknown): ColumnType | undefined =>
      this.parsed.columnFor(this.parsed.nameOfCol(new Expressions.Col(col as string), at))?.type;
    const type = leakproofType(value, { ...this.#setting, typeOfColumn });
    return type && [{ type }];
  }

  /** A name could fail if it stands for a computed value, which the database may put in its place. */
  #column(name: ColumnName): Operands {
    const { parsed } = this;
    const source = parsed.sourceOf(name);
    const item = parsed.syntax.aliasesOnlySort ? undefined : parsed.aliasedItem(name);
    if (item && this.mayFailOnRow(item)) return undefined;
    const column = parsed.columnFor(name);
    if (column) return [{ type: column.type }];
    const tables = source ? [source.table] : parsed.tablesFor(name);
    const isOuterAlias = !source && parsed.environment.around?.hasAlias(name.name) === true;
    return isOuterAlias || tables.some(({ query }) => this.selectsFallibly(query)) ? undefined : ['unknown'];
  }
}
