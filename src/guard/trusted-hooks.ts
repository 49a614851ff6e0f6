/** The option `trustHooks`: a model's hooks and validators run as `Omnipotent`, as a trigger of its table would. */
import { currentScope } from '../actors/scope.js';
import { factsOf, Loaded, markLoaded } from '../redact/loaded.js';
import { hasHook, isInstance, type Instance, type ModelClass, type Options } from '../sequelize/internals.js';
import { layer } from '../sequelize/patch.js';
import { isPlainObject, toArray, type Dictionary } from '../support.js';
import { runCallback } from '../transactions/blocks.js';
import { lend, TRIGGER } from './actor-option.js';
import { hasValidatorFunctions } from './write/whole-row.js';

function copyKey(from: Dictionary, to: Dictionary, key: string): void {
  if (key in from) to[key] = from[key];
  else delete to[key];
}

/** A `reload` or an `increment` in the hook refills the caller's row. Returns what redacts it again. */
function keepRedacted(row: Instance): () => void {
  const facts = factsOf(row);
  if (!facts) return () => undefined;
  const { _options: options } = row;
  const values = { ...row.dataValues };
  const previous = { ...row._previousDataValues };
  return () => {
    const wasReloaded = row._options !== options;
    const included = wasReloaded ? Object.keys(options.includeMap ?? {}) : [];
    const restricted = facts.visibleFields?.restricted ?? Object.keys(row.constructor.rawAttributes);
    for (const key of [...restricted, ...included]) {
      if (row._changed.has(key)) continue;
      copyKey(values, row.dataValues, key);
      copyKey(previous, row._previousDataValues, key);
    }
    if (!wasReloaded) return;
    for (const key of included) copyKey(values, row as unknown as Dictionary, key);
    row._options = options;
    markLoaded(row, new Loaded(facts));
  };
}

/** Runs code of the model's own, which is given these rows and options. */
async function runTrusted(args: readonly unknown[], run: () => Promise<unknown>): Promise<unknown> {
  const { actor, block } = currentScope();
  const callersOptions = args.filter(isPlainObject).filter((options) => actor && options.actor === actor);
  const endings = [...callersOptions.map(lend), ...toArray(args[0]).filter(isInstance).map(keepRedacted)];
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
