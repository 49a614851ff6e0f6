/** A net for mistakes in the text of a template. That text is the application's own, so this is no barrier to malice. */
import { TRUE } from '../../core/conditions/condition.js';
import { AccessControlError } from '../../core/errors.js';
import { Expressions, isModel, type ModelClass } from '../internals/index.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import { isArray, remember } from '../../core/support.js';
import type { QueryNode } from '../rewrite/query-node.js';
import type { References } from '../rewrite/references.js';
import { isWithin, type Span } from './brackets.js';
import type { Block, Outline } from './outline.js';
import type { ColumnName, ParsedTemplate } from './parsed-template.js';
import { isSign, isWord, words } from './tokens.js';

const refusal = (message: string): Error => new AccessControlError(message, 'RAW_SQL');

/** PostgreSQL's functions that read a table, or run a query, which is given to them as text. */
const READS_TEXT = /^((query|table|cursor|schema|database)_to_xml\w*|ts_stat|crosstab\d?|connectby|dblink\w*)$/;

/** Other names that SQLite and MySQL have for a primary key. */
const ROW_IDS = words('rowid _rowid_ oid _rowid');

const CATALOGS = words('information_schema pg_catalog performance_schema');

function checkOnlyReads({ outline, tokens }: ParsedTemplate, isStatement: boolean): void {
  const isNoQuery = ({ clauses: { other }, query }: Block): boolean => {
    if (!other || other.from === other.to) return false;
    return query.role !== 'whole' || (isStatement && !outline.subqueries.has(other.from));
  };
  const isExtra = (at: number): boolean =>
    isSign(tokens[at], ';')
      ? !isStatement || at < tokens.length - 1
      : isWord(tokens[at], 'into') && !isWord(tokens[at - 1], 'as');
  if (outline.blocks.some(isNoQuery) || tokens.some((_, at) => isExtra(at)))
    throw refusal(
      "Under an actor, sql`…` is one statement that only reads. Write through the model's methods, or as Omnipotent.",
    );
}

const guardedModel = (parsed: ParsedTemplate, name: string): ModelClass | undefined =>
  parsed.modelsNamed(name).find((model) => !schemaOf(model).exempt);

const knownPlaces = new WeakMap<Outline, readonly number[]>();

/** The places at which the text names a table of the database. */
function tablePlaces(outline: Outline): number[] {
  const { takesTablesAsOperands } = outline.syntax;
  const { tokens, tables, withQueries, whole } = outline;
  const listed = tables
    .filter((table) => !table.query && (!table.arguments || takesTablesAsOperands))
    .map(({ at }) => at);
  const afterIn = tokens.flatMap((token, at) => {
    if (!takesTablesAsOperands || !isWord(token, 'in') || tokens[at + 1]?.kind === 'value') return [];
    return isSign(tokens[at + 2], '.') ? at + 3 : at + 1;
  });
  const loose = whole.blocks
    .flatMap(({ clauses }) => (clauses.other ? outline.places(clauses.other) : []))
    .flatMap((at) => (isWord(tokens[at], 'from', 'join') && !isWord(tokens[at - 1], 'distinct') ? at + 1 : []));
  // A WITH query that the text never reads can only be meant to stand in for the table inside a model's subquery.
  const unread = withQueries.filter(({ query }) => !tables.some((table) => table.query === query));
  return [...listed, ...afterIn, ...loose, ...unread.map(({ at }) => at)];
}

function checkTables(parsed: ParsedTemplate): void {
  const { tokens, outline } = parsed;
  for (const at of remember(knownPlaces, outline, () => tablePlaces(outline))) {
    const isCatalog = isSign(tokens[at - 1], '.') && CATALOGS.includes(tokens[at - 2]?.text ?? '');
    const model = isCatalog || isModel(parsed.valueAt(at)) ? undefined : guardedModel(parsed, parsed.nameAt(at));
    if (model)
      throw refusal(
        `This sql\`…\` names the table of ${model.name}, and would read past the policy. Write \${${model.name}} in its place.`,
      );
  }
  if (outline.tables.some(({ at }) => tokens[at]!.kind === 'parameter' || parsed.isData(at)))
    throw refusal('A value of this sql`…` stands where a table belongs. Give a model there.');
  const call = tokens.find(({ text }, at) => isSign(tokens[at + 1], '(') && READS_TEXT.test(text));
  if (call)
    throw refusal(`${call.text}() would read past the policy. If it is safe, wrap this sql\`…\` as trusted(…).`);
}

/** Whether the database takes the name for the alias of a selected value before it looks further out. */
function isOwnAlias(parsed: ParsedTemplate, name: ColumnName): boolean {
  const { outline, tokens } = parsed;
  const { order, group, having } = outline.scopes.get(name.from)!.block.clauses;
  const isWholeItem = ({ from, to }: Span): boolean =>
    from === name.from && (to === name.to || isWord(tokens[name.to], 'asc', 'desc', 'nulls'));
  const isSorted = [order, group].some((clause) => clause && outline.items(clause).some(isWholeItem));
  const isTested = having && isWithin(name.from, having) && outline.places(having).includes(name.from);
  return (isSorted || (isTested === true && !parsed.syntax.aliasesOnlySort)) && parsed.aliasedItem(name) !== undefined;
}

