import { TRUE } from '../../core/conditions/condition.js';
import { fieldsOf, redactByPath } from '../../core/permissions/filter-data.js';
import { difference, union, type Fields } from '../../core/policy/fields.js';
import { isWriteAction } from '../../core/policy/rule.js';
import type { View } from '../../core/policy/view.js';
import { HIDDEN, isShownAsStored, VisibleFields, visibleFieldsOf } from '../../core/policy/visible-fields.js';
import { isInstance, type Instance } from '../internals/index.js';
import { buildOptionsOf, isLinkInclude } from '../internals/private-members.js';
import { schemaOf, type ModelRelation, type ModelSchema } from '../models/model-schema.js';
import { isArray, put, type Dictionary } from '../../core/support.js';
import { answersOf, hideAnswers, isAnswer, isAnswerTo } from './abilities.js';
import { derivedKeys } from './aliased.js';
import { isAttached } from './attached.js';
import { eventAnswerFor } from './event-answers.js';
import { redactField } from './field.js';
import { factsOf, isAltered, isRedactedAlready, type Facts } from './loaded.js';
import { copy, trim, type Unwrap } from './trim.js';
import { Viewer } from './viewer.js';

/** Nothing is redacted for this viewer. Without any viewer, each instance is redacted for whoever loaded it. */
export const ALL_SEEING = Symbol('all seeing');

export type Audience = Viewer | typeof ALL_SEEING | undefined;

/** Turns an included row into what stands in its place; undefined leaves it out. */
export type Descend = (data: object, audience: Audience) => unknown;

export interface Visible {
  readonly values: Dictionary;
  /** Absent when nothing is held back. */
  readonly visibleFields?: VisibleFields;
  readonly facts?: Facts | undefined;
}

/** Text, a number or a date, or a list of these. Under an association's name, only the application puts such a thing. */
const isSimple = (value: unknown): boolean =>
  isArray(value)
    ? value.length > 0 && value.every(isSimple)
    : typeof value !== 'object' || value === null || value instanceof Date;

function mapIncluded(value: unknown, audience: Audience, descend: Descend): unknown {
  if (typeof value !== 'object' || value === null) return value === null ? null : undefined;
  if (!isArray(value)) return descend(value, audience) ?? null;
  const rows: unknown[] = [];
  for (const item of value) {
    if (typeof item !== 'object' || item === null) continue;
    const row = isArray(item) ? mapIncluded(item, audience, descend) : descend(item, audience);
    if (row !== undefined) rows.push(row);
  }
  return rows;
}

/** An instance that is not an include, such as one that the application attached, follows its own model's rules. */
const unwrapper =
  ({ subject }: Viewer, descend: Descend): Unwrap =>
  (instance) =>
    descend(instance, Viewer.of(subject, instance));

/** The association that a key stands for, or the joining rows by which the view was reached. */
function relationFor(key: string, { schema, relation: via }: View, instance?: Instance): ModelRelation | undefined {
  const link = (via as ModelRelation | undefined)?.link;
  // On an instance, `through: { as }` may have given the joining rows another name.
  const isRenamed = instance && isLinkInclude(buildOptionsOf(instance).includeMap?.[key]);
  return link && (isRenamed || link.name === key) ? link : (schema as ModelSchema).relation(key);
}

/** A plain object may hold an association under any name that it answers to. */
const relationAnswering = (key: string, schema: ModelSchema): ModelRelation | undefined =>
  schema.relations().find((relation) => relation.answersTo(key));

/** For writes, only a list that spells an association out reaches into it. */
function writableBelow(visibleFields: VisibleFields, relation: ModelRelation): Fields {
  const { fieldGrants, fieldDenies } = visibleFields.view;
  const granted = fieldGrants.filter(({ when }) => visibleFields.holds(when)).map(({ own }) => own.explicit(relation));
  return difference(
    union(granted),
    fieldDenies.filter(({ when }) => visibleFields.holds(when)).map(({ fields }) => fields.child(relation)),
  );
}

/** A key of a raw row, such as `customer.name`, whose own row cannot be tested. */
function isAlwaysShown(visibleFields: VisibleFields, [head, ...rest]: readonly string[]): boolean {
  let { view } = visibleFields;
  for (const step of [head!, ...rest.slice(0, -1)]) {
    const relation = relationFor(step, view);
    if (!relation) return false;
    view = view.child(relation);
    if (view.rows !== TRUE) return false;
  }
  const column = (view.schema as ModelSchema).find(rest.at(-1)!);
  return column !== undefined && view.unmaskedCondition(column) === TRUE;
}

