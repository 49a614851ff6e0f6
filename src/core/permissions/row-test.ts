import { and, FALSE, not, or, type Condition } from '../conditions/condition.js';
import { evaluate } from '../conditions/evaluate.js';
import type { Tests } from '../explain/tests.js';
import { itemsHold, type Decider } from '../policy/decider.js';
import { deniesRows, hasItems, type Applied, type Decision } from '../policy/decision.js';
import { unknownField } from '../policy/field-test.js';
import { descend, type Step } from '../policy/fields.js';
import { isWriteAction } from '../policy/rule.js';
import { Stamping } from '../policy/stamps.js';
import { View } from '../policy/view.js';
import {
  checkPresets,
  getsPresetsOf,
  settledByPresets,
  withGrantedPresets,
  withPresets,
  type Granting,
} from './presets.js';

export type ItemResults = ReadonlyMap<Applied, boolean> | undefined;

const stampingOf = (decider: Decider, { stamps }: Decision): Stamping | undefined =>
  stamps && new Stamping(stamps, (test, values) => withPresets(test, values, decider));

/** The presets that a write would get, if the item functions of its grants agree. */
function likelyPresets(decider: Decider, decision: Decision, row: object, written: object): [string, unknown][] {
  const forcing = decision.grants.filter(({ presets }) => presets);
  if (forcing.length === 0) return [];
  const granting = grantingOf(decider, decision, undefined, decider.adapter.givenFields(written));
  const evidence = decider.adapter.rowOf(row, decision);
  const used = forcing.filter((grant) => evaluate(getsPresetsOf(grant, granting), evidence) !== false);
  return used.flatMap(({ presets }) => [...presets!]);
}

/** Each rule that has item functions, with their results for one row. Those may be promises. */
export function callItems(decider: Decider, decision: Decision, row: object, changes: object): [Applied, unknown[]][] {
  const isNew = decision.action === 'create';
  const written = isNew ? row : changes;
  return [...decision.grants, ...decision.denies].filter(hasItems).map((applied) => {
    const presets = applied.rule!.denies ? likelyPresets(decider, decision, row, written) : applied.presets;
    const forced = Object.fromEntries([...(presets ?? []), ...(stampingOf(decider, decision)?.sure ?? [])]);
    const whole = { ...decider.adapter.valuesOf(row), ...(isNew && forced) };
    return [applied, decider.runItems(applied, whole, { ...decider.adapter.valuesOf(written), ...forced })];
  });
}

export function itemResults(decider: Decider, decision: Decision, row: object, changes: object = {}): ItemResults {
  if (!decision.grants.some(hasItems) && !decision.denies.some(hasItems)) return undefined;
  return new Map(callItems(decider, decision, row, changes).map(([rule, results]) => [rule, itemsHold(rule, results)]));
}

/** What a rule asks of the row at hand. For a create that is the new row, with the rule's own presets on it. */
function ownTest(decider: Decider, applied: Applied, decision: Decision, items: ItemResults): Condition {
  const { action, schema } = decision;
  const { where, check, presets, rule } = applied;
  if (items?.get(applied) === false) return FALSE;
  const isNew = action === 'create';
  const asked = isNew ? (rule?.denies ? or : and)([where, check]) : where;
  const test = schema ? decider.adapter.modelEngine().withOwnRowCounted(asked, action, !rule?.denies) : asked;
  return isNew ? withPresets(stampingOf(decider, decision)?.test(test) ?? test, presets, decider) : test;
}

function grantingOf(decider: Decider, decision: Decision, items: ItemResults, given: readonly string[]): Granting {
  return { grants: decision.grants, holds: (grant) => ownTest(decider, grant, decision, items), given };
}

/** The fields that the input of a create gives, on which it may depend whether the new row gets presets. */
export const givenIn = (decider: Decider, { action }: Decision, row: object): readonly string[] =>
  action === 'create' ? decider.adapter.givenFields(row) : [];

/** That a rule holds for the row at hand. A deny sees a new row as it will be stored. */
export function ruleTest(
  decider: Decider,
  applied: Applied,
  decision: Decision,
  items: ItemResults,
  given: readonly string[],
): Condition {
  const test = ownTest(decider, applied, decision, items);
  if (decision.action !== 'create' || !applied.rule?.denies) return test;
  return withGrantedPresets(test, grantingOf(decider, decision, items, given), decider);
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
  given: readonly string[] = [],
): Condition {
  const { action } = decision;

  if (field !== undefined && action === 'read' && decision.schema && !items)
    return decider.adapter.modelEngine().readableWhen(View.of(decider, decision), field.split('.'));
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
  const written = field === undefined ? given : [...given, field.split('.')[0]!];
  const holds = (applied: Applied): Condition => ruleTest(decider, applied, decision, items, written);
  const allowed = or(grants.map(holds));
  return denies.length === 0 ? allowed : and([allowed, not(or(denies.map(holds)))]);
}

/** For each grant whose presets could conflict with another's, that a new row is allowed and gets them. */
export function presetTests(
  decider: Decider,
  decision: Decision,
  items: ItemResults,
  given: readonly string[],
): Map<Applied, Condition> {
  const forcing = decision.grants.filter(({ presets }) => presets);
  if (decision.action !== 'create' || forcing.length < 2) return new Map();
  const allowed = rowTest(decider, decision, undefined, items, given);
  const granting = grantingOf(decider, decision, items, given);
  return new Map(forcing.map((grant) => [grant, and([allowed, getsPresetsOf(grant, granting)])]));
}

/** Throws if the row is a new one that is sure to get presets that conflict. */
export function checkPresetsOn(decider: Decider, decision: Decision, items: ItemResults, row: object): void {
  if (decision.action !== 'create') return;
  const tests = presetTests(decider, decision, items, givenIn(decider, decision, row));
  checkPresets(tests, (test) => evaluate(test, decider.adapter.rowOf(row, decision)) === true);
}

/** What `allows` would test. Without a row no item function can run, so its answer is assumed either way. */
export function testsOf(decider: Decider, made: Decision, row: object | undefined): Tests {
  // The tests of a create take its presets in themselves.
  const decision = row || made.action === 'create' ? made : settledByPresets(decider, made);
  const given = row ? givenIn(decider, decision, row) : [];
  const asked = [...decision.grants, ...decision.denies].filter(hasItems);
  const assuming = (lenient: boolean): ItemResults =>
    asked.length === 0 ? undefined : new Map(asked.map((rule) => [rule, decision.grants.includes(rule) === lenient]));
  const items = row && itemResults(decider, decision, row);
  if (row) checkPresetsOn(decider, decision, items, row);
  return {
    decision,
    row: row && decider.adapter.rowOf(row, decision),
    items,
    allowed: (field, lenient) => rowTest(decider, decision, field, row ? items : assuming(lenient), given),
    holds: (applied) => ruleTest(decider, applied, decision, items, given),
  };
}
