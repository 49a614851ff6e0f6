import { Access } from '../../core/access/access.js';
import { Rules, rulesOf } from '../../sequelize/attributes/rules.js';
import { AccessControlError } from '../../core/errors.js';
import { installationOf } from '../../sequelize/guard/installation.js';
import type { Policy } from '../../core/policy/policy.js';
import type { Mistake } from '../../core/policy/validate.js';
import type { Database } from '../../sequelize/internals/index.js';
import { Sql } from '../../sql/sql.js';
import { error, type Finding } from './finding.js';

/** The refusals of the guard's own set-up. Refusals that are about a rule are all reported already. */
function refusalOf(check: () => unknown): Finding[] {
  try {
    check();
    return [];
  } catch (refusal) {
    if (!(refusal instanceof AccessControlError)) throw refusal;
    const reported = refusal.code === 'UNCOMMITTED_RULE' || refusal.advice.startsWith('Rule "');
    return reported ? [] : [error('invalid-guard', undefined, refusal.advice)];
  }
}

export function startUpFindings(policy: Policy, database: Database, mistakes: readonly Mistake[]): Finding[] {
  const drafts = [...policy.drafts].map((draft) => {
    const message = `${draft.describeDraft()} was never committed, so every decision throws. End the rule with .on(resource).`;
    const origin = draft instanceof Access ? draft.locateDraft() : undefined;
    return { ...error('uncommitted-rule', undefined, message), origin };
  });
  const installation = installationOf(database);
  const stranger = installation && installation.policy !== policy;
  return [
    ...drafts,
    ...refusalOf(() => Sql.of(database)),
    ...Object.values(database.models).flatMap((model) =>
      refusalOf(() => (rulesOf(model) ?? new Rules(model)).checked()),
    ),
    ...(stranger
      ? [error('invalid-guard', undefined, 'These models are guarded by another AccessControl than this one.')]
      : refusalOf(() => installation?.validate())),
    ...mistakes.map(({ rule, message }) => error('invalid-rule', rule, message.replace(/^it /, 'It '))),
  ];
}
