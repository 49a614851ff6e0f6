import type { Condition } from '../../../core/conditions/condition.js';
import { ForbiddenError, nameRules } from '../../../core/errors.js';
import { CANNOT_STAMP, deniesRows, type Applied, type Decision } from '../../../core/policy/decision.js';
import { isStamp } from '../../../core/policy/rule.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import type { Change } from '../collect/changes.js';
import { candidates } from './accepting.js';

/** A rule that may stand for several. See `merged-rules.ts`. */
export interface MergedRule extends Applied {
  readonly members?: readonly Applied[];
}

/** Puts further questions on a refused row to the database. */
export type Ask = (questions: readonly Condition[]) => Promise<Holds>;

/** Words a refusal. Only now is it asked which of the rules that were merged is to blame. */
export type Explain = (ask: Ask) => ForbiddenError | Promise<ForbiddenError>;

export interface Refusal {
  readonly explain: Explain;
  /** The stored row is not the actor's to write. A bulk write skips such a row, where it would undo all for any other. */
  readonly outOfReach: boolean;
  /** The reason tells something about the row, so it is only for one who may read it. */
  readonly revealing?: boolean;
}

const membersOf = (rules: readonly MergedRule[]): Applied[] => [
  ...new Set(rules.flatMap((rule) => rule.members ?? rule)),
];

export const labels = (rules: readonly MergedRule[]): string[] => [
  ...new Set(membersOf(rules).flatMap(({ rule }) => rule?.label ?? [])),
];

/** The members of these rules for which a question holds. Related rows may have changed meanwhile, so that none does. */
export async function culprits(
  rules: readonly MergedRule[],
  questionOf: (rule: Applied) => Condition,
  ask: Ask,
): Promise<Applied[]> {
  const members = membersOf(rules);
  if (rules.every((rule) => !rule.members) || labels(members).length < 2) return members;
  const questions = members.map(questionOf);
  const holds = await ask(questions);
  const guilty = members.filter((_, index) => holds(questions[index]!));
  return guilty.length > 0 ? guilty : members;
}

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
export const outOfReach = (decision: Decision, changes: readonly Change[] = []): ForbiddenError =>
  forbid(
    decision,
    (rules) => `the row does not exist, or is outside what ${rules} can reach.`,
    candidates(decision.grants, changes),
  );

/** Some grant reaches the row, but none of those that list these changes. */
export const listedElsewhere = (decision: Decision, missing: readonly Change[]): ForbiddenError =>
  forbid(
    decision,
    (rules) => `this row is outside what ${rules} can reach, and no other grant lists that.`,
    candidates(decision.grants, missing),
    missing,
  );

/** Only grants that do not apply to the actor's context list these changes. */
export const listedOutOfContext = (
  decision: Decision,
  grants: readonly Applied[],
  missing: readonly Change[],
): ForbiddenError =>
  forbid(
    decision,
    (rules) => `this context does not meet ${rules}, and no other grant lists that.`,
    candidates(grants, missing),
    missing,
  );

export const denial = (decision: Decision, deny: Applied, changes: readonly Change[], hint = ''): ForbiddenError =>
  forbid(
    decision,
    (rule) => `${rule} ${deny.rule && isStamp(deny.rule) ? CANNOT_STAMP : `denies it${hint}.`}`,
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
