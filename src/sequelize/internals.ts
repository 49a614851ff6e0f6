/**
 * Sequelize 6 as it is at run time. Its published types leave out most of what a guard must see, so every private
 * member that this library relies on is named here, and nowhere else is anything cast to `any`.
 */
import { Association as SequelizeAssociation, Model, Transaction as SequelizeTransaction, Utils } from 'sequelize';
import type { Dictionary } from '../support.js';

export type TableName = string | { readonly tableName: string; readonly schema?: string; readonly delimiter?: string };

export interface DataType {
  readonly key?: string;
  readonly values?: readonly string[];
  /** The attributes that a VIRTUAL is computed from. */
  readonly fields?: readonly string[];
  readonly type?: DataType;
  readonly _length?: number | string;
  readonly _precision?: number;
  readonly _scale?: number;
  readonly _decimals?: number;
}

export interface Attribute {
  readonly fieldName: string;
  readonly field: string;
  readonly type: DataType | string;
  readonly primaryKey?: boolean;
  readonly autoIncrement?: boolean;
  readonly defaultValue?: unknown;
  readonly Model: ModelClass;
}

export interface Association {
  readonly associationType: 'BelongsTo' | 'HasOne' | 'HasMany' | 'BelongsToMany';
  readonly as: string;
  readonly source: ModelClass;
  readonly target: ModelClass;
  readonly foreignKey: string;
  readonly otherKey?: string;
  readonly sourceKey?: string;
  readonly targetKey?: string;
  readonly scope?: Dictionary;
  readonly through?: { readonly model: ModelClass; readonly scope?: Dictionary };
  readonly toTarget?: Association;
  readonly oneFromTarget?: Association;
  readonly options: { readonly onDelete?: string; readonly useHooks?: boolean };
}

/** The options of any model call, and of one include. Sequelize passes the same object through all its layers. */
export interface Options {
  [key: string | symbol]: unknown;
  attributes?: unknown;
  /** The attributes before they were mapped to columns. Instances are built from these. */
  originalAttributes?: unknown[] | undefined;
  include?: unknown;
  includeMap?: Record<string, Include>;
  where?: unknown;
  fields?: string[];
  hooks?: boolean;
  model?: ModelClass;
  instance?: Instance;
  transaction?: Transaction | null | undefined;
}

/** An include after Sequelize has resolved it. */
export interface Include extends Options {
  model: ModelClass;
  association: Association;
  as: string;
  include?: Include[];
  through?: Include;
  /** Marks the joining rows of a many-to-many include, which stand among its children. */
  _pseudo?: boolean;
}

export interface Transaction {
  readonly parent?: Transaction;
  connection?: unknown;
  finished?: string;
  readonly _afterCommitHooks: ((transaction: Transaction) => unknown)[];
  commit(): Promise<void>;
  rollback(): Promise<void>;
}

export interface Instance {
  readonly constructor: ModelClass;
  dataValues: Dictionary;
  _previousDataValues: Dictionary;
  _changed: Set<string>;
  _options: Options;
  isNewRecord: boolean;
  readonly _customGetters: Dictionary;
  readonly _customSetters: Dictionary;
  readonly _hasCustomGetters: number;
  readonly _hasCustomSetters: number;
  get(key: string, options?: Options): unknown;
  where(checkVersion?: boolean): Dictionary;
  toJSON(options?: unknown): unknown;
}

type Hooks = Record<string, readonly unknown[] | undefined>;

export interface ModelClass {
  readonly name: string;
  readonly prototype: Instance;
  readonly sequelize: Database;
  readonly tableName: string;
  readonly rawAttributes: Record<string, Attribute>;
  readonly fieldRawAttributesMap: Record<string, Attribute>;
  readonly primaryKeyAttributes: readonly string[];
  readonly autoIncrementAttribute: string | null;
  readonly associations: Record<string, Association>;
  readonly uniqueKeys: Record<string, { readonly fields: readonly string[] }>;
  readonly options: { readonly hooks?: Hooks };
  /** Set on the subclasses that `scope()` makes. */
  readonly scoped?: boolean;
  readonly _indexes: readonly { readonly unique?: boolean; readonly fields: readonly unknown[] }[];
  readonly _scope?: Options;
  readonly _schema?: string | null;
  readonly _schemaDelimiter?: string;
  readonly _timestampAttributes: {
    readonly createdAt?: string;
    readonly updatedAt?: string;
    readonly deletedAt?: string;
  };
  readonly _versionAttribute?: string;
  getTableName(): TableName;
  findOne(options: Options): Promise<Instance | null>;
  _conformIncludes(options: Options, self: ModelClass): void;
  _expandIncludeAll(options: Options): void;
  _expandAttributes(options: Options): void;
  _getIncludedAssociation(target: ModelClass, as: unknown): Association;
}

