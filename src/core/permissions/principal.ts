import { AccessControlError } from '../errors.js';
import { parseList } from '../policy/names.js';
import type { Policy, Subject } from '../policy/policy.js';
import type { Names } from '../policy/public-types.js';
import { keyOfRole, keyOfRoles } from '../policy/roles.js';

const SIMPLE_NAME = /^[^\s,;]+$/;

function asked(parse: () => string[]): string[] {
  try {
    return parse();
  } catch (error) {
    throw new AccessControlError(`Invalid query: ${(error as AccessControlError).advice}`);
  }
}

/** The actions or the resources in a query. */
export const askedNames = (source: unknown, what: string): string[] =>
  typeof source === 'string' && SIMPLE_NAME.test(source) ? [source] : asked(() => parseList(source, what));

export const askedRoles = ({ policy, role }: Principal): string[] => asked(() => policy.store.namedBy(role));

/** Who is asking, as the application gave it. */
export interface Principal {
  readonly policy: Policy;
  readonly role: Names | undefined;
  readonly context: unknown;
}

export function subjectOf(principal: Principal, actor?: unknown): Subject {
  const { policy, role, context } = principal;
  const isSingle = typeof role === 'string' && policy.store.roles.has(role);
  return { policy, roles: isSingle ? keyOfRole(role) : keyOfRoles(askedRoles(principal)), context, actor };
}
