import type { Actor } from '../../runtime/actor.js';
import { AS_STORED, type Format } from '../redact/format.js';
import type { Database, Instance } from '../internals/index.js';
import { BUILT_IN, type Transformation } from './transformations.js';

/** The attribute rules of one Sequelize instance. */
export class Setup {
  format: Format = AS_STORED;
  transformations: Readonly<Record<string, Transformation>> = BUILT_IN;
  /** Set by the guard, which knows what else an `actor` option may be. */
  actorFor: ((given: unknown, row: Instance) => Actor | undefined | Promise<Actor>) | undefined;
  /** Set by the guard's `report`: whether a row's JSON stays unredacted. `find` gives the actor that it is for. */
  isReported: ((instance: Instance, find: (() => Actor | undefined) | undefined) => boolean) | undefined;
}

export const setups = new WeakMap<Database, Setup>();
