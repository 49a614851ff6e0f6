import { Table, type Key } from '../access/table.js';
import { constant, isConstant, mapTests, TRUE, type Condition } from '../conditions/condition.js';
import { isSameSubject } from '../policy/policy.js';
import type { Sight } from '../policy/sight.js';
import type { View } from '../policy/view.js';
import { concealRaw, concealWritten } from '../redact/conceal.js';
import { factsOf } from '../redact/loaded.js';
import { isInstance, type Instance, type Options } from '../sequelize/internals.js';
import { schemaOf, type ModelSchema } from '../sequelize/model-schema.js';
import { remember } from '../support.js';
import type { Group, Written } from './group.js';

const questionsOf = (view: View): Condition[] => [view.rows, ...view.questions];

const sightFrom = (view: View, [visible, ...answers]: readonly boolean[]): Sight | undefined =>
  visible ? view.sight(answers.map(Number).join('')) : undefined;

function keyIn({ row }: Written, schema: ModelSchema): Key | undefined {
  const key = schema.primaryKey.map(({ name, field }) => (isInstance(row) ? row.dataValues[name] : row[field]));
  return key.length > 0 && key.every((part) => part !== null && part !== undefined) ? key : undefined;
}

/** What the actor saw when it loaded the row still holds, if the write touched nothing that it rested on. */
function earlierSight({ row, known }: Written, { decider }: Group): Sight | undefined {
  const facts = isInstance(row) ? factsOf(row) : undefined;
  if (
    !known ||
    !facts?.sight ||
    !isSameSubject(facts.subject, decider.subject) ||
    facts.sight.view.decider.rules !== decider.rules
  )
    return undefined;
  return questionsOf(facts.sight.view).every((question) => known.test(question) === question) ? facts.sight : undefined;
}

function depthOf(row: unknown, group: Group): number {
  const nested = group.parents.get(row as Instance);
  return nested ? depthOf(nested.parent, group) + 1 : 0;
}

export function viewFor(row: unknown, schema: ModelSchema, group: Group): View {
  const nested = group.parents.get(row as Instance);
  return nested
    ? viewFor(nested.parent, schemaOf(nested.parent.constructor), group).child(nested.relation)
    : group.view(schema);
}

/** Redacts what a write returns by the read rules. The database is asked only what the written values do not tell. */
export async function reveal(group: Group, options: Options): Promise<void> {
  const sights = new Map<unknown, Sight | undefined>();
  const levels: Written[][] = [];
  for (const written of new Map(group.written.splice(0).map((item) => [item.row, item])).values()) {
    (levels[depthOf(written.row, group)] ??= []).push(written);
  }
  const settle = ({ row, model }: Written, sight: Sight | undefined): void => {
    const schema = schemaOf(model);
    sights.set(row, sight);
    if (isInstance(row)) return concealWritten(row, schema, { subject: group.decider.subject, sight });
    for (const key of Object.keys(row)) {
      const column = schema.byField(key);
      if (column) concealRaw(row, key, column, sight);
      else if (!sight?.view.whole) delete row[key];
    }
  };

  for (const level of levels) {
    const open = new Map<Written['model'], { written: Written; view: View; questions: Condition[]; key: Key }[]>();
    for (const written of level ?? []) {
      const schema = schemaOf(written.model);
      const known = group.hooked ? undefined : written.known;
      const earlier = earlierSight({ ...written, known }, group);
      const view = viewFor(written.row, schema, group);
      const parent = group.parents.get(written.row as Instance)?.parent;
      const above = sights.get(parent);
      if (earlier || (parent && !above)) {
        settle(written, earlier);
        continue;
      }
      const questions = questionsOf(view).map((question) =>
        parent
          ? mapTests(question, (test) => (test.kind === 'parent' ? constant(above!.holds(test.condition)) : test))
          : question,
      );
      const answers = questions.map((question) => known?.test(question) ?? question);
      const key = keyIn(written, schema);
      const decided = questions.every(isConstant) || (answers.every(isConstant) && (!known?.uncertain || !key));
      if (decided)
        settle(
          written,
          sightFrom(
            view,
            answers.map((answer) => answer === TRUE),
          ),
        );
      else if (!key) settle(written, undefined);
      else remember(open, written.model, () => []).push({ written, view, questions, key });
    }
    for (const [model, rows] of open) {
      const table = new Table(model, options);
      const found = await table.find({
        keys: rows.map(({ key }) => key),
        questions: [...new Set(rows.flatMap(({ questions }) => questions))],
      });
      const byKey = new Map(found.map((stored) => [table.spell(stored.key), stored]));
      for (const { written, view, questions, key } of rows) {
        const stored = rows.length === 1 ? found[0] : byKey.get(table.spell(key));
        settle(
          written,
          stored &&
            sightFrom(
              view,
              questions.map((question) => stored.holds(question)),
            ),
        );
      }
    }
  }
}
