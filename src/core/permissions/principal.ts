import { AccessControlError } from '../errors.js';
import { parseList } from '../policy/names.js';
import type { Policy, Subject } from '../policy/policy.js';
import type { Names } from '../policy/public-types.js';
import { keyOfRole, keyOfRoles } from '../policy/roles.js';
import { isArray } from '../support.js';

function asked(parse: () => string[]): string[] {
  try {
    return parse();
  } catch (error) {
    throw new AccessControlError(`Invalid query: ${(error as AccessControlError).advice}`);
  }
}

/** The actions or the resources in a query. */
export const askedNames = (source: unknown, what: string): string[] => asked(() => parseList(source, what));

/** A URL with a comma or a semicolon in it, and without one that starts another URL. The group ends before the first. */
const URL_WITH_SEPARATOR = /^((?:\/|\w+:\/\/)[^\s,;]*)(?:[,;](?!\/|\w+:\/\/)[^\s,;]*)+$/;

/** A URL such as `/cards/1,2` is no list. Its start is asked for too, so that a comma cannot get it past a deny. */
export function askedResources(source: unknown): string[] {
  const url = typeof source === 'string' ? URL_WITH_SEPARATOR.exec(source) : null;
  return url ? [url[0], url[1]!] : askedNames(source, 'the resource');
}

export const askedRoles = ({ policy, role }: Principal): string[] => asked(() => policy.store.namedBy(role));

/** Who is asking, as the application gave it. */
export interface Principal {
  readonly policy: Policy;
  readonly role: Names | undefined;
  readonly context: unknown;
  readonly boundaries?: Subject['boundaries'];
  /** The key of `role`, once it has been made for a list. That list is a copy, so it cannot change. */
  key?: string;
}

export function subjectOf(principal: Principal, actor?: unknown): Subject {
  const { policy, role, context, boundaries } = principal;
  if (isArray(role)) principal.key ??= keyOfRoles(askedRoles(principal));
  const isSingle = typeof role === 'string' && policy.store.roles.has(role);
  return {
    policy,
    roles: isSingle ? keyOfRole(role) : (principal.key ?? keyOfRoles(askedRoles(principal))),
    context,
    boundaries,
    actor,
  };
}
