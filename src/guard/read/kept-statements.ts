/**
 * A look-up by key and a count of all rows are so quick that even the short path would add much to them. Where every row
 * is shown whole, their statement is kept for the shape of the decision, and a call only fills in its values.
 */
import { currentScope, within } from '../../actors/scope.js';
import { TRUE } from '../../conditions/condition.js';
import { isTree } from '../../conditions/recursion.js';
import { Reading } from '../../policy/reading.js';
import { markWhole } from '../../redact/conceal.js';
import { Fragment } from '../../rewrite/fragments.js';
import { hasOperatorAliases, isEquatable } from '../../rewrite/plain-options.js';
import { treeAsTable } from '../../rewrite/tree-count.js';
import type { ModelClass, Options } from '../../sequelize/internals.js';
import { schemaOf } from '../../sequelize/model-schema.js';
import { gapText } from '../../sql/gaps.js';
import { keptSql } from '../../sql/kept-sql.js';
import { placeAt, type Place, type Render } from '../../sql/place.js';
import { render } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { pinOfTest } from '../../sql/trees/pins.js';
import { extended } from '../../support.js';
import { rethrowWithoutValues } from '../database-errors.js';
import { deciderFor, type Entry } from '../installation.js';
import {
  countIn,
  countOfRows,
  countOptions,
  findOptions,
  statementOf,
  treeCountStatement,
  type Table,
} from './plain-statement.js';
import type { KeptRead } from './read-call.js';

const KEPT_READ: KeptRead = { type: 'kept-read' };

function wholeReading(model: ModelClass, entry: Entry): Reading | undefined {
  const reading = Reading.ofKnownShape(deciderFor(entry), schemaOf(model));
  return reading?.shape!.showsAll ? reading : undefined;
}

const tableOf = (model: ModelClass, { shape }: Reading): Table => ({
  sql: Sql.of(model.sequelize),
  model,
  schema: schemaOf(model),
  alias: model.name,
  isRestricted: shape!.rows !== TRUE,
});

const withPolicy =
  (options: Options, table: Table): Render =>
  (rows, place) =>
    statementOf(options, table, table.isRestricted ? render(rows, place) : undefined);

function send({ actor, installation }: Entry, statement: string, options: Options): Promise<unknown> {
  const scope = { actor, call: KEPT_READ, block: currentScope().block, sending: true };
  return within(scope, () => installation.database.query(statement, options));
}

/** Undefined where the call must go the usual way. The options of `entry` must be flat. */
export function findByKeptStatement(
  model: ModelClass,
  id: string | number,
  entry: Entry,
): Promise<unknown> | undefined {
  const reading = wholeReading(model, entry);
  if (!reading) return undefined;
  const table = tableOf(model, reading);
  const { sql, schema } = table;
  const column = schema.primaryKey[0]!;
  const pin = pinOfTest(id, column, sql);
  if (!pin || !isEquatable(column, schema) || hasOperatorAliases(sql)) return undefined;
  const optionsFor = (test: unknown): Options =>
    findOptions({ where: { [column.name]: test }, ...entry.options }, table);
  const write: Render = (rows, place) => {
    const test = new Fragment(() => `${place.column(column)} = ${gapText('key')}`);
    return withPolicy(optionsFor(test), table)(rows, place);
  };
  const shaped = {
    rows: reading.shape!.rows,
    tests: reading.answers,
    key: String(sql.generator.escape(id, column.attribute)),
  };
  const place: Place = extended(placeAt(sql, model, table.alias), { pin: () => pin });
  const statement = keptSql(shaped, entry.options.paranoid === false ? 'any by key' : 'by key', place, write);
  return send(entry, statement, optionsFor(id)).then((row) => markWhole(row, reading), rethrowWithoutValues);
}

/** Undefined where the call must go the usual way. The options of `entry` must be flat. */
export function countByKeptStatement(model: ModelClass, entry: Entry): Promise<unknown> | undefined {
  const reading = wholeReading(model, entry);
  if (!reading) return undefined;
  const table = tableOf(model, reading);
  const options = countOptions(entry.options, table, countOfRows());
  const write: Render = (rows, place) => {
    if (!isTree(rows)) return withPolicy(options, table)(rows, place);
    if (Reflect.ownKeys(options.where as object).length === 0)
      return treeCountStatement(treeAsTable(rows, place), table);
    return withPolicy(options, table)(rows, { ...place, findsRows: true });
  };
  const shaped = { rows: reading.shape!.rows, tests: reading.answers };
  const purpose = entry.options.paranoid === false ? 'count of any' : 'count';
  const statement = keptSql(shaped, purpose, placeAt(table.sql, model, table.alias), write);
  return send(entry, statement, options).then(countIn, rethrowWithoutValues);
}
