import type { Relation } from './schema.js';

/** A row in memory, as evidence. */
export interface Row {
  /** Undefined when the value is not known. */
  value(name: string): unknown;
  /** Undefined when the relation is not loaded. An incomplete list can prove that a row exists, but not that none does. */
  related(relation: Relation): { readonly rows: readonly Row[]; readonly complete: boolean } | undefined;
  readonly parent?: Row | undefined;
  /** The object that it is read from. */
  readonly data?: unknown;
}

/** True, false, or the name of the column or relation that the answer would need. */
export type Answer = boolean | string;
