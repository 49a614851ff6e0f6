/** The system may load any value under a column's name. Such a value is no evidence of the row, and no grant of that column covers it. */
import { includesOf, isInstance, type Instance, type ModelClass, type Options } from '../sequelize/internals.js';
import { schemaOf } from '../sequelize/model-schema.js';
import { isArray, toArray } from '../support.js';
import { factsOf } from './loaded.js';

const ALIASED = Symbol('aliased');

/** The keys of an instance that are named like an attribute, but need not hold what the row stores there. */
export const derivedKeys = (instance: Instance): ReadonlySet<string> | undefined =>
  factsOf(instance)?.derived ?? (instance._options[ALIASED] as ReadonlySet<string> | undefined);

export function copyAliased(from: Instance, to: Instance): void {
  if (from._options[ALIASED]) to._options[ALIASED] = from._options[ALIASED];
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
  if (names.size > 0) for (const row of rows) row._options[ALIASED] = names;
  for (const include of includesOf(options)) {
    const included = rows.flatMap((row) => row.dataValues[include.as]);
    markAliased(included, include.model, include);
  }
  return result;
}
