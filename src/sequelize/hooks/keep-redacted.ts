/** A hook may refill the caller's row with more rights than the caller has, by a `reload` or an `increment`. */
import type { Actor } from '../../runtime/scope.js';
import { selectedNames } from '../redact/aliased.js';
import { factsOf, Loaded, markLoaded } from '../redact/loaded.js';
import type { Instance, ModelClass } from '../internals/index.js';
import { buildOptionsOf, changedNamesOf, previousValuesOf, setBuildOptions } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import type { Dictionary } from '../../core/support.js';
import { installationOf } from '../guard/installation.js';
import { isShown } from '../write/unredacted-row.js';

function copyKey(from: Dictionary, to: Dictionary, key: string): void {
  if (key in from) to[key] = from[key];
  else delete to[key];
}

/** Whether the policy decides what this actor gets of a model's rows. */
function isEnforced(model: ModelClass, actor: Actor | undefined): boolean {
  const isReported = installationOf(model.sequelize)?.lists.report.has(model);
  return !isReported && !schemaOf(model).exempt && actor?.subject !== undefined;
}

/** The names of the values that a row was loaded with, and that are no attributes of its model. */
const computedNames = (row: Instance): string[] =>
  selectedNames(row).filter((name) => !Object.hasOwn(row.constructor.rawAttributes, name));

/** Returns what takes off the row again what the hook has loaded into it. */
export function keepRedacted(row: Instance, caller: Actor | undefined): () => void {
  const options = buildOptionsOf(row);
  const model = row.constructor;
  const facts = factsOf(row);
  // A row that is being created has no facts yet, and its own columns are redacted when the call ends.
  if (!facts && !isEnforced(model, caller)) return () => undefined;
  const values = { ...row.dataValues };
  const previous = { ...previousValuesOf(row) };
  return () => {
    const wasReloaded = buildOptionsOf(row) !== options;
    const wasReplaced = (name: string): boolean => row.dataValues[name] !== values[name];
    const names = [...Object.keys(model.associations), ...Object.keys(buildOptionsOf(row).includeMap ?? {})];
    const included = wasReloaded ? names.filter(wasReplaced) : [];
    const computed = wasReloaded ? computedNames(row) : [];
    const restricted = facts ? (facts.visibleFields?.restricted ?? Object.keys(model.rawAttributes)) : [];
    for (const key of [...restricted, ...included, ...computed]) {
      // What a write is showing to its hooks goes when that write ends.
      if (changedNamesOf(row).has(key) || isShown(row, key)) continue;
      copyKey(values, row.dataValues, key);
      copyKey(previous, previousValuesOf(row), key);
    }
    if (!wasReloaded) return;
    for (const key of included) copyKey(values, row as unknown as Dictionary, key);
    setBuildOptions(row, options);
    if (facts) markLoaded(row, new Loaded(facts));
  };
}
