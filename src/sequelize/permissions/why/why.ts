/** `explain`, with the database in place of a loaded row. */
import { constant, type Test } from '../../../core/conditions/condition.js';
import type { Row } from '../../../core/conditions/row.js';
import { convert, isComparable } from '../../../core/conditions/values.js';
import { AccessControlError } from '../../../core/errors.js';
import { explain } from '../../../core/explain/explain.js';
import { explanationOf, type Explanation } from '../../../core/explain/explanation.js';
import type { Tests } from '../../../core/explain/tests.js';
import { checkOptionNames } from '../../../core/options.js';
import type { AccessRequest } from '../../../core/permissions/access-request.js';
import { callItems, givenIn, rowTest, ruleTest, testsOf } from '../../../core/permissions/row-test.js';
import { itemsHold, type Decider } from '../../../core/policy/decider.js';
import { hasItems, type Applied, type Decision } from '../../../core/policy/decision.js';
import { eachLayer } from '../../../core/policy/layers.js';
import { isPlainObject, type Dictionary } from '../../../core/support.js';
import { withSurroundings } from '../../audience/surroundings.js';
import { isInstance, type Instance, type Options } from '../../internals/index.js';
import { timestampsOf } from '../../internals/private-members.js';
import type { ModelSchema } from '../../models/model-schema.js';
import { keyOf, valueOf } from '../../stored-rows/keys.js';
import { NewRowAnswers } from '../../stored-rows/new-row-answers.js';
import type { Holds } from '../../stored-rows/own-questions.js';
import { Table } from '../../stored-rows/table.js';
import { lendTransaction } from '../../transactions/owners.js';
import { proposalOf, verify } from '../verify.js';
import { answeredRow, Answers } from './answered-row.js';
import { ChangeTests } from './asked-change.js';

/** An instance that stands for the row of a key. */
function instanceFor({ summary }: AccessRequest, given: unknown): Instance {
  if (isInstance(given)) return given;
  const schema = summary.schema as ModelSchema | undefined;
  if (!schema) throw new AccessControlError('why() takes a key only where the resource is a model. Pass an instance.');
  if (summary.action === 'create') throw new AccessControlError('For a create, why() takes an unsaved instance.');
  const names = schema.primaryKey.map(({ name }) => name);
  const key = names.map((name) => (isPlainObject(given) ? given[name] : names.length === 1 ? given : undefined));
  if (key.some((part) => part === undefined || part === null))
    throw new AccessControlError(`why() takes a ${schema.name}, or its key as { ${names.join(', ')} }.`);
  const misfit = schema.primaryKey.find(
    ({ type }, index) => isComparable(type) && convert(key[index], type) === undefined,
  );
  if (misfit)
    throw new AccessControlError(`The key given to why() is no value of "${misfit.name}" (${misfit.type.label}).`);
  const row = schema.model.build({}, { isNewRecord: false, raw: true });
  for (const [index, name] of names.entries()) row.dataValues[name] = key[index];
  return row;
}

/** The row that is asked about, stored or new. */
interface Source {
  /** What item functions are given. */
  readonly data: object;
  readonly row: Row;
  readonly remark: string;
  /** Undefined if the row has gone meanwhile. */
  ask(tests: readonly Test[]): Promise<Holds | undefined>;
  /** The row with the related rows that these tests look at. */
  surrounded(tests: readonly Test[]): Promise<Row>;
}

const rowOf = (value: Row['value']): Row => ({ value, related: () => undefined });

function newSource({ adapter }: Decider, decision: Decision, table: Table, instance: Instance): Source {
  const given = adapter.rowOf(instance, decision);
  const row = rowOf((name) => given.value(name));
  const proposal = proposalOf(instance);
  async function ask(tests: readonly Test[]): Promise<Holds> {
    const holds = await new NewRowAnswers().ask(
      table,
      tests.map((test) => proposal.test(test)),
    );
    return (test) => holds(proposal.test(test));
  }
  return { data: instance, row, remark: '', ask, surrounded: () => Promise.resolve(row) };
}

