import type { Fields } from '../../core/policy/fields.js';
import { HIDDEN, isShownAsStored, type VisibleFields } from '../../core/policy/visible-fields.js';
import type { Dictionary } from '../../core/support.js';
import type { Instance } from '../internals/index.js';
import { changedNamesOf, hasGetters, previousValuesOf } from '../internals/private-members.js';
import type { ModelSchema } from '../models/model-schema.js';
import { dropAnswers } from './abilities.js';
import { computedKeys, handOver } from './aliased.js';
import { concealOn, limitToShown, note, type Notes } from './conceal.js';
import { redactField } from './field.js';
import { factsOf, isRedactedAlready, Loaded, markLoaded, partsHeld, redactionOf } from './loaded.js';

const isUnsaved = (row: Instance, name: string): boolean =>
  changedNamesOf(row).has(name) && !row.isNewRecord && previousValuesOf(row)[name] !== row.dataValues[name];

/**
 * A value that was masked or cut stays so, whatever the writer may read, and so does an unsaved one that was made of it.
 * Otherwise a later write would take it for the whole value. Gives the parts that such JSON values hold.
 */
function keepAltered(instance: Instance, schema: ModelSchema, notes: Notes): Map<string, Fields> | undefined {
  const before = redactionOf(instance);
  let parts: Map<string, Fields> | undefined;
  for (const [name, value] of before?.altered ?? []) {
    if (value !== instance.dataValues[name] && !isUnsaved(instance, name)) continue;
    note(notes, 'altered', name, value);
    const held = schema.column(name)?.type.kind === 'json' ? partsHeld(before, name) : undefined;
    if (!held) continue;
    parts ??= new Map();
    parts.set(name, held);
  }
  return parts;
}

/** Redacts an instance that an actor has just written, leaving the changes that it has not saved. `stored` replaces its values first. */
export function concealWritten(
  instance: Instance,
  schema: ModelSchema,
  loaded: Loaded,
  stored?: ReadonlyMap<string, unknown>,
): void {
  for (const [name, value] of stored ?? []) {
    if (isUnsaved(instance, name)) continue;
    instance.dataValues[name] = value;
    previousValuesOf(instance)[name] = value;
  }
  dropAnswers(instance.dataValues);
  const { facts } = loaded;
  handOver(instance, computedKeys(instance), factsOf(instance)?.subject, facts);
  const before = redactionOf(instance);
  const notes: Notes = {};
  if (before?.handles) notes.handles = new Map(before.handles);
  if (!facts.visibleFields?.view.showsAllFields) {
    const row = hasGetters(instance) ? { ...instance.dataValues } : undefined;
    for (const column of schema.columns()) {
      const { name } = column;
      if (isUnsaved(instance, name)) continue;
      const value = instance.dataValues[name];
      if (isRedactedAlready(before, name, value, facts.visibleFields)) note(notes, 'altered', name, value);
      else concealOn(instance, name, column, facts.visibleFields, notes, row);
      // Sequelize leaves a second copy of some written values under the column's name.
      if (column.field !== name && !schema.column(column.field)) delete instance.dataValues[column.field];
    }
    if (hasGetters(instance)) limitToShown(instance, facts.visibleFields);
  }
  const parts = keepAltered(instance, schema, notes);
  const filtered = factsOf(instance)?.filtered;
  const isOwn = notes.altered ?? notes.handles ?? filtered?.length;
  markLoaded(instance, isOwn ? new Loaded({ ...facts, ...notes, parts, filtered }) : loaded);
}

/** Redacts a plain row that a write has returned. Its keys are the names of attributes, or those of their columns. */
export function concealWrittenRaw(
  row: Dictionary,
  schema: ModelSchema,
  keyedBy: 'name' | 'field',
  visibleFields: VisibleFields | undefined,
): void {
  const stored = { ...row };
  for (const key of Object.keys(row)) {
    const column = keyedBy === 'name' ? schema.column(key) : schema.byField(key);
    const visibility = (column && visibleFields?.show(column.name)) ?? HIDDEN;
    if (isShownAsStored(visibility) || (!column && schema.exempt)) continue;
    const shown = redactField(row[key], column, visibility, { row: stored, keepsText: true });
    if (shown === undefined) delete row[key];
    else row[key] = shown;
  }
}
