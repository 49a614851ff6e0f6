import { AccessControlError } from '../../core/errors.js';
import { LIMITS } from '../../core/limits.js';
import { isAssociation, isModel, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { suggest } from '../../core/suggest.js';
import { isArray, isPlainObject, toArray } from '../../core/support.js';

/** Whether an include, at any depth, gives its model by name. Those that Sequelize has resolved have a parent. */
export function hasNamedModels(include: unknown, depth = 0): boolean {
  const names = (item: unknown): boolean =>
    isPlainObject(item) && !item.parent && (typeof item.model === 'string' || hasNamedModels(item.include, depth + 1));
  // Deeper includes are refused later.
  return include !== undefined && depth <= LIMITS['include depth'] && toArray(include).some(names);
}

/** The association that a client means by an association's name, or by a model's name with or without an alias. */
function associationNamed(parent: ModelClass, name: string, as: unknown): Options {
  const schema = schemaOf(parent);
  const toModel = schema.relations().filter(({ target }) => target.name.toLowerCase() === name.toLowerCase());
  const exact = schema.relation(typeof as === 'string' ? as : name);
  const fits = exact && (as === undefined || toModel.includes(exact) || exact.name === name);
  const found = fits ? [exact] : as === undefined ? toModel : [];
  if (found.length === 1)
    return { association: found[0]!.association, model: found[0]!.association.target, as: found[0]!.name };
  if (found.length > 1)
    throw new AccessControlError(`${schema.name} has several associations to ${name}. Choose one with "as".`);
  const known = schema.relations().flatMap((relation) => [relation.name, relation.target.name]);
  const wanted = typeof as === 'string' ? as : name;
  throw new AccessControlError(`${schema.name} has no association "${wanted}".${suggest(wanted, known)}`);
}

/** An order item with associations in place of the names that lead to its column. */
function resolveOrderItem(item: unknown, model: ModelClass): unknown {
  if (!isArray(item) || item.length < 2) return item;
  const [head, ...rest] = item;
  const { model: name, as } = isPlainObject(head) ? head : { model: head, as: undefined };
  const schema = schemaOf(model);
  const isStep =
    typeof name === 'string' &&
    (isPlainObject(head) || (!schema.find(name) && schema.relations().some((relation) => relation.answersTo(name))));
  if (!isStep) return item;
  const { association, model: target } = associationNamed(model, name, as);
  return [association, ...(resolveOrderItem(rest, target!) as unknown[])];
}

/** A copy of the query as Sequelize needs it: with associations in place of names, and numbers in place of digits. */
export function resolveNames(given: Options, model: ModelClass): Options {
  const options = { ...given };
  for (const key of ['limit', 'offset']) if (typeof options[key] === 'string') options[key] = Number(options[key]);
  if (!options.include) return options;
  if (isArray(options.order)) options.order = options.order.map((item) => resolveOrderItem(item, model));
  const include = toArray(options.include).map((item) => {
    if (typeof item === 'string') return associationNamed(model, item, undefined);
    if (!isPlainObject(item)) return item;
    const name = [item.association, item.model].find((value) => typeof value === 'string');
    const { model: given, association } = item;
    const resolved: Options = name === undefined ? item : { ...item, ...associationNamed(model, name, item.as) };
    if (isModel(given)) resolved.model = given;
    const target = resolved.model ?? (isAssociation(association) ? association.target : undefined);
    if (isModel(target)) return resolveNames(resolved, target);
    if (hasNamedModels(item.include)) throw new AccessControlError('An include names no model or association.');
    return resolved;
  });
  return { ...options, include };
}
