/** The writes of Sequelize's query interface, each with its arguments by name. */
import mapValues from 'lodash/mapValues.js';
import { literal } from 'sequelize';
import type { Dictionary } from '../../core/support.js';
import { dialectOf } from '../../sql/dialects.js';
import { Sql } from '../../sql/sql.js';
import {
  isInstance,
  isModel,
  type Instance,
  type ModelClass,
  type Options,
  type TableName,
} from '../internals/index.js';
import type { StoredRow } from '../stored-rows/table.js';
import type { UnitOfWork } from '../transactions/unit-of-work.js';

const SIGNATURES = {
  insert: ['instance', 'table', 'record', 'options'],
  bulkInsert: ['table', 'records', 'options', 'attributes'],
  upsert: ['table', 'record', 'values', 'where', 'options'],
  update: ['instance', 'table', 'values', 'where', 'options'],
  bulkUpdate: ['table', 'values', 'where', 'options', 'attributes'],
  increment: ['model', 'table', 'where', 'amounts', 'values', 'options'],
  decrement: ['model', 'table', 'where', 'amounts', 'values', 'options'],
  delete: ['instance', 'table', 'where', 'options'],
  bulkDelete: ['table', 'where', 'options', 'model'],
} as const;

export type Method = keyof typeof SIGNATURES;

export const METHODS = Object.keys(SIGNATURES) as Method[];

/** One INSERT, UPDATE or DELETE. The keys of its values are column names. */
export interface Statement {
  readonly method: Method;
  readonly table: TableName;
  readonly model?: ModelClass;
  readonly instance?: Instance;
  readonly attributes?: unknown;
  /** The new row. */
  readonly record?: Dictionary;
  readonly records?: readonly Dictionary[];
  /** What stored rows get. */
  readonly values?: Dictionary;
  readonly amounts?: Dictionary;
  readonly where?: unknown;
  readonly options: Options;
  /** The unit of work of the guarded call that sends it. */
  readonly unit?: UnitOfWork;
  /** All the rows that it can reach, with their values, where an earlier step has locked them. */
  readonly lockedRows?: readonly StoredRow[] | undefined;
}

/** Hands a statement to the next step, and gives what Sequelize expects of the query interface. */
export type Proceed = (statement: Statement) => Promise<unknown>;

export function statementOf(method: Method, args: readonly unknown[]): Statement {
  const statement: Dictionary = { method };
  SIGNATURES[method].forEach((name, index) => {
    statement[name] = args[index];
  });
  statement.options ??= {};
  return statement as unknown as Statement;
}

/** Where a column's type is given as text, a date would lose inline the milliseconds that it keeps as a bind parameter. */
function valuesToSend(statement: Statement): Dictionary | undefined {
  const { values, options } = statement;
  const model = options.bindParam === false ? modelOf(statement) : undefined;
  if (!values || !model || !dialectOf(model.sequelize)?.dropsMilliseconds) return values;
  return mapValues(values, (value, field) => {
    const isUntypedDate = value instanceof Date && typeof model.fieldRawAttributesMap[field]?.type === 'string';
    return isUntypedDate ? literal(Sql.of(model.sequelize).date(value)) : value;
  });
}

export const argumentsOf = (statement: Statement): unknown[] =>
  SIGNATURES[statement.method].map((name) => (name === 'values' ? valuesToSend(statement) : statement[name]));

/** Undefined for a statement on a bare table. */
export function modelOf({ instance, model, options }: Statement): ModelClass | undefined {
  const subject = instance ?? model ?? options.model;
  return isInstance(subject) ? subject.constructor : isModel(subject) ? subject : undefined;
}

export const isTruncate = ({ method, options }: Statement): boolean =>
  method === 'bulkDelete' && options.truncate === true;
