/**
 * Validators and before-hooks must judge the stored row, not what the caller may see of it. So a redacted instance
 * gets the rest of its row while they run, and loses it again before an after-hook or the caller has it.
 */
import cloneDeep from 'lodash/cloneDeep.js';
import isEqual from 'lodash/isEqual.js';
import { OptimisticLockError, ValidationError } from 'sequelize';
import { factsOf } from '../../redact/loaded.js';
import { hasHook, type Instance, type ModelClass, type Options } from '../../sequelize/internals.js';
import { schemaOf, type ModelSchema } from '../../sequelize/model-schema.js';
import type { Values } from '../../stored-rows/values.js';
import type { Dictionary } from '../../support.js';
import { isJson, storedJson } from './collect/against-stored.js';

const BEFORE_HOOKS = {
  update: ['beforeValidate', 'afterValidate', 'validationFailed', 'beforeUpdate'],
  delete: ['beforeDestroy'],
  restore: ['beforeRestore'],
};

/** A built-in validator looks only at its own value. */
export function hasValidatorFunctions({ options, rawAttributes }: ModelClass): boolean {
  const validators = [options.validate, ...Object.values(rawAttributes).map(({ validate }) => validate)];
  return validators.some((set) => set && Object.values(set).some((validator) => typeof validator === 'function'));
}

/** Whether code of the application's will look at the instance before this write is sent. */
export function isLookedAt(model: ModelClass, action: keyof typeof BEFORE_HOOKS, options: Options): boolean {
  if (options.hooks !== false && BEFORE_HOOKS[action].some((type) => hasHook(model, type))) return true;
  const saves = action === 'update' || (model._timestampAttributes.deletedAt !== undefined && !options.force);
  return saves && options.validate !== false && hasValidatorFunctions(model);
}

export function wasRedacted(instance: Instance): boolean {
  const facts = factsOf(instance);
  if (!facts) return false;
  return Boolean(facts.altered?.size) || (facts.visibleFields?.restricted.length ?? 1) > 0;
}

/** The writes that are showing each instance its stored row, oldest first. An application may overlap several. */
const showingTo = new WeakMap<Instance, readonly WholeRow[]>();

const isShown = (instance: Instance, name: string): boolean =>
  showingTo.get(instance)?.some((row) => row.shows(name)) === true;

type State = Pick<Instance, 'dataValues' | '_previousDataValues'>;

const copyOfState = ({ dataValues, _previousDataValues }: State): State => ({
  dataValues: { ...dataValues },
  _previousDataValues: { ..._previousDataValues },
});

/** A copy of an instance's values, without those that writes under way are showing it. */
function ownStateOf(instance: Instance): State {
  const state = copyOfState(instance);
  for (const row of showingTo.get(instance)?.toReversed() ?? []) row.undoIn(state);
  return state;
}

/** Copies the values that writes under way are showing an instance. */
function copyShown(instance: Instance, from: State, to: State): void {
  for (const name of Object.keys(from.dataValues).filter((name) => isShown(instance, name))) {
    to.dataValues[name] = from.dataValues[name];
    to._previousDataValues[name] = from._previousDataValues[name];
  }
}

/**
 * Returns what puts an instance back as it is now, except for the attributes that the application has changed since.
 * Another write may have begun or ceased to show it its row by then.
 */
export function snapshot(instance: Instance): (changedSince?: readonly string[]) => void {
  const state = ownStateOf(instance);
  const { isNewRecord } = instance;
  const changed = new Set(instance._changed);
  return (changedSince = []) => {
    for (const name of changedSince.filter((name) => instance._changed.has(name))) {
      state.dataValues[name] = instance.dataValues[name];
      changed.add(name);
    }
    copyShown(instance, instance, state);
    Object.assign(instance, state, { _changed: changed, isNewRecord });
  };
}

/** Redacts an instance beneath what other writes are showing it. They then end by putting back the result. */
export function beneathShown(instance: Instance, redact: () => void): void {
  const rows = showingTo.get(instance);
  if (!rows?.length) return redact();
  const shown = copyOfState(instance);
  for (const row of rows.toReversed()) row.undoIn(instance);
  redact();
  for (const row of rows) row.startFrom(instance);
  copyShown(instance, shown, instance);
}

