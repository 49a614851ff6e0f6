import { randomUUID } from 'node:crypto';
import { Op } from 'sequelize';
import type { Condition } from '../../core/conditions/condition.js';
import { reaches } from '../../core/conditions/implies.js';
import { AccessControlError } from '../../core/errors.js';
import { Expressions, isExpression, type QueryGenerator, type WhereContext } from '../internals/index.js';
import type { ModelColumn } from '../models/model-schema.js';
import { DIALECTS } from '../../sql/dialects.js';
import { sqlContextAt, render, type SqlContext } from '../../sql/render.js';
import { isArray, isPlainObject, type Dictionary } from '../../core/support.js';
import { moveOuterReferences } from './limit-filter.js';
import type { QueryNode } from './query-node.js';
import { holdsByPath, parentDepth } from './readable-rows.js';
import { inEmptyList } from '../templates/no-rows.js';
import { syntaxOf } from '../templates/syntax.js';
import { hasTemplates } from '../templates/template.js';

const vouched = new WeakSet<object>();

/**
 * Vouches for SQL that the guard cannot read, so that it may run under an actor. The policy does not reach inside it.
 *
 * @example Order.findAll({ order: trusted(literal('random()')), actor })
 */
export function trusted<T extends object>(expression: T): T {
  if (!isExpression(expression))
    throw new AccessControlError(
      'trusted() takes what literal() or fn() returns. For SQL as text, write trusted(literal(text)).',
    );
  vouched.add(expression);
  return expression;
}

export const isTrusted = (expression: object): boolean => vouched.has(expression);

/** SQL of our own, written when Sequelize asks for it: only then are the aliases and the subqueries settled. */
export class Fragment extends Expressions.Literal {
  constructor(readonly write: (alias?: string, context?: WhereContext) => string) {
    super('');
  }

  static {
    // The setter is for the constructor of Literal, which would otherwise hide the getter.
    Object.defineProperty(this.prototype, 'val', {
      get(this: Fragment) {
        return this.write();
      },
      set() {},
    });
  }
}

/** What one of the caller's aliases stands for. */
export class AliasFragment extends Fragment {}

/** A test that could fail, and runs on readable rows only. */
export class ShieldFragment extends Fragment {}

export class RowsFragment extends Fragment {
  constructor(readonly node: QueryNode) {
    super((alias) => node.rowsSql(alias));
  }
}

/**
 * MySQL lets a write read its own table only through a derived table that cannot be merged, as one with DISTINCT:
 *
 *     (id) IN (SELECT * FROM (SELECT DISTINCT id FROM orders WHERE …) AS _keys)
 */
function renderInWrite(condition: Condition, { schema, sql, model }: QueryNode, sqlContext: SqlContext): string {
  if (!reaches(condition, schema) || schema.primaryKey.length === 0) return render(condition, sqlContext);
  const own = sqlContextAt(sql, model, '_own');
  const keyAt = (at: SqlContext): string => schema.primaryKey.map((column) => at.column(column)).join(', ');
  const table = sql.generator.quoteTable(model.getTableName(), '_own');
  const keys = `SELECT DISTINCT ${keyAt(own)} FROM ${table} WHERE ${render(condition, own)}`;
  return `(${keyAt(sqlContext)}) IN (SELECT * FROM (${keys}) AS _keys)`;
}

/** A column that is NULL on the rows where the actor may not read it. */
export class ColumnFragment extends Fragment {
  constructor(
    readonly node: QueryNode,
    readonly column: ModelColumn,
    when: Condition,
    mayFailUnjoined?: () => boolean,
  ) {
    super((alias) => {
      const sqlContext = node.sqlContext(alias);
      // A database may try a filter on a row beside any parent, and not only beside its own.
      if (!node.anchor && parentDepth(when) > 0 && mayFailUnjoined?.())
        return node.sql.onlyWhen(
          `${render(when, sqlContext)} AND ${holdsByPath(node, when, alias)}`,
          sqlContext.column(column),
        );
      if (!node.anchor?.isWritten || !node.sql.dialect.hidesWrittenTable)
        return node.sql.onlyWhen(render(when, sqlContext), sqlContext.column(column));
      // To test a bare CASE for NULL, MySQL 5.7 turns it into a number, which fails in a write.
      return `COALESCE(CASE WHEN ${renderInWrite(when, node, sqlContext)} THEN ${sqlContext.column(column)} END)`;
    });
  }
}

/** For a selected or sorted value. Under ONLY_FULL_GROUP_BY, only an aggregate may read the columns that the policy tests. */
export function oncePerGroup(fragment: Fragment, node: QueryNode): Fragment {
  return new Fragment((alias) => (node.needsAggregates ? `MAX(${fragment.write(alias)})` : fragment.write(alias)));
}

/** Stands for the column while Sequelize renders a test. It is random so that no value can contain it. */
const STAND_IN = `c${randomUUID().replaceAll('-', '')}`;

