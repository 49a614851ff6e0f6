import { TRUE } from '../../conditions/condition.js';
import type { Decider } from '../../policy/decider.js';
import { hasGrant, refuse } from '../../policy/decision.js';
import { readDecision, View } from '../../policy/view.js';
import type { ModelClass } from '../../sequelize/internals.js';
import { schemaOf } from '../../sequelize/model-schema.js';
import { placeAt } from '../../sql/place.js';
import { render } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';

/**
 * A model's table as an actor may read it. Databases merge it into the query around it, and so use its indexes.
 *
 *     (SELECT _t.id, CASE WHEN <it is shown> THEN _t.email END AS email FROM users _t WHERE <the row is readable>)
 */
export function readableTable(model: ModelClass, decider: Decider): string {
  const schema = schemaOf(model);
  const decision = readDecision(decider, schema);
  if (!hasGrant(decision)) throw refuse(decision, decider.subject);
  const view = View.of(decider, decision);
  const sql = Sql.of(model.sequelize);
  const place = placeAt(sql, model, '_t');
  const columns = schema.stored().flatMap((column) => {
    const when = view.plainWhen(column);
    if (!when) return [];
    const value = place.column(column);
    return when === TRUE ? value : `CASE WHEN ${render(when, place)} THEN ${value} END AS ${sql.quote(column.field)}`;
  });
  const table = sql.generator.quoteTable(model.getTableName(), '_t');
  const where = view.rows === TRUE ? '' : ` WHERE ${render(view.rows, place)}`;
  return `(SELECT ${columns.join(', ') || '1 AS _row'} FROM ${table}${where})`;
}
