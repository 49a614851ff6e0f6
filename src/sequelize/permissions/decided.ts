import type { QueryNode } from '../rewrite/query-node.js';
import type { Actor } from '../../runtime/actor.js';

/** The key under which a filtered query carries its decision. JSON cannot forge it, and spreading the query keeps it. */
export const DECIDED = Symbol('decided');

/** The query may be part of the context, and filtering has changed it, so the guard must not decide again. */
export class Decided {
  readonly #actor: Actor;
  readonly #root: QueryNode;

  constructor(actor: Actor, root: QueryNode) {
    this.#actor = actor;
    this.#root = root;
  }

  get actor(): Actor {
    return this.#actor;
  }

  get root(): QueryNode {
    return this.#root;
  }
}
