/** A net for mistakes in the text of a template. That text is the application's own, so this is no barrier to malice. */
import { AccessControlError } from '../../errors.js';
import { Expressions, isModel, type Database, type ModelClass } from '../../sequelize/internals.js';
import { schemaOf } from '../../sequelize/model-schema.js';
import { remember } from '../../support.js';
import type { Template } from './template.js';
import { AFTER_FROM, aliasAfter, isSign, isWord, tokensOf, type Token } from './tokens.js';

const refusal = (message: string): Error => new AccessControlError(message, 'RAW_SQL');

const WRITES = ['insert', 'update', 'delete', 'merge', 'into'];

function isWrite(tokens: readonly Token[], at: number): boolean {
  const [before, token, after] = [tokens[at - 1], tokens[at], tokens[at + 1]];
  if (isSign(token, ';')) return after !== undefined;
  // These are also a lock, the names of columns, and a function of MySQL's.
  const isOtherUse = isWord(before, 'for', 'key', 'as') || isSign(before, '.') || isSign(after, '(');
  return isWord(token, ...WRITES) && !isOtherUse;
}

/** The places at which a table may be named: in the list of a FROM, and as the name of a WITH query. */
function tablePlaces(tokens: readonly Token[]): number[] {
  const places: number[] = [];
  /** For each open bracket, whether the list of a FROM is being read. */
  const inFrom = [false];
  let isExpected = false;
  tokens.forEach((token, at) => {
    const wasExpected = isExpected;
    const startsList = isWord(token, 'from') && !isWord(tokens[at - 1], 'distinct');
    if (isSign(token, '(')) inFrom.push(wasExpected);
    else if (isSign(token, ')') && inFrom.length > 1) inFrom.pop();
    else if (startsList || isWord(token, 'select', 'values', ...AFTER_FROM)) inFrom[inFrom.length - 1] = startsList;

    const isQualified = isSign(token, '.') || isSign(tokens[at + 1], '.');
    const goesOn = wasExpected && (isQualified || isSign(token, '(') || isWord(token, 'only', 'lateral'));
    const isNext = isWord(token, 'join', 'straight_join', 'table') || (isSign(token, ',') && inFrom.at(-1)!);
    isExpected = startsList || goesOn || isNext;
    const namesQuery = isWord(tokens[at + 1], 'as') && isSign(tokens[at + 2], '(');
    if (token.kind !== 'sign' && ((wasExpected && !goesOn) || namesQuery)) places.push(at);
  });
  return places;
}

interface Shape {
  readonly writes: boolean;
  readonly tables: readonly number[];
  /** The names that stand before a dot, and that the text does not give to a table itself. */
  readonly qualifiers: readonly string[];
}

const shapes = new WeakMap<readonly Token[], Shape>();

function shapeOf(tokens: readonly Token[]): Shape {
  const tables = tablePlaces(tokens);
  const closings = tokens.flatMap((token, at) => (isSign(token, ')') ? at : []));
  const aliases = [...tables, ...closings].map((at) => aliasAfter(tokens, at));
  const qualifiers = tokens.filter((_, at) => isSign(tokens[at + 1], '.')).map(({ text }) => text);
  return {
    writes: tokens.some((_, at) => isWrite(tokens, at)),
    tables,
    qualifiers: qualifiers.filter((name) => !aliases.includes(name)),
  };
}

/** SQLite takes a string for a table's name too. */
function nameAt(token: Token, values: readonly unknown[]): string | undefined {
  const value = token.index === undefined ? token.text : values[token.index];
  const name = value instanceof Expressions.Col ? value.col : value;
  return typeof name === 'string' ? name.toLowerCase() : undefined;
}

/** Where there are no schemas, Sequelize makes the schema a part of the table's name. */
function hasTable({ tableName, _schema: schema, _schemaDelimiter: delimiter }: ModelClass, name: string): boolean {
  const own = tableName.toLowerCase();
  return name === own || name.endsWith(`.${own}`) || (!!schema && name === `${schema}${delimiter}${own}`.toLowerCase());
}

const guardedModelAt = (name: string | undefined, { models }: Database): ModelClass | undefined =>
  name ? Object.values(models).find((model) => hasTable(model, name) && !schemaOf(model).exempt) : undefined;

const columnRefusal = ({ name }: ModelClass): Error =>
  refusal(`This sql\`…\` names a column of ${name} past the policy. Write \${col('${name}.…')} in its place.`);

/** Throws for text that names a guarded table itself, or that writes. */
export function checkText({ texts, values }: Template, database: Database, isStatement: boolean): void {
  const { tokens, places } = tokensOf(texts, database.getDialect());
  const { writes, tables, qualifiers } = remember(shapes, tokens, () => shapeOf(tokens));
  const isQuery = isSign(tokens[0], '(') || isWord(tokens[0], 'select', 'with', 'values', 'explain');
  if (writes || (isStatement && !isQuery))
    throw refusal(
      "Under an actor, sql`…` is one statement that only reads. Write through the model's methods, or as Omnipotent.",
    );
  for (const at of tables) {
    const model = guardedModelAt(nameAt(tokens[at]!, values), database);
    if (model)
      throw refusal(
        `This sql\`…\` names the table of ${model.name}, and would read past the policy. Write \${${model.name}} in its place.`,
      );
  }
  // Only a model that stands as a table, under its own name, hides the plain table of the query around it.
  const models = values.flatMap((value, index) => (isModel(value) ? { model: value, at: places[index]! } : []));
  const isQualifier = (at: number): boolean => isSign(tokens[at + 1], '.');
  const named = models.filter(({ at }) => !isQualifier(at) && aliasAfter(tokens, at) === undefined);
  const aliases = models.map(({ at }) => aliasAfter(tokens, at));
  const ofModels = models.filter(({ at }) => isQualifier(at)).map(({ model }) => model.tableName.toLowerCase());
  for (const name of isStatement ? qualifiers : [...qualifiers, ...ofModels]) {
    const model = guardedModelAt(name, database);
    const isOwn = aliases.includes(name) || named.some((table) => hasTable(table.model, name));
    if (model && !isOwn) throw columnRefusal(model);
  }
}
