import chunk from 'lodash/chunk.js';
import { columnsOf, FALSE, hasSubquery, testsIn, TRUE, type Condition } from '../../core/conditions/condition.js';
import { unsupported } from '../../core/errors.js';
import { Expressions, listedAttributes, type Options } from '../internals/index.js';
import { versionAttributeOf } from '../internals/private-members.js';
import type { ModelColumn } from '../models/model-schema.js';
import { BITS, sumOfBits } from '../../sql/flags.js';
import { renderSelected } from '../../sql/render.js';
import { altered } from './expressions.js';
import { isArray } from '../../core/support.js';
import { ColumnFragment, Fragment, oncePerGroup } from './fragments.js';
import type { QueryNode } from './query-node.js';
import { isStableName } from './stable-names.js';

/** A selected column that some or all rows may not show as it is. */
export interface RedactedColumn {
  readonly key: string;
  /** Its name in the SQL. That is one of our own where the key is an alias which something might change on the way. */
  readonly selectedAs: string;
  readonly column: ModelColumn;
  /** Sequelize matches separate includes by this column, so it can go only when that is done. */
  readonly late: boolean;
}

/** What must be done to the rows of one node before anyone sees them. */
export interface Selection {
  /** The keys whose values are shown as they arrive. An expression stands for the key that the database gives it. */
  readonly unredacted: readonly unknown[];
  readonly redacted: readonly RedactedColumn[];
  /** The keys under which the answers to the view's questions arrive, as the bits of numbers. */
  readonly flags: readonly string[];
  /** Keys that were selected for the SQL's sake alone. */
  readonly scaffolding: string[];
  /** Keys named like an attribute, whose value is safe to show but need not be what the row stores. */
  readonly derived: ReadonlySet<string> | undefined;
}

export interface Needs {
  /** What the keys of this node start with in a flat row. */
  readonly prefix: string;
  /** Each result row stands for one stored row of this node, and not for a group. */
  readonly perRow: boolean;
  /** The rows become no instances, which would keep their flags for later. */
  readonly isRaw: boolean;
  /** Sequelize accepts only column names for joining rows. */
  readonly columnsOnly: boolean;
  /** Columns that the statement needs as stored, whether or not they are shown. */
  readonly keys: ReadonlySet<ModelColumn>;
  readonly lateKeys: ReadonlySet<ModelColumn>;
  /** Columns that the statement sorts by outside a limit's subquery, and that the policy may have left unselected. */
  readonly sorted: readonly ModelColumn[];
}

export const NOTHING: Selection = {
  unredacted: [],
  redacted: [],
  flags: [],
  scaffolding: [],
  derived: undefined,
};

/** Whether the application's code needs the column to save the row or to follow an association from it. */
export function isHandle(column: ModelColumn, { schema, view }: Pick<QueryNode, 'schema' | 'view'>): boolean {
  if (column.name === versionAttributeOf(schema.model)) return true;
  return schema.relations().some((relation) => relation.key === column && view.lists(relation));
}

/** The answers to some questions about a node's row, as one number. */
export function bitsFor(questions: readonly Condition[], node: QueryNode): string {
  const sqlContext = node.sqlContext();
  return sumOfBits(questions.map((question) => renderSelected(question, sqlContext)));
}

export const flagsFor = (node: QueryNode, prefix: string): [Fragment, string][] =>
  chunk(node.view.questions, BITS).map((questions, index) => [
    oncePerGroup(new Fragment(() => bitsFor(questions, node)), node),
    prefix + index,
  ]);

function sourceOf(item: unknown, { schema }: QueryNode): { key: unknown; column: ModelColumn | undefined } {
  const [source, key] = isArray(item) ? item : [item, item];
  return { key, column: typeof source === 'string' ? (schema.byField(source) ?? schema.column(source)) : undefined };
}

/**
 * Where an order names the source of `[source, alias]`, Sequelize sorts by the alias, and takes one with a dot for a
 * table and a column. It does not recognize a copy of the source.
 */
