/** The public methods of Sequelize that the API calls, and what it needs to do with scopes. */
import { Op, Utils } from 'sequelize';
import {
  includesOf,
  type Association,
  type Include,
  type Instance,
  type ModelClass,
  type Options,
} from '../sequelize/internals/index.js';
import { expandIncludes, includedAssociation, scopeOf, setScope } from '../sequelize/internals/private-members.js';
import { relationOf, type ModelColumn, type ModelRelation } from '../sequelize/models/model-schema.js';
import { extended, isArray, isPlainObject, remember, toArray, type Dictionary } from '../core/support.js';

export interface Row extends Instance {
  save(options: Options): Promise<unknown>;
  destroy(options: Options): Promise<unknown>;
  restore(options: Options): Promise<unknown>;
}

export interface Queryable extends ModelClass {
  options: ModelClass['options'] & {
    readonly name: { readonly singular: string; readonly plural: string };
    readonly scopes?: Dictionary;
    readonly whereMergeStrategy?: string;
  };
  findAll(options: Options): Promise<Row[]>;
  count(options: Options): Promise<number>;
  create(values: Dictionary, options: Options): Promise<Row>;
  destroy(options: Options): Promise<number>;
  scope(scope: unknown): Queryable;
}

export interface Accessors extends Association {
  get(source: Instance, options: Options): Promise<unknown>;
  set(source: Instance, target: Instance | null, options: Options): Promise<unknown>;
  add(source: Instance, targets: readonly Instance[], options: Options): Promise<unknown>;
  remove(source: Instance, targets: readonly Instance[], options: Options): Promise<unknown>;
  create(source: Instance, values: Dictionary, options: Options): Promise<Row>;
}

export const queryable = (model: ModelClass): Queryable => model as Queryable;

/** A through model that Sequelize has made from a name gets the association's options, and with them the name of its target. */
export function namesOf(model: ModelClass): Queryable['options']['name'] {
  if (model.options.through === undefined) return queryable(model).options.name;
  return { singular: Utils.singularize(model.name), plural: Utils.pluralize(model.name) };
}

export const allowsNull = ({ attribute, primary }: ModelColumn): boolean => !primary && attribute.allowNull !== false;

export const scopeOptionsOf = (model: ModelClass): Options => scopeOf(model) ?? {};

/** Sequelize lets the keys of a query's `where` replace those of a scope's, so that a filter could undo the scope. Here both hold. */
function withScopeParts(scoped: Queryable, model: ModelClass, parts: readonly Options[]): Queryable {
  scoped.options = extended(queryable(model).options, { whereMergeStrategy: 'and' });
  setScope(
    scoped,
    parts.map((part) => Utils.cloneDeep(part)),
  );
  return scoped;
}

/** The model under exactly this scope, which counts as its own definition. */
export const withScope = (model: ModelClass, ...parts: readonly Options[]): Queryable =>
  withScopeParts(queryable(model).scope(null), model, parts);

/** By the keys that their scopes keep. With a new class for each request, V8 would run all code that touches its rows slowly. */
const subclasses = new WeakMap<ModelClass, Map<string, Queryable>>();

/** The model with parts of its scope replaced, or with `undefined` taken away. Most models have no scope to change. */
export function adapted(model: ModelClass, changes: Options = {}): Queryable {
  const scope = scopeOptionsOf(model);
  if (!scope.where && Object.keys(changes).every((key) => scope[key] === undefined)) return queryable(model);
  const entries = Object.entries(extended(scope, changes)).filter(([, value]) => value !== undefined);
  const changed = Object.fromEntries(entries);
  // Requests run side by side, so they can share a subclass only if its scope holds nothing of their own.
  if (Object.values(changes).some((value) => value !== undefined)) return withScope(model, changed);
  const known = remember(subclasses, model, () => new Map<string, Queryable>());
  const subclass = remember(known, Object.keys(changed).join(), () => queryable(model).scope(null));
  return withScopeParts(subclass, model, [changed]);
}

