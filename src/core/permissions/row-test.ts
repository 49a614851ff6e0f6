import { and, FALSE, not, or, type Condition } from '../conditions/condition.js';
import type { Tests } from '../explain/tests.js';
import { itemsHold, type Decider } from '../policy/decider.js';
import { deniesRows, hasItems, type Applied, type Decision, type Presets } from '../policy/decision.js';
import { descend, type Step } from '../policy/fields.js';
import { isWriteAction } from '../policy/rule.js';
import { View } from '../policy/view.js';
import { readableWhen, unknownField } from './field-test.js';
import { Proposal } from '../conditions/proposal.js';

export type ItemResults = ReadonlyMap<Applied, boolean> | undefined;

const withPresets = (test: Condition, presets: Presets, { adapter }: Decider): Condition =>
  new Proposal(presets, { isComputed: adapter.isComputed }).test(test);

/** Each rule that has item functions, with their results for one row. Those may be promises. */
export function callItems(
  decider: Decider,
  { action, grants, denies }: Decision,
  row: object,
  changes: object,
): [Applied, unknown[]][] {
  const valuesOf = (data: object): object => ({ ...decider.adapter.valuesOf(data) });
  const written = action === 'create' ? row : changes;
  return [...grants, ...denies]
    .filter(hasItems)
    .map((rule) => [rule, decider.runItems(rule, valuesOf(row), valuesOf(written))]);
}

export function itemResults(decider: Decider, decision: Decision, row: object, changes: object = {}): ItemResults {
  if (!decision.grants.some(hasItems) && !decision.denies.some(hasItems)) return undefined;
  return new Map(callItems(decider, decision, row, changes).map(([rule, results]) => [rule, itemsHold(rule, results)]));
}

/** What a rule asks of the row at hand. For a create that is the new row, with the rule's own presets on it. */
export function ruleTest(decider: Decider, applied: Applied, action: string, items: ItemResults): Condition {
  const { where, check, presets, rule } = applied;
  if (items?.get(applied) === false) return FALSE;
  if (action !== 'create') return where;
  const test = (rule?.denies ? or : and)([where, check]);
  return presets ? withPresets(test, presets, decider) : test;
}

/** Like `ruleTest`. A new row gets presets only where no grant allows it without, and a deny sees it as it will be stored. */
function denyTest(decider: Decider, deny: Applied, { action, grants }: Decision, items: ItemResults): Condition {
  const test = ruleTest(decider, deny, action, items);
  const forcing = action === 'create' ? grants.filter(({ presets }) => presets) : [];
  const forced = forcing.map(({ presets }) => withPresets(test, presets!, decider));
  if (forced.every((variant) => variant === test)) return test;
  const holds = (grant: Applied): Condition => ruleTest(decider, grant, action, items);
  const asGiven = or([...grants.filter(({ presets }) => !presets).map(holds), not(or(forcing.map(holds)))]);
  return or([
    and([asGiven, test]),
    and([not(asGiven), or(forcing.map((grant, index) => and([holds(grant), forced[index]!])))]),
  ]);
}

function stepsOf({ schema }: Decision, field: string): Step[] {
  const [head, ...rest] = field.split('.');
  if (!schema || schema.column(head!) || schema.members().includes(head!))
    return [schema?.relation(head!) ?? head!, ...rest];
  throw unknownField(schema, head!);
}

/** That the action is allowed on a row, or on one field of it. A masked field is not allowed as it is. */
export function rowTest(
  decider: Decider,
  decision: Decision,
  field: string | undefined,
  items: ItemResults,
): Condition {
  const { action } = decision;

  if (field !== undefined && action === 'read' && decision.schema && !items)
    return readableWhen(View.of(decider, decision), field.split('.'));
  let { grants, denies } = decision;
  if (field === undefined) denies = denies.length > 0 ? denies.filter(deniesRows) : denies;
  else {
    const [head, ...rest] = stepsOf(decision, field);
    const writes = isWriteAction(action);
    const kind = typeof head === 'string' ? decision.schema?.column(head)?.type.kind : 'relation';
    const mayNest = kind === undefined || kind === 'json';
    grants = grants.filter(({ fields, rule }) => {
      if (kind === 'relation')
        return descend(writes ? fields.explicit(head!) : fields.child(head!), rest)[rest.length > 0 ? 'self' : 'any'];
      return (
        descend(fields, [head!, ...rest])[mayNest ? 'all' : 'self'] && (writes || !rule?.masks?.has(head as string))
      );
    });
    denies = denies.filter(({ fields }) => descend(fields, [head!, ...rest])[mayNest ? 'any' : 'self']);
  }
  const allowed = or(grants.map((grant) => ruleTest(decider, grant, action, items)));
  return denies.length === 0
    ? allowed
    : and([allowed, not(or(denies.map((deny) => denyTest(decider, deny, decision, items))))]);
}

/** What `allows` would test. Without a row no item function can run, so its answer is assumed either way. */
export function testsOf(decider: Decider, decision: Decision, row: object | undefined): Tests {
  const asked = [...decision.grants, ...decision.denies].filter(hasItems);
  const assuming = (lenient: boolean): ItemResults =>
    asked.length === 0 ? undefined : new Map(asked.map((rule) => [rule, decision.grants.includes(rule) === lenient]));
  const items = row && itemResults(decider, decision, row);
  return {
    decision,
    row: row && decider.adapter.rowOf(row, decision),
    items,
    allowed: (field, lenient) => rowTest(decider, decision, field, row ? items : assuming(lenient)),
    holds: (applied) =>
      applied.rule?.denies
        ? denyTest(decider, applied, decision, items)
        : ruleTest(decider, applied, decision.action, items),
  };
}
