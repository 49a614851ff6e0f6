import { keyOf, constraintOfKeys } from '../stored-rows/keys.js';
import { and, TRUE, type Condition } from '../../core/conditions/condition.js';
import { ForbiddenError } from '../../core/errors.js';
import { whyClosed } from '../../core/policy/closed-association.js';
import type { Decider } from '../../core/policy/decider.js';
import { hasGrant, refuse, type Decision } from '../../core/policy/decision.js';
import { commonDecision, layersOf } from '../../core/policy/layers.js';
import { isSameSubject } from '../../core/policy/policy.js';
import { openDecision, openReading, readDecision, View } from '../../core/policy/view.js';
import { factsOf, isRemoved } from '../redact/loaded.js';
import { QueryNode, type Anchor } from '../rewrite/query-node.js';
import type { Instance } from '../internals/index.js';
import { changedNamesOf } from '../internals/private-members.js';
import type { ModelRelation } from '../models/model-schema.js';
import { sqlContextAt, render, type SqlContext } from '../../sql/render.js';
import type { Sql } from '../../sql/sql.js';

/** Below rows for each of which the database has answered already. */
export function belowLoaded(parents: readonly Instance[], { key, targetKey, target }: ModelRelation): Anchor {
  const parent = (condition: Condition, sqlContext: SqlContext): string => {
    const passing = parents.filter((instance) => factsOf(instance)?.visibleFields?.holds(condition));
    return sqlContext.sql.keyIn(
      [targetKey],
      passing.map(({ dataValues }) => [dataValues[key.name]]),
      (column) => sqlContext.column(column),
    );
  };
  const pointsAt = (pointer: string, sql: Sql): string =>
    sql.keyIn(
      [targetKey],
      parents.map(({ dataValues }) => [dataValues[key.name] ?? null]),
      () => pointer,
    );
  return { alias: target.name, parent, pointsAt };
}

/**
 * The instance proves nothing, so its stored row is tested. Where the targets point at that row, it is found by the
 * key that they point at: a link shows if it leads to a row that the actor may see.
 */
function belowStored(sources: readonly Instance[], relation: ModelRelation, above: View, byPath: boolean): Anchor {
  const model = sources[0]!.constructor;
  const { isBelongsTo, key, source: schema } = relation;
  const keys = sources.map((source) => (isBelongsTo ? keyOf(source) : [source.dataValues[key.name] ?? null]));
  const linked = sources.length > 1 || (isBelongsTo && byPath);
  const sourceAt = (sql: Sql): SqlContext => ({
    ...sqlContextAt(sql, model, '_source'),
    constraint: () => constraintOfKeys((isBelongsTo ? schema.primaryKey[0] : key)!, keys, sql),
  });
  const parent = (condition: Condition, sqlContext: SqlContext): string => {
    const { sql } = sqlContext;
    const source = sourceAt(sql);
    const tests = [
      sql.keyIn(isBelongsTo ? schema.primaryKey : [key], keys, (column) => source.column(column)),
      render(condition, source),
    ];
    if (linked && !relation.link) tests.push(`${source.column(key)} = ${sqlContext.column(relation.targetKey)}`);
    return sql.exists(`${sql.generator.quoteTable(model.getTableName(), '_source')} WHERE ${tests.join(' AND ')}`);
  };
  const pointsAt = (pointer: string, sql: Sql): string => {
    const source = sourceAt(sql);
    const found = sql.keyIn(isBelongsTo ? schema.primaryKey : [key], keys, (column) => source.column(column));
    const table = sql.generator.quoteTable(model.getTableName(), '_source');
    return `${pointer} IN (${sql.subselect} ${source.column(key)} FROM ${table} WHERE ${found} AND ${render(above.rows, source)})`;
  };
  const tested = linked || byPath || above.rows !== TRUE;
  return {
    alias: relation.target.name,
    parent,
    pointsAt,
    ...(tested && { extra: (sqlContext: SqlContext) => parent(above.rows, sqlContext) }),
  };
}

