import { AccessControlError } from '../../core/errors.js';
import { rolesIn } from '../../core/policy/roles.js';
import type { Format } from '../redact/format.js';
import { factsOf } from '../redact/loaded.js';
import { isInstance, type Instance, type ModelClass, type Options } from '../internals/index.js';
import { schemaOf, type ModelColumn, type ModelRelation } from '../models/model-schema.js';
import { describeType, isArray, isPlainObject, put, toArray, type Dictionary } from '../../core/support.js';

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
  return schemaOf(instance.constructor).exempt ? rolesIn(subject.roles) : undefined;
}

/** The values without those that the roles may not set, in nested rows too. `link` leads to a joining row among them. */
export function settable(model: ModelClass, values: unknown, roles: readonly string[], link?: ModelRelation): unknown {
  if (isArray(values)) return values.map((item) => settable(model, item, roles, link));
  if (typeof values !== 'object' || values === null || isInstance(values)) return values;
  const schema = schemaOf(model);
  const allowed: Dictionary = {};
  for (const key in values) {
    const value = (values as Dictionary)[key];
    const column = schema.loosely(key.split('.')[0]!) ?? schema.loosely(key);
    const relation = key === link?.name ? link : schema.relation(key);
    if (relation) put(allowed, key, settable(relation.target.model, value, roles, relation.link));
    else if (!column || permits(column, 'set', roles)) put(allowed, key, value);
  }
  return allowed;
}
