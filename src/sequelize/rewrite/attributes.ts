import { TRUE } from '../../core/conditions/condition.js';
import { AccessControlError, unsupported } from '../../core/errors.js';
import { Expressions, isExpression } from '../internals/index.js';

import { describeType, isArray, isPlainObject, toArray } from '../../core/support.js';
import { checkExpression } from './expressions.js';
import { AliasFragment, oncePerGroup, type Fragment } from './fragments.js';
import type { QueryNode } from './query-node.js';
import { forbidden, type Alias, type Position, type Reference, type References } from './references.js';

/** Whether the selection goes on. What is never readable is dropped later, together with what a scope selected. */
function checkSelected({ node, column }: Reference, references: References): boolean {
  if (node.view.shownWhen(column)) return true;
  if (references.strict) throw forbidden(node, column.name, 'no grant lists it. Leave it out of the attributes.');
  return false;
}

function aliasOf(name: string, value: Reference | object): Alias {
  if (!isExpression(value)) {
    const source = value as Reference;
    return { name, source, at: () => new AliasFragment(() => source.node.sqlContext().column(source.column)) };
  }
  const [inner] = value instanceof Expressions.Fn && /^distinct$/i.test(String(value.fn)) ? value.args : [];
  const at = (position: Position): Fragment => {
    const checked = checkExpression(isExpression(inner) ? inner : value, {
      ...position,
      clause: 'select',
      overResult: undefined,
    });
    return new AliasFragment(() => `(${position.node.sql.generator.escape(checked)})`);
  };
  return { name, at };
}

/** Under `quoteIdentifiers: false`, Sequelize writes the aliases of the table that a statement starts from as they are. */
function checkUnquoted(alias: string, node: QueryNode): void {
  if (node.sql.quote(alias) !== alias || /^[\p{L}_][\p{L}\p{N}_]*$/u.test(alias)) return;
  if (node.anchor && !node.sql.database.options.minifyAliases)
    throw new AccessControlError(`Sequelize would not quote the alias "${alias}". Use letters, digits and "_" only.`);
  node.namesColumns = true;
}

/** What every instance has, besides its class's members. */
const INSTANCE_KEYS = ['dataValues', 'isNewRecord', 'uniqno'];

/** The name for the joining rows on each row of `target`. Sequelize puts it in SQL, and sets it on the instances. */
export function checkThroughAlias(alias: unknown, { schema, model }: QueryNode): string {
  if (typeof alias !== 'string' || !/^(?!_grant)[\p{L}_][\p{L}\p{N}_ -]*$/iu.test(alias))
    throw new AccessControlError('The alias of a through is a name of letters, digits, spaces, "_" and "-".');
  const taken = [...schema.members(), ...schema.stored().map(({ field }) => field), ...INSTANCE_KEYS];
  const isInternal = /^_(changed|options|previousDataValues)$/.test(alias) || alias in model.prototype;
  if (isInternal || taken.some((name) => name.toLowerCase() === alias.toLowerCase()))
    throw new AccessControlError(`The through alias "${alias}" is a member of ${schema.name} already. Choose another.`);
  return alias;
}

/** An alias must not pass a value off as a key that rows are joined by, nor stand in for a hidden column in SQL. */
function checkAlias(alias: unknown, value: Reference | object, node: QueryNode, references: References): string {
  const selected = isExpression(value) ? undefined : (value as Reference);
  const source = selected?.node === node ? selected.column : undefined;
  if (typeof alias !== 'string' || /["`\0]|(^|\W)_grant/i.test(alias)) {
    throw new AccessControlError('An alias is text without quotes in which no word starts with "_grant".');
  }
  checkUnquoted(alias, node);
  const nested = alias.includes('.') && node.enter(alias.split('.')[0]!);
  if (nested && references.joined.includes(nested))
    throw unsupported(`The alias "${alias}" would be taken for a field of an include. Choose one without a dot.`);
  // MariaDB and MySQL drop the spaces and control characters that a name starts with.
  const lower = alias.replace(/^[\p{Cc} ]+/u, '').toLowerCase();
  for (const column of node.schema.stored()) {
    if (column === source || (column.name.toLowerCase() !== lower && column.field.toLowerCase() !== lower)) continue;
    const joins = node.schema.relations().some(({ key }) => key === column) || node.relation?.targetKey === column;
    const when = node.view.unmaskedCondition(column);
    const readable = when === TRUE || (when !== undefined && !selected && !column.primary && !joins);
    if (readable && !(joins && references.joined.length > 1) && !(joins && node.parent)) continue;
    throw forbidden(
      node,
      column.name,
      `the alias "${alias}" would pass another value off as this field. Choose another.`,
    );
  }
  if (node === references.root && source?.name !== alias && source?.field !== alias)
    references.declare(aliasOf(alias, value));
  return alias;
}

/** A column of another table, which the selection of this one cannot mask or leave out later. */
function selectForeign(reference: Reference, written: unknown, alias: string, references: References): unknown[] {
  if (!checkSelected(reference, references)) {
    references.settings.onWithheld?.(reference.node.schema.name, reference.column.name);
    return [];
  }
  const partial = references.use(reference);
  return [partial ? [oncePerGroup(partial, references.root), alias] : written];
}

function checkItem(item: unknown, node: QueryNode, references: References): unknown[] {
  const position: Position = { references, node, clause: 'select', perGroup: true, risk: references.selecting };
  if (isExpression(item)) return [checkExpression(item, position)];
  if (item === '*')
    return node.view.showsAllFields && !node.parent ? [item] : node.schema.stored().map(({ field }) => [field, field]);
  if (typeof item === 'string') {
    const own = node.schema.find(item);
    if (own) {
      checkSelected({ node, column: own }, references);
      return [item];
    }
    const reference = item.includes('.') && !node.parent ? references.qualified(item) : references.column(node, item);
    return selectForeign(reference, item, item.split('.').at(-1)!, references);
  }
  if (!isArray(item) || item.length !== 2) {
    throw new AccessControlError(
      `An attribute is a name or [value, alias], not ${isArray(item) ? `a list of ${item.length}` : describeType(item)}.`,
    );
  }
  const [source, alias] = item;
  if (typeof source === 'string') {
    const column = node.schema.byField(source) ?? references.column(node, source).column;
    checkSelected({ node, column }, references);
    return [[column.field, checkAlias(alias, { node, column }, node, references)]];
  }
  if (!isExpression(source)) throw new AccessControlError(`An attribute cannot select ${describeType(source)}.`);
  if (source instanceof Expressions.Col && typeof source.col === 'string') {
    const reference = references.named(source.col, position) as Reference;
    const { column } = reference;
    if (reference.node === node && node.view.unmaskedCondition(column) !== TRUE)
      return checkItem([column.field, alias], node, references);
    return selectForeign(reference, item, checkAlias(alias, reference, node, references), references);
  }
  return [[checkExpression(source, position), checkAlias(alias, source, node, references)]];
}

/** Checks the caller's `attributes`, and returns what to select in their place. */
export function checkAttributes(attributes: unknown, node: QueryNode, references: References): unknown {
  const checkAll = (items: unknown): unknown[] => toArray(items).flatMap((item) => checkItem(item, node, references));
  if (isArray(attributes)) {
    const checked = checkAll(attributes);
    return checked.length === 0 && attributes.length > 0 ? node.schema.primaryKey.map(({ name }) => name) : checked;
  }
  if (!isPlainObject(attributes)) {
    throw new AccessControlError(`Attributes are a list or { include, exclude }, not ${describeType(attributes)}.`);
  }
  return attributes.include ? { ...attributes, include: checkAll(attributes.include) } : attributes;
}
