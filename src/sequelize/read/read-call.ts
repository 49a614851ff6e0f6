import type { References } from '../rewrite/references.js';
import type { ModelClass } from '../internals/index.js';
import { schemaOf, type ModelColumn } from '../models/model-schema.js';
import type { Entry } from '../guard/entry.js';

interface Handling {
  /** Hidden keys that Sequelize matches rows by. */
  readonly keys?: readonly ModelColumn[] | undefined;
  /** Raw rows keep their keys, as they go no further than Sequelize's own association code. */
  readonly keepsKeys?: boolean;
  /** Where to leave work that must wait until an outer call has matched the rows. */
  readonly later?: (() => void)[];
}

/** One SELECT whose options have been checked. */
export class ReadCall {
  readonly type = 'read';
  /** For an aggregate over a column that is readable on some rows only, what to compute in its place. */
  computed: object | undefined;

  /** Work that must wait until Sequelize has attached the separate includes. */
  readonly later: (() => void)[];

  constructor(
    readonly references: References,
    readonly handling: Handling,
  ) {
    this.later = handling.later ?? [];
  }

  /** Does the work that waited, unless that is left to an outer call. */
  finish(): void {
    if (!this.handling.later) for (const work of this.later) work();
  }
}

/** Hands options that are already checked to the one finder call that Sequelize is about to make. */
export class CheckedRead {
  readonly type = 'checked-read';
  #taken = false;

  constructor(
    readonly references: References,
    readonly handling: Handling = {},
  ) {}

  take(model: ModelClass): this | undefined {
    if (this.#taken || schemaOf(model) !== this.references.root.schema) return undefined;
    this.#taken = true;
    this.references.root.model = model;
    return this;
  }
}

/** Marks the getter call inside `hasX()`, whose raw rows Sequelize compares by key. */
export interface KeyComparison {
  readonly type: 'key-comparison';
  readonly hookQuery: Entry['hookQuery'];
}
