/** Earlier values are shown through the row's own JSON, and so pass the same masks, getters, serializers and attribute roles. */
import isEqual from 'lodash/isEqual.js';
import type { VisibleFields } from '../core/policy/visible-fields.js';
import { isArray, isPlainObject, toArray, type Dictionary } from '../core/support.js';
import type { Actor } from '../runtime/actor.js';
import type { Instance, ModelClass } from '../sequelize/internals/index.js';
import { scopeOf } from '../sequelize/internals/private-members.js';
import { schemaOf } from '../sequelize/models/model-schema.js';
import { AS_STORED, inFormat } from '../sequelize/redact/format.js';
import { Loaded, markLoaded } from '../sequelize/redact/loaded.js';
import { hasOwnToJson, toPlain } from '../sequelize/redact/to-json.js';
import { copy } from '../sequelize/redact/trim.js';
import type { Path } from './present-rows.js';
import { valuesIn } from './stored-entries.js';

/** A row that an actor may read. */
export interface ReadableRow {
  readonly actor: Actor;
  readonly model: ModelClass;
  readonly visibleFields: VisibleFields;
  readonly path: Path;
}

/** Many applications hide a column by leaving it out of the default scope. */
function isSelected(name: string, model: ModelClass): boolean {
  const attributes = scopeOf(model)?.attributes;
  if (isArray(attributes)) return attributes.includes(name);
  return !isPlainObject(attributes) || !toArray(attributes.exclude).includes(name);
}

/** The present row, with some values in place of its own, as if the actor had loaded it. */
function rowWith(values: Dictionary, { actor, model, visibleFields, path: [row] }: ReadableRow): Instance {
  const instance = model.build(copy({ ...row?.values, ...values }) as Dictionary, { raw: true, isNewRecord: false });
  markLoaded(instance, new Loaded({ subject: actor.subject!, visibleFields }));
  return instance;
}

function jsonOf(instance: Instance, { actor }: ReadableRow): Dictionary {
  const json = inFormat({ ...AS_STORED, actor }, () => toPlain(instance, undefined));
  return isPlainObject(json) ? json : {};
}

/** What the present row would show of one earlier value. A getter may fail on it, as on a text whose cipher has changed. */
function shownAlone(name: string, value: unknown, readable: ReadableRow): unknown {
  try {
    return jsonOf(rowWith({ [name]: value }, readable), readable)[name];
  } catch {
    return undefined;
  }
}

/** What the actor sees of the columns among an entry's fields. */
export function fieldsShown(fields: Dictionary, readable: ReadableRow): Dictionary {
  const { model, path } = readable;
  const schema = schemaOf(model);
  const values = valuesIn(fields, schema);
  const names = Object.keys(values);
  if (names.length === 0) return {};
  const instance = rowWith(values, readable);
  const json = jsonOf(instance, readable);
  const outdated = names.filter((name) => !isEqual(values[name], path[0]?.values[name]));
  // The application's code may disguise a value by another field, as by a flag that has been set since.
  const isUndisputed = (name: string): boolean => {
    const { hasGetter, serialized } = schema.column(name)!;
    const mayDiffer = (hasOwnToJson(instance) || hasGetter || serialized) && outdated.some((other) => other !== name);
    return !mayDiffer || isEqual(json[name], shownAlone(name, values[name], readable));
  };
  const shown = names.filter((name) => json[name] !== undefined && isSelected(name, model) && isUndisputed(name));
  return Object.fromEntries(shown.map((name) => [name, json[name]]));
}
