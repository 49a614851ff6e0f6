import { AccessControlError, unsupported } from '../../core/errors.js';
import { Expressions, isAssociation, isExpression, isModel } from '../internals/index.js';
import { includedAssociation } from '../internals/private-members.js';
import { relationOf, schemaOf } from '../models/model-schema.js';
import { describeType, isArray, isPlainObject } from '../../core/support.js';
import { checkExpression } from './expressions.js';
import { Fragment, oncePerGroup } from './fragments.js';
import { attributeReference, useName } from './positions.js';
import type { QueryNode } from './query-node.js';
import type { Position, Reference, References, Use } from './references.js';

const DIRECTION = /^((ASC|DESC)( NULLS (FIRST|LAST))?|NULLS (FIRST|LAST))$/i;

/** The include that one element of an order item leads to; undefined when it is the column. */
function step(node: QueryNode, element: unknown): QueryNode | undefined {
  if (typeof element === 'string') return node.schema.relation(element) && node.enter(element);
  if (isAssociation(element)) return node.enter(element.as) ?? node.child(relationOf(element));
  const { model, as } = isPlainObject(element) ? element : { model: element, as: undefined };
  if (!isModel(model)) return undefined;
  const link = node.relation?.link;
  if (link?.target === schemaOf(model) && as === undefined) return node.child(link);
  const aliased = as === undefined && node.schema.relation(model.name)?.target === schemaOf(model);
  return node.child(relationOf(includedAssociation(node.model, model, aliased ? model.name : as)));
}

function sortBy(reference: Reference, references: References, use?: Use): Fragment | undefined {
  const partial = references.use(reference, use);
  return partial && oncePerGroup(partial, references.root);
}

function checkItem(item: unknown, order: Position): unknown {
  const { references } = order;
  const elements = isArray(item) ? item : [item];
  let node = references.root;
  let index = 0;
  for (; index < elements.length - 1; index++) {
    const next = step(node, elements[index]);
    if (!next) break;
    node = next;
  }
  const [subject, ...rest] = elements.slice(index);
  const position = { ...order, node };
  const suffix = rest.map((element) => {
    if (typeof element === 'string' && DIRECTION.test(element)) return element;
    if (element instanceof Expressions.Literal) return checkExpression(element, position);
    throw new AccessControlError(
      `An order item is [associations…, column, direction]. This one has ${describeType(element)} after what was taken for its column.`,
    );
  });
  const rebuilt = (replacement: unknown): unknown[] => {
    if (replacement === undefined) return [...elements.slice(0, index), subject, ...suffix];
    if (index === 0) return [replacement, ...suffix];
    // Sequelize also sorts its limit subquery by any item that seems not to start with an include.
    return [Object.assign(new Fragment(() => (replacement as Fragment).write()), { model: node.model }), ...suffix];
  };

  if (index > 0 && subject instanceof Expressions.Col && typeof subject.col === 'string') {
    return rebuilt(sortBy(references.column(node, subject.col), references));
  }
  if (subject instanceof Expressions.Col) return rebuilt(useName(subject.col, position, false, true));
  if (isExpression(subject)) {
    const checked = checkExpression(subject, position);
    if (index === 0) return rebuilt(checked);
    if (subject instanceof Expressions.Literal) return [...elements.slice(0, index), checked, ...suffix];
    throw unsupported('In an order item, a function names its columns in full and needs no include before it.');
  }
  if (typeof subject !== 'string') return rebuilt(sortBy(attributeReference(subject, references), references));
  if (index === 0 && references.isAlias(subject)) return rebuilt(useName(subject, position, false, true));

  const [name, ...inside] = subject.split('.');
  const reference = references.column(node, name!);
  if (inside.length > 0 && (reference.column.type.kind !== 'json' || index > 0 || !/^[\w.-]+$/.test(subject))) {
    throw new AccessControlError(`Cannot sort by "${subject}". To sort by an include, write [association, column].`);
  }
  if (inside.length > 0 && !node.sql.dialect.jsonPathsCannotFail) references.sorting.mayFail = true;
  const partial = sortBy(reference, references, { paths: [inside] });
  if (!partial || inside.length === 0) return rebuilt(partial);
  const { generator } = node.sql;
  const placeholder = generator.quoteIdentifier('?', true);
  return rebuilt(
    new Fragment(() => generator.jsonPathExtractionQuery(placeholder, inside).split(placeholder).join(partial.write())),
  );
}

export function checkOrder(order: unknown, references: References): unknown {
  const { root, sorting } = references;
  const position: Position = { references, node: root, clause: 'order', perGroup: true, risk: sorting };
  if (order instanceof Expressions.Col) return useName(order.col, position, false, true) ?? order;
  if (isExpression(order)) return checkExpression(order, position);
  if (!isArray(order)) throw new AccessControlError(`An order is a list, not ${describeType(order)}.`);
  return order.map((item) => checkItem(item, position));
}

export function checkGroup(group: unknown, references: References): unknown {
  if (isArray(group)) return group.map((item) => checkGroup(item, references));
  const position = { references, node: references.root, risk: references.sorting };
  const name = group instanceof Expressions.Col ? group.col : group;
  if (typeof name !== 'string' && isExpression(group)) return checkExpression(group, position);
  const found = typeof name === 'string' ? references.named(name, position) : attributeReference(group, references);
  if (!found || found instanceof Fragment) return found ?? group;
  // A group for each row tells no more than the rows themselves do.
  const byKey = references.hidesGroups && found.node.schema.primaryKey.length === 1;
  return references.use(found, { byKey }) ?? group;
}
