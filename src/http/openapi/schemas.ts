import { setups } from '../../sequelize/attributes/rules.js';
import type { ColumnType } from '../../core/conditions/schema.js';
import { restyle } from '../../sequelize/redact/format.js';
import type { ModelColumn } from '../../sequelize/models/model-schema.js';
import type { Dictionary } from '../../core/support.js';
import { isKeptByServer } from '../input.js';
import { allowsNull } from '../models.js';
import type { ExposedModel } from '../exposed-model.js';

const TYPES: Partial<Record<ColumnType['kind'], Dictionary>> = {
  integer: { type: 'integer' },
  // Some drivers give these as text, to keep all their digits.
  decimal: { type: ['number', 'string'] },
  float: { type: 'number' },
  text: { type: 'string' },
  enum: { type: 'string' },
  uuid: { type: 'string', format: 'uuid' },
  boolean: { type: 'boolean' },
  instant: { type: 'string', format: 'date-time' },
  day: { type: 'string', format: 'date' },
};

export function typeSchema({ kind, label, values }: ColumnType): Dictionary {
  if (label === 'BIGINT') return { type: ['integer', 'string'] };
  return label === 'TIME' ? { type: 'string' } : { ...TYPES[kind], ...(values && { enum: values }) };
}

function columnSchema(column: ModelColumn): Dictionary {
  const schema = typeSchema(column.type);
  if (!allowsNull(column) || schema.type === undefined) return schema;
  const { values } = column.type;
  return { ...schema, type: [schema.type, 'null'].flat(), ...(values && { enum: [...values, null] }) };
}

export const objectOf = (properties: Dictionary, required: readonly string[] = []): Dictionary => ({
  type: 'object',
  properties,
  ...(required.length > 0 && { required }),
});

/** With the keys that `toJSON` gives, where it is set up to change their case. */
function styled(properties: Dictionary, { model }: ExposedModel): Dictionary {
  const format = setups.get(model.sequelize)?.format;
  return format ? restyle(properties, format, model.name) : properties;
}

export const listOf = (items: unknown): Dictionary => ({ type: 'array', items });

const ABILITIES = {
  $can: { type: 'object', additionalProperties: { type: ['boolean', 'null'] }, readOnly: true },
  $writable: { ...listOf({ type: 'string' }), readOnly: true },
};

/** No property is required, as a row may show only some. A mask or a serializer may give a value of any type. */
export function rowSchema(exposed: ExposedModel, depth = 1, extras: Dictionary = ABILITIES): Dictionary {
  const { columns, link, view } = exposed;
  const isStored = (column: ModelColumn): boolean => !view?.masks(column.name) && !column.serialized;
  const included = (depth > 0 ? exposed.children : []).map((child) => {
    const row = rowSchema(child, depth - 1);
    return [child.via!.name, child.via!.many ? listOf(row) : { ...row, type: ['object', 'null'] }];
  });
  const properties = {
    ...Object.fromEntries(columns.map((column) => [column.name, isStored(column) ? columnSchema(column) : {}])),
    ...(link?.columns.length && { [link.via!.name]: rowSchema(link, 0, {}) }),
    ...(Object.fromEntries(included) as Dictionary),
  };
  return objectOf({ ...styled(properties, exposed), ...extras });
}

export function inputSchema(exposed: ExposedModel, writable: readonly ModelColumn[], isNew: boolean): Dictionary {
  const isFixed = ({ primary, attribute }: ModelColumn): boolean => !isNew && Boolean(primary || attribute.readOnly);
  const open = writable.filter((column) => !isKeptByServer(column, exposed) && !isFixed(column));
  const presets = exposed.access.decide('create', exposed.schema)?.grants.map((grant) => grant.presets) ?? [];
  const isNeeded = (column: ModelColumn): boolean =>
    !allowsNull(column) &&
    !column.attribute.autoIncrement &&
    column.attribute.defaultValue === undefined &&
    !presets.some((preset) => preset?.has(column.name));
  const propertiesOf = (columns: readonly ModelColumn[]): Dictionary =>
    styled(Object.fromEntries(columns.map((column) => [column.name, columnSchema(column)])), exposed);
  return objectOf(propertiesOf(open), isNew ? Object.keys(propertiesOf(open.filter(isNeeded))) : []);
}

export const ERROR_SCHEMA = objectOf(
  {
    status: { const: 'error' },
    code: { type: 'string' },
    message: { type: 'string' },
    parameter: { type: 'string' },
    fields: { type: 'object', additionalProperties: { type: 'string' } },
  },
  ['status', 'code', 'message'],
);
