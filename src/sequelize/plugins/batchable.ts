/** The calls for which a batch gives just what each would give by itself. This is an allow-list: all others are sent singly. */
import { Op } from 'sequelize';
import { isArray, isPlainObject } from '../../core/support.js';
import { uniqueKeysOf } from '../../sql/conflict-keys.js';
import { hasAnyHook, type ModelClass, type Options } from '../internals/index.js';
import { unwrapped, type Method } from '../internals/patch.js';
import { scopeOf } from '../internals/private-members.js';
import type { ModelColumn, ModelRelation } from '../models/model-schema.js';
import { hasExpression } from '../rewrite/expression-shapes.js';

/** The options that mean the same for many rows as for one. */
const COMMON = ['logging', 'benchmark', 'paranoid', 'useMaster', 'searchPath', 'rejectOnEmpty', 'attributes'];
const FIND_HOOKS = ['beforeFind', 'beforeFindAfterExpandIncludeAll', 'beforeFindAfterOptions', 'afterFind'];
const FINDERS = ['findAll', 'findOne', 'findByPk'];

const hasOnly = (options: Options, names: readonly unknown[]): boolean =>
  Reflect.ownKeys(options).every((key) => options[key] === undefined || names.includes(key));

/** Whether these `attributes` are plain names that leave a column in. */
function selects(attributes: unknown, { name }: ModelColumn): boolean {
  if (attributes === undefined) return true;
  const excluded = isPlainObject(attributes) && hasOnly(attributes, ['exclude']) ? attributes.exclude : undefined;
  const names = excluded ?? attributes;
  return isArray(names) && names.every((one) => typeof one === 'string') && names.includes(name) === !excluded;
}

/** The method beneath our wrappers and those of dataloader-sequelize. */
function bare(method: Method & { __original?: Method }): Method {
  const beneath = method.__original ?? unwrapped(method);
  return beneath === method ? method : bare(beneath);
}

/** Whether the application has put finders of its own over those of Sequelize or sequelize-typescript. */
function overridesFinders(model: ModelClass): boolean {
  let base: object = model;
  while (base !== Function.prototype && (base as ModelClass).name !== 'Model')
    base = Object.getPrototypeOf(base) as object;
  const finderOf = (owner: object, name: string): unknown => name in owner && bare(Reflect.get(owner, name) as Method);
  return FINDERS.some((name) => finderOf(model, name) !== finderOf(base, name));
}

/** Whether code of the application's own takes part in a find with these options. */
export const runsOwnCode = (model: ModelClass, { hooks }: Options): boolean =>
  (hooks !== false && hasAnyHook(model, FIND_HOOKS)) || overridesFinders(model);

/** Whether each row of this find depends on nothing but itself, and shows its `key`. */
function findsPlainRows(model: ModelClass, options: Options, key: ModelColumn, takes: readonly string[]): boolean {
  const scope = scopeOf(model) ?? {};
  return (
    hasOnly(options, [...COMMON, ...takes]) &&
    hasOnly(scope, ['where', 'attributes', 'order']) &&
    // Sequelize has ways of its own to merge two selections.
    (options.attributes === undefined || scope.attributes === undefined) &&
    selects(options.attributes ?? scope.attributes, key) &&
    // SQL of the application's own may look at other rows, as an aggregate does, or undo the filter beside it.
    !hasExpression([scope, options.where, options.order]) &&
    !runsOwnCode(model, options)
  );
}

/** Where two filters name one column, one overwrites the other, and not the same one in each form of a query. */
function overlap(...filters: unknown[]): boolean {
  const given = filters.filter((filter) => filter !== undefined);
  if (!given.every(isPlainObject)) return true;
  const names = given.flatMap((filter) => Reflect.ownKeys(filter));
  return new Set(names).size < names.length;
}

/** Stands for the filter that a getter itself puts on a key. */
const filterOn = ({ name, field }: ModelColumn): Options => ({ [name]: true, [field]: true, [Op.and]: true });

export const isPlainLookup = (model: ModelClass, options: Options, key: ModelColumn): boolean =>
  findsPlainRows(model, options, key, []);

/** Whether the getter of a hasMany gives the same for a list of sources as for each. */
export function isPlainList({ association, targetKey }: ModelRelation, options: Options): boolean {
  const { target, scope } = association;
  const { limit } = options;
  // With a limit, Sequelize joins a query for each source. On SQLite it does so with a UNION, which sorts the rows anew.
  const keepsOrder = limit === 1 || target.sequelize.dialect.supports['UNION ALL'] === true;
  // There a scope's order sees a column as it is stored, and in a single call as the actor may read it.
  const sortsAlike = keepsOrder && scopeOf(target)?.order === undefined;
  return (
    findsPlainRows(target, options, targetKey, ['where', 'order', 'limit']) &&
    (limit === undefined || (Number.isSafeInteger(limit) && (limit as number) > 0 && sortsAlike)) &&
    !hasExpression(scope) &&
    !overlap(filterOn(targetKey), scope, scopeOf(target)?.where)
  );
}

/** An include has no order, shows a row once however often it is linked, and skips the scope of the through model. */
function joinsLikeGetter({ association, link }: ModelRelation, options: Options): boolean {
  const { model, scope } = association.through!;
  const [own, other] = [association.foreignKey, association.otherKey!].map((name) => link!.target.column(name)!);
  const isPair = (fields: readonly string[]): boolean =>
    fields.every((field) => [own!.field, other!.field].includes(field));
  return (
    scopeOf(association.target)?.order === undefined &&
    options.attributes === undefined &&
    uniqueKeysOf(link!.target, 'total').some(isPair) &&
    hasOnly(scopeOf(model) ?? {}, []) &&
    !hasExpression(scope) &&
    !overlap(filterOn(own!), scope)
  );
}

/** Whether an include gives what the getter of a belongsTo, a hasOne or a belongsToMany would. */
export function isLikeInclude(relation: ModelRelation, options: Options): boolean {
  const { target, scope } = relation.association;
  // Sequelize tells by the primary key whether an include has found a row.
  const [primary, ...others] = relation.target.primaryKey;
  if (!primary || others.length > 0 || !findsPlainRows(target, options, primary, [])) return false;
  // The getter of a belongsTo ignores the scope of its association.
  if (relation.isBelongsTo ? scope !== undefined : hasExpression(scope)) return false;
  if (overlap(filterOn(relation.targetKey), scope, scopeOf(target)?.where)) return false;
  return !relation.link || joinsLikeGetter(relation, options);
}
