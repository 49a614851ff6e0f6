import { TRUE } from '../../core/conditions/condition.js';
import { HIDDEN, isShownAsStored, VisibleFields } from '../../core/policy/visible-fields.js';
import type { View } from '../../core/policy/view.js';
import { hasBit, numberOf } from '../../sql/flags.js';
import { isHandle, type RedactedColumn } from '../rewrite/selection.js';
import type { ResultShape } from '../rewrite/result-shape.js';
import { isInstance, type Instance, type Options } from '../internals/index.js';
import {
  buildOptionsOf,
  gettersOf,
  hasGetters,
  previousValuesOf,
  setPreviousValues,
  versionAttributeOf,
} from '../internals/private-members.js';
import type { ModelColumn, ModelSchema } from '../models/model-schema.js';
import { isArray, put, remember, toArray, type Dictionary } from '../../core/support.js';
import { answersOf, putAnswers } from './abilities.js';
import { copyAliased } from './aliased.js';
import { factsOf, Loaded, markLoaded, type Facts } from './loaded.js';
import { redactField } from './field.js';

/** The attributes that a row counts as built with. `get()` calls only their getters, and plugins take the rest for unloaded. */
function shownNames(
  instance: Instance,
  names: readonly unknown[] | undefined,
  visibleFields: VisibleFields | undefined,
  isKnownToShow?: (name: string) => boolean | undefined,
): string[] {
  const all = names?.map((name) => (isArray(name) ? name[1] : name)) ?? [
    ...new Set([...Object.keys(instance.constructor.rawAttributes), ...Object.keys(gettersOf(instance))]),
  ];
  const { schema } = visibleFields?.view ?? {};
  const shown = (name: string): boolean =>
    isKnownToShow?.(name) === true ||
    (!(name in gettersOf(instance)) && (!schema?.column(name) || schema.column(name)!.primary === true)) ||
    visibleFields?.show(name) !== HIDDEN;
  return visibleFields ? all.filter((name): name is string => typeof name === 'string' && shown(name)) : [];
}

/** Leaves the hidden attributes out of those that an instance counts as built with. */
export function limitToShown(instance: Instance, visibleFields?: VisibleFields, derived?: ReadonlySet<string>): void {
  const names = buildOptionsOf(instance).attributes as unknown[] | undefined;
  buildOptionsOf(instance).attributes = shownNames(instance, names, visibleFields, (name) => derived?.has(name));
}

export interface Notes {
  altered?: Map<string, unknown>;
  handles?: Map<string, unknown>;
}

export function note(notes: Notes, kind: keyof Notes, key: string, value: unknown): void {
  notes[kind] ??= new Map();
  notes[kind].set(key, value);
}

/** A copy of the values that are what the row stores, for the getters of its masked attributes. */
const storedValues = (values: Dictionary, derived: ReadonlySet<string> | undefined): Dictionary =>
  Object.fromEntries(Object.entries(values).filter(([key]) => !derived?.has(key)));

/** Takes a value off an instance, or replaces it with what is shown of it. The primary key stays. `row` is for getters. */
export function concealOn(
  instance: Instance,
  key: string,
  column: ModelColumn,
  visibleFields: VisibleFields | undefined,
  notes: Notes,
  row: Dictionary | undefined,
): void {
  const visibility = visibleFields?.show(column.name) ?? HIDDEN;
  const value = instance.dataValues[key];
  if (isShownAsStored(visibility) || value === undefined || (column.primary && key === column.name)) return;
  const schema = visibleFields?.view.schema as ModelSchema | undefined;
  const handle =
    column.name === versionAttributeOf(instance.constructor) ||
    (schema && isHandle(column, { schema, view: visibleFields!.view }));
  if (handle && key === column.name) note(notes, 'handles', key, value);
  const shown = redactField(value, column, visibility, { row });
  if (shown === undefined) {
    delete instance.dataValues[key];
    delete previousValuesOf(instance)[key];
    return;
  }
  instance.dataValues[key] = shown;
  previousValuesOf(instance)[key] = shown;
  note(notes, 'altered', key, shown);
}

const successors = new WeakMap<Instance, Instance>();

const latest = (instance: Instance): Instance =>
  successors.has(instance) ? latest(successors.get(instance)!) : instance;

type SetInclude = (this: Instance, key: string, value: unknown, options: Options) => void;

/** For a separate include and a reload, Sequelize builds the included instances anew from the loaded ones. */
export const keepingFacts = (original: SetInclude): SetInclude =>
  function _setInclude(key, value, options) {
    original.call(this, key, value, options);
    if (!options.raw || !isInstance(isArray(value) ? value[0] : value)) return;
    toArray(this.dataValues[key]).forEach((rebuilt, index) => {
      const source = toArray(value)[index] as Instance;
      if (!isInstance(rebuilt)) return;
      putAnswers(rebuilt.dataValues, answersOf(source.dataValues));
      copyAliased(source, rebuilt);
      const facts = factsOf(source);
      if (!facts) return;
      successors.set(source, rebuilt);
      markLoaded(rebuilt, new Loaded(facts));
      if (!facts.visibleFields?.view.showsAllFields) limitToShown(rebuilt, facts.visibleFields, facts.derived);
    });
  };