/** The columns whose stored value the instance lacks, or holds only masked or in part. The version stays as loaded. */
export function missingFrom(instance: Instance, schema: ModelSchema): string[] {
  const altered = factsOf(instance)?.altered;
  const isMissing = (name: string): boolean =>
    instance._previousDataValues[name] === undefined || altered?.has(name) === true || isShown(instance, name);
  const columns = schema.stored().filter(({ name, primary }) => !primary && name !== schema.model._versionAttribute);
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
export class WholeRow {
  readonly #originals = new Map<string, Original>();
  readonly #schema: ModelSchema;
  /** Another write has shown the row too, so a value that differs from ours need not be the work of a hook. */
  #isShared = false;

  /** `replaced` is what the caller's own changes come to beside the stored row. */
  constructor(
    private readonly instance: Instance,
    stored: Dictionary,
    replaced: Values,
  ) {
    const { dataValues, _previousDataValues: previous, _changed: changed } = instance;
    const before = ownStateOf(instance);
    this.#schema = schemaOf(instance.constructor);
    for (const name of new Set([...missingFrom(instance, this.#schema), ...replaced.keys()])) {
      const wasChanged = changed.has(name);
      const value = isJson(this.#schema, name) ? storedJson(stored[name], this.#schema) : stored[name];
      const own = wasChanged ? dataValues[name] : value;
      const shown = replaced.has(name) ? replaced.get(name) : own;
      this.#originals.set(name, {
        value: before.dataValues[name],
        previous: before._previousDataValues[name],
        wasChanged,
        shown: cloneDeep(shown),
      });
      dataValues[name] = shown;
      previous[name] = value;
    }
    const rows = [...(showingTo.get(instance) ?? []), this];
    showingTo.set(instance, rows);
    for (const row of rows) row.#isShared ||= rows.length > 1;
  }

  shows(name: string): boolean {
    return this.#originals.has(name);
  }

  startFrom({ dataValues, _previousDataValues }: State): void {
    for (const [name, original] of this.#originals)
      this.#originals.set(name, { ...original, value: dataValues[name], previous: _previousDataValues[name] });
  }

  /** Puts back what the instance held before this write. */
  undoIn({ dataValues, _previousDataValues }: State): void {
    for (const [name, { value, previous }] of this.#originals) {
      put(dataValues, name, value);
      put(_previousDataValues, name, previous);
    }
  }

  /**
   * What a hook has put in a column itself stays until the write is redacted, except in JSON, where it is mixed with
   * the hidden parts. While it is `unsent`, that stays too. So does what another write is still showing.
   */
  hide(unsent = false): void {
    const { instance } = this;
    const { dataValues, _previousDataValues: previous } = instance;
    const others = showingTo.get(instance)!.filter((row) => row !== this);
    showingTo.set(instance, others);
    for (const [name, original] of this.#originals) {
      if (isShown(instance, name)) continue;
      const holdsHiddenParts = isJson(this.#schema, name) && original.value !== undefined && !unsent;
      const isStored = this.#isShared || isEqual(dataValues[name], original.shown);
      if (isStored || holdsHiddenParts) put(dataValues, name, original.value);
      put(previous, name, original.previous);
    }
  }

  /** When the call has ended. `isHidden` says whether that is done already, and the instance has been saved since. */
  end(isHidden: boolean): void {
    const { dataValues, _previousDataValues: previous, _changed: changed } = this.instance;
    if (!isHidden) this.hide();
    for (const [name, { value, wasChanged }] of this.#originals) {
      if (isShown(this.instance, name)) continue;
      const isSaved = wasChanged && !changed.has(name) && !isHidden;
      if (isSaved) put(previous, name, dataValues[name]);
      // A hook's change that was not saved would pass for the caller's own, and stay.
      if (wasChanged || !changed.has(name)) continue;
      put(dataValues, name, value);
      changed.delete(name);
    }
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
