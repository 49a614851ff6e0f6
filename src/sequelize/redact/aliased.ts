/** The system may load any value under a column's name. Such a value is no evidence of the row, and no grant of that column covers it. */
import { isSameSubject, type Subject } from '../../core/policy/policy.js';
import { includesOf, isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { buildOptionsOf, changedNamesOf, previousValuesOf } from '../internals/private-members.js';
import { schemaOf } from '../models/model-schema.js';
import { isArray, toArray } from '../../core/support.js';
import { factsOf, type Facts } from './loaded.js';

const ALIASED = Symbol('aliased');

/** The keys of an instance that are named like an attribute, but need not hold what the row stores there. */
export const derivedKeys = (instance: Instance): ReadonlySet<string> | undefined =>
  (buildOptionsOf(instance)[ALIASED] as ReadonlySet<string> | undefined) ?? factsOf(instance)?.derived;

export function copyAliased(from: Instance, to: Instance): void {
  if (buildOptionsOf(from)[ALIASED]) buildOptionsOf(to)[ALIASED] = buildOptionsOf(from)[ALIASED];
}

/** The names of the values that the latest query of an instance has selected. */
export const selectedNames = (row: Instance): string[] =>
  toArray(buildOptionsOf(row).attributes ?? []).map((selected) => String(toArray(selected).at(-1)));

/** The keys under which a query has put other values than the row's columns and includes. */
export function computedKeys(instance: Instance): string[] {
  const { dataValues } = instance;
  const loaded = previousValuesOf(instance);
  const changed = changedNamesOf(instance);
  const options = buildOptionsOf(instance);
  const model = instance.constructor;
  if (options.isNewRecord !== false) return [];
  const schema = schemaOf(model);
  const aliased = derivedKeys(instance);
  const isInclude = (key: string): boolean => key in model.associations || isInstance(dataValues[key]);
  const isComputed = (key: string): boolean => {
    const column = schema.find(key);
    return column ? aliased?.has(key) === true && !column.primary : !isInclude(key);
  };
  return Object.keys(dataValues).filter((key) => key in loaded && !changed.has(key) && isComputed(key));
}

/**
 * For computed values that stay on an instance while it gets new `facts`. They may come from any column, so an actor keeps
 * those of another `loader` only if it may read the whole row.
 */
export function handOver(
  instance: Instance,
  keys: string[],
  loader: Subject | undefined,
  facts: Facts | undefined,
): void {
  if (keys.length === 0) return;
  const isOwn = !facts || (loader !== undefined && isSameSubject(loader, facts.subject));
  if (isOwn || facts.visibleFields?.restricted.length === 0) {
    const aliased = keys.filter((key) => schemaOf(instance.constructor).column(key));
    if (aliased.length > 0) buildOptionsOf(instance)[ALIASED] = new Set([...(derivedKeys(instance) ?? []), ...aliased]);
    return;
  }
  for (const key of keys) {
    delete instance.dataValues[key];
    delete previousValuesOf(instance)[key];
  }
}

function aliasedColumns(model: ModelClass, { attributes }: Options): string[] {
  const names: string[] = [];
  for (const item of isArray(attributes) ? attributes : []) {
    if (!isArray(item)) continue;
    const [source, alias] = item;
    const column = schemaOf(model).column(String(alias));
    if (column && column.type.kind !== 'virtual' && source !== column.field) names.push(column.name);
  }
  return names;
}

/** Whether a SELECT, as Sequelize has prepared it, gives some value the name of another column. */
export const hasAliasedColumns = (model: ModelClass, options: Options): boolean =>
  aliasedColumns(model, options).length > 0 ||
  includesOf(options).some((include) => hasAliasedColumns(include.model, include));

export function markAliased<T>(result: T, model: ModelClass, options: Options): T {
  const rows = toArray(result).filter(isInstance);
  const names = new Set(aliasedColumns(model, options));
  if (names.size > 0) for (const row of rows) buildOptionsOf(row)[ALIASED] = names;
  for (const include of includesOf(options)) {
    const included = rows.flatMap((row) => row.dataValues[include.as]);
    markAliased(included, include.model, include);
  }
  return result;
}
