/** Questions on rows that are not stored yet. Tests that differ only in the proposed values are asked as one set. */
import chunk from 'lodash/chunk.js';
import { testsIn, type Condition, type Proposed, type Test } from '../../core/conditions/condition.js';
import { isComparable } from '../../core/conditions/values.js';
import { remember } from '../../core/support.js';
import { fitsCharset } from '../../sql/collated.js';
import { ROWS_PER_LIST, selectHolding, type NumberedRow } from '../../sql/listed-rows.js';
import { withNames } from '../../sql/names.js';
import { render } from '../../sql/render.js';
import { tableKey, type ModelClass } from '../internals/index.js';
import type { ModelColumn, ModelRelation } from '../models/model-schema.js';
import { isComputed } from './keys.js';
import { holdsBy, type Holds } from './own-questions.js';
import type { Table } from './table.js';

/** SQLite allows 500 parts in a UNION. */
const SELECTS_PER_STATEMENT = 400;

/** One test on one row of values. */
interface Question {
  readonly family: Family;
  readonly test: Test;
  readonly literals: readonly string[];
  holds?: boolean;
}

/** The questions that differ only in what is proposed for these columns, by their literals. */
interface Family {
  readonly columns: readonly ModelColumn[];
  readonly questions: Map<string, Question>;
}

/** Whether a value can stand in a list below its column. */
const isListable = (value: unknown, { type }: ModelColumn): boolean =>
  !isComputed(value) && (typeof value !== 'string' || fitsCharset(value, type));

/**
 * A literal takes on the type of what it is compared with, and a listed value that of its own column. PostgreSQL may have
 * no operator between the two, and makes a type for each enum column.
 */
function joinsTwoTypes(test: Condition): boolean {
  if (test.kind !== 'related') return false;
  const { key, targetKey, link, association } = test.relation as ModelRelation;
  const [own, other] = [key.type, (link?.target.column(association.foreignKey) ?? targetKey).type];
  return own.kind !== other.kind || own.kind === 'enum' || (!isComparable(own) && own.label !== other.label);
}

function listedColumns({ values, condition }: Proposed, { schema }: Table): ModelColumn[] {
  if (joinsTwoTypes(condition)) return [];
  const columns = [...values.keys()].map((name) => schema.column(name)!);
  return columns.every((column) => isListable(values.get(column.name), column)) ? columns : [];
}

/** What the database has said of new rows. It holds until something is written. */
export class NewRowAnswers {
  readonly #numbers = new Map<object, number>();
  readonly #byShape = new Map<string, Family>();
  readonly #bySql = new Map<string, Family>();
  readonly #turns = new Map<ModelClass, { readonly waiting: Set<Question>; readonly done: Promise<void> }>();

  /** Equal for conditions that are put together alike from the same tests. Unlike SQL, it does not spell their lists. */
  #shapeOf(condition: Condition): string {
    const numberOf = (part: object): number => remember(this.#numbers, part, () => this.#numbers.size);
    if ('parts' in condition) return `${condition.kind}(${condition.parts.map((part) => this.#shapeOf(part)).join()})`;
    if (condition.kind === 'not') return `not(${this.#shapeOf(condition.part)})`;
    if (condition.kind !== 'related' || condition.count) return String(numberOf(condition));
    return `${numberOf(condition.relation)} ${condition.fallback}(${this.#shapeOf(condition.condition)})`;
  }

  /** Equal tests of different rules, as of one for creating and one for reading, are told by their SQL. */
  #familyOf(test: Test, columns: readonly ModelColumn[], { model, sqlContext }: Table): Family {
    const place = [tableKey(model), ...columns.map(({ name }) => name)].join();
    const create = (): Family => ({ columns, questions: new Map() });
    const bySql = (): Family => remember(this.#bySql, `${place} ${render(test, sqlContext)}`, create);
    return remember(this.#byShape, `${place} ${this.#shapeOf(test)}`, bySql);
  }

  #questionOf(test: Test, table: Table): Question {
    const columns = test.kind === 'proposed' ? listedColumns(test, table) : [];
    const { condition, values } = test as Proposed;
    const family = this.#familyOf(columns.length > 0 ? condition : test, columns, table);
    const literals = columns.map((column) => table.sql.proposed(values.get(column.name), column));
    return remember(family.questions, literals.join(), () => ({ family, test, literals }));
  }

  /**
   * Sequelize starts the rows of `individualHooks` and of a nested create side by side. What they ask while a statement is
   * on its way goes into the next one. None goes on before all are answered, so that none can vouch for another.
   */
  #inTurn(table: Table, questions: readonly Question[]): Promise<void> {
    const { model } = table;
    const turn = this.#turns.get(model);
    const waiting = turn?.waiting ?? new Set();
    for (const question of questions) waiting.add(question);
    if (turn) return turn.done;
    const answerAll = async (): Promise<void> => {
      try {
        while (waiting.size > 0) {
          const asked = [...waiting];
          await answer(table, asked);
          for (const question of asked) waiting.delete(question);
        }
      } finally {
        this.#turns.delete(model);
      }
    };
    const done = answerAll();
    this.#turns.set(model, { waiting, done });
    return done;
  }

  /** Undefined for a test that has not been asked. */
  known(table: Table, test: Test): boolean | undefined {
    return this.#questionOf(test, table).holds;
  }

  /** If a statement is needed, it also answers the `upcoming` conditions. */
  async ask(table: Table, conditions: readonly Condition[], upcoming = (): readonly Condition[] => []): Promise<Holds> {
    const questions = new Map<Test, Question>();
    const unanswered = (some: readonly Condition[]): Question[] =>
      some
        .flatMap(testsIn)
        .map((test) => remember(questions, test, () => this.#questionOf(test, table)))
        .filter(({ holds }) => holds === undefined);
    const open = unanswered(conditions);
    if (open.length > 0) await this.#inTurn(table, [...open, ...unanswered(upcoming())]);
    return (condition) => holdsBy(condition, (test) => questions.get(test)!.holds!);
  }
}

/** The questions of one family that share a SELECT. */
type Batch = readonly (Question & NumberedRow)[];

/** Selects the numbers of the questions that hold. A literal is planned faster than a list of one. */
function selectOf(batch: Batch, { sqlContext }: Table): string {
  const { test, family, number } = batch[0]!;
  if (batch.length === 1) return `SELECT CASE WHEN ${render(test, sqlContext)} THEN ${number} END AS n`;
  return selectHolding((test as Proposed).condition, family.columns, batch, sqlContext);
}

/** A statement takes one batch from each family. */
function inStatements(questions: readonly Question[]): Batch[][] {
  const families = new Map<Family, (Question & NumberedRow)[]>();
  questions.forEach((question, number) => remember(families, question.family, () => []).push({ number, ...question }));
  const rounds = new Map<number, Batch[]>();
  for (const family of families.values())
    chunk(family, ROWS_PER_LIST).forEach((batch, round) => remember(rounds, round, () => []).push(batch));
  return [...rounds.values()].flatMap((batches) => chunk(batches, SELECTS_PER_STATEMENT));
}

async function answer(table: Table, questions: readonly Question[]): Promise<void> {
  const holding = new Set<number>();
  for (const batches of inStatements(questions)) {
    const write = (): string => batches.map((batch) => selectOf(batch, table)).join(' UNION ALL ');
    const rows = await table.rowsBeforeSnapshot(withNames(table.sql, write));
    for (const { n } of rows) if (n !== null) holding.add(Number(n));
  }
  for (const [number, question] of questions.entries()) question.holds = holding.has(number);
}
