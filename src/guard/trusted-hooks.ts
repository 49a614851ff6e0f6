/** The option `trustHooks`: a model's hooks and validators run as `Omnipotent`, as a trigger of its table would. */
import { currentScope, type Actor } from '../actors/scope.js';
import { factsOf, Loaded, markLoaded } from '../redact/loaded.js';
import { hasHook, isInstance, type Instance, type ModelClass, type Options } from '../sequelize/internals.js';
import { schemaOf } from '../sequelize/model-schema.js';
import { layer } from '../sequelize/patch.js';
import { isPlainObject, toArray, type Dictionary } from '../support.js';
import { runCallback } from '../transactions/blocks.js';
import { lend, TRIGGER } from './actor-option.js';
import { installationOf } from './installation.js';
import { hasValidatorFunctions } from './write/whole-row.js';

function copyKey(from: Dictionary, to: Dictionary, key: string): void {
  if (key in from) to[key] = from[key];
  else delete to[key];
}

/** Whether the policy decides what this actor gets of a model's rows. */
function isEnforced(model: ModelClass, actor: Actor | undefined): boolean {
  const isReported = installationOf(model.sequelize)?.reporting?.reports(model);
  return !isReported && !schemaOf(model).exempt && actor?.subject !== undefined;
}

/** The rows among these values, and those that they include at any depth. */
function rowsIn(given: unknown, found = new Set<Instance>()): Set<Instance> {
  for (const row of toArray(given).filter(isInstance)) {
    if (found.has(row)) continue;
    found.add(row);
    for (const name of Object.keys(row._options.includeMap ?? {})) rowsIn(row.dataValues[name], found);
  }
  return found;
}

/** The names of the values that a row was loaded with, and that are no attributes of its model. */
function computedNames({ _options: { attributes }, constructor: model }: Instance): string[] {
  const names = toArray(attributes ?? []).map((selected) => String(toArray(selected).at(-1)));
  return names.filter((name) => !Object.hasOwn(model.rawAttributes, name));
}

/** A `reload` or an `increment` in the hook refills the caller's row. Returns what redacts it again. */
function keepRedacted(row: Instance, actor: Actor | undefined): () => void {
  const { _options: options, constructor: model } = row;
  const facts = factsOf(row);
  // A row that is being created has no facts yet, and its own columns are redacted when the call ends.
  if (!facts && !isEnforced(model, actor)) return () => undefined;
  const values = { ...row.dataValues };
  const previous = { ...row._previousDataValues };
  return () => {
    const wasReloaded = row._options !== options;
    const wasReplaced = (name: string): boolean => row.dataValues[name] !== values[name];
    const names = [...Object.keys(model.associations), ...Object.keys(row._options.includeMap ?? {})];
    const included = wasReloaded ? names.filter(wasReplaced) : [];
    const computed = wasReloaded ? computedNames(row) : [];
    const restricted = facts ? (facts.visibleFields?.restricted ?? Object.keys(model.rawAttributes)) : [];
    for (const key of [...restricted, ...included, ...computed]) {
      if (row._changed.has(key)) continue;
      copyKey(values, row.dataValues, key);
      copyKey(previous, row._previousDataValues, key);
    }
    if (!wasReloaded) return;
    for (const key of included) copyKey(values, row as unknown as Dictionary, key);
    row._options = options;
    if (facts) markLoaded(row, new Loaded(facts));
  };
}

/** Runs code of the model's own, which is given these rows and options. */
async function runTrusted(args: readonly unknown[], run: () => Promise<unknown>): Promise<unknown> {
  const { actor, block } = currentScope();
  const callersOptions = args.filter(isPlainObject).filter((options) => actor && options.actor === actor);
  const endings = [...callersOptions.map(lend), ...[...rowsIn(args[0])].map((row) => keepRedacted(row, actor))];
  try {
    return await runCallback({ actor: TRIGGER, block }, run);
  } finally {
    for (const end of endings) end();
  }
}

type RunHooks = (this: ModelClass, type: unknown, ...args: unknown[]) => Promise<unknown>;

/** Sequelize runs these synchronously, and they belong to no call. */
const isDefinitionHook = (type: string): boolean => type.endsWith('Associate');

const trustingHooks = (original: RunHooks): RunHooks =>
  function runHooks(type, ...args) {
    const run = (): Promise<unknown> => original.call(this, type, ...args);
    return typeof type === 'string' && hasHook(this, type) && !isDefinitionHook(type) ? runTrusted(args, run) : run();
  };

type Validate = (this: Instance, options?: Options) => Promise<unknown>;

/** Sequelize calls validators without a seam, so all of the validation is trusted, with the hooks around it. */
const trustingValidators = (original: Validate): Validate =>
  function validate(options) {
    if (!hasValidatorFunctions(this.constructor)) return original.call(this, options);
    const { call } = currentScope();
    if (call?.type === 'write') call.group.hooked = true;
    return runTrusted([this, options], () => original.call(this, options));
  };

const patch = layer();

/** Comes before the guard's own wrappers, which put the caller into the scope of a hook. */
export function trustHooksOf(model: ModelClass): void {
  patch(model, 'runHooks', trustingHooks);
  patch(model.prototype, 'validate', trustingValidators);
}
