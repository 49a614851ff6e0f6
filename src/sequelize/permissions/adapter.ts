import type { Model, ModelStatic } from 'sequelize';
import type { Row } from '../../core/conditions/row.js';
import { PLAIN_ADAPTER } from '../../core/permissions/plain-adapter.js';
import type { Adapter } from '../../core/policy/adapter.js';
import { allowedRows, type Decision } from '../../core/policy/decision.js';
import { MODEL_ENGINE } from '../../core/policy/model-engine.js';
import { callerOf, showOrigin } from '../../runtime/origins.js';
import { dialectOf } from '../../sql/dialects.js';
import { withOwnNames } from '../../sql/names.js';
import { sqlContextAt, render } from '../../sql/render.js';
import { Sql } from '../../sql/sql.js';
import { isInstance, isModel } from '../internals/index.js';
import { changedNamesOf } from '../internals/private-members.js';
import { ModelSchema, schemaOf, type ModelColumn } from '../models/model-schema.js';
import { rowOf, unalteredValues } from '../redact/evidence.js';
import { trim } from '../redact/trim.js';
import { defaultOf, proposeUpdate } from '../stored-rows/values.js';

/** In the input of a create, a column that is left out will get its default. */
function inputRow(data: object, { action, schema }: Decision): Row {
  const row = rowOf(data);
  if (action !== 'create' || !schema) return row;
  const value = (name: string): unknown => {
    const given = row.value(name);
    const column = schema.column(name) as ModelColumn | undefined;
    return given === undefined && column ? defaultOf(column) : given;
  };
  return { value, related: (relation) => row.related(relation), misfitIn: row.misfitIn };
}

function sqlOf(decision: Decision): string | undefined {
  const { action, schema } = decision;
  if (action === 'create' || !(schema instanceof ModelSchema)) return undefined;
  const { model } = schema;
  if (!dialectOf(model.sequelize)) return undefined;
  const sql = Sql.of(model.sequelize);
  // What the item functions said of one row is no condition on the others.
  return withOwnNames(sql, () => render(allowedRows(decision, true), sqlContextAt(sql, model, model.name)));
}

/** The adapter of the main entry. The casts are between Sequelize's public types and ours for its internals. */
export const SEQUELIZE_ADAPTER: Adapter = {
  isModel: isModel as unknown as Adapter['isModel'],
  schemaOf: schemaOf as unknown as Adapter['schemaOf'],
  modelEngine: () => MODEL_ENGINE,
  modelOf: (row) => (isInstance(row) ? (row.constructor as unknown as ModelStatic<Model>) : undefined),
  valuesOf: (row) => (isInstance(row) ? row.dataValues : row),
  givenFields: (input) => (isInstance(input) ? [...changedNamesOf(input)] : PLAIN_ADAPTER.givenFields(input)),
  rowOf: inputRow,
  unalteredValues,
  propose: proposeUpdate,
  trim,
  sqlOf,
  callerOf,
  showOrigin,
};