/** The answers to a view's questions. One that has not arrived counts against the row. */
export function answersIn(values: Dictionary, flags: readonly string[], { leastVisibleFlags }: View): string {
  if (flags.length === 0) return leastVisibleFlags;
  let answers = '';
  for (let index = 0; index < leastVisibleFlags.length; index++) {
    const flag = flags[numberOf(index)]!;
    answers += flag in values ? Number(hasBit(values[flag], index)) : leastVisibleFlags[index]!;
  }
  return answers;
}

/** The columns that an instance holds although its shape does not expect them. All rows of a statement have the same. */
function strayKeys(values: Dictionary, { node, unredacted, redacted }: ResultShape): string[] {
  if (node.view.showsAllFields) return [];
  const isExpected = (key: string): boolean =>
    unredacted.includes(key) || redacted.some(({ selectedAs }) => selectedAs === key);
  return Object.keys(values).filter((key) => {
    const column = node.schema.find(key);
    return column && !isExpected(key) && node.view.unmaskedCondition(column) !== TRUE;
  });
}

/** By a copy, since V8 turns an object from which a key is deleted into a slow one, for every later use. */
function removeValues(instance: Instance, keys: readonly string[]): void {
  const values = instance.dataValues;
  const rest: Dictionary = {};
  for (const key in values) if (!keys.includes(key)) put(rest, key, values[key]);
  instance.dataValues = rest;
  setPreviousValues(instance);
}

/** Gives the values that were selected under names of our own the caller's aliases, in the caller's order. */
function restoreAliases(instance: Instance, { redacted, names, children }: ResultShape, notes: Notes): void {
  const values = { ...instance.dataValues };
  for (const { key, selectedAs } of redacted) {
    if (key === selectedAs || !(selectedAs in values)) continue;
    if (!children.some(({ node }) => node.name === key)) put(values, key, values[selectedAs]);
    if (notes.altered?.delete(selectedAs)) notes.altered.set(key, values[selectedAs]);
    delete values[selectedAs];
  }
  const asked = (names ?? []).map((name) => (isArray(name) ? name[1] : name) as string);
  const keys = [...asked.filter((key) => Object.hasOwn(values, key)), ...Object.keys(values)];
  instance.dataValues = Object.fromEntries(keys.map((key) => [key, values[key]]));
  setPreviousValues(instance);
}

/** What is done to each row of a statement that shows the same fields. */
interface Treatment {
  readonly loaded: Loaded;
  /** The attributes that the row counts as built with, if those are not all that were asked for. */
  readonly names: string[] | undefined;
  readonly removed: readonly string[];
}

function treatmentOf(instance: Instance, shape: ResultShape, visibleFields: VisibleFields): Treatment {
  const { node, derived, filtered, scaffolding, unredacted } = shape;
  const loaded = new Loaded({ subject: node.view.decider.subject, visibleFields, derived, filtered });
  if (node.view.showsAllFields && scaffolding.length === 0) return { loaded, names: undefined, removed: [] };
  const isSelectedAsShown = (name: string): boolean =>
    derived?.has(name) === true || (unredacted.includes(name) && !(name in gettersOf(instance)));
  return {
    loaded,
    names: shownNames(instance, shape.names, visibleFields, isSelectedAsShown),
    removed: [...scaffolding, ...strayKeys(instance.dataValues, shape)],
  };
}

/** Takes what the actor may not read off the instances of a SELECT, before any hook sees them. */
export class Concealer {
  /** Visible fields belong to one view, and so to one shape. */
  readonly #treatments = new Map<VisibleFields, Treatment>();

  /** `later` takes the work that must wait until Sequelize has attached the separate includes. */
  constructor(private readonly later: (() => void)[]) {}

  rows(result: unknown, shape: ResultShape, parentValues?: Dictionary): void {
    for (const row of toArray(result)) if (isInstance(row)) this.#instance(row, shape, parentValues);
  }

  #instance(instance: Instance, shape: ResultShape, parentValues: Dictionary | undefined): void {
    const { view } = shape.node;
    const values = instance.dataValues;
    const answers = answersIn(shape.flagsOnParent ? parentValues! : values, shape.flags, view);
    const visibleFields = VisibleFields.of(view, answers);
    for (const child of shape.children) this.rows(values[child.node.name], child, values);
    const { loaded, names, removed } = remember(this.#treatments, visibleFields, () =>
      treatmentOf(instance, shape, visibleFields),
    );
    if (removed.length > 0) removeValues(instance, removed);
    putAnswers(instance.dataValues, shape.abilities?.answersIn(values));
    if (names) buildOptionsOf(instance).attributes = names;
    markLoaded(instance, loaded);
    if (shape.redacted.length > 0) this.#redactColumns(instance, shape, loaded.facts);
  }

  #redactColumns(instance: Instance, shape: ResultShape, facts: Facts): void {
    const notes: Notes = {};
    const row = hasGetters(instance) ? storedValues(instance.dataValues, shape.derived) : undefined;
    const conceal = (target: Instance, { selectedAs, column }: RedactedColumn): void => {
      concealOn(target, selectedAs, column, facts.visibleFields, notes, row);
      if (notes.altered ?? notes.handles) markLoaded(target, new Loaded({ ...facts, ...notes }));
    };
    for (const output of shape.redacted) {
      if (output.late) this.later.push(() => conceal(latest(instance), output));
      else conceal(instance, output);
    }
    if (shape.redacted.some(({ key, selectedAs }) => key !== selectedAs)) restoreAliases(instance, shape, notes);
  }
}
