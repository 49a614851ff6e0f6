import isEqual from 'lodash/isEqual.js';
import { Cache, MIB } from '../../../core/cache.js';
import type { Applied } from '../../../core/policy/decision.js';
import { descend, type FieldList, type Step } from '../../../core/policy/fields.js';
import type { Instance, Options } from '../../internals/index.js';
import {
  buildOptionsOf,
  changedNamesOf,
  previousValuesOf,
  setChangedNames,
  setPreviousValues,
  settersOf,
  timestampsOf,
} from '../../internals/private-members.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../../models/model-schema.js';
import { remember } from '../../../core/support.js';

/** Something that the caller changes, and that some qualifying grant must list. */
export interface Change {
  readonly name: string;
  listedBy(grant: Applied): boolean;
  coveredBy(deny: Applied): boolean;
}

const fieldChanges = new WeakMap<ModelSchema, Cache<Change>>();

/** A change to all of a field. */
export function fieldChange(schema: ModelSchema, name: string): Change {
  return remember(
    remember(fieldChanges, schema, () => new Cache<Change>(MIB / 4)),
    name,
    () => {
      const nested = schema.column(name)?.type.kind === 'json';
      return {
        name,
        listedBy: ({ fields }) => fields.child(name)[nested ? 'all' : 'self'],
        coveredBy: ({ fields }) => fields.child(name)[nested ? 'any' : 'self'],
      };
    },
  );
}

/** A change to what a JSON column holds under a path. A key with dots is one step to a grant, and also a path to a deny. */
export function pathChange(name: string, path: readonly string[]): Change {
  const steps = [name, ...path];
  const split = steps.flatMap((step) => step.split('.'));
  return {
    name,
    listedBy: ({ fields }) => descend(fields, steps).all && descend(fields, split).all,
    coveredBy: ({ fields }) => descend(fields, steps).any || descend(fields, split).any,
  };
}

/** A change to a JSON column, before the stored row has shown to which of its paths. */
export const somePathChange = (name: string): Change => ({
  name,
  listedBy: ({ fields }) => fields.child(name).any,
  coveredBy: ({ fields }) => fields.child(name).all,
});

/** One association on the way to a nested change. `byName` means that no wildcard will do for it. */
export interface Hop {
  readonly relation: ModelRelation;
  readonly byName: boolean;
}

/** A `*` never matches an association, except in a grant on all resources, which cannot spell them. */
const opensAll = ({ rule }: Applied): boolean => !rule || rule.resources.hasWildcard;

export function listBelow(grant: Applied, hops: readonly Hop[]): FieldList {
  return hops.reduce(
    (list, { relation, byName }, index) =>
      grant.rule && (byName || (index === 0 && !opensAll(grant))) ? list.explicit(relation) : list.child(relation),
    grant.fields,
  );
}

/** A change to an association, or to one field of the rows that it leads to. */
export function nestedChange(hops: readonly Hop[], field?: Change): Change {
  const steps: Step[] = hops.map(({ relation }) => relation);
  return {
    name: [...hops.map(({ relation }) => relation.name), ...(field ? [field.name] : [])].join('.'),
    listedBy: (grant) =>
      field ? field.listedBy({ ...grant, fields: listBelow(grant, hops) }) : listBelow(grant, hops).any,
    coveredBy(deny) {
      const fields = descend(deny.fields, steps) as FieldList;
      return field ? field.coveredBy({ ...deny, fields }) : fields.self;
    },
  };
}

/** A column of a joining row, which a list may spell as `tags.PostTag.weight` or as `PostTag.weight`. */
export function linkChange(hops: readonly Hop[], link: Hop, field: Change): Change {
  const routes = [
    nestedChange([...hops, link], field),
    nestedChange([...hops.slice(0, -1), { ...link, byName: true }], field),
  ];
  return {
    name: routes[0]!.name,
    listedBy: (grant) => routes[0]!.listedBy(grant) || (grant.rule !== undefined && routes[1]!.listedBy(grant)),
    coveredBy: (deny) =>
      routes[0]!.coveredBy(deny) ||
      (hops.length === 1 && deny.fields.mentions(link.relation) && routes[1]!.coveredBy(deny)),
  };
}

/** A change as one of the actor's layers must list it. Each may reach an association in its own way. */
export const inLayer = (layer: number, change: Change): Change => ({
  ...change,
  listedBy: (grant) => change.listedBy(grant.layers?.[layer] ?? grant),
});

/** For each field that a setter set, which setter, and to what. */
const setBySetter = new WeakMap<Instance, Map<string, { readonly by: string; readonly value: unknown }>>();

