import { isConstant, TRUE, type Condition } from '../conditions/condition.js';
import { Proposal } from '../conditions/proposal.js';
import type { Column } from '../conditions/schema.js';
import { convert } from '../conditions/values.js';
import { AccessControlError, unsupported } from '../errors.js';
import { Fragment, restrict } from '../rewrite/fragments.js';
import { isExpression, tableKey, type Instance, type ModelClass, type Options } from '../sequelize/internals.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../sequelize/model-schema.js';
import { Increment, placeAt, render, renderFlag, type Place } from '../sql/render.js';
import { Sql } from '../sql/sql.js';
import { isArray, isPlainObject, remember, type Dictionary } from '../support.js';
import { sending } from '../actors/scope.js';

export type Key = readonly unknown[];

/** A row as the database holds it, which is the only evidence that a write accepts. */
export interface StoredRow {
  readonly key: Key;
  /** All of its attributes, if they were asked for. */
  readonly values: Dictionary;
  holds(question: Condition): boolean;
}

export interface Search {
  readonly keys?: readonly Key[];
  /** With column names, as Sequelize hands it to the query interface. */
  readonly where?: unknown;
  readonly rows?: Condition;
  readonly questions: readonly Condition[];
  readonly values?: boolean;
  readonly limit?: unknown;
  readonly lock?: boolean;
  /** By the primary key. */
  readonly ordered?: boolean;
}

/** Databases allow between 1,600 and 2,000 result columns. */
const QUESTIONS_PER_STATEMENT = 1500;
const PASSED_ON = ['transaction', 'logging', 'benchmark', 'searchPath', 'retry'];

/** A column's default where it is a plain value, else NULL; undefined where the database numbers the rows. */
export function defaultOf({ attribute, generated }: ModelColumn): unknown {
  if (attribute.autoIncrement || generated) return undefined;
  const value = attribute.defaultValue ?? null;
  return typeof value === 'function' || (typeof value === 'object' && !(value instanceof Date) && !isExpression(value))
    ? null
    : value;
}

export const isComputed = (value: unknown): boolean => value instanceof Increment || isExpression(value);

export const proposeRow = (values: ReadonlyMap<string, unknown>, isNew: boolean): Proposal =>
  new Proposal(values, isComputed, isNew ? (column: Column) => defaultOf(column as ModelColumn) : undefined);

export function keyOf(instance: Instance): Key {
  const { name, primaryKeyAttributes } = instance.constructor;
  const key = primaryKeyAttributes.map((attribute) => instance.dataValues[attribute]);
  const odd = (part: unknown): boolean =>
    part === undefined || isArray(part) || isPlainObject(part) || isExpression(part);
  if (key.length > 0 && !key.some(odd)) return key;
  throw new AccessControlError(`This ${name} has no primary key to find its row by. Load it with one.`);
}

/** What comes back must have its key, or the database could not be asked who may read it. */
export function withKeyReturned(options: Options, schema: ModelSchema): Options {
  const { returning } = options;
  return isArray(returning)
    ? { ...options, returning: [...new Set([...returning, ...schema.primaryKey.map(({ field }) => field)])] }
    : options;
}

/** The key must come back wherever an inserted row may have to be found again. */
export const returningKey = (options: Options, schema: ModelSchema): Options =>
  options.returning === true || schema.primaryKey.length === 0
    ? options
    : withKeyReturned({ ...options, returning: options.returning || [] }, schema);

/** The key that a row has once these values are written to it. */
export const keyAfter = (key: Key, values: ReadonlyMap<string, unknown>, { primaryKey }: ModelSchema): Key =>
  primaryKey.map(({ name }, index) => {
    const value = values.has(name) ? values.get(name) : key[index];
    if (isComputed(value)) throw unsupported(`A computed value for the key "${name}" cannot be checked.`);
    return value;
  });

/** Asks the database about the rows of one table, past the policy. Only answers and keys may reach the actor. */
export class Table {
  readonly schema: ModelSchema;
  readonly sql: Sql;
  readonly place: Place;
  readonly #alias: string;

  /** `options` are those of the call on whose behalf the questions are asked. */
  constructor(
    readonly model: ModelClass,
    private readonly options: Options,
  ) {
    this.schema = schemaOf(model);
    this.sql = Sql.of(model.sequelize);
    this.#alias = this.sql.bareName(model);
    this.place = placeAt(this.sql, model, this.#alias);
  }

  /** Checks must see what the write will see, so under replication they go to the writer. */
  #queryOptions(): Options {
    return {
      ...Object.fromEntries(PASSED_ON.filter((key) => key in this.options).map((key) => [key, this.options[key]])),
      useMaster: true,
    };
  }