/** `stored` is given for an instance. A plain object has no getters, so a mask gets its value as it is. */
function valueShown(
  key: string,
  value: unknown,
  visibleFields: VisibleFields,
  unwrap: Unwrap,
  stored?: Dictionary,
): unknown {
  const schema = visibleFields.view.schema as ModelSchema | undefined;
  const [head, ...rest] = key.split('.');
  const column = schema?.find(key);
  if (column)
    return redactField(value, column, visibleFields.show(column.name), { row: stored, keepsText: true, unwrap });
  if (rest.length > 0 && schema?.relation(head!))
    return isAlwaysShown(visibleFields, [head!, ...rest]) ? copy(value, unwrap) : undefined;
  const path = [schema?.find(head!)?.name ?? head!, ...rest];
  return redactByPath(path, visibleFields, (fields) => trim(value, fields, unwrap));
}

/** Whether the database spoke for this included row to the same subject, so that no rule need be consulted for it. */
const isLoadedWith = (value: unknown, { subject }: Facts): boolean =>
  isInstance(value) && factsOf(value)?.subject === subject;

const areLoadedWith = (value: unknown, facts: Facts): boolean =>
  isArray(value) ? value.length > 0 && value.every((row) => isLoadedWith(row, facts)) : isLoadedWith(value, facts);

/** What the database said, for the actor that it said it to. Keys that are no columns are the actor's or the application's own. */
function asLoaded(
  instance: Instance,
  facts: Facts,
  visibleFields: VisibleFields,
  outer: Viewer | undefined,
  descend: Descend,
): Dictionary {
  const values = { ...instance.dataValues };
  for (const key in values) {
    const value = values[key];
    if (typeof value !== 'object' || value === null) continue;
    if (value instanceof Date) values[key] = new Date(value.getTime());
    else if (key === '$can' && answersOf(instance.dataValues)) values[key] = { ...value };
    else if (key === '$writable' && answersOf(instance.dataValues)) values[key] = [...(value as string[])];
    else if (!outer && areLoadedWith(value, facts) && key in instance.constructor.associations)
      values[key] = mapIncluded(value, undefined, descend);
    else if (!visibleFields.restricted.includes(key)) {
      const shown = nestedShown(instance, key, loaderOf(facts, outer), descend);
      if (shown === undefined) delete values[key];
      else values[key] = shown;
    }
  }
  for (const key of visibleFields.restricted) {
    if (!(key in values)) continue;
    const unwrap = unwrapper(loaderOf(facts, outer), descend);
    const isReady = facts.derived?.has(key) || isRedactedAlready(facts, key, instance.dataValues[key], visibleFields);
    if (isReady) values[key] = copy(values[key], unwrap);
    else if (visibleFields.show(key) === HIDDEN) delete values[key];
    else values[key] = valueShown(key, values[key], visibleFields, unwrap, instance.dataValues);
  }
  hideAnswers(values, instance.dataValues, facts.subject);
  return values;
}

const loaderOf = ({ subject, visibleFields }: Facts, outer: Viewer | undefined): Viewer =>
  new Viewer(subject, () => visibleFields!.view, outer?.options);

/** An object or a list that a loaded row holds. Undefined for an include that the loader may not see. */
function nestedShown(instance: Instance, key: string, loader: Viewer, descend: Descend): unknown {
  const value = instance.dataValues[key];
  const relation = relationFor(key, loader.view, instance);
  if (!relation || isSimple(value)) return copy(value, unwrapper(loader, descend));
  const below = loader.below(relation, instance);
  const first = isArray(value) ? value[0] : value;
  return (isInstance(first) && below.trusts(factsOf(first))) || below.view.possible
    ? mapIncluded(value, below, descend)
    : undefined;
}

/** A value that was masked or cut for whoever loaded it. Another mask cannot be put on it any more. */
function alteredShown(
  key: string,
  value: unknown,
  visibleFields: VisibleFields,
  facts: Facts,
  unwrap: Unwrap,
): unknown {
  const visibility = visibleFields.show(key);
  const before = facts.visibleFields?.show(key).maskedBy;
  if (!before) return valueShown(key, value, visibleFields, unwrap, {});
  return visibility.mask && visibility.maskedBy !== before ? undefined : trim(value, visibility.fields, unwrap);
}

