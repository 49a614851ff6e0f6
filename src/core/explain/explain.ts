import { FALSE, TRUE } from '../conditions/condition.js';
import { evaluate } from '../conditions/evaluate.js';
import type { Decider } from '../policy/decider.js';
import { deniesRows, type Decision } from '../policy/decision.js';
import { layersOf } from '../policy/layers.js';
import { rolesIn } from '../policy/roles.js';
import { explainRules, type RuleReport } from './explain-rules.js';
import { explanationOf, type Explanation, type Verdict } from './explanation.js';
import { fieldVerdicts } from './field-verdicts.js';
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

/** One question, with the tests and the rules of each of the actor's layers. */
interface Part {
  readonly tests: Tests;
  readonly layers: readonly { readonly tests: Tests; readonly rules: readonly RuleReport[] }[];
}

function partOf(decider: Decider, decision: Decision, testsOf: (decision: Decision) => Tests): Part {
  const tests = testsOf(decision);
  const { row, decision: settled } = tests;
  // A boundary's rules see a written row with the presets and stamps that the roles put on it.
  const { presets } =
    (row && settled.grants.find((grant) => evaluate(tests.holds(grant), row))) ?? settled.grants[0] ?? {};
  const { stamps } = decision;
  const alone = layersOf(decision)?.map((layer, index) =>
    testsOf(
      index
        ? { ...layer, stamps, grants: layer.grants.map((grant) => (presets ? { ...grant, presets } : grant)) }
        : layer,
    ),
  );
  return {
    tests,
    layers: (alone ?? [tests]).map((own, layer) => ({ tests: own, rules: explainRules(decider, own, layer) })),
  };
}

interface Reason {
  readonly reason: string;
  readonly rule?: string;
}

/** A refusal is put down to the first layer that refuses by itself. */
function reasonFor(verdict: Verdict, { tests, layers }: Part): Reason {
  const layer =
    verdict === 'refused' && layers.length > 1 ? layers.findIndex((one) => verdictOf(one.tests) === verdict) : 0;
  if (layer === -1) return { reason: 'The roles and the boundaries have no grant of it in common.' };
  const own = reasonIn(verdict, tests, layers[layer]!.rules);
  return layer === 0 ? own : { ...own, reason: `Boundary ${layer} does not allow it. ${own.reason}` };
}

function reasonIn(verdict: Verdict, tests: Tests, rules: readonly RuleReport[]): Reason {
  const holding = (isGrant: boolean): string | undefined =>
    rules.find(
      ({ explained, decidesRows }) => decidesRows && (explained.effect === 'grant') === isGrant && explained.held,
    )?.explained.label;
  if (verdict === 'depends') {
    const misfit = tests.row?.misfitIn?.(tests.allowed(undefined, true), tests.row);
    if (misfit) return { reason: `The row's ${misfit}.` };
    const lacking = tests.row && evaluate(tests.allowed(undefined, true), tests.row);
    return { reason: lacking ? `The rules need "${lacking}", which the row lacks.` : 'The row decides.' };
  }
  const rule = holding(verdict === 'allowed');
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

/** `asked` are the single questions that `decision` is made of, when several actions or resources were asked at once. */
export function explain(
  decider: Decider,
  decision: Decision,
  asked: readonly Decision[],
  testsOf: (decision: Decision) => Tests,
): Explanation {
  const parts = asked.map((one) => partOf(decider, one, testsOf));
  const combined = parts.length === 1 ? parts[0]!.tests : testsOf(decision);
  const verdict = verdictOf(combined);
  const deciding = parts.find(({ tests }) => verdictOf(tests) === verdict) ?? parts[0]!;
  const { reason, rule } = reasonFor(verdict, deciding);
  const rules = parts.flatMap(({ layers }) => layers.flatMap((layer) => layer.rules)).map(({ explained }) => explained);
  const names = (key: 'action' | 'resource'): string => [...new Set(asked.map((one) => one[key]))].join(', ');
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
