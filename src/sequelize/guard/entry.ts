/** How a call enters the guard: what its method offers, and what the method gets back if the policy applies. */
import { Decider } from '../../core/policy/decider.js';
import type { Subject } from '../../core/policy/policy.js';
import type { Actor } from '../../runtime/actor.js';
import type { Association, Instance, Options } from '../internals/index.js';
import { DryActor } from '../report/find-hooks.js';
import { lendTransaction } from '../transactions/owners.js';
import type { Installation } from './installation.js';

/** A call that the policy applies to. */
export interface Entry {
  readonly installation: Installation;
  readonly actor: Actor;
  readonly subject: Subject;
  /** A copy of the caller's options, which may be changed. */
  readonly options: Options;
  /** Set in a dry run of `report`. A write then only collects its changes, and resolves to its call. */
  readonly isDry?: boolean;
}

/** Queries of a rule's function join the call's transaction, or each call would need a second connection. */
export function deciderFor({ actor, subject, options }: Entry): Decider {
  const decider = actor instanceof DryActor ? actor.newDecider() : new Decider(subject);
  decider.invoke = (call) => lendTransaction(options.transaction, call);
  return decider;
}

/** One call of a guarded method, and the ways in which it can be carried out. */
export interface Routes<T> {
  /** The action that listeners are told of. Without one, they are told of the call that this one leads to. */
  readonly action?: string;
  /** The instance whose method is called. */
  readonly instance?: Instance;
  /** The association whose method is called. */
  readonly association?: Association;
  /** Whether the call is a `bulkCreate`, or a getter for a list of sources. */
  readonly isBatch?: boolean;
  /** The column of an aggregate. */
  readonly aggregated?: unknown;
  /** Runs the method as Sequelize has it. */
  unchecked(options: Options | undefined): Promise<T>;
  /** Runs the method under the policy. */
  checked(entry: Entry): Promise<T>;
  /** Runs the method without an actor, where the model allows that. The default is `unchecked`. */
  anonymous?(installation: Installation): Promise<T>;
}
