import type { Actor } from '../../runtime/actor.js';
import { AS_STORED, type Format } from '../redact/format.js';
import type { Database, Instance, ModelClass, Transaction } from '../internals/index.js';
import type { ModelSchema } from '../models/model-schema.js';
import type { RowWrite } from './row-write.js';
import { BUILT_IN, type Transformation } from './transformations.js';

/** Is told of the writes to some models, inside their transaction. */
export interface Recorder {
  follows(schema: ModelSchema): boolean;
  record(write: RowWrite, send: () => Promise<unknown>): Promise<unknown>;
  /** Runs writes that are one change to the application. */
  together<T>(transaction: Transaction, work: () => Promise<T>): Promise<T>;
  noteChange(model: ModelClass): void;
}

/** The attribute rules of one Sequelize instance. */
export class Setup {
  format: Format = AS_STORED;
  transformations: Readonly<Record<string, Transformation>> = BUILT_IN;
  /** Set by the guard, which knows what else an `actor` option may be. */
  actorFor: ((given: unknown, row: Instance) => Actor | undefined | Promise<Actor>) | undefined;
  /** Set by the guard's `report`: whether a row's JSON stays unredacted. `find` gives the actor that it is for. */
  isReported: ((instance: Instance, find: (() => Actor | undefined) | undefined) => boolean) | undefined;
  recorder: Recorder | undefined;
}

export const setups = new WeakMap<Database, Setup>();
