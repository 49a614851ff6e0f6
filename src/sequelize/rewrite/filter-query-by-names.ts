import { Op } from 'sequelize';
import { FALSE, TRUE } from '../../core/conditions/condition.js';
import { AccessControlError, ForbiddenError, located, unsupported } from '../../core/errors.js';
import { checkLimit } from '../../core/limits.js';
import type { Decider } from '../../core/policy/decider.js';
import { hasGrant, type Decision } from '../../core/policy/decision.js';
import { descend, difference, intersection, union, type FieldList, type Fields } from '../../core/policy/fields.js';
import { eachLayer } from '../../core/policy/layers.js';
import { ruleHeading } from '../../core/policy/rule.js';
import { isAssociation, isExpression, isModel, type ModelClass, type Options } from '../internals/index.js';
import { describeType, isArray, isPlainObject, toArray } from '../../core/support.js';
import { isEquality } from './expression-shapes.js';
import { isJunction } from './where-entries.js';

/** The lists of one of the actor's layers that give fields, and those that take some away. */
interface Lists {
  readonly granted: readonly FieldList[];
  readonly denied: readonly FieldList[];
}

/** One level of a query whose model is not known: only the policy's own names say what is allowed. */
interface Level {
  readonly decider: Decider;
  readonly strict: boolean;
  readonly resource: string;
  readonly fields: Fields;
  readonly layers: readonly Lists[];
}

const needsModel = (what: string): Error =>
  unsupported(`${what}, so this query can only be filtered with its model. Pass { model }, or install guard().`);

function listsOf(decision: Decision): Lists {
  const rules = [...decision.grants, ...decision.denies];
  const conditional = rules.find(
    ({ where, rule }) => rule?.masks ?? (rule?.where && where !== (rule.denies ? FALSE : TRUE)),
  );
  if (conditional) throw located(needsModel('it has a row condition or a mask'), ruleHeading(conditional.rule!.label));
  const lists = (applied: Decision['grants']): FieldList[] =>
    applied.filter(({ where }) => where === TRUE).map(({ fields }) => fields);
  return { granted: lists(decision.grants), denied: lists(decision.denies) };
}

const hasLinksTo = ({ name, sequelize }: ModelClass): boolean =>
  Object.values(sequelize.models).some(({ associations }) =>
    Object.values(associations).some(({ through, target }) => through && target.name === name),
  );

const refuse = ({ resource }: Level, field: string, reason: string): Error =>
  new ForbiddenError(reason, { action: 'read', resource, fields: [field] });

/** The names that the level's lists spell out. */
const spelledIn = ({ layers }: Level): string[] =>
  layers.flatMap(({ granted, denied }) => [...granted, ...denied]).flatMap((list) => list.spelled());

const fieldsOf = ({ granted, denied }: Lists): Fields => difference(union(granted), denied);

/** Without a model, a column's name cannot be told from an attribute's, so a name must be allowed in every spelling. */
function allows(level: Level, name: unknown): boolean {
  if (typeof name !== 'string' || !/^\w+$/.test(name))
    throw needsModel(`An attribute is ${describeType(name)} other than a name`);
  const loose = (text: string): string => text.toLowerCase().replaceAll('_', '');
  const spelled = spelledIn(level);
  const spellings = spelled.includes(name)
    ? [name]
    : [name, ...spelled.filter((other) => loose(other) === loose(name))];
  return spellings.every((spelling) => level.fields.child(spelling).all);
}

function checkName(level: Level, name: unknown): void {
  if (allows(level, name)) return;
  const reason = 'it is not readable, so it cannot be used in a query. Leave it out, or add it to a grant.';
  throw refuse(level, name as string, reason);
}

function checkValue(value: unknown, depth: number): void {
  checkLimit('condition depth', depth);
  if (isExpression(value) || (isPlainObject(value) && Op.col in value)) throw needsModel('A where holds an expression');
  if (!isArray(value) && !isPlainObject(value)) return;
  for (const key of Reflect.ownKeys(value)) checkValue((value as Options)[key], depth + 1);
}

