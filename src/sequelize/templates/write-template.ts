import { AccessControlError } from '../../core/errors.js';
import { isModel, type ModelClass } from '../internals/index.js';
import { Barriers } from './barriers.js';
import { Edits } from './edits.js';
import { writeEmptyLists } from './empty-lists.js';
import { dropModelsFromLocks } from './locks.js';
import { aliasAt } from './outline.js';
import type { ParsedTemplate } from './parsed-template.js';
import { isSign, isWord } from './tokens.js';
import { writeValue } from './write-value.js';

/** A WITH query that has the name of a model's table would stand in for that table inside the policy's own SQL. */
function renameWithQueries(parsed: ParsedTemplate, edits: Edits): void {
  const { outline, tokens } = parsed;
  // In a write, which only Omnipotent and trusted() can send, such a name may also mean the table that is written.
  if (outline.withQueries.length === 0 || outline.writes) return;
  outline.withQueries.forEach(({ at, query }, index) => {
    if (parsed.modelsNamed(parsed.nameAt(at)).length === 0) return;
    const name = `_with${index + 1}`;
    edits.replace(at, ` ${name} `);
    for (const table of outline.tables.filter((candidate) => candidate.query === query)) {
      const alias = table.alias === table.at && tokens[table.at - 1]?.text !== 'table';
      edits.replace(table.at, alias ? ` ${name} AS ${tokens[table.at]!.source}` : ` ${name} `);
    }
  });
}

function wrapJsonTableColumns(parsed: ParsedTemplate, edits: Edits): void {
  if (!parsed.sql.dialect.jsonTableNeedsExpression) return;
  for (const { at } of parsed.outline.tables) {
    const name = isWord(parsed.tokens[at], 'json_table') ? parsed.names.get(at + 2) : undefined;
    if (name && isSign(parsed.tokens[name.to], ',')) edits.wrap(name, 'COALESCE(', ')');
  }
}

function writeModel(model: ModelClass, at: number, parsed: ParsedTemplate, barriers: Barriers): string {
  const { sql, tokens } = parsed;
  if (model.sequelize !== sql.database)
    throw new AccessControlError(`${model.name} in this sql\`…\` is a model of another Sequelize instance.`);
  const name = sql.quote(sql.bareName(model));
  if (isSign(tokens[at + 1], '.')) return name;
  const readable = parsed.environment.tableFor(model);
  if (!readable) return sql.generator.quoteTable(model.getTableName());
  const table = barriers.writeTable(readable, at);
  return aliasAt(tokens, at + 1) === undefined ? `${table} AS ${name}` : table;
}

/** A template as the SQL of one database. `values` are its values with their expressions checked, where they need to be. */
export function writeTemplate(parsed: ParsedTemplate, values = parsed.values): string {
  const { tokens } = parsed;
  const edits = new Edits();
  const barriers = new Barriers(parsed, edits);
  renameWithQueries(parsed, edits);
  writeEmptyLists(parsed, edits);
  dropModelsFromLocks(parsed, edits);
  wrapJsonTableColumns(parsed, edits);
  const written = tokens.map(({ lead, source, index }, at) => {
    const value = index === undefined ? undefined : values[index];
    const write = (): string => {
      if (index === undefined) return source;
      return isModel(value) ? writeModel(value, at, parsed, barriers) : writeValue(value, at, parsed);
    };
    // Without a space, a value and its neighbour could be read as one token.
    const isApart = lead !== '' || at === 0 || isSign(tokens[at - 1], '(', '[') || isSign(tokens[at], ')', ']', ',');
    const isQualified =
      [at - 1, at].some((place) => isSign(tokens[place], '.')) && !parsed.isData(at) && !parsed.isData(at - 1);
    const touchesValue = index !== undefined || tokens[at - 1]?.kind === 'value';
    return (touchesValue && !isApart && !isQualified ? ' ' : lead) + edits.apply(at, write);
  });
  return written.join('') + parsed.tail;
}
