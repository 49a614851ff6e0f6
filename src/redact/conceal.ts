import { HIDDEN, isPlain, type FieldVisibility, type VisibleFields } from '../policy/visible-fields.js';
import { isHandle, type Guarded } from '../rewrite/selection.js';
import type { Plan } from '../rewrite/guarded-select.js';
import { isInstance, type Instance, type Options } from '../sequelize/internals.js';
import type { ModelColumn, ModelSchema } from '../sequelize/model-schema.js';
import { isArray, isPlainObject, remember, toArray, type Dictionary } from '../support.js';
import { factsOf, Loaded, markLoaded } from './loaded.js';
import { present, type Unwrap } from './trim.js';

/** The getters that `get()` may call on a row: Sequelize calls those that the instance was built with. */
export function shownNames(
  instance: Instance,
  names: readonly unknown[] | undefined,
  visibleFields: VisibleFields | undefined,
  derived?: ReadonlySet<string>,
): string[] {
  const all = names?.map((name) => (isArray(name) ? name[1] : name)) ?? Object.keys(instance._customGetters);
  const { schema } = visibleFields?.view ?? {};
  const shown = (name: string): boolean =>
    derived?.has(name) === true ||
    (!(name in instance._customGetters) && !schema?.column(name)) ||
    visibleFields?.show(name) !== HIDDEN;
  return visibleFields ? all.filter((name): name is string => typeof name === 'string' && shown(name)) : [];
}

/** Some drivers give JSON as text. */
function parsed(value: unknown, { type }: ModelColumn): unknown {
  if (typeof value !== 'string' || type.kind !== 'json') return value;
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}

export interface Notes {
  altered?: Map<string, unknown>;
  handles?: Map<string, unknown>;
}

/** Takes a value off an instance, or replaces it with what is shown of it. The primary key stays. */
export function concealOn(
  instance: Instance,
  key: string,
  column: ModelColumn,
  visibleFields: VisibleFields | undefined,
  notes: Notes,
): void {
  const showing = visibleFields?.show(column.name) ?? HIDDEN;
  const value = instance.dataValues[key];
  if (isPlain(showing) || value === undefined || (column.primary && key === column.name)) return;
  const schema = visibleFields?.view.schema as ModelSchema | undefined;
  const handle =
    column.name === instance.constructor._versionAttribute ||
    (schema && isHandle(column, { schema, view: visibleFields!.view }));
  if (handle && key === column.name) (notes.handles ??= new Map()).set(key, value);
  const shown = present(showing.fields.all ? value : parsed(value, column), showing);
  if (shown === undefined) {
    delete instance.dataValues[key];
    delete instance._previousDataValues[key];
    return;
  }
  instance.dataValues[key] = instance._previousDataValues[key] = shown;
  (notes.altered ??= new Map()).set(key, shown);
}

/** Like `present`, for a value of a raw row: JSON that came as text is cut, and stays text. */
export function presentRaw(given: unknown, column: ModelColumn, showing: FieldVisibility, unwrap?: Unwrap): unknown {
  const value = showing.fields.all ? given : parsed(given, column);
  const shown = present(value, showing, unwrap);
  return value === given || showing.mask ? shown : JSON.stringify(shown);
}

export function concealRaw(
  row: Dictionary,
  key: string,
  column: ModelColumn,
  visibleFields: VisibleFields | undefined,
): void {
  const showing = visibleFields?.show(column.name) ?? HIDDEN;
  if (isPlain(showing) || !(key in row)) return;
  const shown = presentRaw(row[key], column, showing);
  if (shown === undefined) delete row[key];
  else row[key] = shown;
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
      const facts = isInstance(rebuilt) && factsOf(source);
      if (!facts) return;
      successors.set(source, rebuilt);
      markLoaded(rebuilt, new Loaded(facts));
      if (facts.visibleFields?.view.whole) return;
      rebuilt._options.attributes = shownNames(
        rebuilt,
        rebuilt._options.attributes as unknown[] | undefined,
        facts.visibleFields,
        facts.derived,
      );
    });
  };

export interface Concealing {
  /** Work that must wait until Sequelize has attached the separate includes. */
  readonly later: (() => void)[];
  /** Sequelize's own association methods compare the keys in raw rows. */
  readonly keepsKeys: boolean;
}

const answersIn = (values: Dictionary, { flags, node }: Plan, prefix: string): string =>
  flags.length === 0
    ? node.view.worst
    : flags.map((flag) => (Number(values[prefix + flag]) === 1 ? '1' : '0')).join('');

/** Takes what the actor may not read out of the rows of a SELECT, before any hook sees them. */
export class Concealer {
  /** A sight belongs to one view, and so to one plan. */
  readonly #shared = new Map<VisibleFields, { loaded: Loaded; names: string[] | undefined }>();

  constructor(private readonly how: Concealing) {}

  rows(result: unknown, plan: Plan, parentValues?: Dictionary): void {
    for (const row of toArray(result)) {
      if (isInstance(row)) this.#instance(row, plan, parentValues);
      else if (isPlainObject(row)) this.#raw(row, plan, '', undefined);
    }
  }

  #instance(instance: Instance, plan: Plan, parentValues: Dictionary | undefined): void {
    const { view } = plan.node;
    const values = instance.dataValues;
    const visibleFields = view.visibleFields(answersIn(plan.flagsOnParent ? parentValues! : values, plan, ''));
    for (const child of plan.children) this.rows(values[child.node.relation!.name], child, values);
    for (const key of plan.scaffolding) {
      delete values[key];
      delete instance._previousDataValues[key];
    }
    const { loaded, names } = remember(this.#shared, visibleFields, () => ({
      loaded: new Loaded({
        subject: view.decider.subject,
        visibleFields,
        derived: plan.derived,
        filtered: plan.filtered,
      }),
      names:
        view.whole && plan.scaffolding.length === 0
          ? undefined
          : shownNames(instance, plan.names, visibleFields, plan.derived),
    }));
    if (names) instance._options.attributes = names;
    markLoaded(instance, loaded);
    if (plan.guarded.length === 0) return;

    const notes: Notes = {};
    const conceal = (target: Instance, { key, column }: Guarded): void => {
      concealOn(target, key, column, visibleFields, notes);
      if (notes.altered ?? notes.handles) markLoaded(target, new Loaded({ ...loaded.facts, ...notes }));
    };
    for (const output of plan.guarded) {
      if (output.late) this.how.later.push(() => conceal(latest(instance), output));
      else conceal(instance, output);
    }
  }

  /** Raw rows are flat, with keys such as `customer.name`, or nested. */
  #raw(row: Dictionary, plan: Plan, prefix: string, parent: { row: Dictionary; prefix: string } | undefined): void {
    const source = plan.flagsOnParent ? parent! : { row, prefix };
    const visibleFields = plan.node.view.visibleFields(answersIn(source.row, plan, source.prefix));
    for (const child of plan.children) {
      const { name } = child.node.relation!;
      const nested = row[prefix + name];
      if (isPlainObject(nested)) this.#raw(nested, child, '', { row, prefix });
      else this.#raw(row, child, `${prefix}${name}.`, { row, prefix });
    }
    const folds = prefix === '' && plan.node.sql.database.options.quoteIdentifiers === false;
    for (const key of plan.scaffolding) {
      delete row[prefix + key];
      if (folds) delete row[key.toLowerCase()];
    }
    for (const { key, column, late } of plan.guarded) {
      if (this.how.keepsKeys && (late || column.primary)) continue;
      concealRaw(row, folds && !(key in row) ? key.toLowerCase() : prefix + key, column, visibleFields);
    }
  }
}
