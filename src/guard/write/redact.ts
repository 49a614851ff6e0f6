import { Table, type Key } from '../../stored-rows/table.js';
import { constant, isConstant, mapTests, TRUE, type Condition } from '../../conditions/condition.js';
import { implies, reaches } from '../../conditions/implies.js';
import type { Proposal } from '../../conditions/proposal.js';
import { isSameSubject } from '../../policy/policy.js';
import { VisibleFields } from '../../policy/visible-fields.js';
import type { View } from '../../policy/view.js';
import { concealRaw } from '../../redact/conceal.js';
import { concealWritten } from '../../redact/written.js';
import { factsOf, Loaded } from '../../redact/loaded.js';
import { isInstance, type Instance, type Options } from '../../sequelize/internals.js';
import { schemaOf, type ModelSchema } from '../../sequelize/model-schema.js';
import { remember } from '../../support.js';
import type { Group, Written } from './group.js';

const questionsOf = (view: View): Condition[] => [view.rows, ...view.questions];

const sightFrom = (view: View, [visible, ...answers]: readonly boolean[]): VisibleFields | undefined =>
  visible ? VisibleFields.of(view, answers.map(Number).join('')) : undefined;

function keyIn({ row }: Written, schema: ModelSchema): Key | undefined {
  const key = schema.primaryKey.map(({ name, field }) => (isInstance(row) ? row.dataValues[name] : row[field]));
  return key.length > 0 && key.every((part) => part !== null && part !== undefined) ? key : undefined;
}

/** What the actor saw when it loaded the row still holds, if the write touched nothing that it rested on. */
function earlierSight(row: Written['row'], known: Proposal | undefined, { decider }: Group): VisibleFields | undefined {
  const facts = known && isInstance(row) ? factsOf(row) : undefined;
  if (
    !facts?.visibleFields ||
    !isSameSubject(facts.subject, decider.subject) ||
    facts.visibleFields.view.decider.rules !== decider.rules
  )
    return undefined;
  const untouched = questionsOf(facts.visibleFields.view).every((question) => known!.test(question) === question);
  return untouched && !known!.uncertain ? facts.visibleFields : undefined;
}

/** What is left of a question once the written values, and what held of the row before, are taken into account. */
function answerTo(question: Condition, known: Proposal | undefined, { held, model }: Written): Condition {
  const left = known?.test(question) ?? question;
  const stands = known && held && left === question && implies(held, question) && !reaches(question, schemaOf(model));
  return stands ? TRUE : left;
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

interface Open {
  readonly written: Written;
  readonly view: View;
  readonly questions: readonly Condition[];
  readonly key: Key;
}

/** Redacts the rows of one call by the read rules, parents before the rows that were nested in them. */
class Revealer {
  /** Only of rows that have others nested in them. */
  readonly #visibleFieldSets = new Map<unknown, VisibleFields | undefined>();
  /** Rows that share what is known of them share their sight too. */
  readonly #byKnown = new Map<Proposal, VisibleFields | undefined>();
  readonly #facts = new Map<VisibleFields | undefined, Loaded>();

  constructor(private readonly group: Group) {}

  settle({ row, model }: Written, visibleFields: VisibleFields | undefined): void {
    const { parents, decider } = this.group;
    const schema = schemaOf(model);
    if (parents.size > 0) this.#visibleFieldSets.set(row, visibleFields);
    if (isInstance(row))
      return concealWritten(
        row,
        schema,
        remember(this.#facts, visibleFields, () => new Loaded({ subject: decider.subject, visibleFields })),
      );
    for (const key of Object.keys(row)) {
      const column = schema.byField(key);
      if (column) concealRaw(row, key, column, visibleFields);
      else if (!visibleFields?.view.whole) delete row[key];
    }
  }

  /** Settles a row by what is known of it, or returns what the database must be asked. */
  inMemory(written: Written): Open | void {
    const { group } = this;
    const known = group.hooked ? undefined : written.known;
    const parent = group.parents.get(written.row as Instance)?.parent;
    const above = parent && this.#visibleFieldSets.get(parent);
    const earlier = earlierSight(written.row, known, group);
    if (earlier || (parent && !above)) return this.settle(written, earlier);
    if (known && this.#byKnown.has(known)) return this.settle(written, this.#byKnown.get(known));

    const schema = schemaOf(written.model);
    const view = viewFor(written.row, schema, group);
    const questions = questionsOf(view).map((question) =>
      above
        ? mapTests(question, (test) => (test.kind === 'parent' ? constant(above.holds(test.condition)) : test))
        : question,
    );
    const answers = questions.map((question) => answerTo(question, known, written));
    const isCertain = questions.every(isConstant) || (answers.every(isConstant) && !known?.uncertain);
    const key = isCertain ? undefined : keyIn(written, schema);
    if (key) return { written, view, questions, key };
    const visibleFields = answers.every(isConstant)
      ? sightFrom(
          view,
          answers.map((answer) => answer === TRUE),
        )
      : undefined;
    if (known && isCertain && !parent) this.#byKnown.set(known, visibleFields);
    this.settle(written, visibleFields);
  }

  async ask(table: Table, rows: readonly Open[]): Promise<void> {
    const found = await table.find({
      keys: rows.map(({ key }) => key),
      questions: [...new Set(rows.flatMap(({ questions }) => questions))],
    });
    const byKey = new Map(found.map((stored) => [table.spell(stored.key), stored]));
    for (const { written, view, questions, key } of rows) {
      const stored = rows.length === 1 ? found[0] : byKey.get(table.spell(key));
      this.settle(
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

/** Redacts what a write returns by the read rules. The database is asked only what the written values do not tell. */
export async function reveal(group: Group, options: Options): Promise<void> {
  const latest = new Map<unknown, Written>();
  for (const written of group.written.splice(0)) latest.set(written.row, written);
  const levels: Written[][] = [];
  for (const written of latest.values()) (levels[depthOf(written.row, group)] ??= []).push(written);
  const revealer = new Revealer(group);
  for (const level of levels) {
    const open = new Map<Written['model'], Open[]>();
    for (const written of level ?? []) {
      const rest = revealer.inMemory(written);
      if (rest) remember(open, written.model, () => []).push(rest);
    }
    for (const [model, rows] of open) await revealer.ask(new Table(model, options), rows);
  }
}
