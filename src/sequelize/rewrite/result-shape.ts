import type { AbilityFlags } from './ability-flags.js';
import type { QueryNode } from './query-node.js';
import type { Selection } from './selection.js';

/** What a SELECT returns for one model and those that it includes, and what must be done to it. */
export interface ResultShape extends Selection {
  readonly node: QueryNode;
  /** What the keys of this node start with in a flat row. */
  readonly prefix: string;
  /** The actor may read every field of this node and of those below it. */
  readonly needsNoRedaction: boolean;
  /** The names that instances would have been built from, had the policy added nothing. */
  readonly names: readonly unknown[] | undefined;
  readonly children: readonly ResultShape[];
  /** The included associations of which the policy may have held rows back. */
  readonly filtered: readonly string[];
  /** Joining rows cannot select expressions, so their flags arrive with the target's row. */
  readonly flagsOnParent: boolean;
  readonly abilities: AbilityFlags | undefined;
}
