import { AccessControlError } from '../errors.js';
import type { Format } from '../redact/format.js';
import { factsOf } from '../redact/loaded.js';
import type { Instance, ModelClass, Options } from '../sequelize/internals.js';
import { schemaOf, type ModelColumn } from '../sequelize/model-schema.js';
import { describeType, isArray, isPlainObject, put, toArray, type Dictionary } from '../support.js';

/** The roles in a call's `role` option. One that is there and undefined is a role with no rights. */
export function namedRoles(options: Options | null | undefined): readonly string[] | undefined {
  if (!isPlainObject(options) || !('role' in options)) return undefined;
  const roles = toArray(options.role ?? []);
  if (roles.every((role) => typeof role === 'string')) return roles;
  throw new AccessControlError(`The role option is a name or a list of names, not ${describeType(options.role)}.`);
}

export const permits = ({ roles }: ModelColumn, access: 'get' | 'set', held: readonly string[]): boolean =>
  !roles || held.some((role) => roles[access].includes(role));

/** The roles of a call that names none. Undefined where the policy applies the actor's, or the actor is omnipotent. */
export function impliedRoles(instance: Instance, actor: Format['actor']): readonly string[] | undefined {
  const subject = actor ? actor.subject : factsOf(instance)?.subject;
  if (!subject) return actor ? undefined : [];
  if (!subject.policy.hasRoles) return [];
  return schemaOf(instance.constructor).exempt ? subject.roles.split(',') : undefined;
}

/** The values without those that the roles may not set, in nested rows too. */
export function settable(model: ModelClass, values: unknown, roles: readonly string[]): unknown {
  if (isArray(values)) return values.map((item) => settable(model, item, roles));
  if (!isPlainObject(values)) return values;
  const schema = schemaOf(model);
  const kept: Dictionary = {};
  for (const [key, value] of Object.entries(values)) {
    const [column, relation] = [schema.find(key.split('.')[0]!), schema.relation(key)];
    if (!column || permits(column, 'set', roles))
      put(kept, key, relation ? settable(relation.target.model, value, roles) : value);
  }
  return kept;
}