async function storedSource(table: Table, instance: Instance): Promise<Source | undefined> {
  const [stored] = instance.isNewRecord
    ? []
    : await table.find({ keys: [keyOf(instance)], questions: [], values: true });
  if (!stored) return undefined;
  const { key, values } = stored;
  const row = rowOf((name) => values[name]);
  return {
    data: values,
    row,
    remark: values[timestampsOf(table.model).deletedAt ?? ''] ? ' The row is soft-deleted.' : '',
    ask: async (questions) => (await table.find({ keys: [key], questions }))[0]?.holds,
    surrounded: (tests) => withSurroundings(table, key.map(valueOf), row, tests),
  };
}

/** The explainer makes copies of a layer's grants, so the answers go by the rule. */
async function itemsByRule(
  decider: Decider,
  decisions: readonly Decision[],
  data: object,
  changes: object,
): Promise<Map<unknown, boolean>> {
  const results = new Map<unknown, boolean>();
  for (const decision of new Set(decisions))
    for (const [applied, pending] of callItems(decider, decision, data, changes))
      results.set(applied.rule, itemsHold(applied, await Promise.all(pending)));
  return results;
}

async function explainRow(request: AccessRequest, instance: Instance, options: Options): Promise<Explanation> {
  const { decider } = request;
  const isAllowed = await verify(request, instance, undefined, options);
  const changes = options.changes as Dictionary | undefined;
  const decision = await decider.settle(() => request.decisionFor(instance));
  const parts = await decider.settle(() => request.partsOf(decision));
  const table = new Table(instance.constructor, options);
  const amended = (explanation: Explanation, rest: Partial<Explanation>): Explanation =>
    explanationOf({ ...explanation, ...rest }, decider.adapter.showOrigin);
  const withoutRow = async (): Promise<Explanation> =>
    amended(await decider.settle(() => explain(decider, decision, parts, (one) => testsOf(decider, one, undefined))), {
      verdict: 'refused',
      reason: 'The row does not exist.',
      rule: undefined,
      fields: {},
    });

  const source =
    decision.action === 'create' ? newSource(decider, decision, table, instance) : await storedSource(table, instance);
  if (!source) return withoutRow();
  const byRule = await itemsByRule(
    decider,
    [decision, ...parts, ...parts.flatMap(eachLayer)],
    source.data,
    changes ?? {},
  );
  const answers = new Answers(table);

  function explainBy(evidence: Row): Explanation {
    const row = answeredRow(evidence, answers.holds);
    const given = givenIn(decider, decision, instance);
    const onRow = (one: Decision): Tests => {
      const asked = [...one.grants, ...one.denies].filter(hasItems);
      const results = asked.map((applied): [Applied, boolean] => [applied, byRule.get(applied.rule)!]);
      const items = asked.length > 0 ? new Map(results) : undefined;
      const allowed: Tests['allowed'] = (field) => rowTest(decider, one, field, items, given);
      return { decision: one, row, items, allowed, holds: (applied) => ruleTest(decider, applied, one, items, given) };
    };
    const onChange = (one: Decision): ChangeTests | undefined =>
      changes && new ChangeTests(decider, onRow(one), changes, row.database!.answer);
    const explanation = explain(decider, decision, parts, (one) => {
      const tests = onChange(one)?.tests ?? onRow(one);
      const allowed: Tests['allowed'] = (field, lenient) =>
        field === undefined && one === decision ? constant(isAllowed) : tests.allowed(field, lenient);
      return { ...tests, allowed };
    });
    const reasoned = { ...explanation, ...onChange(decision)?.reason(isAllowed) };
    return amended(reasoned, { reason: reasoned.reason + source!.remark });
  }

  const asked: Test[] = [];
  let evidence: Row | undefined;
  for (;;) {
    const explanation = await decider.settle(() => explainBy(evidence ?? source.row));
    const { open } = answers;
    if (open.length === 0 && evidence) return explanation;
    if (open.length === 0) evidence = await source.surrounded(asked);
    else {
      const holds = await source.ask(open);
      if (!holds) return withoutRow();
      answers.learn(holds);
      asked.push(...open);
    }
  }
}

export async function why(request: AccessRequest, rowOrKey: unknown, options: Options): Promise<Explanation> {
  checkOptionNames(options, ['changes', 'transaction'], 'why()');
  const instance = instanceFor(request, rowOrKey);
  return lendTransaction(options.transaction, () => explainRow(request, instance, options));
}
