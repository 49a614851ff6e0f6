import { currentScope } from '../../runtime/scope.js';
import { serializing } from '../redact/format.js';
import { isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { buildOptionsOf, changedNamesOf } from '../internals/private-members.js';
import { schemaOf, type ModelColumn, type ModelSchema } from '../models/model-schema.js';
import { isArray, isPlainObject, promised, put, toArray, type Dictionary } from '../../core/support.js';
import { impliedRoles, namedRoles, permits, settable } from './roles.js';
import { rulesOf, type Rules } from './rules.js';
import { withhold } from './serialization.js';

/**
 * Before its first await, `Model.update` builds an instance of the values and reads them back through `get()`.
 * Meanwhile this holds those values, which are transformed already, and `get()` withholds nothing.
 */
let updating: Dictionary | undefined;

/** The roles that a `get` under way has named. They hold for the getters that it calls. */
let asking: readonly string[] | undefined;

/** How many validations and saves are under way on an instance. */
const saving = new WeakMap<Instance, number>();

const SYSTEMS = Symbol('built as Omnipotent');

/** Where no attribute has roles, an option of that name is the application's own. */
function rolesIn(options: Options | undefined, { sequelize }: ModelClass): readonly string[] | undefined {
  const applies =
    options && 'role' in options && Object.values(sequelize.models).some((model) => rulesOf(model)?.withRoles.length);
  return applies ? namedRoles(options) : undefined;
}

const rolesFor = (instance: Instance, options: Options | undefined): readonly string[] | undefined =>
  namedRoles(options) ??
  asking ??
  serializing.format?.roles ??
  impliedRoles(instance, serializing.format?.actor ?? currentScope().actor);

const isJoinedBy = (column: ModelColumn, { model }: ModelSchema): boolean =>
  column.primary === true ||
  Object.values(model.sequelize.models).some((other) =>
    schemaOf(other)
      .relations()
      .some(({ key, targetKey }) => key === column || targetKey === column),
  );

/** Validators, hooks, associations and system work are the application's own code, and get an attribute by its name. */
function mayGet(instance: Instance, name: string, options: Options | undefined, { schema }: Rules): boolean {
  const column = schema.column(name);
  if (!column?.roles || options?.raw) return true;
  const isOwn =
    changedNamesOf(instance).has(name) ||
    saving.has(instance) ||
    SYSTEMS in buildOptionsOf(instance) ||
    isJoinedBy(column, schema);
  const roles = isOwn ? namedRoles(options) : rolesFor(instance, options);
  return !roles || permits(column, 'get', roles);
}

type Get = (this: Instance, key?: unknown, options?: Options) => unknown;

export const withholdingGet = (original: Get): Get =>
  function get(key, given) {
    const rules = rulesOf(this.constructor)!;
    if (updating) return original.call(this, key, given);
    const byName = Boolean(key) && typeof key !== 'object';
    const options = (byName ? given : (key ?? given ?? undefined)) as Options | undefined;
    const read = (): unknown => {
      const outer = asking;
      if (rules.withRoles.length > 0) asking = namedRoles(options) ?? outer;
      try {
        return original.call(this, key, given);
      } finally {
        asking = outer;
      }
    };
    if (byName) return mayGet(this, key as string, given, rules) ? read() : undefined;
    const values = { ...(read() as Dictionary) };
    const hides = (options?.hidden ?? serializing.format?.hidden) !== false;
    withhold(values, rules, hides, options?.raw || rules.withRoles.length === 0 ? undefined : rolesFor(this, options));
    return values;
  };

type Step = (this: Instance, ...args: unknown[]) => Promise<unknown>;

export const whileSaving = (original: Step): Step =>
  function step(...args) {
    saving.set(this, (saving.get(this) ?? 0) + 1);
    return original.apply(this, args).finally(() => {
      const left = saving.get(this)! - 1;
      if (left > 0) saving.set(this, left);
      else saving.delete(this);
    });
  };

type Build = (this: ModelClass, ...args: unknown[]) => unknown;

export const notingSystem = (original: Build): Build =>
  function build(...args) {
    const built = original.apply(this, args);
    const { actor } = currentScope();
    if (actor && !actor.subject && isInstance(built)) buildOptionsOf(built)[SYSTEMS] = true;
    return built;
  };

type Setter = (this: Instance, key: unknown, value?: unknown, options?: Options) => unknown;

export const rulingSet = (original: Setter): Setter =>
  function set(key, value, given) {
    const single = typeof key === 'string';
    const options = single ? given : (value as Options | undefined);
    if (options?.raw) return original.call(this, key, value, given);
    const roles = rolesIn(options, this.constructor);
    if (roles) {
      // The role is not passed on, since Sequelize calls `set` again for each key.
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

/** Applies the `role` option of the static writes, which do not hand it on to `set`. */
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
      const allowed = forRoles(this, amounts, options) as Dictionary;
      return Object.keys(allowed).length > 0
        ? original.call(this, allowed, options)
        : Promise.resolve([[undefined, 0]]);
    });
  };

/** With `validate: false` Sequelize builds no instance, so the values are transformed here. */
export const rulingUpdate = (original: WithValues): WithValues =>
  function update(given, options) {
    const rules = rulesOf(this);
    if (!rules?.altersBulkValues || typeof given !== 'object' || given === null || isArray(given))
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
