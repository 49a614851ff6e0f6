import chunk from 'lodash/chunk.js';
import type { ColumnType, ComparableKind } from '../core/conditions/schema.js';
import { convert, isInfinite, spellInfinity, storedInstant, type Value } from '../core/conditions/values.js';
import { unsupported } from '../core/errors.js';
import { wallsFrom, wallText } from '../sequelize/models/clocks.js';
import type { Database, ModelClass, QueryGenerator } from '../sequelize/internals/index.js';
import type { ModelColumn } from '../sequelize/models/model-schema.js';
import { remember } from '../core/support.js';
import { dialectOf, DIALECTS, isMariadb, type Dialect } from './dialects.js';

const instances = new WeakMap<Database, Sql>();

const asText = (value: Value, { dialect }: Sql): string => dialect.text(value as string);

const LITERALS: Record<ComparableKind, (value: Value, sql: Sql, type: ColumnType) => string> = {
  integer: (value) => String(value),
  decimal: (value) => String(value),
  float: (value, { dialect }) => dialect.float(value as number),
  text: asText,
  enum: asText,
  uuid: asText,
  day: asText,
  boolean: (value) => (value ? 'TRUE' : 'FALSE'),
  instant(value, { dialect }, type) {
    if (!Number.isFinite(value))
      return `CAST('${spellInfinity(value as number)}' AS ${type.clock ? 'timestamp' : 'timestamptz'})`;
    const time = type.clock ? wallsFrom(type.clock, value as number).at(-1)! : (value as number);
    return dialect.instant(wallText(time), type);
  },
};

/** Names and values as the SQL of one database. */
export class Sql {
  readonly generator: QueryGenerator;
  readonly dialect: Dialect;

  private constructor(readonly database: Database) {
    const dialect = dialectOf(database);
    if (!dialect) {
      throw unsupported(
        `The ${database.getDialect()} dialect is not supported. Use ${Object.keys(DIALECTS).join(', ')}.`,
      );
    }
    this.dialect = dialect;
    this.generator = database.getQueryInterface().queryGenerator;
  }

  static of(database: Database): Sql {
    return remember(instances, database, () => new Sql(database));
  }

  quote(name: string): string {
    return this.generator.quoteIdentifier(name);
  }

  /**
   * The first word of a subquery after IN or EXISTS. If MySQL materializes one inside an outer join, it may drop its WHERE
   * (bugs.mysql.com/107607), and so join rows that the policy hides.
   */
  get subselect(): string {
    const mayBeMysql = this.dialect.takesStatementSettings && !isMariadb(this.database);
    return mayBeMysql ? 'SELECT /*+ NO_SEMIJOIN(MATERIALIZATION) */' : 'SELECT';
  }

  /** That there is a row in `source`, which is all that follows FROM. A LIMIT keeps it from becoming a join. */
  exists(source: string): string {
    return `EXISTS (${this.subselect} 1 FROM ${source}${this.dialect.joinsExists ? ' LIMIT 1' : ''})`;
  }

  /** Whether the answer of a correlated subquery is kept for the rows that have the same outer values. */
  get remembersSubqueries(): boolean {
    return this.dialect.takesStatementSettings === true && isMariadb(this.database);
  }

  /** A value where a test holds, and else NULL. No database may compute anything from the value before it has made the test. */
  onlyWhen(test: string, value: string): string {
    return `(${this.dialect.foldsConstantsIntoCase ? 'SELECT ' : ''}CASE WHEN ${test} THEN ${value} END)`;
  }

  /** A converted value. */
  literal(value: Value, type: ColumnType): string {
    return LITERALS[type.kind as ComparableKind](value, this, type);
  }

  /** A date as Sequelize writes it where it has no type to go by, and with its milliseconds. */
  date(value: Date): string {
    const text = String(this.generator.escape(value));
    if (!this.dialect.dropsMilliseconds || !value.getMilliseconds()) return text;
    return `${text.slice(0, -1)}${value.toISOString().slice(-5, -1)}'`;
  }

  /** A value as an instance holds it, for finding its row again. */
  stored(value: unknown, { type, attribute }: ModelColumn): string {
    if (type.kind === 'instant' && value instanceof Date) {
      const time = new Date(storedInstant(value.getTime(), type));
      return typeof attribute.type === 'string' ? this.date(time) : String(this.generator.escape(time, attribute));
    }
    const converted = convert(value, type);
    const isLeftToSequelize = converted === undefined || (type.kind === 'instant' && !isInfinite(converted));
    if (isLeftToSequelize) return String(this.generator.escape(value, attribute));
    return this.literal(type.kind === 'uuid' ? (value as string) : converted, type);
  }

  /** A value that is about to be written, as a test of its column must find it. */
  proposed(value: unknown, column: ModelColumn): string {
    const { type } = column;
    if (type.json) return this.dialect.json.document(JSON.stringify(value), type);
    // Where an instant is stored as text, a relation finds it only in the spelling that Sequelize gives it.
    const converted = type.kind === 'instant' && !this.dialect.storesByAffinity ? convert(value, type) : undefined;
    return converted === undefined ? this.stored(value, column) : this.literal(converted, type);
  }

  /** The name by which an UPDATE or a DELETE knows its table. */
  bareName(model: ModelClass): string {
    const table = model.getTableName();
    if (typeof table === 'string') return table;
    return this.dialect.prefixesSchemas
      ? `${table.schema}${table.delimiter ?? '.'}${table.tableName}`
      : table.tableName;
  }

  /** That a row has one of these keys. `column` spells a column of that row. */
  keyIn(
    key: readonly ModelColumn[],
    rows: readonly (readonly unknown[])[],
    column: (column: ModelColumn) => string,
  ): string {
    const literals = rows.map((row) => key.map((part, index) => this.stored(row[index], part)));
    return this.tupleIn(key.map(column), literals);
  }

  /** That these columns hold one of these rows of literals. */
  tupleIn(columns: readonly string[], rows: readonly (readonly string[])[]): string {
    if (rows.length === 0) return '0 = 1';
    const tuples = rows.map((row) => row.join(', '));
    if (columns.length === 1) return `${columns[0]} IN (${tuples.join(', ')})`;
    // PostgreSQL nests a list of rows as deep as it is long.
    const lists = chunk(tuples, 1000).map(
      (part) => `(${columns.join(', ')}) IN (${this.dialect.rowList}(${part.join('), (')}))`,
    );
    return lists.length === 1 ? lists[0]! : `(${lists.join(' OR ')})`;
  }
}
