import { Model } from 'sequelize';
import { unsupported } from '../../core/errors.js';
import { isSameSubject } from '../../core/policy/policy.js';
import { HIDDEN, type VisibleFields } from '../../core/policy/visible-fields.js';
import { isInstance, type Instance, type Options } from '../internals/index.js';
import {
  buildOptionsOf,
  gettersOf,
  hasGetters,
  previousValuesOf,
  setBuildOptions,
  setPreviousValues,
} from '../internals/private-members.js';
import { isArray, isPlainObject, type Dictionary } from '../../core/support.js';
import { limitToShown } from './conceal.js';
import { AS_STORED, presenterOf, restyle, serializing, type Format } from './format.js';
import { holdsMask, MASKED } from './getters.js';
import { factsOf } from './loaded.js';
import { copy } from './trim.js';
import { Viewer } from './viewer.js';
import { ALL_SEEING, visibleValues, type Audience, type Visible } from './visible-values.js';

export type ToJson = (this: Instance, options?: unknown) => unknown;

// eslint-disable-next-line @typescript-eslint/unbound-method -- compared, and called with call()
const SEQUELIZE_TO_JSON = Model.prototype.toJSON as unknown as ToJson;

/** On each of our toJSON methods, the one that it stands in front of. */
const OWN = Symbol('own toJSON');

type Redacting = ToJson & { [OWN]?: ToJson };

function ownToJson(instance: Instance): ToJson {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- called with call()
  const method = instance.toJSON;
  return (method as Redacting)[OWN] ?? method;
}

export const hasOwnToJson = (instance: Instance): boolean => ownToJson(instance) !== SEQUELIZE_TO_JSON;

/**
 * A model's own toJSON and getters may read anything from `this`. While they run, the instance and all below it hold
 * only what may be shown, so they cannot reveal more. All of it is synchronous, and is put back afterwards.
 */
const staged = new Map<Instance, () => void>();
const running = new Set<Instance>();
const visibleFieldSets = new Map<Instance, VisibleFields>();
let stagedFor: Audience;
let hiddenReads = 0;

/** A getter that declares no dependencies shows them by reading them. */
function readsHidden(instance: Instance, name: string, { visibleFields }: Visible): boolean {
  const values = instance.dataValues;
  const before = hiddenReads;
  instance.dataValues = new Proxy(values, {
    get(target, key) {
      const column = typeof key === 'string' && !(key in target) ? visibleFields!.view.schema?.column(key) : undefined;
      if (column && !column.primary && visibleFields!.show(column.name) === HIDDEN) hiddenReads++;
      return target[key as string];
    },
  });
  try {
    instance.get(name);
  } catch (error) {
    if (hiddenReads === before) throw error;
  } finally {
    instance.dataValues = values;
  }
  return hiddenReads > before;
}

function stage(data: object, audience: Audience): unknown {
  if (!isInstance(data)) return toPlain(data, audience);
  if (staged.has(data)) return data;
  // It could not be put back either, and all later JSON would then be made for this audience.
  if (Object.isFrozen(data))
    throw unsupported(
      `This ${data.constructor.name} is frozen, so it cannot be redacted. Freeze its toJSON() instead.`,
    );
  const { dataValues } = data;
  const previous = previousValuesOf(data);
  const built = buildOptionsOf(data);
  const self = data as unknown as Dictionary;
  const accessors = Object.keys(dataValues).filter(
    (key) => Object.hasOwn(data, key) && self[key] === dataValues[key] && typeof self[key] === 'object',
  );
  staged.set(data, () => {
    data.dataValues = dataValues;
    setPreviousValues(data, previous);
    setBuildOptions(data, built);
    for (const key of accessors) self[key] = dataValues[key];
  });
  const visible = visibleValues(data, audience, stage);
  const values = visible?.values ?? {};
  const isMasked = (name: string): boolean =>
    name in values && (holdsMask(data, name) || visible?.visibleFields?.show(name).mask !== undefined);
  const options = { ...built, [MASKED]: new Set(Object.keys(gettersOf(data)).filter(isMasked)) };
  data.dataValues = values;
  setPreviousValues(data);
  setBuildOptions(data, options);
  for (const key of accessors) self[key] = values[key];
  if (!visible?.visibleFields || visible.visibleFields.view.showsAllFields || !hasGetters(data)) return visible && data;

  const { visibleFields, facts } = visible;
  visibleFieldSets.set(data, visibleFields);

  const undeclared = (name: string): boolean => {
    const column = visibleFields.view.schema?.column(name);
    return name in gettersOf(data) && (!column || (column.type.kind === 'virtual' && !column.needs?.length));
  };
  limitToShown(data, visibleFields, facts?.derived);
  const names = buildOptionsOf(data).attributes as string[];
  buildOptionsOf(data).attributes = names.filter((name) => !undeclared(name) || !readsHidden(data, name, visible));
  return data;
}

