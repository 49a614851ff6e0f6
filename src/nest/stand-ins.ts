/**
 * class-transformer and GraphQL read an instance's properties and never call `toJSON`, which is what redacts it. They
 * get a stand-in: an object of the model's class that holds the instance's JSON and nothing more.
 */
import { isSameActor } from '../runtime/actor.js';
import { currentScope, type Actor } from '../runtime/scope.js';
import { impliedRoles, permits } from '../sequelize/attributes/roles.js';
import { rulesOf } from '../sequelize/attributes/rules.js';
import { installationOf } from '../sequelize/guard/installation.js';
import { isSameSubject } from '../core/policy/policy.js';
import { HIDDEN, isShownAsStored } from '../core/policy/visible-fields.js';
import { factsOf, isRedactedAlready, type Facts } from '../sequelize/redact/loaded.js';
import { isInstance, type Association, type Instance, type ModelClass } from '../sequelize/internals/index.js';
import { gettersOf, STATE_KEYS } from '../sequelize/internals/private-members.js';
import { schemaOf } from '../sequelize/models/model-schema.js';
import { isArray, isPlainObject, type Dictionary } from '../core/support.js';

export const isGuarded = (value: unknown): value is Instance =>
  isInstance(value) && installationOf(value.constructor.sequelize) !== undefined;

/** The properties that Sequelize's constructor gives an instance. */
const INTERNALS = new Set(STATE_KEYS);

/** For each stand-in, the actor for whom it was made. To redact it again would mask its masks. */
const madeFor = new WeakMap<object, Actor | undefined>();

export const isStandIn = (value: object): boolean => madeFor.has(value);

/** With the model's own spelling, since that is what decorators and GraphQL fields go by. */
export const jsonOf = (instance: Instance): unknown => instance.toJSON({ case: null });

const data = (value: unknown, enumerable: boolean): PropertyDescriptor => ({
  value,
  enumerable,
  writable: true,
  configurable: true,
});

function standInFor(json: unknown, model: ModelClass, via?: Association): unknown {
  if (isArray(json)) return json.map((row) => standInFor(row, model, via));
  if (!isPlainObject(json)) return json;
  const values: Dictionary = { ...json };
  for (const [name, association] of Object.entries(model.associations))
    if (Object.hasOwn(values, name)) values[name] = standInFor(values[name], association.target, association);
  const through = via?.through?.model;
  if (through && Object.hasOwn(values, through.name)) values[through.name] = standInFor(values[through.name], through);

  // Only the constructor can give it the private fields that the model's methods use.
  const standIn = new (model as unknown as new (values: object, options: object) => object)(
    {},
    { raw: true, isNewRecord: false },
  );
  // The model's getters and association methods need its internals, and no serializer may see them.
  for (const key of Object.keys(standIn)) Object.defineProperty(standIn, key, { enumerable: false });
  Object.assign(standIn, { dataValues: values });
  madeFor.set(standIn, currentScope().actor);
  // A getter would compute what the JSON has left out.
  for (const key of [...Object.keys(gettersOf(model.prototype)), ...(rulesOf(model)?.hidden ?? [])])
    Object.defineProperty(standIn, key, data(undefined, false));
  for (const [key, value] of Object.entries(values)) Object.defineProperty(standIn, key, data(value, true));
  return standIn;
}

export function standIn(instance: Instance): unknown {
  const made = standInFor(jsonOf(instance), instance.constructor);
  if (!isInstance(made)) return made;
  // As on a loaded instance, the key still finds the row's associations. As a property, it shows only if it is readable.
  for (const name of instance.constructor.primaryKeyAttributes.filter((key) => !Object.hasOwn(made.dataValues, key))) {
    made.dataValues[name] = instance.dataValues[name];
    Object.defineProperty(made, name, data(undefined, false));
  }
  return made;
}

/**
 * A stand-in that also has what the application has put on the instance, such as a token or a `__typename`. Functions
 * stay behind, as they may be bound to the instance. A row that the actor may not read keeps only its type.
 */
export function standInWithExtras(instance: Instance): unknown {
  const made = standIn(instance);
  if (!isInstance(made)) return made;
  const isReadable = Object.keys(made).length > 0;
  const model = instance.constructor;
  const isExtra = (key: string): boolean =>
    !INTERNALS.has(key) &&
    !rulesOf(model)?.hidden.has(key) &&
    [instance.dataValues, made.dataValues, model.rawAttributes].every((values) => !(key in values));
  for (const [key, value] of Object.entries(instance)) {
    if (isExtra(key) && typeof value !== 'function' && (isReadable || key === '__typename'))
      Object.defineProperty(made, key, data(value, false));
  }
  return Object.defineProperty(made, 'toJSON', data(instance.toJSON.bind(instance), false));
}

/** Whether the options of its attributes keep something that the instance holds or computes out of its JSON. */
function holdsWithheld(instance: Instance, actor: Actor | undefined): boolean {
  const rules = rulesOf(instance.constructor);
  if (!rules) return false;
  const holds = (name: string): boolean =>
    name in instance.dataValues || name in gettersOf(instance) || (name in instance && !rules.schema.column(name));
  if ([...rules.hidden, ...rules.serializers.keys()].some(holds)) return true;
  const roles = rules.withRoles.length > 0 && impliedRoles(instance, actor);
  return !!roles && rules.withRoles.some((column) => holds(column.name) && !permits(column, 'get', roles));
}

/** Whether loading has taken off all that the loader may not see, and no later call has put any of it back. */
function isConcealed(instance: Instance, facts: Facts): boolean {
  const { visibleFields, derived } = facts;
  if (!visibleFields) return false;
  if (visibleFields.view.showsAllFields) return true;
  const schema = schemaOf(instance.constructor);
  // What a getter computes is in no `dataValues`, so loading has not removed it.
  for (const name in gettersOf(instance)) {
    const isComputed = (schema.column(name)?.type.kind ?? 'virtual') === 'virtual';
    if (isComputed && !isShownAsStored(visibleFields.show(name))) return false;
  }
  return visibleFields.restricted.every((name) => {
    const value = instance.dataValues[name];
    if (value === undefined || derived?.has(name)) return true;
    return value === null ? visibleFields.show(name) !== HIDDEN : isRedactedAlready(facts, name, value, visibleFields);
  });
}

/** Whether the instance and those below it hold nothing that their JSON for this actor would leave out. */
export function isShownAsItIs(value: unknown, actor: Actor | undefined, above: readonly unknown[] = []): boolean {
  if (isArray(value)) return value.every((item) => isShownAsItIs(item, actor, above));
  if (!isGuarded(value) || above.includes(value)) return true;
  if (madeFor.has(value)) return isSameActor(madeFor.get(value), actor);
  if (holdsWithheld(value, actor)) return false;
  const facts = factsOf(value);
  // Without an actor, JSON is for whoever loaded the row.
  const viewer = actor ? actor.subject : facts?.subject;
  if (viewer && !(facts && isSameSubject(facts.subject, viewer) && isConcealed(value, facts))) return false;
  const { dataValues, constructor } = value;
  for (const key in dataValues) {
    const isNested = typeof dataValues[key] === 'object' && !(key in constructor.rawAttributes);
    if (isNested && !isShownAsItIs(dataValues[key], actor, [...above, value])) return false;
  }
  return true;
}