function asTested(
  data: object,
  visibleFields: VisibleFields,
  viewer: Viewer,
  descend: Descend,
  action: string | undefined,
): Dictionary {
  const { view } = visibleFields;
  const schema = view.schema as ModelSchema | undefined;
  const instance = isInstance(data) ? data : undefined;
  const facts = instance && factsOf(instance);
  const unwrap = unwrapper(viewer, descend);
  const reads = action === undefined || !isWriteAction(action);
  const source = (instance?.dataValues ?? fieldsOf(data)) as Dictionary;
  const derived = instance && derivedKeys(instance);
  const open = (facts?.altered ?? derived) ? undefined : schema && visibleFields.unrestricted;
  const values: Dictionary = {};
  for (const key of Object.keys(source)) {
    const value = source[key];
    if (open?.has(key)) {
      if (value !== undefined) values[key] = typeof value === 'object' ? copy(value, unwrap) : value;
      continue;
    }
    if (open && visibleFields.restricted.includes(key) && visibleFields.show(key) === HIDDEN) continue;
    const relation =
      schema && !schema.column(key)
        ? (relationFor(key, view, instance) ?? (instance ? undefined : relationAnswering(key, schema)))
        : undefined;
    let shown: unknown;
    if (isAnswer(key, value, schema)) shown = reads && isAnswerTo(viewer.subject, value) ? copy(value) : undefined;
    else if (relation && !reads) shown = trim(value, writableBelow(visibleFields, relation), unwrap);
    else if (relation) {
      const below = viewer.below(relation, data);
      const shows =
        below.view.possible &&
        (relation !== view.relation?.link || below.view.fieldGrants.some(({ fields }) => fields.any));
      // Such a value may have been made of any of the related rows.
      const showsAsIs = instance && isSimple(value) && below.view.showsAllFields && below.view.rows === TRUE;
      if (shows) shown = showsAsIs ? copy(value, unwrap) : mapIncluded(value, below, descend);
    } else if (instance && (!schema?.column(key) || derived?.has(key))) {
      // A computed value may come from any column, so only one who may read them all may see it.
      const readsAll = schema?.stored().every(({ name }) => isShownAsStored(visibleFields.show(name))) ?? true;
      shown =
        readsAll || (!facts && isAttached(instance, key))
          ? valueShown(key, value, visibleFields, unwrap, source)
          : undefined;
    } else if (isAltered(facts, key, value)) shown = alteredShown(key, value, visibleFields, facts!, unwrap);
    else shown = valueShown(key, value, visibleFields, unwrap, instance?.dataValues);
    if (shown !== undefined) put(values, key, shown);
  }
  return values;
}

function unredacted(instance: Instance, audience: Audience, descend: Descend): Dictionary {
  const source = instance.dataValues;
  const values: Dictionary = {};
  const unwrap: Unwrap = (nested) => descend(nested, audience);
  for (const key in source) {
    const value = source[key];
    put(values, key, typeof value === 'object' ? copy(value, unwrap) : value);
  }
  hideAnswers(values, source, undefined);
  return values;
}

/** A fresh object with what the audience may see of one row; undefined when that is nothing. */
export function visibleValues(data: object, audience: Audience, descend: Descend): Visible | undefined {
  const instance = isInstance(data) ? data : undefined;
  const facts = instance && factsOf(instance);
  if (instance && (audience === ALL_SEEING || (!audience && !facts)))
    return { values: unredacted(instance, audience, descend) };
  const viewer = audience as Viewer | undefined;
  if (instance && facts && (!viewer || viewer.trusts(facts))) {
    const { visibleFields } = facts;
    if (!visibleFields) return undefined;
    return { values: asLoaded(instance, facts, visibleFields, viewer, descend), visibleFields, facts };
  }
  const { view } = viewer!;
  const schema = view.schema as ModelSchema | undefined;
  if (instance && schema && schema.model !== instance.constructor && schema !== schemaOf(instance.constructor))
    return undefined;
  const { stored, requiresData, action } = viewer!.options;
  const needsTest = view.rows !== TRUE || view.questions.length > 0 || stored !== undefined;
  const inMemory = (): VisibleFields | undefined =>
    needsTest ? visibleFieldsOf(view, stored?.(data) ?? viewer!.rowOf(data), requiresData) : VisibleFields.of(view, '');
  const answer =
    instance && !view.parent && action === undefined ? eventAnswerFor(instance, viewer!.subject) : undefined;
  const visibleFields = answer ? answer.visibleFields : inMemory();
  if (!visibleFields) return undefined;
  return { values: asTested(data, visibleFields, viewer!, descend, action), visibleFields };
}
