/** What the application itself has put on an instance, as opposed to what a query has. */
import type { Instance } from '../internals/index.js';
import { changedNamesOf, previousValuesOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';

const refilled = new WeakSet<Instance>();

/** A statement is about to put columns on this instance that its model may not declare. */
export const noteRefill = (instance: Instance): void => void refilled.add(instance);

/** Sequelize keeps a previous value of all that it has loaded, and marks what `setDataValue` sets. */
export function isAttached(instance: Instance, key: string): boolean {
  if (key in previousValuesOf(instance) || schemaOf(instance.constructor).find(key)) return false;
  return changedNamesOf(instance).has(key) || !refilled.has(instance);
}
