import isEqual from 'lodash/isEqual.js';
import { AccessControlError } from '../../core/errors.js';
import type { FieldVisibility } from '../../core/policy/visible-fields.js';
import type { DataType, Instance, ModelClass } from '../internals/index.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import type { Dictionary } from '../../core/support.js';
import { isAltered, redactionOf } from './loaded.js';
import { present, type Unwrap } from './trim.js';

type Getter = (this: Instance, name: string, options: object) => unknown;

/** Some drivers give JSON as text. */
export function parsed(value: unknown, { type }: ModelColumn): unknown {
  if (typeof value !== 'string' || type.kind !== 'json') return value;
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}

/** What the attribute's getter makes of a stored value. `row` holds the other values, by attribute or by column. */
function throughGetter(value: unknown, column: ModelColumn, row: Dictionary): unknown {
  if (!column.hasGetter) return value;
  const model = column.attribute.Model;
  const values: Dictionary = {};
  for (const other of schemaOf(model).stored()) {
    const key = [other.name, other.field].find((name) => Object.hasOwn(row, name));
    if (key !== undefined) values[other.name] = parsed(row[key], other);
  }
  values[column.name] = value;
  try {
    return model.build(values, { raw: true, isNewRecord: false }).get(column.name);
  } catch {
    // The getter's own message may quote the stored value.
    throw new AccessControlError(
      `The getter of ${model.name}.${column.name} threw, so its value cannot be masked. Select all that the getter reads.`,
    );
  }
}

/**
 * A stored value as the actor sees it: without the unreadable parts, and under a mask, the mask of what the getter
 * gives. JSON may be given as text. Undefined when nothing is shown.
 */
export function shownValue(
  value: unknown,
  column: ModelColumn,
  visibility: FieldVisibility,
  row: Dictionary,
  unwrap?: Unwrap,
): unknown {
  const { fields, mask } = visibility;
  const gets = mask !== undefined && column.hasGetter;
  const stored = fields.all && !gets ? value : parsed(value, column);
  if (!gets) return present(stored, visibility, unwrap);
  const kept = present(stored, { fields }, unwrap);
  if (kept === null || kept === undefined) return kept;
  const got = throughGetter(kept, column, row);
  return got === null || got === undefined ? null : mask(got);
}

/**
 * Whether a value that is about to be written is just the mask of the stored one, as it was shown or as the attribute's
 * setter has encoded it. `row` holds the stored values, with those that the getter reads.
 */
export function isMaskWrittenBack(
  written: unknown,
  column: ModelColumn,
  visibility: FieldVisibility,
  row: Dictionary,
): boolean {
  const stored = row[column.name];
  if (!visibility.mask || stored === null || stored === undefined) return false;
  const masked = shownValue(stored, column, visibility, row);
  if (isEqual(masked, written)) return true;
  try {
    return column.hasGetter && isEqual(masked, throughGetter(written, column, row));
  } catch {
    return false;
  }
}

/** In the options of an instance that is being turned into JSON: the attributes that hold a mask. */
export const MASKED = Symbol('masked');

export function holdsMask(instance: Instance, name: string): boolean {
  const staged = instance._options[MASKED] as ReadonlySet<string> | undefined;
  if (staged) return staged.has(name);
  const facts = redactionOf(instance);
  if (!isAltered(facts, name, instance.dataValues[name])) return false;
  // JSON is also altered by leaving parts out, and its getter has not run then.
  const isJson = schemaOf(instance.constructor).column(name)?.type.kind === 'json';
  return !isJson || facts!.visibleFields?.show(name).mask !== undefined;
}

const wrapped = new WeakSet<Getter>();

/** A mask is made from what the getter gave, so the getter must not run on it again. */
export function skipGettersOfMasks({ prototype, rawAttributes }: ModelClass): void {
  const getters = prototype._customGetters as Record<string, Getter>;
  for (const [name, original] of Object.entries(getters)) {
    const isStored = Object.hasOwn(rawAttributes, name) && (rawAttributes[name]!.type as DataType).key !== 'VIRTUAL';
    if (wrapped.has(original) || !isStored) continue;
    const getter: Getter = function (key, options) {
      return holdsMask(this, name) ? this.dataValues[name] : original.call(this, key, options);
    };
    wrapped.add(getter);
    getters[name] = getter;
  }
}
