/**
 * Answers many tests of one stored row that differ only in their values. The rows that they look at are selected once,
 * and each test then goes through the in-memory back end.
 */
import type { In, Test } from '../../core/conditions/condition.js';
import { evaluate } from '../../core/conditions/evaluate.js';
import type { Answer, Row } from '../../core/conditions/row.js';
import type { Column, Relation } from '../../core/conditions/schema.js';
import { convertStored } from '../../core/conditions/values.js';
import { remember } from '../../core/support.js';
import type { ModelRelation, ModelSchema } from '../models/model-schema.js';
import { constraintOfKeys, type Key } from '../stored-rows/keys.js';
import type { Table } from '../stored-rows/table.js';
import { Routes, type LookUp, type LookUps } from './routes.js';
import { selectSurroundings, type Edge } from './select-surroundings.js';

/** The rows that one relation leads to from one row. */
class Neighbours {
  readonly rows = new Set<Row>();
  readonly #indexes = new Map<Column, Map<unknown, Row[]> | undefined>();

  /** Those that may matter to one of the look-ups. Otherwise each of 500 actors would test all of 500 members. */
  find(lookUps: readonly LookUp[]): readonly Row[] {
    if (this.rows.size < 2) return [...this.rows];
    const found = lookUps.map((lists) => this.#fewestFor(lists));
    return found.length === 1 ? found[0]! : [...new Set(found.flat())];
  }

  #fewestFor(lists: LookUp): readonly Row[] {
    let fewest: readonly Row[] | undefined;
    for (const list of lists) {
      const rows = this.#among(list);
      if (rows && rows.length < (fewest?.length ?? Infinity)) fewest = rows;
    }
    return fewest ?? [...this.rows];
  }

  #among({ column, values }: In): readonly Row[] | undefined {
    if (!this.#indexes.has(column)) this.#indexes.set(column, this.#indexBy(column));
    const index = this.#indexes.get(column);
    if (!index) return undefined;
    return values.length === 1
      ? (index.get(values[0]) ?? [])
      : [...new Set(values)].flatMap((value) => index.get(value) ?? []);
  }

  /** Undefined if some row holds a value that only the database can compare. */
  #indexBy({ name, type }: Column): Map<unknown, Row[]> | undefined {
    const index = new Map<unknown, Row[]>();
    for (const row of this.rows) {
      const stored = row.value(name);
      const value = stored === null || stored === undefined ? stored : convertStored(stored, type);
      if (value === undefined) return undefined;
      remember(index, value, () => []).push(row);
    }
    return index;
  }
}

/** The selected rows, linked to each other. */
class Graph {
  readonly #neighbours = new Map<Relation, Map<string, Neighbours>>();
  /** Those of the test that is being answered. */
  #lookUps: LookUps;

  constructor(edges: readonly Edge[], lookUps: LookUps = new Map()) {
    this.#lookUps = lookUps;
    const rows = new Map<ModelSchema, Map<string, Row>>();
    for (const { relation, source, target, valueOf } of edges) {
      const neighbours = remember(
        remember(this.#neighbours, relation, () => new Map<string, Neighbours>()),
        source,
        () => new Neighbours(),
      );
      if (target === undefined) continue;
      const ofModel = remember(rows, relation.target, () => new Map<string, Row>());
      neighbours.rows.add(remember(ofModel, target, () => this.rowAt(target, valueOf)));
    }
  }

  rowAt(key: string, value: Row['value']): Row {
    const related: Row['related'] = (relation) => {
      const lookUps = this.#lookUps.get(relation as ModelRelation);
      const neighbours = this.#neighbours.get(relation)?.get(key);
      return lookUps && neighbours && { rows: neighbours.find(lookUps), complete: true };
    };
    return { value, related, identity: key };
  }

  answer(test: Test, row: Row, lookUps: LookUps): Answer {
    this.#lookUps = lookUps;
    return evaluate(test, row);
  }
}

const routesFrom = ({ schema, sql, sqlContext }: Table, key: Key): Routes =>
  new Routes(schema, sqlContext, constraintOfKeys(schema.primaryKey[0]!, [key], sql));

/** The row with all the rows of each relation that these tests follow, unless they are too many. */
export async function withSurroundings(table: Table, key: Key, row: Row, tests: readonly Test[]): Promise<Row> {
  const routes = routesFrom(table, key);
  const relations = tests.flatMap((test) => [...routes.add(test).keys()]);
  const everyRow: LookUps = new Map(relations.map((relation) => [relation, [[]]]));
  const surroundings = await selectSurroundings(table, key, routes, [everyRow]);
  return surroundings
    ? new Graph(surroundings.edges, everyRow).rowAt(surroundings.own, (name) => row.value(name))
    : row;
}

/** The answers that one statement gives. `row` has the row's own values. A test that is left out needs its own SQL. */
export async function askAsSet(table: Table, key: Key, row: Row, tests: readonly Test[]): Promise<Map<Test, boolean>> {
  const routes = routesFrom(table, key);
  const lookUps = tests.map((test) => routes.add(test));
  const surroundings = await selectSurroundings(table, key, routes, lookUps);
  const answers = new Map<Test, boolean>();
  if (!surroundings) return answers;
  const graph = new Graph(surroundings.edges);
  const own = graph.rowAt(surroundings.own, (name) => row.value(name));
  tests.forEach((test, index) => {
    const answer = graph.answer(test, own, lookUps[index]!);
    if (typeof answer === 'boolean') answers.set(test, answer);
  });
  return answers;
}
