/** Small questions to Sequelize's objects, and calls of its private helpers. */
import { Association as SequelizeAssociation, Model, Transaction as SequelizeTransaction, Utils } from 'sequelize';
import { AccessControlError } from '../../core/errors.js';
import { describeType, type Dictionary } from '../../core/support.js';
import { dialectOf } from '../../sql/dialects.js';
import type { Association, Database, Include, Instance, ModelClass, Options, Transaction } from './types.js';

export type * from './types.js';

type Class<T, Args extends unknown[] = []> = new (...args: Args) => T;

/** What `literal`, `col`, `fn`, `cast`, `where` and `json` return. */
export const Expressions = Utils as unknown as {
  readonly SequelizeMethod: Class<object>;
  readonly Literal: Class<{ readonly val: unknown }, [sql: string]>;
  readonly Col: Class<{ readonly col: unknown }, [name: string]>;
  readonly Fn: Class<{ readonly fn: unknown; readonly args: readonly unknown[] }, [name: string, args: unknown[]]>;
  readonly Cast: Class<{ readonly val: unknown; readonly type: unknown }>;
  readonly Where: Class<{ readonly attribute: unknown; readonly comparator: unknown; readonly logic: unknown }>;
  readonly Json: Class<
    { readonly conditions?: unknown; readonly path?: unknown; readonly value?: unknown },
    [conditionsOrPath: unknown, value?: unknown]
  >;
};

declare const EXPRESSION: unique symbol;

// Sequelize's exports are slow to look up, and these tests run for every value of every row.
const BaseModel = Model;
const { SequelizeMethod } = Expressions;

export const isExpression = (value: unknown): value is { readonly [EXPRESSION]: true } =>
  value instanceof SequelizeMethod;

export const isInstance = (value: unknown): value is Instance => value instanceof BaseModel;

export const isModel = (value: unknown): value is ModelClass =>
  typeof value === 'function' && value.prototype instanceof BaseModel;

export const isAssociation = (value: unknown): value is Association => value instanceof SequelizeAssociation;

export function databaseOf(sequelize: unknown, caller: string): Database {
  if (typeof (sequelize as Database | undefined)?.getQueryInterface === 'function') return sequelize as Database;
  throw new AccessControlError(`${caller} takes a Sequelize instance first, not ${describeType(sequelize)}.`);
}

export const unstartedTransaction = (database: Database, parent?: Transaction): Transaction =>
  new (SequelizeTransaction as unknown as Class<Transaction, [Database, Options]>)(database, { transaction: parent });

/** The transaction that useCLS has put in effect. */
export const ambientTransactionOf = (database: Database): Transaction | undefined =>
  database.constructor._cls?.get('transaction') ?? undefined;

export function addAfterCommit(transaction: Transaction, callback: () => unknown): void {
  transaction._afterCommitHooks.push(callback);
}

/** Takes the callbacks of `afterCommit` off a transaction, so that its `commit()` does not run them. */
export const takeAfterCommit = (transaction: Transaction): (() => unknown)[] =>
  transaction._afterCommitHooks.splice(0).map((callback) => () => callback.call(transaction, transaction));

/** What the `omitNull` option leaves of a statement's values. */
export const withoutNulls = (values: Dictionary, allowNull: unknown): Dictionary =>
  (Utils as unknown as { removeNullValuesFromHash(...args: unknown[]): Dictionary }).removeNullValuesFromHash(
    values,
    true,
    { allowNull },
  );

/** Flat rows as the options `nest`, `fieldMap` and `mapToModel` of a query ask for them. */
export function shapeRawRows(rows: readonly Dictionary[], model: ModelClass, given: Options): Dictionary[] {
  const { dialect, options: settings } = model.sequelize;
  const { nest, fieldMap, mapToModel } = { ...settings.query, ...given };
  if (!nest && !fieldMap && !mapToModel) return rows as Dictionary[];
  const options = { raw: true, nest, fieldMap: mapToModel ? model.fieldAttributeMap : fieldMap };
  return dialect.Query.prototype.handleSelectQuery.call({ options }, rows) as Dictionary[];
}

/** The values of an INSERT or an increment, in a form from which the `omitNull` option drops nothing. */
export function keepingNulls(values: Dictionary, { sequelize }: ModelClass): Dictionary {
  if (!sequelize.options.omitNull) return values;
  const entries = Object.entries(values).map(([field, value]) => [field, value ?? new Expressions.Literal('NULL')]);
  return Object.fromEntries(entries) as Dictionary;
}