/** Whether a name could give what a table of the statement around the template does not show as it is stored. */
function isWithheld(parsed: ParsedTemplate, { name, table }: ColumnName, node: QueryNode): boolean {
  const { schema, view, alias } = node;
  if (view.showsAllFields) return false;
  // Sequelize selects a column under the name of its attribute, after that of its include.
  const prefix = node.anchor ? '' : `${alias.replaceAll('->', '.')}.`;
  const spellings = ({ field, name: attribute }: ModelColumn): string[] => [field, prefix + field, prefix + attribute];
  const columns = schema.stored().filter((column) => spellings(column).some((own) => parsed.fold(own) === name));
  if (columns.length > 0) return columns.some((column) => view.unmaskedCondition(column) !== TRUE);
  if (ROW_IDS.includes(name)) return schema.primaryKey.some((key) => view.unmaskedCondition(key) !== TRUE);
  // PostgreSQL takes the name of a table for its whole row, and any name after it for a function of that row.
  if (table !== undefined) return table === parsed.fold(alias) && !name.includes('.');
  return name === '*' || (parsed.syntax.tablesAreValues === true && name === parsed.fold(alias));
}

/** Whether the name surely belongs to the template itself. */
function isOwn(parsed: ParsedTemplate, name: ColumnName): boolean {
  const tables = parsed.tablesFor(name);
  // Where the nearest table of that name lacks the column, MySQL and SQLite go on to the next.
  if (name.table !== undefined && tables.length > 0 && (parsed.syntax.stopsAtNearestTable || name.name === '*'))
    return true;
  return parsed.sourceOf(name) !== undefined || isOwnAlias(parsed, name);
}

function checkColumn(parsed: ParsedTemplate, name: ColumnName): void {
  const { table } = name;
  const { around } = parsed.environment;
  const nodes = parsed.nodesFor(name.name.includes('.') ? { table: undefined } : name);
  const isStray = table !== undefined && nodes.length === 0 && parsed.tablesFor(name).length === 0;
  const stray = isStray ? guardedModel(parsed, table) : undefined;
  if (stray)
    throw refusal(
      `This sql\`…\` names a column of ${stray.name} past the policy. Write \${col('${stray.name}.…')} in its place.`,
    );
  const isOwnRow = table === undefined && parsed.tablesFor({ ...name, table: name.name }).length > 0;
  const isRowName = (node: QueryNode): boolean => isOwnRow && parsed.fold(node.alias) === name.name;
  const node =
    nodes.find((candidate) => isWithheld(parsed, name, candidate) && !isRowName(candidate)) ??
    (nodes.includes(around?.root as QueryNode) ? around?.withheldBehind(name.name) : undefined);
  if (node && !isOwn(parsed, name))
    throw refusal(
      `In this sql\`…\`, "${name.name}" could give what the actor may not read of ${node.schema.name} in the query around it. ` +
        `Write \${col('${node.schema.name}.…')} in its place, or put the alias of one of the template's own tables before it.`,
    );
}

/** Throws for a name that could reach past the policy, into the statement around the template. */
export function checkColumns(parsed: ParsedTemplate): void {
  const { outline, tokens } = parsed;
  for (const name of parsed.names.values()) {
    // A col() is checked like any other reference.
    const isCol = name.to === name.from + 1 && parsed.valueAt(name.from) instanceof Expressions.Col;
    if (!isCol) checkColumn(parsed, name);
  }
  const expression = outline.whole.blocks[0]?.clauses.other;
  for (const { from, to } of expression ? outline.items(expression) : [])
    if (isSign(tokens[from], '*') && to > from + 1)
      checkColumn(parsed, { from, to, name: '*', table: undefined, hasSchema: false });
}

/** A number that is all of an order item is the position of a selected value, which may be masked only after sorting. */
export function checkSortPositions(parsed: ParsedTemplate, { root, tables }: References): void {
  const { outline, tokens } = parsed;
  const selected = root.statement?.options.attributes;
  if (!isArray(selected) || tables.every(({ view }) => view.showsAllFields)) return;
  for (const { from, to } of outline.items({ from: 0, to: tokens.length })) {
    const value = tokens[from]!.kind === 'number' ? Number(tokens[from]!.text) : parsed.valueAt(from);
    const isAlone = to === from + 1 || isWord(tokens[from + 1], 'asc', 'desc', 'nulls');
    if (!isAlone || (typeof value !== 'number' && typeof value !== 'bigint')) continue;
    const item = selected[Number(value) - 1];
    const source: unknown = isArray(item) ? item[0] : item;
    const column = typeof source === 'string' ? (root.schema.byField(source) ?? root.schema.find(source)) : undefined;
    if (source === undefined || (column && root.view.unmaskedCondition(column) !== TRUE))
      throw refusal(
        `This sql\`…\` sorts by position ${value}, which could be what the actor may not read. Name the column with col().`,
      );
  }
}

/** Throws for text that names a guarded table or a withheld column itself, or that writes. */
export function checkText(parsed: ParsedTemplate, isStatement: boolean): void {
  if (!parsed.outline.isBalanced) throw refusal('The brackets of this sql`…`, or its CASE and END, do not match.');
  checkOnlyReads(parsed, isStatement);
  checkTables(parsed);
  checkColumns(parsed);
  if (parsed.tokens.some(({ isConditional }) => isConditional)) checkText(parsed.withoutConditionals(), isStatement);
}
