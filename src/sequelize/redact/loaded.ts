import type { Fields } from '../../core/policy/fields.js';
import type { Subject } from '../../core/policy/policy.js';
import { HIDDEN, type VisibleFields } from '../../core/policy/visible-fields.js';
import type { Instance } from '../internals/index.js';
import { buildOptionsOf } from '../internals/private-members.js';

/** What the database said that an actor may read of a row, when that actor loaded or wrote it. */
export class Loaded {
  /** Private, so that logging an instance prints neither the context nor the keys. */
  readonly #facts: Facts;

  constructor(facts: Facts) {
    this.#facts = facts;
  }

  get facts(): Facts {
    return this.#facts;
  }
}

/** How the values of an instance differ from the stored ones, because of what an actor could not read. */
export interface Redaction {
  /** Undefined for a row that the actor wrote and may not read. */
  readonly visibleFields: VisibleFields | undefined;
  /** Values that stand in for the stored ones: masked, or with parts left out. */
  readonly altered?: ReadonlyMap<string, unknown> | undefined;
  /** The parts that an altered JSON value holds, where an earlier actor's rules have cut it. */
  readonly parts?: ReadonlyMap<string, Fields> | undefined;
  /** Hidden keys that saving the row or following an association needs. */
  readonly handles?: ReadonlyMap<string, unknown> | undefined;
}

export interface Facts extends Redaction {
  readonly subject: Subject;
  /** Keys whose value is safe to show, but need not be what the row stores. */
  readonly derived?: ReadonlySet<string> | undefined;
  /** Included associations of which the policy may have held rows back. */
  readonly filtered?: readonly string[] | undefined;
}

const LOADED = Symbol('loaded');

// The facts live in the options that an instance was built with, since `reload` replaces those along with the values.
export const factsOf = (instance: Instance): Facts | undefined =>
  (buildOptionsOf(instance)[LOADED] as Loaded | undefined)?.facts;

export function markLoaded(instance: Instance, loaded: Loaded): void {
  buildOptionsOf(instance)[LOADED] = loaded;
}

const LEFT_OVER = Symbol('left over');

/** Once the system has reloaded some columns, the instance is no actor's any more, but its other columns are as they were. */
export const redactionOf = (instance: Instance): Redaction | undefined =>
  factsOf(instance) ?? (buildOptionsOf(instance)[LEFT_OVER] as Redaction | undefined);

export function markLeftOver(instance: Instance, redaction: Redaction): void {
  buildOptionsOf(instance)[LEFT_OVER] = redaction;
}

const REMOVED = Symbol('removed');

/** Notes that an instance may have no stored row any more. */
export function markRemoved(instance: Instance): void {
  buildOptionsOf(instance)[REMOVED] = true;
}

export const isRemoved = (instance: Instance): boolean => REMOVED in buildOptionsOf(instance);

/** The parts of a JSON column that an instance holds, if it holds only some of them. */
export function partsHeld(facts: Redaction | undefined, name: string): Fields | undefined {
  if (!facts?.altered?.has(name)) return undefined;
  const showing = facts.visibleFields?.show(name);
  return facts.parts?.get(name) ?? (showing?.mask ? undefined : showing?.fields);
}

export const isAltered = (facts: Redaction | undefined, name: string, value: unknown): boolean =>
  facts?.altered?.has(name) === true && facts.altered.get(name) === value;

/** Whether a value is the mask or the part that stands in for a field, and these visible fields let it stay. */
export const isRedactedAlready = (
  facts: Redaction | undefined,
  name: string,
  value: unknown,
  visibleFields: VisibleFields | undefined,
): boolean => visibleFields !== undefined && visibleFields.show(name) !== HIDDEN && isAltered(facts, name, value);
