/** Hooks pass their options on to queries of their own. A trusted hook does not mean the caller's `actor` by that. */
import { Omnipotent } from '../actors/actor.js';
import { currentScope } from '../actors/scope.js';
import type { Options } from '../sequelize/internals.js';
import type { Dictionary } from '../support.js';

/** The actor of trusted hooks. */
export const TRIGGER = new Omnipotent();

/** The options that trusted hooks hold just now, each with the number of those hooks. */
const lent = new WeakMap<object, number>();

export const actorOption = (options: Options | undefined): unknown =>
  options?.actor !== undefined && lent.has(options) && currentScope().actor === TRIGGER ? undefined : options?.actor;

/** The hook can still read `options.actor`, but a copy of the options lacks it. Returns what ends that. */
export function lend(options: Dictionary): () => void {
  lent.set(options, (lent.get(options) ?? 0) + 1);
  Object.defineProperty(options, 'actor', { enumerable: false });
  return () => {
    const left = lent.get(options)! - 1;
    if (left > 0) lent.set(options, left);
    else lent.delete(options);
    if (left === 0 && 'actor' in options) Object.defineProperty(options, 'actor', { enumerable: true });
  };
}