function apartFromOrder(item: unknown, node: QueryNode): unknown {
  if (!node.anchor || !isArray(item) || typeof item[1] !== 'string' || !/^\*|\./.test(item[1])) return item;
  const [source, alias] = item;
  if (typeof source !== 'string') return [altered(source as object, {}), alias];
  const column = node.schema.byField(source);
  return column ? [new Fragment(() => node.sqlContext().column(column)), alias] : item;
}

/** Outside a limit's subquery, a condition on this node can read only what the subquery selects. */
function lend(node: QueryNode, attributes: unknown[], lent: ReadonlySet<ModelColumn>, scaffolding: string[]): void {
  for (const column of lent) {
    const taken = attributes.map((item) => sourceOf(item, node)).find(({ key }) => key === column.field);
    if (taken?.column === column) continue;
    if (taken)
      throw unsupported(`The policy needs "${column.name}" here, and an alias has taken its name. Choose another.`);
    attributes.push(node.anchor ? column.field : [column.field, column.field]);
    scaffolding.push(column.field);
  }
}

function lentBy(node: QueryNode): Set<ModelColumn> {
  if (!node.inSubquery) return new Set();
  const tests = node.view.questions.flatMap(testsIn);
  // The table that a statement starts from finds its parent row by the key that points at it.
  const pointer = node.anchor && tests.some(({ kind }) => kind === 'parent') ? [node.relation!.targetKey] : [];
  return new Set([...node.lent, ...(tests.flatMap(columnsOf) as ModelColumn[]), ...pointer]);
}

/** Whether an alias comes back as it is, and means one value only. */
function isFreeName(alias: string, prefix: string, node: QueryNode, selected: readonly { key: unknown }[]): boolean {
  const isSame = (name: unknown): boolean => typeof name === 'string' && name.toLowerCase() === alias.toLowerCase();
  const isFolded = node.sql.quote(alias) === alias && alias !== alias.toLowerCase();
  const isTaken = node.schema.members().some(isSame) || selected.filter(({ key }) => isSame(key)).length > 1;
  return isStableName(alias, prefix) && !isFolded && !isTaken;
}

