import { AccessControlError, located } from '../errors.js';
import { parseList } from '../policy/names.js';
import type { Policy, Subject } from '../policy/policy.js';
import type { Names } from '../policy/public-types.js';

const SIMPLE_NAME = /^[^\s,;]+$/;

/** The names in a query, such as its roles or its action. */
export function askedNames(source: unknown, what: string): string[] {
  if (typeof source === 'string' && SIMPLE_NAME.test(source)) return [source];
  try {
    return parseList(source, what);
  } catch (error) {
    throw new AccessControlError((located(error, 'Invalid query') as Error).message);
  }
}

/** Who is asking, as the application gave it. */
export interface Principal {
  readonly policy: Policy;
  readonly role: Names | undefined;
  readonly context: unknown;
}

export function subjectOf({ policy, role, context }: Principal, actor?: unknown): Subject {
  const isSingle = typeof role === 'string' && policy.store.roles.has(role);
  return { policy, roles: isSingle ? role : [...new Set(askedNames(role, 'the role'))].sort().join(), context, actor };
}
