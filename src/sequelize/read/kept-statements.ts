/**
 * A look-up by key and a count of all rows are so quick that even the short path would add much to them. Where every row
 * is shown whole, their statement is kept for the shape of the decision, and a call only fills in its values.
 */
import { currentScope, within } from '../../runtime/scope.js';
import { TRUE } from '../../core/conditions/condition.js';
import { isTree } from '../../core/conditions/recursion.js';
import { Reading, type Shape, type ShapedReading } from '../../core/policy/reading.js';
import { markWhole } from '../redact/conceal.js';
import { Fragment } from '../rewrite/fragments.js';
import { hasOperatorAliases, isEquatable } from '../rewrite/plain-options.js';
import { treeAsTable } from '../rewrite/tree-count.js';
import type { ModelClass, Options } from '../internals/index.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import { gapText } from '../../sql/gaps.js';
import { keptSql } from '../../sql/kept-sql.js';
import { placeAt, type Pin, type Place, type Render } from '../../sql/place.js';
import { render } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { pinOfTest } from '../../sql/trees/pins.js';
import { remember } from '../../core/support.js';
import { rethrowWithoutValues } from '../guard/database-errors.js';
import { deciderFor, type Entry } from '../guard/installation.js';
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

function wholeReading(model: ModelClass, entry: Entry): ShapedReading | undefined {
  if (entry.hookQuery) return undefined;
  const reading = Reading.ofKnownShape(deciderFor(entry), schemaOf(model));
  return reading?.shape.showsAll ? reading : undefined;
}

interface KeptTable extends Table {
  readonly place: Place;
  /** Undefined where a test of the primary key is not plain. */
  readonly key: ModelColumn | undefined;
}

const tables = new WeakMap<Shape, KeptTable>();

function newTable(model: ModelClass, { rows }: Shape): KeptTable {
  const sql = Sql.of(model.sequelize);
  const schema = schemaOf(model);
  const alias = model.name;
  const column = schema.primaryKey[0]!;
  const key = isEquatable(column, schema) && !hasOperatorAliases(sql) ? column : undefined;
  return { sql, model, schema, alias, isRestricted: rows !== TRUE, place: placeAt(sql, model, alias), key };
}

const tableFor = (model: ModelClass, { shape }: ShapedReading): KeptTable =>
  remember(tables, shape, () => newTable(model, shape));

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
  const table = tableFor(model, reading);
  const { sql, key, place } = table;
  const values = key && pinOfTest(id, key, sql)?.values;
  if (!key || values === undefined) return undefined;
  const literal = String(sql.generator.escape(id, key.attribute));
  // Where Sequelize spells the key as we do, its test is the pin's, and need not be repeated.
  const pin: Pin = { column: key, values, isSingle: true, isEnforced: values === literal };
  const pinned: Place = { sql, model, depth: 0, column: (column) => place.column(column), pin: () => pin };
  const optionsFor = (test: unknown): Options => findOptions({ where: { [key.name]: test }, ...entry.options }, table);
  const write: Render = (rows, at) => {
    const test = new Fragment(() => `${at.column(key)} = ${gapText('key')}`);
    return withPolicy(optionsFor(test), table)(rows, at);
  };
  const purpose = entry.options.paranoid === false ? 'any row by key' : 'row by key';
  const statement = keptSql(reading, purpose, pinned, write, literal);
  return send(entry, statement, optionsFor(id)).then((row) => markWhole(row, reading), rethrowWithoutValues);
}

/** Undefined where the call must go the usual way. The options of `entry` must be flat. */
export function countByKeptStatement(model: ModelClass, entry: Entry): Promise<unknown> | undefined {
  const reading = wholeReading(model, entry);
  if (!reading) return undefined;
  const table = tableFor(model, reading);
  const options = countOptions(entry.options, table, countOfRows());
  const write: Render = (rows, place) => {
    if (!isTree(rows)) return withPolicy(options, table)(rows, place);
    if (Reflect.ownKeys(options.where as object).length === 0)
      return treeCountStatement(treeAsTable(rows, place), table);
    return withPolicy(options, table)(rows, { ...place, findsRows: true });
  };
  const purpose = entry.options.paranoid === false ? 'count of any' : 'count';
  const statement = keptSql(reading, purpose, table.place, write);
  return send(entry, statement, options).then(countIn, rethrowWithoutValues);
}
