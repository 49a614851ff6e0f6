/** The rows that entries tell of, as they are stored now, with the answers to the questions of their views. */
import { Op } from 'sequelize';
import { constant, isConstant, mapTests, testsIn, TRUE, type Condition } from '../core/conditions/condition.js';
import type { View } from '../core/policy/view.js';
import type { VisibleFields } from '../core/policy/visible-fields.js';
import { groupBy, remember } from '../core/support.js';
import type { Options } from '../sequelize/internals/index.js';
import type { ModelColumn, ModelSchema } from '../sequelize/models/model-schema.js';
import { parentDepth } from '../sequelize/rewrite/readable-rows.js';
import { spellKey, type Key } from '../sequelize/stored-rows/keys.js';
import { Table, type StoredRow } from '../sequelize/stored-rows/table.js';
import { questionsOf, visibleFieldsOf } from '../sequelize/write/evidence.js';

/** A row, and the rows that include it, nearest first. A joining row may be gone. */
export type Path = readonly (StoredRow | undefined)[];

/** What is left of a question once the rows of a path have answered. */
function answered(question: Condition, [row, ...above]: Path): Condition {
  const whole = row?.answerTo(question);
  if (whole !== undefined) return constant(whole);
  return mapTests(question, (test) => {
    if (test.kind === 'parent') return answered(test.condition, above);
    return row ? constant(row.holds(test)) : test;
  });
}

/** What the first row of a path shows. An open question counts against it. */
export function visibleAlong(view: View, path: Path): VisibleFields | undefined {
  const [rows, ...questions] = questionsOf(view).map((question) => answered(question, path));
  const settled = questions.map((left, index) =>
    isConstant(left) ? left : constant(view.leastVisibleFlags[index] === '1'),
  );
  return visibleFieldsOf(view, (answer) => answer === TRUE, [rows!, ...settled]);
}

/** The rows of one model that are looked up by the same columns. */
class Index {
  readonly wanted = new Map<string, Key>();
  readonly #found = new Map<string, StoredRow[]>();

  constructor(readonly columns: ModelColumn[]) {}

  #spell(key: Key): string {
    return spellKey(key, { primaryKey: this.columns });
  }

  want(key: Key): void {
    this.wanted.set(this.#spell(key), key);
  }

  fill(rows: readonly StoredRow[]): void {
    const groups = groupBy(rows, ({ values }) => this.#spell(this.columns.map(({ name }) => values[name])));
    for (const [spelling, group] of groups) this.#found.set(spelling, group);
    this.wanted.clear();
  }

  /** A key that only the database's collation takes for the same finds nothing. */
  get(key: Key): readonly StoredRow[] {
    return this.#found.get(this.#spell(key)) ?? [];
  }
}

/** Collects what is to be asked, so that each model takes one statement. */
export class PresentRows {
  readonly #questions = new Map<ModelSchema, Set<Condition>>();
  readonly #indexes = new Map<ModelSchema, Map<string, Index>>();

  constructor(private readonly options: Options) {}

  /** The including rows are not in the statement, so each is asked its own part of a question. */
  #ask(question: Condition, view: View): void {
    const asked = remember(this.#questions, view.schema as ModelSchema, () => new Set<Condition>());
    for (const part of parentDepth(question) === 0 ? [question] : testsIn(question)) {
      if (part.kind === 'parent') this.#ask(part.condition, view.parent!);
      else asked.add(part);
    }
  }

  askAbout(view: View): void {
    for (const question of questionsOf(view)) this.#ask(question, view);
  }

  by(schema: ModelSchema, columns = schema.primaryKey): Index {
    const indexes = remember(this.#indexes, schema, () => new Map<string, Index>());
    return remember(indexes, columns.map(({ name }) => name).join(), () => new Index(columns));
  }

  /** Finds the rows that are wanted of these models, in the trash too. */
  async load(schemas: Iterable<ModelSchema> = this.#indexes.keys()): Promise<void> {
    for (const schema of schemas) {
      const indexes = [...(this.#indexes.get(schema)?.values() ?? [])].filter(({ wanted }) => wanted.size > 0);
      if (indexes.length === 0) continue;
      const table = new Table(schema.model, this.options);
      const keysOf = ({ wanted }: Index): Key[] => [...wanted.values()];
      const search = indexes.every((index) => index === this.by(schema))
        ? { keys: keysOf(indexes[0]!) }
        : { where: { [Op.or]: indexes.map((index) => table.whereIn(index.columns, keysOf(index))) } };
      const questions = [...(this.#questions.get(schema) ?? [])];
      const rows = await table.find({ ...search, questions, values: true, mayTakeSnapshot: true });
      for (const index of indexes) index.fill(rows);
    }
  }
}
