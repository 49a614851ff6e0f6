import { FALSE } from '../../core/conditions/condition.js';
import type { Proposal } from '../../core/conditions/proposal.js';
import { AccessControlError } from '../../core/errors.js';
import type { AccessRequest } from '../../core/permissions/access-request.js';
import { checkPresets } from '../../core/permissions/presets.js';
import { callItems, givenIn, presetTests, rowTest, type ItemResults } from '../../core/permissions/row-test.js';
import { itemsHold, type Decider } from '../../core/policy/decider.js';
import { hasItems, type Applied, type Decision } from '../../core/policy/decision.js';
import { isInstance, type Instance, type Options } from '../internals/index.js';
import { schemaOf } from '../models/model-schema.js';
import { keyOf } from '../stored-rows/keys.js';
import { NewRowAnswers } from '../stored-rows/new-row-answers.js';
import { Table } from '../stored-rows/table.js';
import { proposeInsert } from '../stored-rows/values.js';
import { lendTransaction } from '../transactions/owners.js';
import { checkChanges } from './asked.js';
import { verifyChange } from './verify-change.js';

async function awaitItems(decider: Decider, decision: Decision, row: object): Promise<ItemResults> {
  const results = new Map<Applied, boolean>();
  for (const [rule, pending] of callItems(decider, decision, row, {}))
    results.set(rule, itemsHold(rule, await Promise.all(pending)));
  return results;
}

/** What saving an unsaved instance would store. */
export function proposalOf({ constructor, dataValues }: Instance): Proposal {
  const given = schemaOf(constructor)
    .stored()
    .filter(({ name }) => dataValues[name] !== undefined);
  return proposeInsert(new Map(given.map(({ name }) => [name, dataValues[name]])));
}

/** Asks the database whether the request allows the stored row of an instance, or for a create the new one. */
async function verifyRow(
  request: AccessRequest,
  instance: Instance,
  field: string | undefined,
  { changes, ...options }: Options,
): Promise<boolean> {
  const { decider } = request;
  const decision = await decider.settle(() => request.validated(request.decisionFor(instance)));
  const table = new Table(instance.constructor, options);
  if (changes !== undefined) {
    checkChanges(changes, decision.action, table.schema);
    if (field !== undefined) throw new AccessControlError('verify() takes a field or changes, not both.');
    return !instance.isNewRecord && verifyChange(decider, decision, table, keyOf(instance), changes);
  }
  if (decision.action === 'create') {
    const items = await awaitItems(decider, decision, instance);
    const given = givenIn(decider, decision, instance);
    const row = proposalOf(instance);
    const question = row.test(rowTest(decider, decision, field, items, given));
    const tests = [...presetTests(decider, decision, items, given)];
    const forcing = new Map(tests.map(([grant, test]) => [grant, row.test(test)]));
    const holds = await new NewRowAnswers().ask(table, [question, ...forcing.values()]);
    checkPresets(forcing, holds);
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
  const [stored] = test === FALSE ? [] : await table.find({ keys: [key], questions: [test] });
  return stored?.holds(test) ?? false;
}

export async function verify(
  request: AccessRequest,
  instance: unknown,
  field: string | undefined,
  options: Options,
): Promise<boolean> {
  if (!isInstance(instance))
    throw new AccessControlError('verify() takes an instance. For a plain object, use allows().');
  return lendTransaction(options.transaction, () => verifyRow(request, instance, field, options));
}
