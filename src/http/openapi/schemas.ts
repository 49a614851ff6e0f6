import { forcedNames } from '../../core/policy/decision.js';
import { setups } from '../../sequelize/attributes/rules.js';
import type { ColumnType } from '../../core/conditions/schema.js';
import { restyle } from '../../sequelize/redact/format.js';
import { readDeclared } from '../../sequelize/models/declared-type.js';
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

const declaredOf = ({ attribute }: ModelColumn): ReturnType<typeof readDeclared> =>
  readDeclared(attribute.type, attribute.Model.sequelize.getDialect());

const orNames = (schema: Dictionary, names: readonly string[]): Dictionary => ({ anyOf: [schema, { enum: names }] });

/** The values that a request may give for a column. */
export function typeSchema(column: ModelColumn): Dictionary {
  const { kind, label, values } = column.type;
  if (declaredOf(column).key === 'BIGINT') return { type: ['integer', 'string'] };
  if (label === 'TIME') return { type: 'string' };
  const schema = { ...TYPES[kind], ...(values && { enum: values }) };
  return column.type.infinity ? orNames(schema, ['Infinity', '-Infinity']) : schema;
}

/** Sequelize does not convert the values of a type that is given as SQL, so they are whatever the driver makes of them. */
const AS_DRIVERS_GIVE: Partial<Record<ColumnType['kind'], Dictionary>> = {
  integer: { type: ['integer', 'string'] },
  boolean: { type: ['boolean', 'integer'] },
  uuid: { type: 'string' },
  instant: { type: ['string', 'number'] },
  day: { type: ['string', 'number'] },
};

/** The values that an answer shows for a column, where nothing stands between the table and the JSON. */
function storedSchema(column: ModelColumn): Dictionary {
  const { kind, refusal } = column.type;
  const { key, isText, rewrites, unsigned } = declaredOf(column);
  // Such text is really bytes or numbers, and a subclass of a type may parse its values in any way.
  if (refusal !== undefined || rewrites) return {};
  if (kind === 'float') return orNames(typeSchema(column), ['Infinity', '-Infinity', 'NaN']);
  // Only an unsigned number can be padded with zeros, which makes it text.
  const isPlainInteger = kind === 'integer' && key !== 'BIGINT' && !unsigned;
  return (isText && !isPlainInteger && AS_DRIVERS_GIVE[kind]) || typeSchema(column);
}

function orNull(schema: Dictionary, column: ModelColumn): Dictionary {
  if (!allowsNull(column)) return schema;
  const { type, anyOf, enum: values } = schema as { type?: unknown; anyOf?: Dictionary[]; enum?: unknown[] };
  if (anyOf) return { anyOf: anyOf.with(0, orNull(anyOf[0]!, column)) };
  if (type === undefined) return schema;
  return { ...schema, type: [type, 'null'].flat(), ...(values && { enum: [...values, null] }) };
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

/** No property is required, as a row may show only some. A mask, a serializer or a getter may give a value of any type. */
export function rowSchema(exposed: ExposedModel, depth = 1, extras: Dictionary = ABILITIES): Dictionary {
  const { columns, link, view } = exposed;
  const isStored = (column: ModelColumn): boolean =>
    !view?.masks(column.name) && !column.serialized && !column.hasGetter;
  const included = (depth > 0 ? exposed.children : []).map((child) => {
    const row = rowSchema(child, depth - 1);
    return [child.via!.name, child.via!.many ? listOf(row) : { ...row, type: ['object', 'null'] }];
  });
  const properties = {
    ...Object.fromEntries(
      columns.map((column) => [column.name, isStored(column) ? orNull(storedSchema(column), column) : {}]),
    ),
    ...(link?.columns.length && { [link.via!.name]: rowSchema(link, 0, {}) }),
    ...(Object.fromEntries(included) as Dictionary),
  };
  return objectOf({ ...styled(properties, exposed), ...extras });
}

export function inputSchema(exposed: ExposedModel, writable: readonly ModelColumn[], isNew: boolean): Dictionary {
  const isFixed = ({ primary, attribute }: ModelColumn): boolean => !isNew && Boolean(primary || attribute.readOnly);
  const open = writable.filter((column) => !isKeptByServer(column, exposed) && !isFixed(column));
  const creating = exposed.access.decide('create', exposed.schema);
  const forced = creating ? forcedNames(creating) : [];
  const isNeeded = (column: ModelColumn): boolean =>
    !allowsNull(column) &&
    !column.attribute.autoIncrement &&
    column.attribute.defaultValue === undefined &&
    !forced.includes(column.name);
  const propertiesOf = (columns: readonly ModelColumn[]): Dictionary =>
    styled(Object.fromEntries(columns.map((column) => [column.name, orNull(typeSchema(column), column)])), exposed);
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
