import { Expressions, isExpression, isModel, type ModelClass } from '../internals/index.js';
import { schemaDelimiterOf, schemaNameOf } from '../internals/private-members.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import type { SqlContext } from '../../sql/sql-context.js';
import type { Sql } from '../../sql/sql.js';
import { Cache, MIB } from '../../core/cache.js';
import { isArray, isPlainObject, remember } from '../../core/support.js';
import type { QueryNode } from '../rewrite/query-node.js';
import type { Reference, References } from '../rewrite/references.js';
import { isWithin, type Span } from './brackets.js';
import { columnNameAt, endsOperand } from './column-names.js';
import { Outline, type Block, type Query, type Scope, type Table } from './outline.js';
import type { ReadableTable } from './readable-table.js';
import { syntaxOf, type Syntax } from './syntax.js';
import type { Template } from './template.js';
import { isSign, isWord, tokensOf, type Token } from './tokens.js';

/** Where a template runs. */
export interface Environment {
  readonly sql: Sql;
  /** What stands for a model. Undefined for its plain table. */
  tableFor(model: ModelClass): ReadableTable | undefined;
  /** That the actor may read a row of a model, which has this alias. Undefined where all rows are readable. */
  readonly readableRows?: (model: ModelClass, alias: string, row: SqlContext) => string | undefined;
  /** For a template among the options of a call, the statement around it. */
  readonly around?: References | undefined;
  /** The template may be what follows an IN. */
  readonly mayFollowIn?: boolean;
  /** The replacements or the bind parameters of the call. */
  readonly parameters?: unknown;
}

/** A column as the text or a `col()` names it, spelled as the database compares names. */
export interface ColumnName extends Span {
  readonly name: string;
  readonly table: string | undefined;
  readonly hasSchema: boolean;
}

/** Where a name is found among a template's own tables. */
export interface Source {
  readonly table: Table;
  /** Set where the name stands for a column of a model, and nothing has been computed from it. */
  readonly column?: ModelColumn | undefined;
}

/** One of the values that a SELECT gives. */
export interface Item extends Span {
  readonly alias: string | undefined;
}

interface Text {
  readonly outline: Outline;
  readonly tail: string;
  readonly names: readonly Span[];
}

/** About what a token takes, with its part of the outline. */
const TOKEN_BYTES = 300;

const known = new Cache<Text>(16 * MIB, ({ outline }) => outline.tokens.length * TOKEN_BYTES);

function textOf(tokens: readonly Token[], tail: string, syntax: Syntax): Text {
  const outline = new Outline(tokens, syntax);
  return { outline, tail, names: tokens.flatMap((_, at) => columnNameAt(outline, at) ?? []) };
}

/** Where there are no schemas, Sequelize makes the schema a part of the table's name. */
function hasTable(model: ModelClass, name: string): boolean {
  const schema = schemaNameOf(model);
  const own = model.tableName.toLowerCase();
  return (
    name === own ||
    name.endsWith(`.${own}`) ||
    (!!schema && name === `${schema}${schemaDelimiterOf(model)}${own}`.toLowerCase())
  );
}

/** A template's text beside its values: which tables it reads, and what its names mean. */
export class ParsedTemplate {
  readonly outline: Outline;
  readonly tokens: readonly Token[];
  readonly sql: Sql;
  #names: Map<number, ColumnName> | undefined;

  private constructor(
    private readonly text: Text,
    readonly values: readonly unknown[],
    readonly environment: Environment,
  ) {
    this.outline = text.outline;
    this.tokens = text.outline.tokens;
    this.sql = environment.sql;
  }

  static of({ texts, values }: Template, environment: Environment): ParsedTemplate {
    const { generator } = environment.sql;
    const text = remember(known, `${generator.dialect}\0${texts.join('\0')}`, () => {
      const syntax = syntaxOf(generator);
      const { tokens, tail } = tokensOf(texts, syntax);
      return textOf(tokens, tail, syntax);
    });
    return new ParsedTemplate(text, values, environment);
  }

  /** The template as a server reads it that skips its conditional comments. */
  withoutConditionals(): ParsedTemplate {
    const tokens = this.tokens.filter(({ isConditional }) => !isConditional);
    return new ParsedTemplate(textOf(tokens, this.tail, this.syntax), this.values, this.environment);
  }

  get tail(): string {
    return this.text.tail;
  }

