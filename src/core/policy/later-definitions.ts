/** Tells the mistakes that start-up may yet mend, by adding a model, an association or a grant, from those that it cannot. */
import type { Mistake } from './validate.js';

const MISSING_MODEL = /which is no model or granted resource\.|^it excludes "[^"]*", which matches nothing\./;
const MISSING_MEMBER = / has no (?:association|field) "/;
const MISSING_GRANT = /, which nothing grants\./;
const MISSING_COLUMN = / has no column "([^"]*)"|^it (?:sets|masks) "([^"]*)", which \S+ lacks\./;

/** How far a program has come, before its first guarded call. */
export interface StartUp {
  /** The policy has rules, which a wrong load would lose. */
  readonly hasRules: boolean;
  readonly hasConnected: boolean;
}

export function mayBeDefinedLater({ message }: Mistake, { hasRules, hasConnected }: StartUp): boolean {
  if (hasRules && hasConnected) return false;
  if ([MISSING_MODEL, MISSING_MEMBER, MISSING_GRANT].some((missing) => missing.test(message))) return true;
  const [, tested, column = tested] = MISSING_COLUMN.exec(message) ?? [];
  if (column === undefined) return false;
  // An association adds its foreign key, which may have any name, and mostly has one like `ownerId`.
  return /id$/i.test(column) || (!hasConnected && !message.includes('Did you mean'));
}
