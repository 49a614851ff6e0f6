import { FALSE, testsIn, TRUE } from '../../core/conditions/condition.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import { includesOf, isAssociation, isModel, type Include, type Options } from '../internals/index.js';
import { scopeOf } from '../internals/private-members.js';
import type { ModelColumn } from '../models/model-schema.js';
import { describeType, isArray, isPlainObject, toArray } from '../../core/support.js';
import { checkFindOptions } from './find-options.js';
import { nodeOf } from './include-nodes.js';
import { RowsFragment, enableFragments, withClause } from './fragments.js';
import { resolveNames } from './include-names.js';
import type { QueryNode } from './query-node.js';
import { References, type Settings } from './references.js';

const COMMON_KEYS = ['where', 'attributes', 'include', 'order', 'limit', 'abilities', 'can'];
const QUERY_KEYS = [...COMMON_KEYS, 'group', 'having', 'offset', 'distinct'];
const INCLUDE_KEYS = [...COMMON_KEYS, 'model', 'association', 'as', 'all', 'nested', 'required', 'separate', 'through'];

function checkKeys(options: unknown, allowed: readonly string[], what: string): asserts options is Options {
  if (!isPlainObject(options)) throw new AccessControlError(`${what} is an object, not ${describeType(options)}.`);
  for (const [key, value] of Object.entries(options)) {
    if (!allowed.includes(key)) {
      throw new AccessControlError(
        `${what} that is filtered cannot have "${key}". Add it afterwards, if it is your own.`,
      );
    }
    if ((key === 'limit' || key === 'offset') && !/^\d+$/.test(String((value as number | null) ?? 0))) {
      throw new AccessControlError(`"${key}" is a whole number from 0 up, or its digits as text.`);
    }
  }
}

/** The query may come from a client, so only keys that the filter understands may be in it. */
export function checkQueryKeys(query: unknown, allowed = QUERY_KEYS, depth = 0): asserts query is Options {
  checkLimit('include depth', depth);
  checkKeys(query, allowed, depth === 0 ? 'A query' : 'An include');
  if (query.through) checkKeys(query.through, ['where', 'attributes'], 'A through');
  for (const include of toArray(query.include ?? [])) {
    if (typeof include === 'string' || isModel(include) || isAssociation(include)) continue;
    checkQueryKeys(include, INCLUDE_KEYS, depth + 1);
    if (!include.model && !include.association && !include.all)
      throw new AccessControlError('An include names no model or association.');
  }
}

/** What Sequelize would select, as a list. */
function listAttributes({ attributes }: Options, { model, schema }: QueryNode): unknown[] {
  const scoped = scopeOf(model)?.attributes;
  if (isArray(attributes)) return [...attributes];
  if (!attributes && isArray(scoped)) return [...scoped];
  const parts = [scoped, attributes].filter(isPlainObject);
  const excluded = parts.flatMap(({ exclude }) => toArray(exclude ?? []));
  const names = schema.columns().map(({ name }) => name);
  return [
    ...names.filter((name) => !excluded.includes(name)),
    ...parts.flatMap(({ include }) => toArray(include ?? [])),
  ];
}

const needsGuard = (what: string, { schema }: QueryNode): Error =>
  unsupported(`${what}, which query options alone cannot enforce on ${schema.name}. Leave it out, or install guard().`);

function columnOf(item: unknown, { schema }: QueryNode): ModelColumn | undefined {
  const source = isArray(item) ? item[0] : item;
  return typeof source === 'string' ? schema.find(source) : undefined;
}

/** A virtual attribute brings along the columns that it is computed from. */
function isUnmasked(column: ModelColumn, { schema, view }: QueryNode): boolean {
  const needs = (column.needs ?? []).flatMap((name) => schema.column(name) ?? []);
  return [column, ...needs].every((part) => view.unmaskedCondition(part) === TRUE);
}

function prune(options: Options, node: QueryNode, guarded: boolean): void {
  const { view } = node;
  if (view.showsAllFields) return;
  const readable = listAttributes(options, node).filter((item) => {
    const column = columnOf(item, node);
    if (!column || isUnmasked(column, node)) return true;
    // A guard keeps the key on the instance, and out of its JSON.
    if ((view.shownWhen(column) ?? FALSE) === FALSE) return guarded && column.primary && !options.attributes;
    if (guarded) return true;
    throw needsGuard(`"${column.name}" is masked or readable on some rows only`, node);
  });
  const scoped = scopeOf(node.model)?.attributes;
  // Sequelize adds a scope's list of attributes to the query's.
  const added = (isArray(scoped) ? scoped : []).flatMap((item) => columnOf(item, node) ?? []);
  if (!guarded && added.some((column) => !isUnmasked(column, node)))
    throw needsGuard('A scope selects what is not readable', node);
  if (readable.length === 0 && !node.parent && !guarded)
    throw needsGuard('Nothing that the query selects is readable', node);
  options.attributes =
    readable.length === 0 && !node.parent ? node.schema.primaryKey.map(({ name }) => name) : readable;
}

function checkSeparate(include: Include, node: QueryNode): void {
  if (!(include.separate ?? include.limit ?? scopeOf(node.model)?.limit)) return;
  const { key, targetKey } = node.relation!;
  const showsKeys =
    node.parent!.view.unmaskedCondition(key) === TRUE && node.view.unmaskedCondition(targetKey) === TRUE;
  if (!showsKeys) throw needsGuard('A separate include would show its keys', node);
}

function rewrite(options: Options, node: QueryNode, guarded: boolean): void {
  if (!guarded && scopeOf(node.model)?.include) throw needsGuard('A scope has includes', node);
  if (!guarded && options.abilities !== undefined) throw needsGuard('The query asks for abilities', node);
  if (!guarded && options.can !== undefined) throw needsGuard('The query has the option can', node);
  if (!node.view.possible) return;
  if (!guarded && testsIn(node.view.rows).some(({ kind }) => kind === 'parent')) {
    throw needsGuard(`Whether "${node.relation!.name}" is shown depends on the including row`, node);
  }
  prune(options, node, guarded);
  if (node.isRestricted) options.where = withClause(options.where, new RowsFragment(node));
  for (const include of includesOf(options)) {
    const child = nodeOf(include, node);
    if (!guarded) checkSeparate(include, child);
    // A where would make the join an inner one, which is the caller's choice to make.
    if (child.isRestricted) include.required ??= Boolean(include.where ?? scopeOf(child.model)?.where);
    rewrite(include, child, guarded);
    const link = child.relation!.link && child.child(child.relation!.link);
    if (link && child.view.possible && (link.isRestricted || !link.view.showsAllFields)) {
      include.through ??= {} as Include;
      rewrite(include.through, link, guarded);
    }
  }
}

/** A copy of the query that the policy allows. Includes are guarded if the model that the query runs on is. */
export function filterQuery(query: Options, root: QueryNode, settings: Settings, guarded: boolean): Options {
  const options = resolveNames(query, root.model);
  enableFragments(root.sql.generator);
  const references = new References(root, settings);
  const { model } = root;
  checkFindOptions(options, references);
  if (!guarded && root.model !== model) throw needsGuard('A scope given as an object must be rewritten', root);
  references.checkBareNames(references.joined, listAttributes(options, root));
  if (!guarded && options.limit && options.include && references.joined.some(({ lent }) => lent.size > 0)) {
    throw needsGuard('A field that is readable on some rows only is used beside includes and a limit', root);
  }
  rewrite(options, root, guarded);
  return options;
}
