/**
 * Validation and hooks come before the final check, and would miss a column that only a preset fills. So the presets
 * that look likely go on first. They count as the caller's changes, which only the grant that sets them can excuse.
 */
import { UniqueConstraintError } from 'sequelize';
import { forcedNames, isSure, type Decision, type Presets } from '../../../core/policy/decision.js';
import { mergeStamps } from '../../../core/policy/stamps.js';
import { isPlainObject, remember, type Dictionary } from '../../../core/support.js';
import type { Instance, ModelClass, Options } from '../../internals/index.js';
import { changedNamesOf } from '../../internals/private-members.js';
import { schemaOf } from '../../models/model-schema.js';
import { hasPresets } from '../decide/intent.js';
import { newRows } from '../decide/new-rows.js';
import { pickPresets, type PendingRow } from '../decide/pending-rows.js';
import { overlaid } from '../decide/stamped-row.js';
import type { WriteCall } from '../write-call.js';
import { fieldChange, type Change } from './changes.js';

/** The presets to reckon with for a new row that no grant allows as it is. */
export const likeliestPresets = ({ grants, stamps = [] }: Decision): Presets | undefined =>
  overlaid(grants.find(({ presets }) => presets)?.presets, mergeStamps(stamps.filter(isSure)));

/** A hook may yet change whether a stamp matches. So one that only some rows get goes on early only where validation needs it. */
function earlyValues({ checks: [check] }: PendingRow, { dataValues, constructor }: Instance): Presets | undefined {
  const { stamped, ownPresets } = check!;
  if (!stamped) return ownPresets;
  const { sure } = check!.stampsOn(ownPresets)!;
  const isMissed = (name: string): boolean =>
    constructor.rawAttributes[name]!.allowNull === false && (dataValues[name] ?? null) === null;
  return overlaid(ownPresets, new Map([...stamped].filter(([name]) => sure?.has(name) || isMissed(name))));
}

export async function presetEarly(
  call: WriteCall,
  model: ModelClass,
  instances: readonly Instance[],
  options: Options,
): Promise<void> {
  const { group } = call;
  const schema = schemaOf(model);
  const decision = group.decide('create', schema);
  if (!hasPresets(decision) || call.entry.isDry) return;
  const likeliest = likeliestPresets(decision);
  const stored = schema.stored().filter(({ name }) => !options.fields || options.fields.includes(name));
  const recordOf = ({ dataValues }: Instance): Dictionary =>
    Object.fromEntries(stored.map(({ name, field }) => [field, dataValues[name]]));
  const rows = newRows(call, instances, instances.map(recordOf), { model });
  await pickPresets(group, group.table(model, options), [...new Set(rows.map(({ pending }) => pending))]);
  // Rows that are alike keep one list of changes, and so are decided together later too.
  const changesOfAlike = new Map<PendingRow, Map<string, readonly Change[]>>();
  for (const { instance, pending } of rows) {
    const presets = (pending.refusal ? likeliest : earlyValues(pending, instance)) ?? new Map<string, unknown>();
    for (const [name, value] of presets) {
      instance.dataValues[name] = value;
      changedNamesOf(instance).add(name);
      if (options.fields && !options.fields.includes(name)) options.fields = [...options.fields, name];
    }
    const withPresets = (): Change[] => {
      const forced = [...presets.keys()].map((name) => fieldChange(schema, name));
      return [...new Set([...(group.changes.get(instance) ?? []), ...forced])];
    };
    const alike = remember(changesOfAlike, pending, () => new Map<string, readonly Change[]>());
    group.changes.set(instance, remember(alike, [...presets.keys()].join(), withPresets));
  }
}

/**
 * Where its create meets a taken key, `findOrCreate` looks each field of that key up in its `where`, and fails with a
 * TypeError on one that only a preset gave. Without those fields in the error, it goes on to find the row.
 */
export function rethrowForFindOrCreate(error: unknown, decision: Decision, options: Options): never {
  const { exception, where } = options;
  if (!exception || !isPlainObject(where) || !(error instanceof UniqueConstraintError)) throw error;
  for (const name of forcedNames(decision))
    if (!(name in where)) delete error.fields[decision.schema!.column(name)!.field!];
  throw error;
}
