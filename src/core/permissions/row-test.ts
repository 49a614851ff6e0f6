import { and, constant, FALSE, not, or, type Condition } from '../conditions/condition.js';
import type { Row } from '../conditions/evaluate.js';
import type { Tests } from '../explain/tests.js';
import { itemsHold, type Decider } from '../policy/decider.js';
import { deniesRows, hasItems, type Applied, type Decision } from '../policy/decision.js';
import { descend, type Step } from '../policy/fields.js';
import { isWriteAction } from '../policy/rule.js';
import { View } from '../policy/view.js';
import { rowOf } from '../../sequelize/redact/evidence.js';
import { isInstance, type Instance, type Options } from '../../sequelize/internals/index.js';
import type { ModelColumn, ModelSchema } from '../../sequelize/models/model-schema.js';
import { readableWhen, unknownField } from './field-test.js';
import { keyOf } from '../../sequelize/stored-rows/keys.js';
import { Table } from '../../sequelize/stored-rows/table.js';
import { defaultOf, proposeInsert, proposeUpdate } from '../../sequelize/stored-rows/values.js';

import type { Dictionary } from '../support.js';

export type ItemResults = ReadonlyMap<Applied, boolean> | undefined;

const valuesOf = (row: object): Dictionary => ({ ...(isInstance(row) ? row.dataValues : row) });

function callItems(
  decider: Decider,
  { action, grants, denies }: Decision,
  row: object,
  changes: object,
): [Applied, unknown[]][] {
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
export function ruleTest(applied: Applied, action: string, items: ItemResults): Condition {
  const { where, check, presets, rule } = applied;
  if (items?.get(applied) === false) return FALSE;
  if (action !== 'create') return where;
  const test = (rule?.denies ? or : and)([where, check]);
  return presets ? proposeUpdate(presets).test(test) : test;
}

/** Like `ruleTest`. A new row gets presets only where no grant allows it without, and a deny sees it as it will be stored. */
function denyTest(deny: Applied, { action, grants }: Decision, items: ItemResults): Condition {
  const test = ruleTest(deny, action, items);
  const forcing = action === 'create' ? grants.filter(({ presets }) => presets) : [];
  const forced = forcing.map(({ presets }) => proposeUpdate(presets!).test(test));
  if (forced.every((variant) => variant === test)) return test;
  const holds = (grant: Applied): Condition => ruleTest(grant, action, items);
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
    const whole = kind === undefined || kind === 'json';
    grants = grants.filter(({ fields, rule }) => {
      if (kind === 'relation')
        return descend(writes ? fields.explicit(head!) : fields.child(head!), rest)[rest.length > 0 ? 'self' : 'any'];
      return descend(fields, [head!, ...rest])[whole ? 'all' : 'self'] && (writes || !rule?.masks?.has(head as string));
    });
    denies = denies.filter(({ fields }) => descend(fields, [head!, ...rest])[whole ? 'any' : 'self']);
  }
  const allowed = or(grants.map((grant) => ruleTest(grant, action, items)));
  return denies.length === 0 ? allowed : and([allowed, not(or(denies.map((deny) => denyTest(deny, decision, items))))]);
}

/** The data as evidence. In the input of a create, a column that is left out will get its default. */
export function inputRow({ action, schema }: Decision, data: object): Row {
  const row = rowOf(data);
  if (action !== 'create' || !schema) return row;
  const value = (name: string): unknown => {
    const given = row.value(name);
    const column = schema.column(name) as ModelColumn | undefined;
    return given === undefined && column ? defaultOf(column) : given;
  };
  return { value, related: (relation) => row.related(relation) };
}

/** What `allows` would test. Without a row no item function can run, so its answer is assumed either way. */
export function testsOf(decider: Decider, decision: Decision, row: object | undefined): Tests {
  const asked = [...decision.grants, ...decision.denies].filter(hasItems);
  const assuming = (lenient: boolean): ItemResults =>
    asked.length === 0 ? undefined : new Map(asked.map((rule) => [rule, decision.grants.includes(rule) === lenient]));
  const items = row && itemResults(decider, decision, row);
  return {
    decision,
    row: row && inputRow(decision, row),
    items,
    allowed: (field, lenient) => rowTest(decider, decision, field, row ? items : assuming(lenient)),
    holds: (applied) =>
      applied.rule?.denies ? denyTest(applied, decision, items) : ruleTest(applied, decision.action, items),
  };
}

async function awaitItems(decider: Decider, decision: Decision, row: object): Promise<ItemResults> {
  const results = new Map<Applied, boolean>();
  for (const [rule, pending] of callItems(decider, decision, row, {}))
    results.set(rule, itemsHold(rule, await Promise.all(pending)));
  return results;
}

export async function verifyRow(
  decider: Decider,
  decision: Decision,
  instance: Instance,
  field: string | undefined,
  options: Options,
): Promise<boolean> {
  const table = new Table(instance.constructor, options);
  if (decision.action === 'create') {
    const test = rowTest(decider, decision, field, await awaitItems(decider, decision, instance));
    const values = (decision.schema as ModelSchema)
      .stored()
      .map(({ name }) => [name, instance.dataValues[name]] as const);
    const question = proposeInsert(new Map(values.filter(([, value]) => value !== undefined))).test(test);
    const holds = await table.ask([question]);
    return holds(question);
  }
  if (instance.isNewRecord) return false;
  const key = keyOf(instance);
  let items: ItemResults;
  if ([...decision.grants, ...decision.denies].some(hasItems)) {
    const [stored] = await table.find({ keys: [key], questions: [], values: true });
    items = stored && (await awaitItems(decider, decision, stored.values));
  }
  const test = await decider.settle(() => rowTest(decider, decision, field, items));
  const [stored] = test === constant(false) ? [] : await table.find({ keys: [key], questions: [test] });
  return stored?.holds(test) ?? false;
}
