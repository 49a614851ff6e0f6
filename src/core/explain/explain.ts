import { FALSE, TRUE } from '../conditions/condition.js';
import { evaluate } from '../conditions/evaluate.js';
import type { Decider } from '../policy/decider.js';
import { deniesRows, type Decision } from '../policy/decision.js';
import { rolesIn } from '../policy/roles.js';
import { explainRules, type RuleReport } from './explain-rules.js';
import { explanationOf, type Explanation, type Verdict } from './explanation.js';
import { fieldVerdicts } from './field-verdicts.js';
import { misfitIn } from './misfit-values.js';
import type { Tests } from './tests.js';

function verdictOf(tests: Tests): Verdict {
  if (tests.row) {
    const answer = evaluate(tests.allowed(undefined, true), tests.row);
    return typeof answer === 'string' ? 'depends' : answer ? 'allowed' : 'refused';
  }
  const { action, grants, denies } = tests.decision;
  const live = grants.filter(({ where, check }) => where !== FALSE && check !== FALSE);
  if (tests.allowed(undefined, true) === FALSE || live.length === 0) return 'refused';
  const unchecked =
    action === 'create' ||
    (live.some(({ where, check }) => where === TRUE && check === TRUE) &&
      denies.every((deny) => !deniesRows(deny) || deny.check === FALSE));
  return unchecked && tests.allowed(undefined, false) === TRUE ? 'allowed' : 'depends';
}

function reasonFor(verdict: Verdict, tests: Tests, rules: readonly RuleReport[]): { reason: string; rule?: string } {
  const holding = (effect: string): string | undefined =>
    rules.find(({ explained, decidesRows }) => decidesRows && explained.effect === effect && explained.held)?.explained
      .label;
  if (verdict === 'depends') {
    const misfit = tests.row && misfitIn(tests.allowed(undefined, true), tests.row);
    if (misfit) return { reason: `The row's ${misfit}.` };
    const lacking = tests.row && evaluate(tests.allowed(undefined, true), tests.row);
    return { reason: lacking ? `The rules need "${lacking}", which the row lacks.` : 'The row decides.' };
  }
  const rule = holding(verdict === 'allowed' ? 'grant' : 'deny');
  if (rule !== undefined)
    return { reason: `The rule "${rule}" ${verdict === 'allowed' ? 'grants' : 'denies'} it.`, rule };
  const grants = rules.map(({ explained }) => explained).filter(({ effect }) => effect === 'grant');
  if (grants.length !== 1) return { reason: grants.length === 0 ? 'No grant covers it.' : 'No grant holds.' };
  return { reason: 'Its only grant does not hold.', rule: grants[0]!.label };
}

/** What else decides on a model, besides the rules that are listed. */
function remarkOn({ action, schema }: Decision, lacksGrant: boolean, { rules }: Decider): string {
  if (schema?.exempt) return ` The guard leaves ${schema.name} unguarded, so its queries are not checked.`;
  if (!schema || !lacksGrant || action !== 'read' || rules.names(schema.name)) return '';
  return ` No grant names ${schema.name}, so a path in a parent's grant may still open it as an include.`;
}

/** `parts` are the single questions that `combined` is made of, when several actions or resources were asked at once. */
export function explain(decider: Decider, combined: Tests, parts: readonly Tests[]): Explanation {
  const verdict = verdictOf(combined);
  const reports = parts.map((part) => explainRules(decider, part));
  const deciding = Math.max(0, parts.map(verdictOf).indexOf(verdict));
  const { reason, rule } = reasonFor(verdict, parts[deciding]!, reports[deciding]!);
  const rules = reports.flat().map(({ explained }) => explained);
  const names = (key: 'action' | 'resource'): string =>
    [...new Set(parts.map(({ decision }) => decision[key]))].join(', ');
  const explained = {
    roles: rolesIn(decider.subject.roles),
    action: names('action'),
    resource: names('resource'),
    verdict,
    reason: reason + remarkOn(combined.decision, verdict === 'refused' && rule === undefined, decider),
    rule,
    rules,
    missing: [...new Set(rules.flatMap(({ missing }) => missing))],
    fields: fieldVerdicts(decider, combined),
    sql: decider.adapter.sqlOf(combined.decision),
  };
  return explanationOf(explained, decider.adapter.showOrigin);
}