/** Rewrites the attributes of one node, whoever chose them, and says what is left to do to its rows. */
export function select(
  options: Options,
  node: QueryNode,
  { prefix, perRow, isRaw, columnsOnly, keys, lateKeys, sorted }: Needs,
): Selection {
  const { view, schema } = node;
  const asked = listedAttributes(options.attributes, node.model);
  const lent = lentBy(node);
  const varies = view.questions.length > 0;
  const attributes: unknown[] = [];
  const redacted: RedactedColumn[] = [];
  const scaffolding: string[] = [];
  const derived = new Set<string>();
  let showsAny = false;
  const unredacted: unknown[] = [];
  const sources = asked.map((item) => sourceOf(item, node));
  // A mask gets what the getter gives, and the getter may read any other value of the row.
  const feedsGetter =
    perRow && !node.needsAggregates && sources.some(({ column }) => column?.hasGetter && view.masks(column.name));

  for (const [index, item] of asked.entries()) {
    const { key, column } = sources[index]!;
    if (!column || typeof key !== 'string') {
      if (!view.showsAllFields && (item === '*' || (item instanceof Expressions.Col && item.col === '*'))) {
        throw unsupported(`A scope or a hook selects * from ${schema.name}. Have it list the attributes.`);
      }
      if (typeof key === 'string' && schema.find(key)) derived.add(key);
      attributes.push(apartFromOrder(item, node));
      unredacted.push(key);
      showsAny = true;
      continue;
    }
    const unmasked = view.unmaskedCondition(column);
    const shown = unmasked === TRUE ? TRUE : ((perRow || !varies ? view.shownWhen(column) : unmasked) ?? FALSE);
    const unflagged = varies && !perRow;
    if (shown !== FALSE && (unflagged || (key !== column.name && schema.column(key)))) derived.add(key);
    showsAny ||= shown !== FALSE;
    if (unmasked === TRUE) {
      attributes.push(apartFromOrder(item, node));
      unredacted.push(key);
      continue;
    }
    const own = key === column.name;
    const needed =
      own &&
      (feedsGetter ||
        keys.has(column) ||
        lateKeys.has(column) ||
        (perRow && (column.primary || isHandle(column, node))));
    // A CASE would run its subquery again for each column, and on MariaDB turn JSON into text. The flags serve instead.
    const stored =
      needed ||
      columnsOnly ||
      (perRow && (column.type.kind === 'json' || (hasSubquery(shown) && !node.needsAggregates))) ||
      (lent.has(column) && key === column.field);
    if (shown === FALSE && !needed) continue;
    const value = shown === TRUE || stored ? undefined : oncePerGroup(new ColumnFragment(node, column, shown), node);
    if (unflagged && !stored) {
      attributes.push(value ? [value, key] : item);
      unredacted.push(key);
      continue;
    }
    if (redacted.some((other) => other.key === key && other.column === column)) continue;
    if (unflagged) derived.delete(key);
    // Only a value that the SQL has redacted may keep an alias, by which raw SQL can then sort.
    const isRedacted = value !== undefined && unmasked !== undefined && !view.masks(column.name);
    const keepsAlias = isRedacted && isFreeName(key, prefix, node, sources);
    const selectedAs = own || key === column.field || keepsAlias ? key : `_grant_${index}`;
    attributes.push(value || selectedAs !== key ? [value ?? column.field, selectedAs] : item);
    redacted.push({ key, selectedAs, column, late: own && lateKeys.has(column) });
  }

  // Joining rows of which nothing is shown would appear as empty objects.
  if (!showsAny && node.parent && (columnsOnly || node.isLink)) {
    options.attributes = [];
    options.originalAttributes = [];
    return NOTHING;
  }
  if (attributes.length === 0 && asked.length > 0) {
    attributes.push([new Fragment(() => '1'), '_grant']);
    scaffolding.push('_grant');
  }
  // Sequelize adds keys to a limit's subquery on its own, and raw rows would show them.
  for (const column of node.inSubquery ? [...schema.primaryKey, ...keys] : []) {
    for (const key of new Set([column.name, column.field])) {
      if (attributes.some((item) => sourceOf(item, node).key === key)) continue;
      (view.unmaskedCondition(column) === TRUE ? unredacted : scaffolding).push(key);
    }
  }
  const needsFlags = varies && perRow && (isRaw ? redacted : asked).length > 0;
  const flags = needsFlags ? flagsFor(node, columnsOnly ? '_grantLink' : '_grant') : [];
  const isMissing = (column: ModelColumn): boolean =>
    !attributes.some(
      (item) => item === '*' || [column.name, column.field].includes(sourceOf(item, node).key as string),
    );
  for (const column of perRow ? sorted.filter(isMissing) : []) lent.add(column);
  if (lent.size > 0) lend(node, attributes, lent, scaffolding);
  options.attributes = attributes;
  if (!columnsOnly) addFlags(options, flags, scaffolding);
  const renamed = redacted.filter(({ key, selectedAs }) => key !== selectedAs).map(({ selectedAs }) => selectedAs);
  if (renamed.length > 0 && options.originalAttributes?.length)
    options.originalAttributes = [...options.originalAttributes, ...renamed];
  return {
    unredacted,
    redacted,
    flags: flags.map(([, key]) => key),
    scaffolding,
    derived: derived.size > 0 ? derived : undefined,
  };
}

export function addFlags(options: Options, flags: readonly [Fragment, string][], scaffolding: string[]): void {
  if (flags.length === 0) return;
  const keys = flags.map(([, key]) => key);
  options.attributes = [...(options.attributes as unknown[]), ...flags];
  if (options.originalAttributes?.length) options.originalAttributes = [...options.originalAttributes, ...keys];
  scaffolding.push(...keys);
}
