import { Utils } from 'sequelize';
import type { Condition } from '../core/conditions/condition.js';
import { homeSchemaOf, type ModelClass, type TableName } from '../sequelize/internals/index.js';
import { schemaNameOf, tableInSchemaOf, timestampsOf } from '../sequelize/internals/private-members.js';
import type { ModelColumn, ModelRelation } from '../sequelize/models/model-schema.js';
import type { Dictionary } from '../core/support.js';
import type { Sql } from './sql.js';
import type { InnerQueries } from './trees/inner-queries.js';

/** All the rows that matter in one part of a statement have one of a few values in a column. */
export interface KeyConstraint {
  readonly column: ModelColumn;
  /** Literals or a SELECT, to stand after IN. */
  readonly values: string;
  /** `values` is one literal. */
  readonly isSingle?: boolean;
  /** Our own SQL keeps other rows out, so that need not be taken on trust. */
  readonly isEnforced?: boolean;
  /** The rows lie on the way of a climb, and so mostly lead to each other. */
  readonly isChain?: boolean;
  /** The rows were reached through a to-many relation of a condition. */
  readonly hasFannedOut?: boolean;
}

/** Where in a statement a condition's row is found. */
export interface SqlContext {
  readonly sql: Sql;
  /** The model as it is being queried, which may be in another database schema than the one it was defined in. */
  readonly model: ModelClass;
  /** How many of our subqueries enclose the row. It keeps their aliases apart. */
  readonly depth: number;
  column(column: ModelColumn): string;
  parent?(condition: Condition, looksUp?: boolean): string;
  /** Asked only for a recursive test, which then climbs from these rows and need not unfold the tree. */
  readonly constraint?: (() => KeyConstraint | undefined) | undefined;
  /** The statement finds its rows by this condition, so an index may serve its lists. */
  readonly usesIndexes?: boolean | undefined;
  /** The condition is asked of rows that have been found already, so their related rows are looked up, and not all collected. */
  readonly looksUp?: boolean | undefined;
  /** For related rows and those of a recursive test, their own model where it is not `model`. */
  readonly table?: ModelClass;
  /** Inside a recursive query, where to define further ones. */
  readonly inner?: InnerQueries | undefined;
  /** The condition is the statement's only test of the primary key, and so the way in which it finds its rows. */
  readonly findsRows?: boolean;
  /** Proposed values would be written over this stored row. */
  readonly isWritten?: boolean;
  /** Inside a relation condition, the context of the row on which that condition stands. */
  readonly outer?: SqlContext;
  /** Where `column` gives proposed values, the context that gives the stored ones. */
  readonly stored?: SqlContext;
  /** The proposed values that `column` gives, by attribute. */
  readonly proposed?: ReadonlyMap<string, unknown>;
}

export type Render = (condition: Condition, context: SqlContext) => string;

export const among = (sql: string, literals: readonly string[]): string =>
  literals.length === 1 ? `${sql} = ${literals[0]}` : `${sql} IN (${literals.join(', ')})`;

export const whereAll = (tests: readonly string[]): string => (tests.length > 0 ? ` WHERE ${tests.join(' AND ')}` : '');

export function sqlContextAt(sql: Sql, model: ModelClass, alias: string, depth = 0): SqlContext {
  return { sql, model, depth, column: ({ field }) => `${sql.quote(alias)}.${sql.quote(field)}` };
}

/** Under `Order.schema('tenant')`, models that were defined beside Order are looked for in `tenant` too. */
export function tableOf(model: ModelClass, { sql, model: queried }: SqlContext): TableName {
  const home = homeSchemaOf(queried);
  if (schemaNameOf(queried) === home || schemaNameOf(model) !== home) return model.getTableName();
  return tableInSchemaOf(model, queried, sql.generator);
}

/** Sequelize adds neither the paranoid clause nor an association's scope to a subquery of ours. */
function scopeTests(
  model: ModelClass,
  scope: Dictionary | undefined,
  isLive: boolean,
  alias: string,
  sql: Sql,
): string[] {
  const { generator } = sql;
  const deletedAt = isLive ? timestampsOf(model).deletedAt : undefined;
  const live = deletedAt ? { [deletedAt]: model.rawAttributes[deletedAt]!.defaultValue ?? null } : undefined;
  return [live, scope]
    .map((where) => where && Utils.mapWhereFieldNames(where, model as never))
    .map((where) => generator.whereItemsQuery(where, { model, prefix: alias }))
    .filter((clause) => clause !== '')
    .map((clause) => `(${clause})`);
}

/** The tests that a row of a relation's target must pass to be found by it. */
export const targetTests = ({ association, findsDeleted }: ModelRelation, alias: string, sql: Sql): string[] =>
  scopeTests(association.target, association.scope, !findsDeleted, alias, sql);

/** The tests that a joining row of a many-to-many relation must pass to link two rows. */
export const linkTests = ({ association: { through } }: ModelRelation, alias: string, sql: Sql): string[] =>
  scopeTests(through!.model, through!.scope, true, alias, sql);