function checkWhere(where: unknown, level: Level, depth = 1): void {
  checkLimit('condition depth', depth);
  if (isArray(where)) return where.forEach((part) => checkWhere(part, level, depth + 1));
  if (!isPlainObject(where)) throw needsModel(`A where is ${describeType(where)}`);
  for (const key of Reflect.ownKeys(where)) {
    const value = (where as Options)[key];
    if (isJunction(key)) checkWhere(value, level, depth + 1);
    else {
      checkValue(value, depth);
      if (key !== 'id' || !isEquality(value)) checkName(level, key);
    }
  }
}

function levelBelow(parent: Level, name: string, model: string): Level {
  const steps = [...new Set([name, model])];
  const step = { name, many: false, answersTo: (segment: string) => steps.includes(segment) };
  const own = eachLayer(parent.decider.decide('read', model, undefined)).map(listsOf);
  const opensByPath = !parent.decider.rules.names(model);
  const below = parent.layers.map((above, layer) => {
    const { granted, denied } = own[layer]!;
    const paths = opensByPath ? above.granted.map((list) => list.explicit(step)) : [];
    const lists = { granted: [...granted, ...paths], denied };
    const inherited = [...above.granted, ...above.denied].map((list) => list.child(step));
    return { ...lists, fields: fieldsOf(lists), denied: [...denied, ...inherited] };
  });
  const fields = intersection([descend(parent.fields, [step]), ...below.map((layer) => layer.fields)]);
  return { ...parent, resource: model, fields, layers: below };
}

function filterInclude(item: unknown, parent: Level): Options {
  const include: Options = isPlainObject(item) ? item : isModel(item) ? { model: item } : { association: item };
  const { association, model, as } = include as { association?: unknown; model?: unknown; as?: unknown };
  if (include.all || include.through) throw needsModel(`An include has "${include.all ? 'all' : 'through'}"`);
  if (typeof association === 'string') throw needsModel(`"${association}" may lead to any model`);
  if (isAssociation(association) ? association.through : isModel(model) && hasLinksTo(model))
    throw needsModel('An include brings joining rows along');
  const target = isModel(model) ? model.name : (model ?? (isAssociation(association) && association.target.name));
  const name = as ?? (isAssociation(association) ? association.as : association) ?? target;
  if (typeof name !== 'string' || typeof target !== 'string')
    throw new AccessControlError('An include names no model.');
  const level = levelBelow(parent, name, target);
  if (!level.fields.any && level.strict) throw refuse(parent, name, 'no grant opens this association.');
  return filterLevel(include, level);
}

function filterLevel(query: Options, level: Level): Options {
  if (query.where) checkWhere(query.where, level);
  if (query.having) checkWhere(query.having, level);
  for (const item of toArray(query.group ?? [])) checkName(level, item);
  for (const item of toArray(query.order ?? [])) {
    const [name, direction = 'ASC', ...rest] = toArray(item);
    if (rest.length > 0 || !/^(ASC|DESC)( NULLS (FIRST|LAST))?$/i.test(direction as string))
      throw needsModel('An order has a path');
    checkName(level, name);
  }
  const result = { ...query };
  if (query.include) result.include = toArray(query.include).map((item) => filterInclude(item, level));
  const included = toArray(result.include ?? []).flatMap((item) => Object.values(item as Options));
  const given = isArray(query.attributes) ? query.attributes : undefined;
  if (query.attributes && !given) throw needsModel('The attributes are not a list');
  const names =
    given ?? [...new Set(spelledIn(level))].filter((name) => /^\w+$/.test(name) && !included.includes(name));
  result.attributes = names.filter((name) => {
    if (allows(level, name)) return true;
    if (given && level.strict) throw refuse(level, name as string, 'no grant lists it.');
    return false;
  });
  return result;
}

/** A copy of the query that the attribute lists allow, for when no model is known. */
export function filterQueryByNames(query: Options, decider: Decider, decision: Decision, strict: boolean): Options {
  const layers = eachLayer(decision).map((own) => (hasGrant(decision) ? listsOf(own) : { granted: [], denied: [] }));
  const fields = intersection(layers.map(fieldsOf));
  return filterLevel(query, { decider, strict, resource: decision.resource, fields, layers });
}