export interface WhereContext {
  readonly prefix?: unknown;
  readonly model?: ModelClass;
  readonly field?: Attribute | undefined;
}

export interface QueryGenerator {
  readonly OperatorsAliasMap?: Record<string, symbol> | false;
  quoteIdentifier(name: string, force?: boolean): string;
  quoteTable(table: TableName, alias?: string): string;
  addSchema(table: { tableName: string; _schema: unknown; _schemaDelimiter: unknown }): TableName;
  escape(value: unknown, attribute?: { readonly type: unknown }): string | number;
  jsonPathExtractionQuery(quotedColumn: string, path: readonly string[]): string;
  whereItemsQuery(where: unknown, context?: WhereContext): string;
  whereItemQuery(key: unknown, value: unknown, context?: WhereContext): string;
}

export interface QueryInterface {
  readonly queryGenerator: QueryGenerator;
  select(model: ModelClass, table: TableName, options: Options): Promise<unknown>;
  insert(instance: Instance | null, table: TableName, values: Dictionary, options: Options): Promise<unknown>;
  update(instance: Instance, table: TableName, values: Dictionary, where: unknown, options: Options): Promise<unknown>;
}

export interface Database {
  readonly constructor: { readonly _cls?: { get(key: 'transaction'): Transaction | null | undefined } };
  readonly models: Record<string, ModelClass>;
  readonly options: {
    readonly timezone: string;
    readonly storage?: string;
    readonly host?: string;
    readonly omitNull?: boolean;
    readonly minifyAliases?: boolean;
    readonly quoteIdentifiers?: boolean;
    readonly hooks?: Hooks;
  };
  readonly connectionManager: { getConnection(options: Options): Promise<unknown> };
  getDialect(): string;
  getQueryInterface(): QueryInterface;
  normalizeDataType(type: unknown): unknown;
  addHook(type: 'afterDefine', hook: (model: ModelClass) => void): void;
  query(sql: unknown, options?: Options): Promise<unknown>;
  transaction(options: Options): Promise<Transaction>;
}

type Class<T, Args extends unknown[] = []> = new (...args: Args) => T;

/** What `literal`, `col`, `fn`, `cast`, `where` and `json` return. */
export const Expressions = Utils as unknown as {
  readonly SequelizeMethod: Class<object>;
  readonly Literal: Class<{ readonly val: unknown }, [sql: string]>;
  readonly Col: Class<{ readonly col: unknown }, [name: string]>;
  readonly Fn: Class<{ readonly fn: unknown; readonly args: readonly unknown[] }, [name: string, args: unknown[]]>;
  readonly Cast: Class<{ readonly val: unknown; readonly type: unknown }>;
  readonly Where: Class<{ readonly attribute: unknown; readonly comparator: unknown; readonly logic: unknown }>;
  readonly Json: Class<{ readonly conditions?: unknown; readonly path?: unknown; readonly value?: unknown }>;
};

declare const EXPRESSION: unique symbol;

export const isExpression = (value: unknown): value is { readonly [EXPRESSION]: true } =>
  value instanceof Expressions.SequelizeMethod;

export const isInstance = (value: unknown): value is Instance => value instanceof Model;

export const isModel = (value: unknown): value is ModelClass =>
  typeof value === 'function' && value.prototype instanceof Model;

export const isAssociation = (value: unknown): value is Association => value instanceof SequelizeAssociation;

export const unstartedTransaction = (database: Database): Transaction =>
  new (SequelizeTransaction as unknown as Class<Transaction, [Database]>)(database);

/** What the `omitNull` option leaves of a statement's values. */
export const withoutNulls = (values: Dictionary, allowNull: unknown): Dictionary =>
  (Utils as unknown as { removeNullValuesFromHash(...args: unknown[]): Dictionary }).removeNullValuesFromHash(
    values,
    true,
    { allowNull },
  );

/** The model that was defined, below the subclasses that `scope()` and `schema()` make. */
export function baseOf(model: ModelClass): ModelClass {
  let base: ModelClass | null = model;
  while (base && !Object.hasOwn(base, 'rawAttributes')) base = Object.getPrototypeOf(base) as ModelClass | null;
  return base ?? model;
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

export const includesOf = (options: Options): Include[] => (options.include as Include[] | undefined) ?? [];