  /** One spelling for all the ways in which a key may be given. */
  spell(key: Key): string {
    const { primaryKey } = this.schema;
    const spellPart = (part: unknown, index: number): string => {
      const value = convert(part, primaryKey[index]!.type) ?? part;
      return Buffer.isBuffer(value) ? value.toString('hex') : String(value);
    };
    return key.length === 1 ? spellPart(key[0], 0) : JSON.stringify(key.map(spellPart));
  }

  /** That these columns hold one of these tuples. */
  whereIn(columns: readonly ModelColumn[], tuples: readonly Key[]): Fragment {
    return new Fragment(() => this.sql.keyIn(columns, tuples, (column) => this.place.column(column)));
  }

  whereKeys(keys: readonly Key[]): Fragment {
    const { primaryKey, name } = this.schema;
    if (primaryKey.length === 0)
      throw unsupported(`${name} has no primary key, so its rows cannot be checked one by one.`);
    return this.whereIn(primaryKey, keys);
  }

  /** Answers conditions that need no stored row of this table. */
  async ask(questions: readonly Condition[]): Promise<boolean[]> {
    const texts = questions.map((question) => (isConstant(question) ? undefined : renderFlag(question, this.place)));
    const distinct = [...new Set(texts)].filter((text) => text !== undefined);
    const answers = new Map<string, boolean>();
    for (let start = 0; start < distinct.length; start += QUESTIONS_PER_STATEMENT) {
      const batch = distinct.slice(start, start + QUESTIONS_PER_STATEMENT);
      const select = `SELECT ${batch.map((text, index) => `${text} AS q${index}`).join(', ')}`;
      const options = { ...this.#queryOptions(), type: 'SELECT', plain: true, tableNames: [] };
      const row = (await sending(() => this.sql.database.query(select, options))) as Dictionary;
      batch.forEach((text, index) => answers.set(text, Number(row[`q${index}`]) === 1));
    }
    return texts.map((text, index) => (text === undefined ? questions[index] === TRUE : answers.get(text)!));
  }

  async find({
    keys,
    where,
    rows = TRUE,
    questions,
    values = false,
    limit,
    lock = false,
    ordered = false,
  }: Search): Promise<StoredRow[]> {
    const { model, schema, place, sql } = this;
    const names = new Map<string, string>();
    const nameOf = new Map<Condition, string>();
    for (const question of questions) {
      if (!isConstant(question))
        nameOf.set(
          question,
          remember(names, renderFlag(question, place), () => `_grant${names.size}`),
        );
    }
    const exact = (column: ModelColumn): unknown =>
      column.type.kind === 'integer' ? new Fragment(() => sql.dialect.digits(place.column(column))) : column.field;
    const attributes = [
      ...schema.primaryKey.map((column, index) => [exact(column), `_key${index}`]),
      ...[...names].map(([text, name]) => [new Fragment(() => text), name]),
      ...(values ? schema.stored().map(({ field, name }) => [field, name]) : []),
    ];
    let condition = keys ? restrict(where, this.whereKeys(keys)) : where;
    if (rows !== TRUE) condition = restrict(condition, new Fragment(() => render(rows, place)));
    if (!keys) this.whereKeys([]);
    const options: Options = {
      ...this.#queryOptions(),
      attributes,
      where: condition,
      tableAs: this.#alias,
      limit,
      lock,
      model,
    };
    if (ordered) options.order = schema.primaryKey.map((column) => new Fragment(() => place.column(column)));
    if (where) for (const key of ['bind', 'replacements']) options[key] = this.options[key];
    // Instances are built only for the sake of Sequelize's parsing of dates, booleans and JSON.
    Object.assign(options, { raw: !values, tableNames: values ? [tableKey(model)] : [] });
    const queryInterface = sql.database.getQueryInterface();
    const found = (await sending(() => queryInterface.select(model, model.getTableName(), options))) as (
      Instance | Dictionary
    )[];
    return found.map((item): StoredRow => {
      const row = values ? (item as Instance).dataValues : (item as Dictionary);
      return {
        key: schema.primaryKey.map((_, index) => row[`_key${index}`]),
        values: values ? Object.fromEntries(schema.stored().map(({ name }) => [name, row[name]])) : {},
        holds: (question) => (isConstant(question) ? question === TRUE : Number(row[nameOf.get(question)!]) === 1),
      };
    });
  }
}
