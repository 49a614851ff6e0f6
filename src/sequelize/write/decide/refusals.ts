import { ForbiddenError, nameRules } from '../../../core/errors.js';
import { deniesRows, type Applied, type Decision } from '../../../core/policy/decision.js';
import type { Change } from '../collect/changes.js';

export interface Refusal {
  readonly error: ForbiddenError;
  /** The stored row is not the actor's to write. A bulk write skips such a row, where it would undo all for any other. */
  readonly outOfReach: boolean;
  /** The reason tells something about the row, so it is only for one who may read it. */
  readonly revealing?: boolean;
}

export const labels = (rules: readonly Applied[]): string[] => [
  ...new Set(rules.flatMap(({ rule }) => rule?.label ?? [])),
];

export function forbid(
  { action, resource }: Decision,
  reason: (rules: string) => string,
  rules: readonly Applied[],
  changes: readonly Change[] = [],
): ForbiddenError {
  const names = labels(rules);
  return new ForbiddenError(reason(nameRules(names)), {
    action,
    resource,
    fields: [...new Set(changes.map(({ name }) => name))],
    rule: names.length === 1 ? names[0] : undefined,
    rules: names,
  });
}

/** The same for a missing row as for a forbidden one. */
export const outOfReach = (decision: Decision): ForbiddenError =>
  forbid(decision, (rules) => `the row does not exist, or is outside what ${rules} can reach.`, decision.grants);

export const denial = (decision: Decision, deny: Applied, changes: readonly Change[], hint = ''): ForbiddenError =>
  forbid(
    decision,
    (rule) => `${rule} denies it${hint}.`,
    [deny],
    deniesRows(deny) ? [] : changes.filter((change) => change.coveredBy(deny)),
  );

function listingHint({ action, schema }: Decision, missing: readonly Change[]): string {
  if (missing.some(({ name }) => schema?.relation(name.split('.')[0]!)))
    return ' For writes, * matches no association.';
  const isJson = missing.some(({ name }) => schema?.column(name)?.type.kind === 'json');
  return isJson && action === 'create' ? ' A new row gets its JSON column whole, so all of it must be listed.' : '';
}

export const notListed = (decision: Decision, missing: readonly Change[]): ForbiddenError =>
  forbid(
    decision,
    (rules) =>
      `not among the attributes of ${rules}. Leave it out, or add it to a grant.${listingHint(decision, missing)}`,
    decision.grants,
    missing,
  );