  get syntax(): Syntax {
    return this.outline.syntax;
  }

  valueAt(at: number): unknown {
    const index = this.tokens[at]?.index;
    return index === undefined ? undefined : this.values[index];
  }

  /** The value of the replacement or the bind parameter at this place, if the call's options have it. */
  parameterAt(at: number): unknown {
    const { source } = this.tokens[at]!;
    const { parameters } = this.environment;
    if (isPlainObject(parameters)) return parameters[source.slice(1)];
    const earlier = this.tokens.slice(0, at).filter((token) => token.source === '?').length;
    return isArray(parameters) ? parameters[source === '?' ? earlier : Number(source.slice(1)) - 1] : undefined;
  }

  /** Whether the span holds SQL that the outline does not show, or shows although the database may skip it. */
  isOpaque({ from, to }: Span): boolean {
    return this.tokens.slice(from, to).some((token, index) => {
      const isRaw = this.valueAt(from + index) instanceof Expressions.Literal;
      return isRaw || token.isConditional === true || isSign(token, ';');
    });
  }

  /** A name that Sequelize quotes, as the database compares it. */
  fold(name: string): string {
    return this.syntax.keepsCase && this.sql.quote(name) !== name ? name : name.toLowerCase();
  }

  /** The name that a token gives. SQLite takes a string for a name too. */
  nameAt(at: number): string {
    const value = this.valueAt(at);
    const name = isModel(value) ? this.sql.bareName(value) : value instanceof Expressions.Col ? value.col : value;
    return typeof name === 'string' ? this.fold(name) : (this.tokens[at]?.exact ?? '');
  }

  /** The models that have a table of this name. */
  modelsNamed(name: string): ModelClass[] {
    return Object.values(this.sql.database.models).filter((model) => hasTable(model, name.toLowerCase()));
  }

  readableTableOf({ at }: Table): ReadableTable | undefined {
    const value = this.valueAt(at);
    return isModel(value) ? this.environment.tableFor(value) : undefined;
  }

  /** The columns that the text and its `col()` name, by their first tokens. */
  get names(): ReadonlyMap<number, ColumnName> {
    if (this.#names) return this.#names;
    const spelled = this.text.names.map(({ from, to }): ColumnName => {
      const table = to - from > 1 ? this.nameAt(to - 3) : undefined;
      return { from, to, name: this.nameAt(to - 1), table, hasSchema: to - from > 3 };
    });
    const cols = this.tokens.map((_, at) => this.nameOfCol(this.valueAt(at), at));
    const given = cols.filter((name) => name !== undefined);
    this.#names = new Map([...given, ...spelled].map((name) => [name.from, name]));
    return this.#names;
  }

  /** What a `col()` at this place names. */
  nameOfCol(value: unknown, at: number): ColumnName | undefined {
    if (!(value instanceof Expressions.Col) || typeof value.col !== 'string' || !this.outline.scopes.has(at))
      return undefined;
    const steps = value.col.split('.');
    const name = this.fold(steps.pop()!);
    const table = steps.length > 0 ? this.fold(steps.join('->')) : undefined;
    return { from: at, to: at + 1, name, table, hasSchema: false };
  }

  namesIn(span: Span): ColumnName[] {
    return [...this.names.values()].filter(({ from }) => isWithin(from, span));
  }

  /** The template's own tables that a name could belong to, nearest first. */
  tablesFor({ from, table: qualifier, hasSchema }: ColumnName): Table[] {
    const tables: Table[] = [];
    for (let scope: Scope | undefined = this.outline.scopes.get(from); scope; scope = scope.outer)
      tables.push(...scope.tables);
    if (qualifier === undefined) return tables;
    // A subquery belongs to no schema.
    const mayBeMeant = (table: Table): boolean => !hasSchema || (!table.query && !this.readableTableOf(table));
    return tables.filter((table) => this.nameAt(table.alias) === qualifier && mayBeMeant(table));
  }

  /** The nearest of the template's own tables that is known to have the column. */
  sourceOf(name: ColumnName, seen: readonly Query[] = []): Source | undefined {
    return this.#firstWith(this.tablesFor(name), name.name, seen);
  }

  /** Whether the table could have a column of this name. Only of a model is it known that it has no others. */
  mayHave(table: Table, name: string): boolean {
    const isKnown = this.readableTableOf(table) !== undefined && !table.columnNames;
    return !isKnown || this.#columnOf(table, name, []) !== undefined;
  }

  #firstWith(tables: readonly Table[], name: string, seen: readonly Query[]): Source | undefined {
    for (const table of tables) {
      const found = this.#columnOf(table, name, seen);
      if (found) return { table, column: found.column };
    }
    return undefined;
  }

