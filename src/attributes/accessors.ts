import { currentScope } from '../access/scope.js';
import { serializing } from '../redact/format.js';
import type { Instance, ModelClass, Options } from '../sequelize/internals.js';
import { isArray, isPlainObject, promised, put, toArray, type Dictionary } from '../support.js';
import { impliedRoles, namedRoles, permits, settable } from './roles.js';
import { rulesOf, type Rules } from './rules.js';
import { withhold } from './serialization.js';

/**
 * Before its first await, `Model.update` builds an instance of the values and reads them back through `get()`.
 * Meanwhile this holds those values, which are transformed already, and `get()` withholds nothing.
 */
let updating: Dictionary | undefined;

/** Where no attribute has roles, an option of that name is the application's own. */
function rolesIn(options: Options | undefined, { sequelize }: ModelClass): readonly string[] | undefined {
  const applies =
    options && 'role' in options && Object.values(sequelize.models).some((model) => rulesOf(model)?.withRoles.length);
  return applies ? namedRoles(options) : undefined;
}

const rolesFor = (instance: Instance, options: Options | undefined): readonly string[] | undefined =>
  namedRoles(options) ??
  serializing.format?.roles ??
  impliedRoles(instance, serializing.format?.actor ?? currentScope().actor);

function mayGet(instance: Instance, name: string, options: Options | undefined, { schema }: Rules): boolean {
  const column = schema.column(name);
  if (!column?.roles || options?.raw) return true;
  // Hooks and validators need what is about to be saved, and associations need their keys.
  const isNeeded = instance._changed.has(name) || schema.relations().some(({ key }) => key === column);
  const roles = isNeeded ? namedRoles(options) : rolesFor(instance, options);
  return !roles || permits(column, 'get', roles);
}

type Get = (this: Instance, key?: unknown, options?: Options) => unknown;

export const withholdingGet = (original: Get): Get =>
  function get(key, given) {
    const rules = rulesOf(this.constructor)!;
    if (updating) return original.call(this, key, given);
    if (key && typeof key !== 'object')
      return mayGet(this, key as string, given, rules) ? original.call(this, key, given) : undefined;
    const options = (key ?? given ?? undefined) as Options | undefined;
    const values = { ...(original.call(this, key, given) as Dictionary) };
    const hides = (options?.hidden ?? serializing.format?.hidden) !== false;
    withhold(values, rules, hides, options?.raw || rules.withRoles.length === 0 ? undefined : rolesFor(this, options));
    return values;
  };

type Setter = (this: Instance, key: unknown, value?: unknown, options?: Options) => unknown;

export const rulingSet = (original: Setter): Setter =>
  function set(key, value, given) {
    const single = typeof key === 'string';
    const options = single ? given : (value as Options | undefined);
    if (options?.raw) return original.call(this, key, value, given);
    const roles = rolesIn(options, this.constructor);
    if (roles) {
      // Without the role, or each key would come back here.
      const { role, ...rest } = options!;
      return original.call(this, settable(this.constructor, single ? { [key]: value } : key, roles), rest);
    }
    if (!single) return original.call(this, key, value, given);
    const { schema, transforms } = rulesOf(this.constructor)!;
    if (schema.column(key)?.generated) return this;
    const transform = transforms.get(key);
    // What a stored row holds already may be a mask, which must come back as it went out.
    const isDone = (!this.isNewRecord && value === this.dataValues[key]) || (updating && updating[key] === value);
    return original.call(this, key, transform && !isDone ? transform(value) : value, options);
  };

type WithValues = (this: ModelClass, values: unknown, options?: Options) => Promise<unknown>;

/** For the static writes, which do not hand their `role` on to `set`. */
export const takingRole = (original: WithValues): WithValues =>
  function write(values, options) {
    if (options === undefined || !('role' in Object(options))) return original.call(this, values, options);
    return promised(() => original.call(this, forRoles(this, values, options), options));
  };

function forRoles(model: ModelClass, values: unknown, options: Options | undefined): unknown {
  const roles = rolesIn(options, model);
  return roles ? settable(model, values, roles) : values;
}

export const rulingIncrement = (original: WithValues): WithValues =>
  function increment(fields, options) {
    if (!options || !('role' in options)) return original.call(this, fields, options);
    return promised(() => {
      const amounts = isPlainObject(fields)
        ? fields
        : Object.fromEntries(toArray(fields).map((name) => [name as string, options.by ?? 1]));
      const kept = forRoles(this, amounts, options) as Dictionary;
      return Object.keys(kept).length > 0 ? original.call(this, kept, options) : Promise.resolve([[undefined, 0]]);
    });
  };

/** With `validate: false` Sequelize builds no instance, so the values are transformed here. */
export const rulingUpdate = (original: WithValues): WithValues =>
  function update(given, options) {
    const rules = rulesOf(this);
    const matters =
      rules && rules.transforms.size + rules.hidden.size + rules.withRoles.length + rules.generated.length > 0;
    if (!matters || typeof given !== 'object' || given === null || isArray(given))
      return original.call(this, given, options);
    return promised(() => {
      const values: Dictionary = {};
      for (const [key, value] of Object.entries(forRoles(this, { ...given }, options) as Dictionary)) {
        const column = rules.schema.find(key);
        const transform = column && !options?.raw ? rules.transforms.get(column.name) : undefined;
        if (!column?.generated) put(values, key, transform ? transform(value) : value);
      }
      const outer = updating;
      updating = values;
      try {
        return original.call(this, values, options);
      } finally {
        updating = outer;
      }
    });
  };
