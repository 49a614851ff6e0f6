/**
 * Validators and hooks must work on the stored row, not on what the caller may see of it. So a redacted instance gets
 * the rest of its row while its write runs, and loses it again before the caller has it back.
 */
import cloneDeep from 'lodash/cloneDeep.js';
import isEqual from 'lodash/isEqual.js';
import { OptimisticLockError, ValidationError } from 'sequelize';
import { currentScope } from '../../runtime/scope.js';
import { redactionOf } from '../redact/loaded.js';
import { type Instance } from '../internals/index.js';
import {
  buildOptionsOf,
  changedNamesOf,
  copyOfValues,
  previousValuesOf,
  setChangedNames,
  versionAttributeOf,
  type InstanceValues,
} from '../internals/private-members.js';
import { schemaOf, type ModelSchema } from '../models/model-schema.js';
import type { Values } from '../stored-rows/values.js';
import type { Dictionary } from '../../core/support.js';
import { isJson, storedJson } from './collect/against-stored.js';

export function wasRedacted(instance: Instance): boolean {
  const facts = redactionOf(instance);
  if (!facts) return false;
  return Boolean(facts.altered?.size) || (facts.visibleFields?.restricted.length ?? 1) > 0;
}

/** The writes that are showing each instance its stored row, oldest first. An application may overlap several. */
const showingTo = new WeakMap<Instance, readonly UnredactedRow[]>();

export const isShown = (instance: Instance, name: string): boolean =>
  showingTo.get(instance)?.some((row) => row.shows(name)) === true;

/** Whether the running hook was given this instance, and sees all of it. What it writes to it then means the whole value. */
export const isUnredactedInHook = (instance: Instance): boolean =>
  currentScope().hook?.rows.has(instance) === true &&
  (Boolean(showingTo.get(instance)?.length) || !wasRedacted(instance));

/** A copy of an instance's values, without those that writes under way are showing it. */
function ownStateOf(instance: Instance): InstanceValues {
  const state = copyOfValues(instance);
  for (const row of showingTo.get(instance)?.toReversed() ?? []) row.undoIn(state);
  return state;
}

/** Copies the values that writes under way are showing an instance. */
function copyShown(instance: Instance, from: InstanceValues, to: InstanceValues): void {
  for (const name of Object.keys(from.dataValues).filter((name) => isShown(instance, name))) {
    to.dataValues[name] = from.dataValues[name];
    previousValuesOf(to)[name] = previousValuesOf(from)[name];
  }
}

/**
 * Returns what puts an instance back as it is now, except for the attributes that the application has changed since.
 * Another write may have begun or ceased to show it its row by then.
 */
export function snapshot(instance: Instance): (changedSince?: readonly string[]) => void {
  const state = ownStateOf(instance);
  const { isNewRecord } = instance;
  const changed = new Set(changedNamesOf(instance));
  return (changedSince = []) => {
    for (const name of changedSince.filter((name) => changedNamesOf(instance).has(name))) {
      state.dataValues[name] = instance.dataValues[name];
      changed.add(name);
    }
    copyShown(instance, instance, state);
    Object.assign(instance, state, { isNewRecord });
    setChangedNames(instance, changed);
  };
}

/** Redacts an instance beneath what other writes are showing it. They then end by putting back the result. */
export function beneathShown(instance: Instance, redact: () => void): void {
  const rows = showingTo.get(instance);
  if (!rows?.length) return redact();
  const shown = copyOfValues(instance);
  for (const row of rows.toReversed()) row.undoIn(instance);
  redact();
  for (const row of rows) row.startFrom(instance);
  copyShown(instance, shown, instance);
}

/** The columns whose stored value the instance lacks, or holds only masked or in part. The version stays as loaded. */
export function missingFrom(instance: Instance, schema: ModelSchema): string[] {
  const altered = redactionOf(instance)?.altered;
  const isMissing = (name: string): boolean =>
    previousValuesOf(instance)[name] === undefined || altered?.has(name) === true || isShown(instance, name);
  const columns = schema.stored().filter(({ name, primary }) => !primary && name !== versionAttributeOf(schema.model));
  return columns.map(({ name }) => name).filter(isMissing);
}

function put(values: Dictionary, name: string, value: unknown): void {
  if (value === undefined) delete values[name];
  else values[name] = value;
}

interface Original {
  readonly value: unknown;
  readonly previous: unknown;
  readonly wasChanged: boolean;
  /** What the instance was given in its place. */
  readonly shown: unknown;
}