  #columnOf(table: Table, name: string, seen: readonly Query[]): Omit<Source, 'table'> | undefined {
    const { query, columnNames } = table;
    if (columnNames) return columnNames.some(({ exact }) => exact === name) ? {} : undefined;
    if (query) return seen.includes(query) ? undefined : this.#outputOf(query, name, [...seen, query]);
    if (table.arguments) return this.syntax.tablesAreValues && this.nameAt(table.alias) === name ? {} : undefined;
    const value = this.valueAt(table.at);
    const model = isModel(value) ? value : this.modelsNamed(this.nameAt(table.at))[0];
    const columns = this.readableTableOf(table)?.columns ?? (model ? schemaOf(model).stored() : []);
    const column = columns.find(({ field }) => this.fold(field) === name);
    return column && { column };
  }

  #outputOf({ blocks }: Query, name: string, seen: readonly Query[]): Omit<Source, 'table'> | undefined {
    const [block] = blocks;
    for (const item of block ? this.itemsOf(block) : []) {
      const named = this.names.get(item.from);
      const plain = named?.to === item.to ? named : undefined;
      const isStar = plain ? plain.name === '*' : item.to === item.from + 1 && isSign(this.tokens[item.from], '*');
      const starred = plain ? this.tablesFor(plain).slice(0, 1) : block!.tables;
      if (!isStar && (item.alias ?? plain?.name) !== name) continue;
      const source = isStar ? this.#firstWith(starred, name, seen) : plain && this.sourceOf(plain, seen);
      if (source || !isStar) return { column: blocks.length === 1 ? source?.column : undefined };
    }
    return undefined;
  }

  /** What a block selects, with the aliases set apart. */
  itemsOf({ clauses: { select } }: Block): Item[] {
    const { tokens, outline } = this;
    return (select ? outline.items(select) : []).map(({ from, to }) => {
      if (isWord(tokens[to - 2], 'as') && to - from > 2) return { from, to: to - 2, alias: this.nameAt(to - 1) };
      const isName = ['word', 'name'].includes(tokens[to - 1]!.kind) && outline.opening(to - 1) === undefined;
      const followsOperand = endsOperand(outline, to - 2) || outline.opening(to - 2) !== undefined;
      const isAlias = isName && to - from > 1 && (followsOperand || (to - from === 2 && this.names.has(from)));
      return isAlias ? { from, to: to - 1, alias: this.nameAt(to - 1) } : { from, to, alias: undefined };
    });
  }

  /** The selected value whose alias a name could be. */
  aliasedItem({ from, name, table }: ColumnName): Item | undefined {
    const block = this.outline.scopes.get(from)?.block;
    if (!block?.clauses.select || table !== undefined || isWithin(from, block.clauses.select)) return undefined;
    return this.itemsOf(block).find(({ alias }) => alias === name);
  }

  /** The tables of the statement around the template that a name could belong to. */
  nodesFor({ table }: Pick<ColumnName, 'table'>): readonly QueryNode[] {
    const nodes = this.environment.around?.tables ?? [];
    return table === undefined ? nodes : nodes.filter((node) => this.fold(node.alias) === table);
  }

  /** The column of the statement around the template that a name means, if none of the template's tables has it. */
  outerColumn(name: ColumnName): Reference | undefined {
    for (const node of this.nodesFor(name)) {
      const column = node.schema.stored().find(({ field }) => this.fold(field) === name.name);
      if (column) return { node, column };
    }
    return undefined;
  }

  /** The model's column that a name stands for, if that is known. */
  columnFor(name: ColumnName | undefined): ModelColumn | undefined {
    return name && (this.sourceOf(name) ?? this.outerColumn(name))?.column;
  }

  /** Whether the token is a value that is data, or a list of such. */
  isData(at: number): boolean {
    const isPlain = (value: unknown): boolean =>
      isArray(value) ? value.every(isPlain) : !isExpression(value) && !isModel(value);
    return this.tokens[at]?.kind === 'value' && isPlain(this.valueAt(at));
  }
}
