/** Tests that read the row of an actor. Each SELECT that has one finds that row under the same alias. */
import {
  boundOf,
  FALSE,
  isConstant,
  nestedTestsIn,
  type Condition,
  type Test,
} from '../../core/conditions/condition.js';
import { recursiveTestsBehind } from '../../core/conditions/recursion.js';
import type { Column } from '../../core/conditions/schema.js';
import { remember } from '../../core/support.js';
import type { ModelClass } from '../../sequelize/internals/index.js';
import { schemaOf, type ModelColumn, type ModelRelation } from '../../sequelize/models/model-schema.js';
import { relatedRows } from '../related-rows.js';
import { render } from '../render.js';
import { sqlContextAt, whereAll, type SqlContext } from '../sql-context.js';
import { Sql } from '../sql.js';
import { NO_COLUMN, writtenColumn, writtenTest, type WrittenTest } from '../written.js';

const ALIAS = '_actor';

/** A column of the actor's row, or of the rows that associations lead to from there. */
export class ActorColumn {
  constructor(
    readonly path: readonly ModelRelation[],
    readonly column: Column,
  ) {}

  get isList(): boolean {
    return this.path.some(({ many }) => many);
  }

  /** The condition on the actor's row that some row which has this column meets a condition. */
  where(condition: Condition): Condition {
    if (condition === FALSE) return FALSE;
    return this.path.reduceRight<Condition>(
      (inner, relation) => ({ kind: 'related', relation, condition: inner, fallback: false }),
      condition,
    );
  }
}

/** The FROM and the WHERE of a SELECT, which also has the actor's table. */
export interface Join {
  readonly tables: readonly string[];
  readonly tests: readonly string[];
  /** Tests that read the actor, besides the one that leads to it. */
  readonly ofActor?: readonly string[];
  /** The join leads to a few actors by their keys. */
  readonly isNarrow?: boolean;
  /** A column of these tables that is the actor's whole key. No test says so, and none of `tests` reads the actor. */
  readonly key?: string;
}

export const NO_JOIN: Join = { tables: [], tests: [] };

export const joined = (join: Join, tables: readonly string[], tests: readonly string[]): Join => ({
  ...join,
  tables: [...join.tables, ...tables],
  tests: [...join.tests, ...tests],
});

/** Adds the tests of the actor that some rule has. */
export const withActorTests = (join: Join, tests: readonly string[] = []): Join => ({
  ...join,
  ofActor: [...(join.ofActor ?? []), ...tests],
});

/** Adds the rows of a relation to a join. */
export function joinRelated(join: Join, relation: ModelRelation, row: SqlContext): [Join, SqlContext] {
  const { target, from, innerKey, own, tests } = relatedRows(relation, row, true);
  return [joined(join, [from], [`${innerKey} = ${own}`, ...tests]), target];
}

/** A test of two rows: the one that a rule tests, and the one that has the actor's column. */
export type PairTest = (row: SqlContext, holder: SqlContext) => string;

/** What is known of a test that compares for equality, and so can lead from a row to its actors. */
export interface Equality {
  readonly other: ActorColumn;
  readonly holds: PairTest;
  readonly fallback: boolean;
  /** Tests that an index of the actor's column serves, where `holds` hides it. One of them holds wherever that does. */
  readonly lookups: readonly PairTest[];
}

export interface ActorTest extends WrittenTest {
  readonly equality?: Equality;
}

const actorParts = new WeakSet<Test | Column>();

function ofActor<Part extends Test | Column>(part: Part): Part {
  actorParts.add(part);
  return part;
}

function readsActorItself(test: Test): boolean {
  const column = test.kind === 'related' ? boundOf(test) : test.kind === 'compare' ? test.column : undefined;
  return actorParts.has(column ?? test);
}

const readers = new WeakMap<Condition, boolean>();

export const readsActor = (condition: Condition): boolean =>
  remember(readers, condition, () => {
    const definitions = [...recursiveTestsBehind(condition)].map(({ definition }) => definition);
    return [condition, ...definitions].flatMap(nestedTestsIn).some(readsActorItself);
  });