/** The stored values that one instance has been given for a while. */
export class UnredactedRow {
  readonly #originals = new Map<string, Original>();
  readonly #schema: ModelSchema;
  /** Another write has shown the row too, so a value that differs from ours need not be the work of a hook. */
  #isShared = false;
  /** The attributes that the instance counts as loaded with. `get()` calls no getter of another. */
  readonly #loaded: unknown;

  /** `replaced` has the values to show in place of the instance's own, such as what its changes come to beside the stored row. */
  constructor(
    readonly instance: Instance,
    stored: Dictionary,
    replaced: Values,
  ) {
    const { dataValues } = instance;
    const previous = previousValuesOf(instance);
    const changed = changedNamesOf(instance);
    const before = ownStateOf(instance);
    this.#schema = schemaOf(instance.constructor);
    for (const name of new Set([...missingFrom(instance, this.#schema), ...replaced.keys()])) {
      const wasChanged = changed.has(name);
      const value = isJson(this.#schema, name) ? storedJson(stored[name], this.#schema) : stored[name];
      const own = wasChanged ? dataValues[name] : value;
      const shown = replaced.has(name) ? replaced.get(name) : own;
      this.#originals.set(name, {
        value: before.dataValues[name],
        previous: previousValuesOf(before)[name],
        wasChanged,
        shown: cloneDeep(shown),
      });
      dataValues[name] = shown;
      previous[name] = value;
    }
    const rows = [...(showingTo.get(instance) ?? []), this];
    this.#loaded = rows[0] === this ? buildOptionsOf(instance).attributes : rows[0]!.#loaded;
    buildOptionsOf(instance).attributes = undefined;
    showingTo.set(instance, rows);
    for (const row of rows) row.#isShared ||= rows.length > 1;
  }

  shows(name: string): boolean {
    return this.#originals.has(name);
  }

  startFrom(state: InstanceValues): void {
    for (const [name, original] of this.#originals)
      this.#originals.set(name, {
        ...original,
        value: state.dataValues[name],
        previous: previousValuesOf(state)[name],
      });
  }

  /** Puts back what the instance held before this write. */
  undoIn(state: InstanceValues): void {
    for (const [name, { value, previous }] of this.#originals) {
      put(state.dataValues, name, value);
      put(previousValuesOf(state), name, previous);
    }
  }

  /**
   * Puts back the instance's own values, except those that another write is still showing, and those that the application
   * has changed `late`. Returns the values that hooks have put in their place.
   */
  hide(late: readonly string[] = []): Values {
    const { instance } = this;
    const { dataValues } = instance;
    const previous = previousValuesOf(instance);
    const others = showingTo.get(instance)!.filter((row) => row !== this);
    showingTo.set(instance, others);
    if (others.length === 0) buildOptionsOf(instance).attributes = this.#loaded;
    const edits = new Map<string, unknown>();
    for (const [name, original] of this.#originals) {
      if (isShown(instance, name)) continue;
      put(previous, name, original.previous);
      if (late.includes(name) && changedNamesOf(instance).has(name)) continue;
      const value = dataValues[name];
      if (!this.#isShared && value !== undefined && !isEqual(value, original.shown)) edits.set(name, value);
      put(dataValues, name, original.value);
    }
    return edits;
  }

  /** Hides the row once its write has ended. Returns the values that hooks have put there and that were saved. */
  end(late: readonly string[] = []): Values {
    const { dataValues } = this.instance;
    const previous = previousValuesOf(this.instance);
    const changed = changedNamesOf(this.instance);
    const saved = new Map([...this.hide(late)].filter(([name]) => !changed.has(name)));
    for (const [name, { wasChanged }] of this.#originals) {
      if (isShown(this.instance, name) || late.includes(name)) continue;
      if (wasChanged && !changed.has(name)) put(previous, name, dataValues[name]);
      // A hook's change that was not saved would pass for the caller's own.
      if (!wasChanged) changed.delete(name);
    }
    return saved;
  }

  /** Takes the values out of an error that Sequelize has made of them. */
  scrub(error: unknown): void {
    const isGiven = (name: string, value: unknown): boolean =>
      !this.#originals.has(name) || this.#originals.get(name)!.value === value;
    for (const item of error instanceof ValidationError ? error.errors : [])
      if (!isGiven(item.path ?? '', item.value)) Object.assign(item, { value: null });
    if (!(error instanceof OptimisticLockError)) return;
    const values = error.values as Dictionary;
    for (const field of Object.keys(values))
      if (!isGiven(this.#schema.byField(field)?.name ?? field, values[field])) delete values[field];
  }
}
