import { TRUE } from '../../../core/conditions/condition.js';
import { ForbiddenError, unsupported } from '../../../core/errors.js';
import type { ModelSchema } from '../../models/model-schema.js';
import type { Table } from '../../stored-rows/table.js';
import { proposeUpdate } from '../../stored-rows/values.js';
import type { WriteCall } from '../write-call.js';
import { asOneCondition } from './one-condition.js';

function mayEmpty({ group }: WriteCall, schema: ModelSchema): boolean {
  // It leaves no row to stamp.
  const intent = { decision: { ...group.decide('delete', schema), stamps: undefined }, changes: [] };
  return asOneCondition(intent, proposeUpdate(new Map()), true)?.condition === TRUE && group.view(schema).rows === TRUE;
}

/** For each table that PostgreSQL would empty along with this one, its models. The database knows the foreign keys. */
async function cascadedModels({ entry }: WriteCall, table: Table): Promise<ModelSchema[][]> {
  const { generator, dialect } = table.sql;
  const schemas = entry.installation.schemas();
  const oidOf = ({ model }: Pick<Table, 'model'>): string =>
    `to_regclass(${dialect.text(generator.quoteTable(model.getTableName()))})::oid`;
  const models = schemas.map((schema, index) => `(${index}, ${oidOf(schema)})`);
  const [row] = await table.rowsOf(`WITH RECURSIVE emptied(id) AS (
      SELECT ${oidOf(table)} UNION
      SELECT conrelid FROM pg_constraint, emptied WHERE contype = 'f' AND confrelid = id AND conparentid = 0
    ) SELECT json_agg(ARRAY(SELECT n FROM (VALUES ${models.join(', ')}) models(n, id) WHERE models.id = emptied.id)) AS tables
    FROM emptied WHERE id <> ${oidOf(table)}`);
  return ((row?.tables ?? []) as number[][]).map((indexes) => indexes.map((index) => schemas[index]!));
}

/** A truncate ignores its `where`, so it is only for an actor who may delete every row that it takes. */
export async function checkTruncate(call: WriteCall, table: Table): Promise<void> {
  if (!mayEmpty(call, table.schema)) {
    throw new ForbiddenError('truncate takes every row, and the rules allow only some. Use destroy({ where: {} }).', {
      action: 'delete',
      resource: table.schema.name,
    });
  }
  // Elsewhere Sequelize drops the option.
  if (!table.options.cascade || !table.dialect.cascadesTruncate) return;
  for (const schemas of await cascadedModels(call, table)) {
    if (schemas.length === 0)
      throw unsupported('truncate with cascade would empty a table that has no model. Run it as Omnipotent.');
    const kept = await call.settle(() => schemas.find((schema) => !mayEmpty(call, schema)));
    if (!kept) continue;
    throw new ForbiddenError(
      `truncate of ${table.schema.name} with cascade takes every row, and the rules allow only some. Use destroy({ where: {} }), or run it as Omnipotent.`,
      {
        action: 'delete',
        resource: kept.name,
      },
    );
  }
}
