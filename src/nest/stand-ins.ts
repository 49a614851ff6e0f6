/**
 * class-transformer and GraphQL read an instance's properties and never call `toJSON`, which is what redacts it. They
 * get a stand-in: an object of the model's class that holds the instance's JSON and nothing more.
 */
import { currentScope } from '../actors/scope.js';
import { isSameSubject, type Subject } from '../policy/policy.js';
import { HIDDEN, isPlain, type VisibleFields } from '../policy/visible-fields.js';
import { factsOf } from '../redact/loaded.js';
import { isInstance, type Association, type Instance, type ModelClass } from '../sequelize/internals.js';
import { schemaOf } from '../sequelize/model-schema.js';
import { isArray, isPlainObject, type Dictionary } from '../support.js';
import { isGuarded, replaceInstances } from './replace-instances.js';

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

  // The model's getters and association methods need these, and no serializer sees them.
  const internals = {
    dataValues: values,
    _previousDataValues: {},
    _changed: new Set(),
    _options: {},
    isNewRecord: false,
  };
  const standIn = Object.create(model.prototype) as object;
  // A getter would compute what the JSON has left out.
  for (const key of Object.keys(model.prototype._customGetters))
    Object.defineProperty(standIn, key, data(undefined, false));
  for (const [key, value] of Object.entries(values)) Object.defineProperty(standIn, key, data(value, true));
  for (const [key, value] of Object.entries(internals)) Object.defineProperty(standIn, key, data(value, false));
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

/** Whether a getter gives more than the JSON. Such a value is in no `dataValues`, so loading has not removed it. */
function computesHidden(instance: Instance, visibleFields: VisibleFields): boolean {
  const schema = schemaOf(instance.constructor);
  return Object.keys(instance._customGetters).some((name) => {
    const column = schema.column(name);
    if (column && column.type.kind !== 'virtual') return false;
    return Boolean(column?.hidden) || Boolean(column?.serialized) || !isPlain(visibleFields.show(name));
  });
}

/** Whether this actor loaded the instance and those below it, and they hold nothing that their JSON would leave out. */
function isSafeFor(subject: Subject, value: unknown, seen = new Set<unknown>()): boolean {
  if (isArray(value)) return value.every((item) => isSafeFor(subject, item, seen));
  if (!isGuarded(value) || seen.has(value)) return true;
  seen.add(value);
  const { subject: loader, visibleFields } = factsOf(value) ?? {};
  if (!loader || !visibleFields || !isSameSubject(loader, subject)) return false;
  if (computesHidden(value, visibleFields)) return false;
  const schema = schemaOf(value.constructor);
  return Object.entries(value.dataValues).every(([name, item]) => {
    const column = schema.column(name);
    if (!column) return isSafeFor(subject, item, seen);
    return !column.hidden && !column.serialized && visibleFields.show(name) !== HIDDEN;
  });
}

/** Field resolvers get the real instance where that is safe. */
export function forResolvers(result: unknown): unknown {
  const subject = currentScope().actor?.subject;
  if (!subject) return result;
  return replaceInstances(result, standIn, {
    isWanted: (instance) => !isSafeFor(subject, instance),
    whenResolved: forResolvers,
  });
}