/** Without a source that the actor may read, a getter is a filter on the key that points at it, which must be readable. */
function rowsWithKey(decider: Decider, reading: Decision, relation: ModelRelation, view: View): Condition {
  const { link, association, targetKey } = relation;
  const key = link ? link.target.column(association.foreignKey)! : targetKey;
  const when = (link ? view.child(link) : view).unmaskedCondition(key);
  if (!when || (link && when !== TRUE)) throw refuse(reading, decider.subject);
  return when;
}

function heldTo(anchor: Anchor, rows: Condition): Anchor {
  if (rows === TRUE) return anchor;
  const extra = (sqlContext: SqlContext): string =>
    anchor.extra ? `(${anchor.extra(sqlContext)}) AND (${render(rows, sqlContext)})` : render(rows, sqlContext);
  return { ...anchor, extra };
}

const eachLayerOf = (decision: Decision): readonly Decision[] => layersOf(decision) ?? [decision];

/** The source of a getter. A layer that cannot read it leaves it open, and the other layers still have their say. */
export const viewOfSource = (decider: Decider, reading: Decision): View =>
  View.of(
    decider,
    commonDecision(
      eachLayerOf(reading).map((layer) => (hasGrant(layer) ? layer : openDecision('read', reading.schema!))),
    ),
  );

const hasStoredRow = (source: Instance, { source: { primaryKey } }: ModelRelation): boolean =>
  !source.isNewRecord &&
  !isRemoved(source) &&
  primaryKey.length > 0 &&
  primaryKey.every(({ name }) => name in source.dataValues);

/** What this actor saw of a belongsTo's source, for one whose row cannot be found again. */
export function viewOfLostSource(
  decider: Decider,
  relation: ModelRelation,
  [source, ...others]: readonly Instance[],
): View | undefined {
  if (!relation.isBelongsTo || !source || others.length > 0 || hasStoredRow(source, relation)) return undefined;
  const { subject, visibleFields, derived } = factsOf(source) ?? {};
  const { name } = relation.key;
  const current = visibleFields?.view.decider.rules === decider.rules && isSameSubject(subject!, decider.subject);
  return current && !changedNamesOf(source).has(name) && !derived?.has(name)
    ? visibleFields.view.continuedBy(decider)
    : undefined;
}

function opened(decider: Decider, above: View, relation: ModelRelation): View {
  const view = above.child(relation);
  if (view.possible) return view;
  const own = readDecision(decider, relation.target);
  if (!hasGrant(own) && above.lists(relation)) throw refuse(own, decider.subject);
  throw new ForbiddenError(whyClosed(above, relation), {
    action: 'read',
    resource: relation.source.name,
    fields: [relation.name],
  });
}

/** Where Sequelize reads rows only to change them, the target's own rules decide alone. */
export function internalRoot(decider: Decider, relation: ModelRelation): QueryNode {
  const view = View.of(decider, openReading(decider, relation.source)).child(relation);
  return QueryNode.root(view, relation.association.target, { alias: relation.target.name });
}

/** A getter sees what an include would. A belongsTo with no row to include from is a look-up of its target by key. */
export function getterRoot(
  decider: Decider,
  relation: ModelRelation,
  sources: readonly Instance[],
  seen: View | undefined,
): QueryNode {
  const { source, target, association, isBelongsTo } = relation;
  if (seen) return QueryNode.root(opened(decider, seen, relation), association.target, belowLoaded(sources, relation));
  const reading = readDecision(decider, source);
  const found = sources.length > 0 && (!isBelongsTo || sources.every((instance) => hasStoredRow(instance, relation)));
  const above = viewOfSource(decider, found ? reading : openReading(decider, source));
  const view = opened(decider, above, relation);
  const readsSource = eachLayerOf(reading).map(hasGrant);
  const included = found && readsSource.includes(true);
  const anchor = included ? belowStored(sources, relation, above, view.byPath) : { alias: target.name };
  const byKey = isBelongsTo || !found ? [] : (view.layers ?? [view]).filter((_, layer) => !readsSource[layer]);
  const rows = and(byKey.map((layer) => rowsWithKey(decider, reading, relation, layer)));
  return QueryNode.root(view, association.target, heldTo(anchor, rows));
}
