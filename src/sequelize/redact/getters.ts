import { AccessControlError } from '../../core/errors.js';
import type { DataType, Instance, ModelClass } from '../internals/index.js';
import { buildOptionsOf, gettersOf } from '../internals/private-members.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import type { Dictionary } from '../../core/support.js';
import { isAltered, redactionOf } from './loaded.js';

type Getter = (this: Instance, name: string, options: object) => unknown;

/** Some drivers give JSON as text. */
export function parseJsonText(value: unknown, { type }: ModelColumn): unknown {
  if (typeof value !== 'string' || type.kind !== 'json') return value;
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}

/** What the attribute's getter makes of a stored value. `row` holds the other values, by attribute or by column. */
export function throughGetter(value: unknown, column: ModelColumn, row: Dictionary): unknown {
  if (!column.hasGetter) return value;
  const model = column.attribute.Model;
  const values: Dictionary = {};
  for (const other of schemaOf(model).stored()) {
    const key = [other.name, other.field].find((name) => Object.hasOwn(row, name));
    if (key !== undefined) values[other.name] = parseJsonText(row[key], other);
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

/** In the options of an instance that is being turned into JSON: the attributes that hold a mask. */
export const MASKED = Symbol('masked');

export function holdsMask(instance: Instance, name: string): boolean {
  const staged = buildOptionsOf(instance)[MASKED] as ReadonlySet<string> | undefined;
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
  const getters = gettersOf(prototype) as Record<string, Getter>;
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
