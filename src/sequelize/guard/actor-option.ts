/** Hooks pass their options on to queries of their own. That does not name an actor for those queries. */
import { currentScope, type Actor } from '../../runtime/scope.js';
import type { Options } from '../internals/index.js';

/** In the options that a hook was given, and in copies of them: the `actor` option of the hook's call. */
export const PASSED_ON = Symbol('passed on');

/** The options that hooks were given. */
const lent = new WeakSet<object>();

/** The actor that a call's options name. In a callback that has lost its hook's scope, passed-on options still name the caller. */
export function actorOption(options: Options | undefined): unknown {
  if (options?.actor !== undefined && !lent.has(options)) return options.actor;
  const passedOn = options?.[PASSED_ON];
  return passedOn && currentScope().hook ? undefined : passedOn;
}

/** The hook can read the caller as `options.actor`, but a copy of the options lacks that key. */
export function passOnActor(options: Options, caller: Actor): void {
  if (lent.has(options)) return;
  lent.add(options);
  if (options.actor !== undefined) options[PASSED_ON] = caller;
  Object.defineProperty(options, 'actor', { value: caller, enumerable: false, writable: true, configurable: true });
}
