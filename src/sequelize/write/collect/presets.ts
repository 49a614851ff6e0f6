/**
 * Validation and hooks come before the final check, and would miss a column that only a preset fills. So the presets
 * that look likely go on first. They count as the caller's changes, which only the grant that sets them can excuse.
 */
import { UniqueConstraintError } from 'sequelize';
import { presetNames, type Decision, type Presets } from '../../../core/policy/decision.js';
import { isPlainObject, remember, type Dictionary } from '../../../core/support.js';
import type { Instance, ModelClass, Options } from '../../internals/index.js';
import { changedNamesOf } from '../../internals/private-members.js';
import { schemaOf } from '../../models/model-schema.js';
import { newRows } from '../decide/new-rows.js';
import { pickPresets, type PendingRow } from '../decide/pending-rows.js';
import type { WriteCall } from '../write-call.js';
import { fieldChange, type Change } from './changes.js';

/** The presets to reckon with for a new row that no grant allows as it is. */
export const likeliestPresets = ({ grants }: Decision): Presets | undefined =>
  grants.find(({ presets }) => presets)?.presets;

export async function presetEarly(
  call: WriteCall,
  model: ModelClass,
  instances: readonly Instance[],
  options: Options,
): Promise<void> {
  const { group } = call;
  const schema = schemaOf(model);
  const likeliest = likeliestPresets(group.decide('create', schema));
  if (!likeliest || call.entry.isDry) return;
  const stored = schema.stored().filter(({ name }) => !options.fields || options.fields.includes(name));
  const recordOf = ({ dataValues }: Instance): Dictionary =>
    Object.fromEntries(stored.map(({ name, field }) => [field, dataValues[name]]));
  const rows = newRows(call, instances, instances.map(recordOf), { model });
  await pickPresets(group, group.table(model, options), [...new Set(rows.map(({ pending }) => pending))]);
  // Rows that are alike keep one list of changes, and so are decided together later too.
  const changesOfAlike = new Map<PendingRow, readonly Change[]>();
  for (const { instance, pending } of rows) {
    const presets = (pending.refusal ? likeliest : pending.presets) ?? new Map<string, unknown>();
    for (const [name, value] of presets) {
      instance.dataValues[name] = value;
      changedNamesOf(instance).add(name);
      if (options.fields && !options.fields.includes(name)) options.fields = [...options.fields, name];
    }
    const withPresets = (): Change[] => {
      const forced = [...presets.keys()].map((name) => fieldChange(schema, name));
      return [...new Set([...(group.changes.get(instance) ?? []), ...forced])];
    };
    group.changes.set(instance, remember(changesOfAlike, pending, withPresets));
  }
}

/**
 * Where its create meets a taken key, `findOrCreate` looks each field of that key up in its `where`, and fails with a
 * TypeError on one that only a preset gave. Without those fields in the error, it goes on to find the row.
 */
export function rethrowForFindOrCreate(error: unknown, { grants, schema }: Decision, options: Options): never {
  const { exception, where } = options;
  if (!exception || !isPlainObject(where) || !(error instanceof UniqueConstraintError)) throw error;
  const preset = presetNames(grants);
  for (const name of preset) if (!(name in where)) delete error.fields[schema!.column(name)!.field!];
  throw error;
}
