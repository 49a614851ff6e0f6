/** The value that `whoCan` gives for a `where`. Its SQL is written with the statement, by the rules of that moment. */
import { randomUUID } from 'node:crypto';
import { Op } from 'sequelize';
import { Cache, idOf, MIB } from '../../core/cache.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import type { Policy } from '../../core/policy/policy.js';
import { describeType, remember, type Dictionary } from '../../core/support.js';
import { currentScope } from '../../runtime/scope.js';
import { ActorRow } from '../../sql/actors/actor-row.js';
import { oneRow, ROW, selectActors } from '../../sql/actors/select-actors.js';
import { hasScopedRelations } from '../../sql/cached-sql.js';
import { whereAll } from '../../sql/sql-context.js';
import { Sql } from '../../sql/sql.js';
import { installationOf } from '../guard/installation.js';
import { isInstance, type ModelClass, type QueryGenerator } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { enableFragments, Fragment } from '../rewrite/fragments.js';
import { keyOf, literalOf } from '../stored-rows/keys.js';
import { LateSql } from '../templates/late-sql.js';
import type { Environment } from '../templates/parsed-template.js';
import type { Description } from './description.js';
import { RuleFolder } from './fold-rules.js';

/** Stands for a part of the row's key in cached SQL. It is random so that no value can contain it. */
const KEY = `k${randomUUID().replaceAll('-', '')}_`;
const KEY_PARTS = new RegExp(`${KEY}(\\d+)`, 'g');

/** Empty text stands for a query that can find nobody. */
const queries = new Cache<string>(8 * MIB);

const watched = new WeakSet<QueryGenerator>();

/** How many `Op.not` enclose the part of a `where` that is being written. */
let negations = 0;

function watchNegations(generator: QueryGenerator): void {
  if (watched.has(generator)) return;
  watched.add(generator);
  enableFragments(generator);
  const whereItemQuery = generator.whereItemQuery.bind(generator);
  generator.whereItemQuery = (key, value, context) => {
    const alias = typeof key === 'string' && generator.OperatorsAliasMap ? generator.OperatorsAliasMap[key] : key;
    if (alias !== Op.not) return whereItemQuery(key, value, context);
    negations++;
    try {
      return whereItemQuery(key, value, context);
    } finally {
      negations--;
    }
  };
}

/** Writes that a row exists and that the statement's actor may read it. Unless `isWhole`, that it exists may be left out. */
function readableTest(model: ModelClass, key: readonly string[]): (isWhole: boolean) => string {
  const write = (isWhole: boolean, { readableRows }: Partial<Environment> = {}): string => {
    const [{ tables, tests }, row] = oneRow(model, key);
    const readable = readableRows?.(model, ROW, row);
    if (readable === undefined && !isWhole) return '1 = 1';
    return row.sql.exists(`${tables[0]}${whereAll(readable ? [...tests, readable] : tests)}`);
  };
  const late = new Map<boolean, LateSql>();
  return (isWhole) => {
    const { actor } = currentScope();
    if (!installationOf(model.sequelize) || (actor && !actor.subject)) return write(isWhole);
    return String(remember(late, isWhole, () => new LateSql((environment) => write(isWhole, environment))).val);
  };
}

/** Each value has a key of its own, so that spreading it or merging a scope overwrites no other test. */
let made = 0;

export class WhoCan {
  constructor(
    private readonly policy: Policy,
    private readonly model: ModelClass,
    private readonly description: Description,
  ) {}

  where(given: unknown, row: unknown): Dictionary {
    if (typeof given !== 'string' || !/^[^\s*!,;]+$/.test(given))
      throw new AccessControlError('whoCan() takes the name of one action.');
    const action = given.toLowerCase();
    if (action === 'create') throw unsupported('whoCan() asks about a stored row, and so not about "create".');
    if (!isInstance(row)) throw new AccessControlError(`whoCan() takes an instance, not ${describeType(row)}.`);
    const { constructor: model } = row;
    if (model.sequelize !== this.model.sequelize)
      throw new AccessControlError(`This ${model.name} and ${this.model.name} belong to two Sequelize instances.`);
    const sql = Sql.of(model.sequelize);
    const { primaryKey } = schemaOf(model);
    const key = row.isNewRecord ? undefined : keyOf(row).map((part, index) => literalOf(part, primaryKey[index]!, sql));
    // A rule that cannot be written is refused here, and not only by the query.
    this.#query(action, model, this.model);
    watchNegations(sql.generator);
    const readable = key && readableTest(model, key);
    const test = new Fragment((alias, context) => {
      const queried = this.#queried(context?.model);
      const query = key
        ? this.#query(action, model, queried).replace(KEY_PARTS, (_, index) => key[Number(index)]!)
        : '';
      const isReadable = readable?.(negations > 0) ?? '0 = 1';
      const isThere = alias === undefined ? `(${unmerged(`SELECT ${isReadable} AS _is`)})` : isReadable;
      const isFound = isAmong(query, queried, alias, sql);
      // For a row that is not there or not readable it is NULL, which no negation makes true. A CASE would hide the index.
      return negations > 0 ? `(CASE WHEN ${isThere} THEN ${isFound} END)` : `(${isThere} AND ${isFound})`;
    });
    return { [`$whoCan${++made}`]: test };
  }

  #queried(model = this.model): ModelClass {
    if (schemaOf(model).sharesTableWith(schemaOf(this.model))) return model;
    throw new AccessControlError(
      `This whoCan() finds rows of ${this.model.name}, and stands in a where of ${model.name}. Put it in the where of an include of ${this.model.name}.`,
    );
  }

  /** The query for the actors' keys, with stand-ins for the row's. */
  #query(action: string, model: ModelClass, queried: ModelClass): string {
    const { policy, description } = this;
    const schema = schemaOf(model);
    policy.validate(schema);
    const tables = [model, queried].map((one) => one.getTableName());
    const name = JSON.stringify([
      idOf(policy.current()),
      idOf(description),
      idOf(schema),
      action,
      tables,
      model.sequelize.options.databaseVersion,
    ]);
    const cached = queries.get(name);
    if (cached !== undefined) return cached;
    const actor = new ActorRow(queried);
    const folder = new RuleFolder(policy, description, actor);
    const rows = folder.rows(action, schema);
    const key = schema.primaryKey.map((_, index) => `${KEY}${index}`);
    const query = selectActors(rows, model, key, actor) ?? '';
    const mayChange = folder.hasReadClock || hasScopedRelations(rows, description.relations);
    if (!mayChange && policy.watches(schema)) queries.set(name, query);
    return query;
  }
}

/** A write has no alias. MySQL lets it read its own table only through a derived table that cannot be merged. */
const unmerged = (query: string): string => `SELECT * FROM (SELECT DISTINCT * FROM (${query}) AS _a) AS _b`;

function isAmong(query: string, model: ModelClass, alias: string | undefined, sql: Sql): string {
  if (query === '') return '0 = 1';
  const prefix = alias === undefined ? '' : `${sql.quote(alias)}.`;
  const key = schemaOf(model).primaryKey.map(({ field }) => prefix + sql.quote(field));
  const keys = alias === undefined ? unmerged(query) : `${sql.subselect} * FROM (${query}) AS _actors`;
  return `(${key.join(', ')}) IN (${keys})`;
}