/** As in Sequelize, a named scope replaces the default one. What that leaves unselected, such as a password, stays so. */
export function underScope(model: ModelClass, name: string): Queryable {
  const { attributes, ...rest } = scopeOptionsOf(model);
  const named = scopeOptionsOf(queryable(model).scope(name));
  return withScope(model, model.scoped ? rest : {}, attributes && !named.attributes ? { attributes } : {}, named);
}

export const withExtraScopes = (model: ModelClass, scopes: readonly unknown[]): Queryable =>
  withScope(model, scopeOptionsOf(model), ...scopes.map((scope) => scopeOptionsOf(queryable(model).scope(scope))));

/** Such a scope, as that of the ten latest, means certain rows by their place in its order. */
export function isWindow(model: ModelClass): boolean {
  const { limit, offset } = scopeOptionsOf(model);
  return limit !== undefined || offset !== undefined;
}

/** Sequelize looks up a NULL key with IS NULL, and so would take all rows without a key for related ones. */
export function joinable(model: Queryable, { link, key, targetKey }: ModelRelation): Queryable {
  if (link || !allowsNull(key) || !allowsNull(targetKey)) return model;
  return withScope(model, scopeOptionsOf(model), { where: { [targetKey.name]: { [Op.not]: null } } });
}

export function isSelected(model: ModelClass, name: string): boolean {
  const { attributes } = scopeOptionsOf(model);
  if (isArray(attributes)) return attributes.includes(name);
  if (!isPlainObject(attributes)) return true;
  return !toArray(attributes.exclude).includes(name) || toArray(attributes.include).includes(name);
}

/** The `[value, alias]` pairs among a scope's attributes. */
export function computedBy(model: ModelClass): unknown[] {
  const { attributes } = scopeOptionsOf(model);
  return toArray(isPlainObject(attributes) ? attributes.include : attributes).filter(isArray);
}

export const relationOfInclude = (model: ModelClass, include: Include): ModelRelation =>
  relationOf(include.association ?? includedAssociation(model, include.model, include.as));

/** A copy of find options in which each include, at every depth, is an object with a model. */
export function withListedIncludes(model: ModelClass, options: Options): Options {
  const copy = Utils.cloneDeep(options);
  expandIncludes(model, copy);
  return copy;
}

export function scopeIncludes(model: ModelClass): Include[] {
  const { include } = scopeOptionsOf(model);
  return include ? includesOf(withListedIncludes(model, { include })) : [];
}

/** Whether these includes, with those that their scopes add, can give several result rows for one row of the model. */
export function repeatsRows(model: ModelClass, includes: readonly Include[]): boolean {
  return includes.some(
    (include) =>
      !include.separate &&
      (relationOfInclude(model, include).many ||
        repeatsRows(include.model, [...includesOf(include), ...scopeIncludes(include.model)])),
  );
}

// The policy remembers each association that it has been asked about, so there must be only one stand-in for each.
const getters = new WeakMap<Association, Accessors>();
const linkers = new WeakMap<Association, Accessors>();

/** The association, with a getter whose `scope` option is the very model to query. */
export function getterOf({ association }: ModelRelation): Accessors {
  return remember(getters, association, () => {
    const target = queryable(association.target).scope(null);
    Object.defineProperty(target, 'scope', { value: (model: Queryable) => model });
    return Object.create(association, { target: { value: target } }) as Accessors;
  });
}

/** Sequelize leaves a through scope out when it removes or updates a link, and would hit the links of other models. */
export function linkerOf({ association }: ModelRelation): Accessors {
  const { through } = association;
  if (!through?.scope) return association as Accessors;
  return remember(linkers, association, () => {
    const model = withScope(through.model, scopeOptionsOf(through.model), { where: through.scope });
    return Object.create(association, { through: { value: { ...through, model } } }) as Accessors;
  });
}