/** Applies what the attributes and the call say of JSON, after the policy has had its say. */
function finish(instance: Instance, json: unknown, audience: Audience): unknown {
  const format = serializing.format ?? AS_STORED;
  const presenter = presenterOf(instance);
  const restyles = format.case !== undefined || !format.keepNulls;
  if ((!presenter && !restyles) || !isPlainObject(json)) return json;
  presenter?.present(instance, json, format, audience instanceof Viewer ? audience.subject : undefined);
  return restyles ? restyle(json, format, instance.constructor.name) : json;
}

/** The rows that are being turned into JSON. One that is met again below itself is left out there. */
const ancestors: Instance[] = [];

function runBuiltIn(instance: Instance, audience: Audience): unknown {
  if (ancestors.includes(instance)) return undefined;
  ancestors.push(instance);
  try {
    return finish(instance, visibleValues(instance, audience, toPlain)?.values, audience);
  } finally {
    ancestors.pop();
  }
}

function runOwn(instance: Instance, options?: unknown): unknown {
  if (running.has(instance)) return undefined;
  running.add(instance);
  try {
    const json = copy(ownToJson(instance).call(instance, options), (nested) => toPlain(nested, audienceFor(nested)));
    return finish(instance, json, stagedFor);
  } finally {
    running.delete(instance);
  }
}

const audienceFor = (instance: Instance): Audience =>
  stagedFor instanceof Viewer ? Viewer.of(stagedFor.subject, instance) : stagedFor;

/** The JSON of one row and all below it; undefined when the audience may not see the row. */
export function toPlain(data: object, audience: Audience, options?: unknown): unknown {
  if (!isInstance(data)) return visibleValues(data, audience, toPlain)?.values;
  if (staged.size > 0 && staged.has(data)) return runOwn(data);
  if (!hasGetters(data) && !hasOwnToJson(data) && !presenterOf(data)?.callsOut) return runBuiltIn(data, audience);
  const outerSize = staged.size;
  const outerAudience: Audience = stagedFor;
  const loader = audience ? undefined : factsOf(data)?.subject;
  stagedFor = loader ? Viewer.of(loader, data) : audience;
  try {
    return stage(data, audience) && runOwn(data, options);
  } finally {
    for (const [instance, restore] of [...staged].slice(outerSize)) {
      restore();
      staged.delete(instance);
      visibleFieldSets.delete(instance);
    }
    stagedFor = outerAudience;
  }
}

function audienceOf(instance: Instance, { actor }: Format): Audience {
  if (!actor) return undefined;
  const [{ subject }, loader] = [actor, factsOf(instance)?.subject];
  if (!subject) return ALL_SEEING;
  return loader && isSameSubject(loader, subject) ? undefined : Viewer.of(subject, instance);
}

export const redacts = (method: ToJson): boolean => OWN in method;

/** A toJSON method that redacts, to stand in front of `inner`. */
export function redactingToJson(inner: ToJson, formatOf: (instance: Instance, options: unknown) => Format): ToJson {
  if (redacts(inner)) return inner;
  function toJSON(this: Instance, options?: unknown): unknown {
    if (running.size > 0 && running.has(this)) return inner.call(this, options);
    const outer = serializing.format;
    const format = formatOf(this, options);
    serializing.format = format;
    try {
      const json = toPlain(this, staged.size > 0 && stagedFor ? audienceFor(this) : audienceOf(this, format), options);
      return json === undefined ? {} : json;
    } finally {
      serializing.format = outer;
    }
  }
  Object.defineProperty(toJSON, OWN, { value: inner });
  return toJSON;
}

type Get = (this: Instance, key?: unknown, options?: Options) => unknown;

/** Sequelize turns includes into plain objects through their `get`. Within a toJSON, this goes through their toJSON, and calls no getter of a hidden field. */
export function serializingGet(inner: Get): Get {
  return function get(key, options) {
    if (staged.size === 0 || !staged.has(this)) return inner.call(this, key, options);
    // Unless it must clone, Sequelize returns the values themselves, with any instance that was put among them.
    if (typeof key !== 'string')
      return inner.call(this, isPlainObject(key) && key.plain ? { ...key, clone: true } : key, options);
    const computed = key in gettersOf(this);
    if (computed && !(key in this.dataValues) && visibleFieldSets.get(this)?.show(key) === HIDDEN) {
      hiddenReads++;
      return undefined;
    }
    if (computed || !options?.plain) return inner.call(this, key, options);
    const value = this.dataValues[key];
    if (!isInstance(isArray(value) ? value[0] : value)) return inner.call(this, key, options);
    return copy(value, (nested) => toPlain(nested, audienceFor(nested)));
  };
}
