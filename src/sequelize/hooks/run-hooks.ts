/** The scope in which the application's hooks and validators run. */
import { currentScope, type Actor, type Scope } from '../../runtime/scope.js';
import { Omnipotent } from '../../runtime/actor.js';
import { hasHook, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { layer } from '../internals/patch.js';
import { DONE, extended, isPlainObject } from '../../core/support.js';
import { lend } from '../transactions/owners.js';
import { passOnActor } from '../guard/actor-option.js';
import { rethrowWithoutValues } from '../guard/database-errors.js';
import type { ModelList } from '../guard/options.js';
import { applicationLine } from '../../runtime/origins.js';
import { hasValidatorFunctions } from '../write/hook-types.js';
import { DryActor, isFindHook } from '../report/find-hooks.js';
import { RunningHook, type Trust } from './running-hook.js';

/** The actor of trusted hooks, which run as a trigger of their table would. */
const TRIGGER = new Omnipotent();

/** The key under which a model holds the trust of its hooks, so that its subclasses and scopes inherit that. */
const TRUST = Symbol('trust');

const trustOf = (model: ModelClass): Trust => (model as { [TRUST]?: Trust })[TRUST] ?? 'undecided';

/** Runs the hook, and fails if one of its queries was refused for lack of trust. */
async function runToEnd(hook: RunningHook, work: () => Promise<unknown>): Promise<unknown> {
  if (hook.occasion.trust === 'omnipotent') for (const row of hook.rows) hook.keepRedacted(row);
  try {
    const result = await work();
    if (hook.refusal) throw hook.refusal;
    return result;
  } catch (error) {
    throw hook.refusal ?? error;
  } finally {
    hook.end();
  }
}

/** What a hook does is a call of its own, so its scope has none. */
function runInOwnScope(hook: RunningHook, { owner }: Scope, work: () => Promise<unknown>): Promise<unknown> {
  const { trust, caller, group } = hook.occasion;
  const actor = trust === 'omnipotent' ? TRIGGER : caller;
  const followsWrite = group !== undefined && group.statements > 0;
  return runToEnd(hook, () => lend({ actor, owner, hook }, work, { followsWrite }));
}

type RunHooks = (this: ModelClass, type: unknown, ...args: unknown[]) => Promise<unknown>;

/** Sequelize runs the hooks of a new association synchronously, and they belong to no call. */
const isDefinitionHook = (type: string): boolean => type.endsWith('Associate');

const scopingHooks = (original: RunHooks): RunHooks =>
  function runHooks(type, ...args): Promise<unknown> {
    const runOriginal = (): Promise<unknown> => original.call(this, type, ...args);
    if (typeof type !== 'string' || isDefinitionHook(type)) return runOriginal();
    const scope = currentScope();
    const { call, actor: caller } = scope;
    // A reported call runs its hooks outside itself, and so comes back here without a call.
    if (call?.type === 'reported') return call.hook(this, type, args, () => runHooks.call(this, type, ...args));
    if (caller instanceof DryActor && isFindHook(type)) {
      caller.hooks.replay(this, type, args);
      return DONE;
    }
    const write = call?.type === 'write' ? call : undefined;
    const run = (): Promise<unknown> => {
      const trust = trustOf(this);
      const [subject, options = subject] = args;
      if (caller?.subject && trust !== 'caller' && isPlainObject(options)) passOnActor(options, caller);
      const hook = new RunningHook({ model: this, name: `${type} hook`, trust, caller, subject, group: write?.group });
      const running = runInOwnScope(hook, scope, runOriginal);
      // A hook's query may have had more rights, and may have been on any table.
      return call ? running.catch(rethrowWithoutValues) : running;
    };
    const exists = hasHook(this, type);
    if (write) return write.hook(this, type, args, run, exists);
    if (exists) return run();
    return call ? DONE : runOriginal();
  };

type Validate = (this: Instance, options?: Options) => Promise<unknown>;

/** Sequelize calls validators without a seam, so their scope is that of all the validation. */
const scopingValidators = (original: Validate): Validate =>
  function validate(options) {
    const model = this.constructor;
    const runOriginal = (): Promise<unknown> => original.call(this, options);
    if (!hasValidatorFunctions(model)) return runOriginal();
    const outer = currentScope();
    const { call, actor: caller, owner } = outer;
    // What a validator does is no part of a reported call.
    const scope = call?.type === 'reported' ? { actor: caller, owner } : outer;
    const group = call?.type === 'write' ? call.group : undefined;
    const trust = trustOf(model);
    const hook = new RunningHook({ model, name: 'validator', trust, caller, subject: this, group });
    // The hooks around the validators belong to the call, so that stays in the scope.
    if (trust !== 'omnipotent')
      return runToEnd(hook, () => lend(extended(scope, { hook, isNamed: false }), runOriginal));
    if (group) group.hooked = true;
    return runInOwnScope(hook, scope, runOriginal);
  };

type FindOrCreate = (this: ModelClass, options?: Options) => Promise<unknown>;

const notingLine = (original: FindOrCreate): FindOrCreate =>
  function findOrCreate(...args) {
    const { hook } = currentScope();
    if (hook) hook.locateFindOrCreate = applicationLine({ inHook: true });
    return original.apply(this, args);
  };

/** A trusted hook runs as `Omnipotent`, but the JSON of the rows that it was given is still the caller's. */
export function callerOfHook(row: Instance): Actor | undefined {
  const { hook, actor } = currentScope();
  return actor === TRIGGER && hook?.rows.has(row) ? hook.occasion.caller : undefined;
}

const patch = layer();

export function guardHooks(model: ModelClass, trustHooks: ModelList | undefined): void {
  const trust: Trust | undefined = trustHooks?.has(model) ? 'omnipotent' : trustHooks?.isOff ? 'caller' : undefined;
  if (trust) Object.defineProperty(model, TRUST, { value: trust, configurable: true });
  patch(model, 'runHooks', scopingHooks);
  patch(model, 'findOrCreate', notingLine);
  const { prototype } = model;
  // An inherited method is looked up at each call, as a plugin may replace it later.
  const inherited: Validate = function (options) {
    return (Object.getPrototypeOf(prototype) as { validate: Validate }).validate.call(this, options);
  };
  const isOwn = Object.hasOwn(prototype, 'validate');
  patch(prototype, 'validate', (original: Validate) => scopingValidators(isOwn ? original : inherited));
}
