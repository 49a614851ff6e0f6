import { boundOf, testsIn, type Related, type Test } from '../core/conditions/condition.js';
import { extended } from '../core/support.js';
import type { ModelRelation } from '../sequelize/models/model-schema.js';
import { linkTests, sqlContextAt, tableOf, targetTests, type SqlContext } from './sql-context.js';

/** The parts of a subquery that finds the rows of a relation. */
export interface RelatedRows {
  readonly target: SqlContext;
  readonly from: string;
  /** The column of the subquery that must equal `own`, the key of the row that has the relation. */
  readonly innerKey: string;
  readonly own: string;
  /** The association's scopes, and that no row is soft-deleted. */
  readonly tests: readonly string[];
}

export function relatedRows(relation: ModelRelation, context: SqlContext, looksUp?: boolean): RelatedRows {
  const { sql, model: queried, depth, usesIndexes } = context;
  const { association, key, targetKey, link } = relation;
  const alias = `_r${depth + 1}`;
  const target = extended(sqlContextAt(sql, queried, alias, depth + 1), {
    outer: context,
    table: association.target,
    looksUp,
    usesIndexes,
  });
  let from = sql.generator.quoteTable(tableOf(association.target, context), alias);
  let innerKey = target.column(targetKey);
  const tests = targetTests(relation, alias, sql);
  if (link) {
    const { model } = association.through!;
    const through = sqlContextAt(sql, model, `${alias}l`);
    const on = `${through.column(link.target.column(association.otherKey!)!)} = ${innerKey}`;
    from = `${sql.generator.quoteTable(tableOf(model, context), `${alias}l`)} INNER JOIN ${from} ON ${on}`;
    innerKey = through.column(link.target.column(association.foreignKey)!);
    tests.push(...linkTests(relation, `${alias}l`, sql));
  }
  return { target, from, innerKey, own: context.column(key), tests };
}

/** No index finds the parents that meet such a test. Given an IN or an EXISTS, MariaDB would count for all of them, even for one page. */
export function onlyCounts({ relation, condition }: Related): boolean {
  if (relation.many) return false;
  const tests = testsIn(condition);
  const counts = tests.filter((test) => test.kind === 'related').filter(({ count }) => count);
  const isOfBound = (test: Test): boolean =>
    test.kind === 'compare' && counts.some((count) => boundOf(count) === test.column);
  return counts.length > 0 && counts.length + tests.filter(isOfBound).length === tests.length;
}
