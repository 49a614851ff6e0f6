import { misfitIn } from '../../core/explain/misfit-values.js';
import { Op } from 'sequelize';
import type { Row } from '../../core/conditions/row.js';
import type { Relation, Schema } from '../../core/conditions/schema.js';
import { isSameValue } from '../models/same-value.js';
import { isInstance, type Include, type Instance, type ModelClass } from '../internals/index.js';
import { buildOptionsOf, timestampsOf } from '../internals/private-members.js';
import { schemaOf, type ModelRelation } from '../models/model-schema.js';
import { isArray, isPlainObject, readKey, textOf, toArray, type Dictionary } from '../../core/support.js';
import { derivedKeys } from './aliased.js';
import { factsOf, isAltered, redactionOf } from './loaded.js';

/** The tests in an include's `where`, as pairs; undefined if it holds anything but ANDed tests. */
function testsOf(where: unknown): [string, unknown][] | undefined {
  if (where === undefined || where === null) return [];
  if (isArray(where)) {
    const nested = where.map(testsOf);
    return nested.every((tests) => tests !== undefined) ? nested.flat() : undefined;
  }
  if (!isPlainObject(where) || Object.getOwnPropertySymbols(where).some((key) => key !== Op.and)) return undefined;
  const anded = testsOf(Reflect.get(where, Op.and));
  return anded && [...Object.entries(where), ...anded];
}

/** Whether a `where` keeps the very rows that a relation condition sees: those in scope, soft-deleted or not as it says. */
function keepsAll(
  { where, paranoid }: Include,
  model: ModelClass,
  scope: Dictionary = {},
  findsDeleted = false,
): boolean {
  if (findsDeleted && paranoid !== false) return false;
  const deletedAt = findsDeleted ? undefined : timestampsOf(model).deletedAt;
  const allowed = ([key, test]: [string, unknown]): boolean => {
    const name = model.fieldRawAttributesMap[key]?.fieldName ?? key;
    const isLive = isPlainObject(test) && (test as Record<symbol, unknown>)[Op.eq] === null;
    return (name === deletedAt && isLive) || (name in scope && scope[name] === test);
  };
  return testsOf(where)?.every(allowed) ?? false;
}

function isComplete(instance: Instance, { name, association, findsDeleted }: ModelRelation): boolean {
  const include = buildOptionsOf(instance).includeMap?.[name];
  if (!include || include.limit || include.offset || include.hasIncludeRequired) return false;
  if (factsOf(instance)?.filtered?.includes(name)) return false;
  // The query's own where can thin an include out as well, through `$a.b$` keys.
  let top = include.parent as Include;
  while (top.parent) top = top.parent as Include;
  const outer = testsOf(top.where);
  const namesInclude = ([key, test]: [string, unknown]): boolean =>
    key.startsWith('$') && key !== '$policy' && test !== undefined;
  if (!include.separate && (!outer || outer.some(namesInclude))) return false;
  const { through } = association;
  return (
    keepsAll(include, association.target, association.scope, findsDeleted) &&
    (!through || keepsAll(include.through!, through.model, through.scope))
  );
}

function isSoftDeleted(data: unknown, model: ModelClass): boolean {
  const { deletedAt } = timestampsOf(model);
  const marker = deletedAt && (isInstance(data) ? data.dataValues[deletedAt] : readKey(data, deletedAt));
  if (!deletedAt || marker === undefined) return false;
  const { attribute, type } = schemaOf(model).column(deletedAt)!;
  return attribute.defaultValue ? !isSameValue(marker, attribute.defaultValue, type) : Boolean(marker);
}

class DataRow implements Row {
  constructor(
    readonly data: unknown,
    readonly parent: Row | undefined,
  ) {}

  value(name: string): unknown {
    const { data } = this;
    if (!isInstance(data)) return readKey(data, name);
    const value = data.dataValues[name];
    return isAltered(redactionOf(data), name, value) || derivedKeys(data)?.has(name) ? undefined : value;
  }

  get misfitIn(): Row['misfitIn'] {
    return misfitIn;
  }

  related(relation: Relation): ReturnType<Row['related']> {
    const { data } = this;
    const loaded = isInstance(data) ? data.dataValues[relation.name] : readKey(data, relation.name);
    if (loaded === undefined) return undefined;
    let items = toArray(loaded ?? []);
    if (!relation.target) return { rows: items.map((item) => rowOf(item)), complete: true };

    const { association, key, targetKey, link, many, isBelongsTo, findsDeleted } = relation as ModelRelation;
    // With paranoid: false and without the column, a deleted row cannot be told from a live one.
    const deletedAt = findsDeleted ? undefined : timestampsOf(association.target).deletedAt;
    const include = isInstance(data) ? buildOptionsOf(data).includeMap?.[relation.name] : undefined;
    if (include?.on || include?.through?.paranoid === false) return undefined;
    if (deletedAt && include?.paranoid === false && items.some((item) => rowOf(item).value(deletedAt) === undefined))
      return undefined;
    if (deletedAt) items = items.filter((item) => !isSoftDeleted(item, association.target));
    const rows = items.map((item) => rowOf(item));
    // A key that was changed after loading leaves the old related rows in place.
    const own = this.value(key.name);
    const stale = (row: Row): boolean => {
      const other = row.value(targetKey.name);
      return own !== undefined && other !== undefined && textOf(own)?.toLowerCase() !== textOf(other)?.toLowerCase();
    };
    if (!link && rows.some(stale)) return undefined;
    if (!many && rows.length > 0) return { rows, complete: true };
    if (isInstance(data)) return { rows, complete: isComplete(data, relation as ModelRelation) };
    // A plain object does not tell how it was loaded. Where its key has no parent, that may have been left out as deleted.
    return { rows, complete: !(findsDeleted && isBelongsTo) };
  }
}

/** An instance or a plain object as evidence for the in-memory test. */
export const rowOf = (data: unknown, parent?: Row): Row => new DataRow(data, parent);

/** The values of an instance of this model, if all of them are evidence. */
export function unalteredValues(data: unknown, schema: Schema | undefined): Dictionary | undefined {
  if (!isInstance(data) || schemaOf(data.constructor) !== schema) return undefined;
  return (redactionOf(data)?.altered ?? derivedKeys(data)) ? undefined : data.dataValues;
}