export const hasHook = (model: ModelClass, type: string): boolean =>
  Boolean(model.options.hooks?.[type]?.length || model.sequelize.options.hooks?.[type]?.length);

/** Whether a model has a hook of one of these types. Most have few hooks or none, so this goes through those that it has. */
export function hasAnyHook({ options, sequelize }: ModelClass, types: readonly string[]): boolean {
  for (const hooks of [options.hooks, sequelize.options.hooks])
    for (const type in hooks) if (hooks[type]?.length && types.includes(type)) return true;
  return false;
}

/** Whether Sequelize deletes the children of this model's rows one by one, to run their hooks. */
export const hasCascadeHooks = ({ associations }: ModelClass): boolean =>
  Object.values(associations).some(
    ({ options }) => options.useHooks === true && options.onDelete?.toLowerCase() === 'cascade',
  );

/** mysql2 prepares each distinct UPDATE and keeps it, so one whose text varies is sent with its values inline. */
export const unprepared = (options: Options, { sequelize }: ModelClass): Options =>
  dialectOf(sequelize)?.cachesPreparedStatements ? { ...options, bindParam: false } : options;

/** A deep copy that shares models, expressions and all else that is no plain object or list. */
export const copyOfOptions = (options: Options): Options => Utils.cloneDeep(options);

/** A `where` with column names in place of attribute names. */
export const inColumns = (where: Dictionary, model: ModelClass): Dictionary =>
  Utils.mapWhereFieldNames({ ...where }, model as never) as Dictionary;

/** The model that was defined, below the subclasses that `scope()` and `schema()` make. */
export function baseOf(model: ModelClass): ModelClass {
  let base: ModelClass | null = model;
  while (base && !Object.hasOwn(base, 'rawAttributes')) base = Object.getPrototypeOf(base) as ModelClass | null;
  return base ?? model;
}

/**
 * An association with the result of `scope()` or `schema()` changes the attributes that it shares with the model below.
 * Sequelize then works out the keys anew only for the subclass, and this does so for that model.
 */
export function catchUpWithSubclass(model: ModelClass): void {
  const refreshed = Object.values(model.rawAttributes)[0]?.Model;
  if (refreshed && refreshed !== model && baseOf(refreshed) === model) model.refreshAttributes();
}

const throughModels = new WeakSet<ModelClass>();

export function noteThroughModel({ through }: Association): void {
  if (through) throughModels.add(through.model);
}

/** The database schema in which a model was set beside its related models. A through model may be the result of `schema()`. */
export function homeSchemaOf(model: ModelClass): string | null | undefined {
  const isHome = throughModels.has(model) || model === baseOf(model);
  return isHome ? model._schema : homeSchemaOf(Object.getPrototypeOf(model) as ModelClass);
}

/** An include's attributes as Sequelize will select them. It expands `{ exclude }` only as it writes the SQL. */
export function listedAttributes(attributes: unknown, model: ModelClass): unknown[] {
  if (Array.isArray(attributes) || attributes === undefined) return (attributes as unknown[] | undefined) ?? [];
  const options = { attributes };
  model._expandAttributes(options);
  Utils.mapFinderOptions(options as never, model as never);
  return options.attributes as unknown[];
}

/** How Sequelize's SQLite driver is told which table's types to parse a result by. */
export const tableKey = (model: ModelClass): string => (model.getTableName() as { toString(): string }).toString();

/** A name for a model's table that all models on that table share, however they spell it. */
export function tableIdentity(model: ModelClass): string {
  const { sequelize } = model;
  const { defaultSchema, ignoresCaseOfTables, prefixesSchemas } = dialectOf(sequelize) ?? {};
  const table = model.getTableName();
  const { schema, tableName, delimiter = '.' } = typeof table === 'string' ? { tableName: table } : table;
  const prefixed = schema ? schema + delimiter + tableName : tableName;
  const name = prefixesSchemas ? prefixed : `${schema || defaultSchema || sequelize.getDatabaseName()}.${tableName}`;
  const isUnquoted = sequelize.options.quoteIdentifiers === false;
  const ignoresCase = ignoresCaseOfTables === 'always' || (ignoresCaseOfTables === 'unquoted' && isUnquoted);
  return ignoresCase ? name.toLowerCase() : name;
}

/** The methods by which an association writes. Setting a belongsTo is a save of the source, and nothing more. */
export const writeMethodsOf = ({ associationType }: Association): string[] =>
  associationType === 'BelongsTo' ? ['create'] : ['set', 'add', 'remove', 'create'];

export const includesOf = (options: Options): Include[] => (options.include as Include[] | undefined) ?? [];