function setterOf(instance: Instance, field: string): string | undefined {
  const note = setBySetter.get(instance)?.get(field);
  return note && note.value === instance.dataValues[field] ? note.by : undefined;
}

type Setter = (this: Instance, key: unknown, value?: unknown, options?: Options) => unknown;

/** What a setter sets besides its own attribute is the model's doing, and needs only that attribute to be listed. */
export const trackingSet = (original: Setter): Setter =>
  function set(key, value, options) {
    if (typeof key !== 'string' || options?.raw) return original.call(this, key, value, options);
    setBySetter.get(this)?.delete(key.split('.')[0]!);
    if (!settersOf(this)[key]) return original.call(this, key, value, options);
    const before = { ...this.dataValues };
    // A setter may build on what the caller put in the field, so such a field stays the caller's.
    const callers = [...changedNamesOf(this)].filter((field) => !setterOf(this, field));
    const result = original.call(this, key, value, options);
    for (const [field, after] of Object.entries(this.dataValues)) {
      if (field === key || after === before[field] || callers.includes(field)) continue;
      remember(setBySetter, this, () => new Map<string, never>()).set(field, { by: key, value: after });
    }
    return result;
  };

/** Sequelize marks nothing as changed in an instance that was built `raw`, so there the values must tell. */
function differsFromDefault(instance: Instance, name: string): boolean {
  const value = instance.dataValues[name];
  if (value === undefined) return false;
  const { defaultValue, primaryKey } = instance.constructor.rawAttributes[name]!;
  if (defaultValue === undefined) return !(primaryKey && value === null);
  const generated = typeof defaultValue === 'function' || 'key' in Object(defaultValue);
  return generated ? buildOptionsOf(instance).raw === true : !isEqual(value, defaultValue);
}

/** Whether a new instance still has the random UUID that its model gave it. */
export function isGenerated(instance: Instance, name: string): boolean {
  const { key } = Object(instance.constructor.rawAttributes[name]?.defaultValue) as { key?: unknown };
  const isRandom = key === 'UUIDV4' || key === 'UUIDV1';
  if (!isRandom || !instance.isNewRecord || buildOptionsOf(instance).raw) return false;
  // Sequelize makes them in lower case, and a raw `set` leaves no other trace.
  if (/[A-F]/.test(String(instance.dataValues[name]))) return false;
  // A preset is not marked as a change, but as the previous value.
  return !changedNamesOf(instance).has(name) && previousValuesOf(instance)[name] === undefined;
}

/** The attributes that the caller has given an instance, before any hook has run. */
export function changedFields(instance: Instance, { fields, silent }: Options): string[] {
  const { rawAttributes, autoIncrementAttribute } = instance.constructor;
  const timestamps = timestampsOf(instance.constructor);
  const isNew = instance.isNewRecord;
  const candidates = isNew
    ? Object.keys(rawAttributes)
    : [...changedNamesOf(instance)].filter((name) => name in rawAttributes);
  return candidates.filter((name) => {
    if (name === timestamps.updatedAt && !silent) return false;
    if (isNew && name === autoIncrementAttribute && instance.dataValues[name] === null) return false;
    const alwaysWritten = isNew && (name === timestamps.createdAt || rawAttributes[name]!.primaryKey);
    if (fields && !fields.includes(name) && !alwaysWritten) return false;
    return changedNamesOf(instance).has(name)
      ? instance.dataValues[name] !== undefined
      : differsFromDefault(instance, name);
  });
}

export function changesOf(instance: Instance, fields: readonly string[]): Change[] {
  const schema = schemaOf(instance.constructor);
  return [...new Set(fields.map((field) => setterOf(instance, field) ?? field))].map((name) =>
    fieldChange(schema, name),
  );
}

/** For a hook that runs late: until it ends, `changed()` and `previous()` tell what they tell now. */
export function withChangesOf(instance: Instance, hook: () => Promise<unknown>): () => Promise<unknown> {
  const [changed, previous] = [new Set(changedNamesOf(instance)), { ...previousValuesOf(instance) }];
  return async () => {
    const ownChanged = changedNamesOf(instance);
    const ownPrevious = previousValuesOf(instance);
    setChangedNames(instance, new Set(changed));
    setPreviousValues(instance, { ...previous });
    try {
      await hook();
    } finally {
      for (const name of changedNamesOf(instance)) if (!changed.has(name)) ownChanged.add(name);
      for (const [name, value] of Object.entries(previousValuesOf(instance)))
        if (value !== previous[name]) ownPrevious[name] = value;
      setChangedNames(instance, ownChanged);
      setPreviousValues(instance, ownPrevious);
    }
  };
}
