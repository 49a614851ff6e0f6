/**
 * Sends a read whose options are plain, on a model to which Sequelize would add nothing: no scope and no hook. Its SQL
 * is what Sequelize would have written, but no options are copied.
 */
import { sending } from '../../runtime/scope.js';
import { markWhole } from '../redact/conceal.js';
import type { QueryNode } from '../rewrite/query-node.js';
import { treeToCount } from '../rewrite/tree-count.js';
import { baseOf, hasHook, type ModelClass, type Options } from '../internals/index.js';
import type { Method } from '../internals/patch.js';
import { areUnpatched, isUnpatched } from '../internals/shortcuts/unpatched.js';
import {
  countIn,
  countOfRows,
  countOptions,
  findOptions,
  pageOf,
  statementOf,
  treeCountStatement,
} from './plain-statement.js';
import type { ReadCall } from './read-call.js';
import { runSelect } from './select.js';

const FIND_HOOKS = ['beforeFind', 'beforeFindAfterExpandIncludeAll', 'beforeFindAfterOptions', 'afterFind'];

const SKIPPED_ON_MODEL = ['_injectScope', '_expandAttributes', '_paranoidClause', 'getTableName', 'runHooks'] as const;
const SKIPPED_ON_GENERATOR = [
  'selectQuery',
  'escapeAttributes',
  'selectFromTableFragment',
  'getWhereConditions',
  'whereItemsQuery',
  'getQueryOrders',
  'quote',
] as const;

/** Whether neither the model nor a plugin changes the SQL of a plain read. */
function addsNothing(model: ModelClass): boolean {
  const { queryGenerator } = model.sequelize.getQueryInterface();
  const { minifyAliases, quoteIdentifiers } = model.sequelize.options;
  const deletedAt = model.rawAttributes[model._timestampAttributes.deletedAt ?? ''];
  return (
    model === baseOf(model) &&
    Reflect.ownKeys(model._scope ?? {}).length === 0 &&
    model.primaryKeyAttributes.length > 0 &&
    deletedAt?.defaultValue === undefined &&
    !minifyAliases &&
    quoteIdentifiers !== false &&
    areUnpatched(model, SKIPPED_ON_MODEL) &&
    areUnpatched(queryGenerator, SKIPPED_ON_GENERATOR)
  );
}

export const canFindDirectly = (model: ModelClass, findAll: Method, options: Options): boolean =>
  addsNothing(model) &&
  !model.options.rejectOnEmpty &&
  !options.rejectOnEmpty &&
  !FIND_HOOKS.some((type) => hasHook(model, type)) &&
  isUnpatched('findAll', findAll) &&
  isUnpatched('select', model.sequelize.getQueryInterface().select);

export const canCountDirectly = (model: ModelClass, count: Method): boolean =>
  addsNothing(model) &&
  !hasHook(model, 'beforeCount') &&
  isUnpatched('count', count) &&
  isUnpatched('aggregate', model.aggregate) &&
  isUnpatched('rawSelect', model.sequelize.getQueryInterface().rawSelect);

/** Where every row is shown whole, the policy adds one test to the statement, and takes nothing off its result. */
function sendWhole(options: Options, root: QueryNode): Promise<unknown> {
  root.statement = { options, where: options.where };
  const statement = statementOf(options, root, root.isRestricted ? root.rowsSql() : undefined);
  root.statement = undefined;
  return sending(() => root.model.sequelize.query(statement, options));
}

const send = (options: Options, root: QueryNode): Promise<unknown> =>
  root.model.sequelize.query(statementOf(options, root), options);

export function findDirectly(call: ReadCall, given: Options): Promise<unknown> {
  const { root } = call.references;
  const options = findOptions(given, root);
  root.page = pageOf(given, root);
  if (!root.showsAll || given.abilities !== undefined)
    return runSelect(call, options, (guarded) => send(guarded, root));
  return sendWhole(options, root).then((rows) => markWhole(rows, root));
}

export function countDirectly(call: ReadCall, given: Options): Promise<unknown> {
  const { root } = call.references;
  call.computed = countOfRows();
  const options = countOptions(given, root, call.computed);
  const tree = treeToCount(options, root);
  if (tree) return sending(() => root.model.sequelize.query(treeCountStatement(tree, root), options)).then(countIn);
  if (root.showsAll) return sendWhole(options, root).then(countIn);
  return runSelect(call, options, (guarded) => send(guarded, root), 'count').then(countIn);
}
