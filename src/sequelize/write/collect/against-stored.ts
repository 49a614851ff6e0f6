/** Some values mean something only beside the stored row: a mask that is written back, and JSON that is partly seen. */
import { TRUE } from '../../../core/conditions/condition.js';
import { ForbiddenError } from '../../../core/errors.js';
import { ALL_FIELDS, intersection, NO_FIELDS, type Fields } from '../../../core/policy/fields.js';
import type { View } from '../../../core/policy/view.js';
import type { VisibleFields } from '../../../core/policy/visible-fields.js';
import { isMaskWrittenBack } from '../../redact/field.js';
import { holdsMask } from '../../redact/getters.js';
import { partsHeld, redactionOf } from '../../redact/loaded.js';
import { trim } from '../../redact/trim.js';
import { isExpression, type Instance } from '../../internals/index.js';
import { changedNamesOf } from '../../internals/private-members.js';
import type { ModelSchema } from '../../models/model-schema.js';
import type { Values } from '../../stored-rows/values.js';
import type { Dictionary } from '../../../core/support.js';
import { Sql } from '../../../sql/sql.js';
import type { Intent } from '../decide/intent.js';
import { pathChange, somePathChange, type Change } from './changes.js';
import { changedPaths, keepHidden, WouldErase } from './json.js';

export interface Update {
  readonly intents: readonly Intent[];
  readonly values: Values;
  /** The instance that the values come from. */
  readonly instance?: Instance | undefined;
  /** They come from a hook that sees the whole row. */
  readonly isUnredacted?: boolean;
}

export interface ResolvedUpdate extends Update {
  /** The values that differ from the given ones. A mask that was written back is not written, and stands here as stored. */
  readonly replaced: Values;
}

export const isJson = (schema: ModelSchema, name: string): boolean => schema.column(name)?.type.kind === 'json';

/** What an intent changes at the very least, whatever the stored row is. */
export function leastIntent({ decision, changes }: Intent, view: View): Intent {
  if (decision.action !== 'update') return { decision, changes };
  const schema = view.schema as ModelSchema;
  const real = changes.filter(({ name }) => !view.masks(name));
  return {
    decision,
    changes: real.map((change) => (isJson(schema, change.name) ? somePathChange(change.name) : change)),
  };
}

const heldBy = (instance: Instance | undefined, name: string): Fields | undefined =>
  instance && partsHeld(redactionOf(instance), name);

/** Whether a value is the mask that its instance was loaded with, which need not be the writer's. */
const isLoadedMask = ({ instance, values }: Update, name: string): boolean =>
  instance !== undefined && values.get(name) === instance.dataValues[name] && holdsMask(instance, name);

/** The fields of an update that cannot be judged without the stored row, even where the actor may read that row. */
export function fieldsNeedingRow(view: View, update: Update): string[] {
  const { intents, values, instance } = update;
  const schema = view.schema as ModelSchema;
  const isChanged = (name: string): boolean =>
    intents.some(({ changes }) => changes.some((change) => change.name === name));
  const isPartlyListed = (name: string): boolean =>
    intents
      .flatMap(({ decision }) => [...decision.grants, ...decision.denies])
      .some(({ fields }) => fields.child(name).any && !fields.child(name).all);
  const isPartlySeen = (name: string): boolean =>
    view.unmaskedCondition(schema.column(name)!) !== TRUE || heldBy(instance, name) !== undefined;
  return [...values.keys()].filter(
    (name) =>
      ((view.masks(name) || isLoadedMask(update, name)) && isChanged(name)) ||
      (isJson(schema, name) && (isPartlySeen(name) || isPartlyListed(name))),
  );
}

/** mysql2 gives MariaDB's JSON as text. */
export function storedJson(value: unknown, { model }: ModelSchema): unknown {
  if (typeof value !== 'string' || !Sql.of(model.sequelize).dialect.mayGiveJsonAsText) return value;
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}

export const asJson = (value: unknown): unknown => JSON.parse(JSON.stringify(value) ?? 'null');

/** The value to write to a JSON column, so that what the writer does not see of it stays. */
function mergedJson(schema: ModelSchema, name: string, stored: unknown, given: unknown, seen: Fields): unknown {
  try {
    return keepHidden(storedJson(stored, schema), asJson(given), seen);
  } catch (error) {
    if (!(error instanceof WouldErase)) throw error;
    throw new ForbiddenError(
      'the new value leaves no place for parts of the stored one that cannot be read. Keep the items and objects that hold them, or write it as Omnipotent.',
      {
        action: 'update',
        resource: schema.name,
        fields: [name],
      },
    );
  }
}

/** For an actor who may read everything, but writes through an instance that another one has loaded. */
export function mergedForInstance(schema: ModelSchema, instance: Instance, stored: Dictionary): Values {
  const merged = new Map<string, unknown>();
  for (const name of changedNamesOf(instance)) {
    const held = isJson(schema, name) && !isExpression(instance.dataValues[name]) ? heldBy(instance, name) : undefined;
    if (held) merged.set(name, mergedJson(schema, name, stored[name], instance.dataValues[name], held));
    else if (holdsMask(instance, name)) merged.set(name, stored[name]);
  }
  return merged;
}

/** `visibleFields` is undefined for a row that the actor may not read. */
export function resolveUpdate(
  schema: ModelSchema,
  update: Update,
  stored: Dictionary,
  visibleFields: VisibleFields | undefined,
): ResolvedUpdate {
  const values = new Map(update.values);
  const replaced = new Map<string, unknown>();
  const resolved = new Map<string, readonly Change[]>();
  for (const [name, given] of update.values) {
    const showing = visibleFields?.show(name);
    const isMask = showing && isMaskWrittenBack(given, schema.column(name)!, showing, stored);
    if (isMask || isLoadedMask(update, name)) {
      values.delete(name);
      replaced.set(name, stored[name]);
      resolved.set(name, []);
    } else if (isJson(schema, name) && !isExpression(given)) {
      const readable = showing && !showing.mask ? showing.fields : NO_FIELDS;
      const seen = update.isUnredacted
        ? ALL_FIELDS
        : intersection([readable, heldBy(update.instance, name) ?? readable]);
      const before = storedJson(stored[name], schema);
      const merged = mergedJson(schema, name, stored[name], given, seen);
      // A hidden part that is given counts as changed, or the answer would tell whether a guess was right.
      const paths = changedPaths([trim(before, seen) ?? null, asJson(given)], [before, merged]);
      if (!seen.all) values.set(name, merged);
      if (!seen.all) replaced.set(name, merged);
      resolved.set(name, [somePathChange(name), ...paths.map((path) => pathChange(name, path))]);
    }
  }
  const intents = update.intents.map(({ decision, changes }) => ({
    decision,
    changes: changes.flatMap((change) => resolved.get(change.name) ?? change),
  }));
  return { intents, values, replaced };
}
