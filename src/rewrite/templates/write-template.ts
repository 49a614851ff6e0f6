import { AccessControlError } from '../../errors.js';
import { isModel, type ModelClass } from '../../sequelize/internals.js';
import type { Sql } from '../../sql/sql.js';
import { isArray } from '../../support.js';
import type { Template } from './template.js';
import { aliasAfter, isSign, isWord, tokensOf, type Token } from './tokens.js';

/** The subquery that stands for a model. Undefined for its plain table. */
export type TableFor = (model: ModelClass) => string | undefined;

function writeValue(value: unknown, sql: Sql): string {
  if (isArray(value)) return `(${writeList(value, sql)})`;
  if (typeof value === 'string') return sql.dialect.text(value);
  if (typeof value === 'boolean') return value ? 'TRUE' : 'FALSE';
  // After a minus, the sign of a number would begin a comment.
  if (typeof value === 'number' || typeof value === 'bigint') return value < 0 ? `(${value})` : String(value);
  return String(sql.generator.escape(value));
}

const writeList = (list: readonly unknown[], sql: Sql): string => list.map((item) => writeValue(item, sql)).join(', ');

/** The text before an IN list, and the list. Only SQLite takes an empty one, and `NOT IN (NULL)` is never true. */
function withEmptyList(before: string, { generator: { dialect } }: Sql): string {
  if (dialect !== 'postgres') return dialect === 'sqlite' ? before : `${before}SELECT NULL FROM DUAL WHERE 0 = 1`;
  return before.replace(/(NOT\s+)?IN\s*\(\s*$/i, (_, not) => (not ? "<> ALL ('{}'" : "= ANY ('{}'"));
}

/** After IN a list gets brackets, unless the text has them. */
function withList(before: string, list: readonly unknown[], tokens: readonly Token[], at: number, sql: Sql): string {
  const isBare = isWord(tokens[at - 1], 'in');
  const isBracketed = isWord(tokens[at - 2], 'in') && isSign(tokens[at - 1], '(') && isSign(tokens[at + 1], ')');
  const opened = isBare ? `${before}(` : before;
  const filled =
    list.length === 0 && (isBare || isBracketed) ? withEmptyList(opened, sql) : opened + writeList(list, sql);
  return isBare ? `${filled})` : filled;
}

function writeModel(model: ModelClass, tokens: readonly Token[], at: number, sql: Sql, tableFor: TableFor): string {
  if (model.sequelize !== sql.database)
    throw new AccessControlError(`${model.name} in this sql\`…\` is a model of another Sequelize instance.`);
  const name = sql.quote(sql.bareName(model));
  if (isSign(tokens[at + 1], '.')) return name;
  const table = tableFor(model);
  if (table === undefined) return sql.generator.quoteTable(model.getTableName());
  return aliasAfter(tokens, at) === undefined ? `${table} AS ${name}` : table;
}

/** A template as the SQL of one database. Its expressions have been checked, where they need to be. */
export function writeTemplate({ texts, values }: Template, sql: Sql, tableFor: TableFor): string {
  const { tokens, places, endsInComment } = tokensOf(texts, sql.database.getDialect());
  let written = texts[0]!;
  values.forEach((value, index) => {
    const at = places[index]!;
    // Otherwise the word and the value would be read as one.
    if (/[\p{L}\p{N}_'"`]$/u.test(written.slice(-2))) written += ' ';
    if (isModel(value)) written += writeModel(value, tokens, at, sql, tableFor);
    else if (isArray(value)) written = withList(written, value, tokens, at, sql);
    else written += writeValue(value, sql);
    const after = texts[index + 1]!;
    written += /^[\p{L}\p{N}_'"`]/u.test(after) ? ` ${after}` : after;
  });
  return endsInComment ? `${written}\n` : written;
}