export const equalityOf = (condition: Condition): Equality | undefined => (condition as ActorTest).equality;

export const readsOnlyActor = (test: Test): boolean => test.kind === 'placeholder' && test.column === NO_COLUMN;

export class ActorRow {
  readonly sql: Sql;
  readonly table: string;
  /** Its primary key, as SQL. */
  readonly key: readonly string[];
  readonly keyColumns: readonly ModelColumn[];

  constructor(private readonly model: ModelClass) {
    this.sql = Sql.of(model.sequelize);
    this.table = this.sql.generator.quoteTable(model.getTableName(), ALIAS);
    this.keyColumns = schemaOf(model).primaryKey;
    this.key = this.keyColumns.map((column) => this.#context(0).column(column));
  }

  /** Its subqueries get other aliases than the tables up to this depth. */
  #context(depth: number): SqlContext {
    return { ...sqlContextAt(this.sql, this.model, ALIAS, depth), looksUp: true };
  }

  /** That the actor's row meets a condition, as a test on any row. */
  meets(condition: Condition): Condition {
    if (isConstant(condition)) return condition;
    return ofActor(writtenTest(NO_COLUMN, ({ depth }) => render(condition, this.#context(depth))));
  }

  /** That a test holds between `column` and the actor's column, or one of its values if it is a list. */
  compares(column: Column, other: ActorColumn, holds: PairTest, equality?: Equality): ActorTest {
    const write = (row: SqlContext): string => {
      const [{ tables, tests }, holder] = this.join(NO_JOIN, other, row);
      if (tables.length === 0) return holds(row, holder);
      return this.sql.exists(`${tables.join(', ')}${whereAll([...tests, holds(row, holder)])}`);
    };
    return ofActor({ ...writtenTest(column, write), ...(equality && { equality }) });
  }

  /** A number of the actor's, as a column of any row. */
  number(other: ActorColumn): Column {
    const write = (row: SqlContext): string => {
      const [{ tables, tests }, holder] = this.join(NO_JOIN, other, row);
      const value = holder.column(other.column as ModelColumn);
      return tables.length === 0 ? value : `(SELECT MAX(${value}) FROM ${tables.join(', ')}${whereAll(tests)})`;
    };
    return ofActor(writtenColumn(other.column.type, write));
  }

  /** Adds the rows that have the actor's column to a join in which `row` is the last. */
  join(join: Join, { path }: ActorColumn, row: SqlContext): [Join, SqlContext] {
    return path.reduce<[Join, SqlContext]>(
      ([before, holder], relation) => joinRelated(before, relation, holder),
      [join, this.#context(row.depth)],
    );
  }

  /** Whether the actor's column is its whole key, and a plain `=` compares it with a stored column. */
  hasKeyLike({ path, column: own }: ActorColumn, { type, derived }: Column): boolean {
    const isKey = path.length === 0 && own.primary === true && this.key.length === 1;
    const isPlain = type.kind === 'integer' || (type.kind === 'uuid' && type.quirk === undefined);
    return isKey && isPlain && !derived && type.kind === own.type.kind;
  }

  /** That it is the actor whose key a query has in its columns `actor0`, `actor1` and so on. */
  isListedIn(query: string): string[] {
    return this.key.map((value, index) => `${value} = ${query}.actor${index}`);
  }

  /**
   * Selects some values, and then the actor's key. Beside a narrow way to the actors, their other tests are written so that no
   * planner goes by their tenant or their role.
   */
  select(values: readonly string[], { tables, tests, ofActor = [], isNarrow, key }: Join): string {
    const own = [...new Set(ofActor)];
    const passes = own.join(' AND ') || '1 = 1';
    const write = (keys: readonly string[], from: readonly string[], last: readonly string[]): string =>
      `SELECT ${[...values, ...keys].join(', ')} FROM ${from.join(', ')}${whereAll([...new Set(tests), ...last])}`;
    if (key) return write([key], tables, [`(SELECT ${passes} FROM ${this.table} WHERE ${this.key[0]} = ${key})`]);
    return write(this.key, [...tables, this.table], isNarrow ? [`(${passes}) IS TRUE`] : own);
  }
}