const AFFINITIES: Partial<Record<string, string>> = {
  integer: 'NUMERIC',
  decimal: 'NUMERIC',
  float: 'REAL',
  text: 'TEXT',
};

/** SQLite converts a value such as `'5'` to compare it with a column or a CAST, but not with a CASE. */
function withAffinity(sql: string, column: ModelColumn | undefined, node: QueryNode): string {
  const affinity = column && node.sql.dialect.comparesByAffinity && AFFINITIES[column.type.kind];
  return affinity ? `CAST(${sql} AS ${affinity})` : sql;
}

/** The caller's test of a column, on the column as the actor sees it. Sequelize still escapes the values by type. */
export function testFragment(
  subject: Fragment,
  { node, column }: { node: QueryNode; column?: ModelColumn },
  test: unknown,
  followsAlias: boolean,
): Fragment {
  const { sql, schema } = node;
  return new Fragment((alias, context) => {
    const options = { model: schema.model, ...context, prefix: undefined, field: column?.attribute };
    try {
      const text = sql.generator.whereItemQuery(STAND_IN, test, options) ?? '';
      return text
        .split(sql.quote(STAND_IN))
        .join(withAffinity(subject.write(followsAlias ? alias : undefined), column, node));
    } catch (error) {
      if (error instanceof Error && error.message.includes(STAND_IN))
        throw new Error(error.message.replaceAll(STAND_IN, column?.name ?? 'an alias'), { cause: error });
      throw error;
    }
  });
}

type Json = InstanceType<typeof Expressions.Json>;

/** What `json()` made, on columns as the actor sees them. `subjects` has those by the names that it gives them. */
export function jsonFragment(json: Json, subjects: ReadonlyMap<string, Fragment>, { sql }: QueryNode): Fragment {
  const names = [...subjects.keys()];
  const standIn = (name: string): string => (subjects.has(name) ? `${STAND_IN}_${names.indexOf(name)}_` : name);
  const tests = Object.entries((json.conditions ?? {}) as Dictionary);
  const conditions = tests.map(([key, test]) => [key.replace(/^\w+/, standIn), test] as const);
  const copy = json.conditions
    ? new Expressions.Json(Object.fromEntries(conditions))
    : new Expressions.Json((json.path as string).replace(/^\w+/, standIn), json.value);
  return new Fragment(() => {
    let text = String(sql.generator.escape(copy));
    for (const [name, subject] of subjects) text = text.split(sql.quote(standIn(name))).join(subject.write());
    return text;
  });
}

const enabled = new WeakSet<QueryGenerator>();

/** Lets fragments in a `where` see the alias under which Sequelize is rendering it. */
export function enableFragments(generator: QueryGenerator): void {
  if (enabled.has(generator)) return;
  enabled.add(generator);
  if (DIALECTS[generator.dialect]?.joinsHideOuterTables) moveOuterReferences(generator);
  const whereItemQuery = generator.whereItemQuery.bind(generator);
  generator.whereItemQuery = (key, value, context) => {
    if (!(value instanceof Fragment))
      return whereItemQuery(key, hasTemplates() ? inEmptyList(value, syntaxOf(generator)) : value, context);
    const prefix = context?.prefix instanceof Expressions.Literal ? context.prefix.val : context?.prefix;
    return value.write(typeof prefix === 'string' && prefix !== '' ? prefix.replace(/["`]/g, '') : undefined, context);
  };
}

/** `(where) AND clause`. The brackets keep an OR in trusted SQL from escaping the clause. */
export function restrict(where: unknown, clause: object): Dictionary {
  const empty = where === undefined || where === null;
  return {
    [Op.and]: empty ? [clause] : [needsBrackets(where) ? { [Op.and]: [where] } : where, clause],
  };
}

/** Sequelize writes brackets around an AND, such as that of soft delete, and comparisons with simple values need none. */
function needsBrackets(where: unknown): boolean {
  if (!isPlainObject(where)) return true;
  return Reflect.ownKeys(where).some((key) =>
    typeof key === 'symbol' ? key !== Op.and : typeof where[key] === 'object',
  );
}

const CLAUSE_KEY = '$policy';

/** Adds a clause under a key of its own, so that the keys of a scope are merged with the `where` as before. */
export function withClause(where: unknown, clause: Fragment): Dictionary {
  const base = isPlainObject(where) ? where : where === undefined || where === null ? {} : { [Op.and]: [where] };
  const earlier = base[CLAUSE_KEY];
  return {
    ...base,
    [CLAUSE_KEY]: earlier
      ? new Fragment((alias) => `${(earlier as Fragment).write(alias)} AND ${clause.write(alias)}`)
      : clause,
  };
}

/** The clause that `withClause` added, if the whole `where` still depends on it. */
export function clauseIn(where: unknown): Fragment | undefined {
  if (!isPlainObject(where)) return undefined;
  if (where[CLAUSE_KEY] instanceof Fragment) return where[CLAUSE_KEY];
  const parts = (where as Record<symbol, unknown>)[Op.and];
  return isArray(parts) ? parts.map(clauseIn).find(Boolean) : undefined;
}
