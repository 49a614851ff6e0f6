/** A recursive test in memory: a breadth-first search of the loaded rows, which visits each once and needs no stack. */
import { remember, textOf } from '../support.js';
import { or, type Condition, type Recursive, type Related } from './condition.js';
import { recursionOf } from './recursion.js';
import { nameFrom, reachedFrom, type Answer, type Row } from './row.js';

export interface Visit {
  readonly test: Recursive;
  readonly row: Row;
  /** How the row was reached, such as `parent.parent.`. */
  readonly path: string;
  /** What the data lacks to show that the way to the row is open. */
  readonly doubt: string | undefined;
}

type Evaluate = (condition: Condition, row: Row) => Answer;

/** Includes hold a copy of a row for each time that they reach it, so rows are told apart by their keys where possible. */
function identityOf({ test, row }: Visit): unknown {
  const columns = test.schema?.columns().filter(({ primary }) => primary) ?? [];
  const key = columns.map(({ name }) => textOf(row.value(name)));
  return key.length === 0 || key.includes(undefined) ? (row.data ?? row) : JSON.stringify(key);
}

class Search {
  /** The first thing that the data lacks, and that could have made the test hold. */
  missing: string | undefined;
  readonly #sure: Visit[] = [];
  readonly #doubtful: Visit[] = [];
  readonly #seen = new Map<Recursive, Set<unknown>>();

  constructor(private readonly evaluate: Evaluate) {}

  /** The visit to a row that proves the test. */
  run(first: Visit): Visit | undefined {
    this.#sure.push(first);
    for (const queue of [this.#sure, this.#doubtful]) {
      for (const visit of queue) if (this.#isNew(visit) && this.#visit(visit)) return visit;
    }
    return undefined;
  }

  #isNew(visit: Visit): boolean {
    const seen = remember(this.#seen, visit.test, () => new Set());
    const identity = identityOf(visit);
    if (seen.has(identity)) return false;
    seen.add(identity);
    return true;
  }

  /** The visit as it stands once its row has been tested. Undefined where the row fails. */
  #passing(condition: Condition, visit: Visit): Visit | undefined {
    const answer = this.evaluate(condition, visit.row);
    if (typeof answer === 'string') return { ...visit, doubt: visit.doubt ?? nameFrom(visit.path, answer) };
    return answer ? visit : undefined;
  }

  #visit(visit: Visit): boolean {
    const { starts, steps } = recursionOf(visit.test);
    const started = this.#passing(or(starts), visit);
    if (started && started.doubt === undefined) return true;
    this.missing ??= started?.doubt;
    for (const { condition, hops, to } of steps) this.#follow(hops, this.#passing(condition, { ...visit, test: to }));
    return false;
  }

  #follow([hop, ...rest]: readonly Related[], from: Visit | undefined): void {
    if (!from) return;
    if (!hop) {
      (from.doubt === undefined ? this.#sure : this.#doubtful).push(from);
      return;
    }
    const { relation, condition } = hop;
    if (relation.key && from.row.value(relation.key.name) === null) return;
    const related = from.row.related(relation);
    if (!related?.complete) this.missing ??= from.doubt ?? from.path + relation.name;
    const path = `${from.path}${relation.name}.`;
    for (const row of related?.rows ?? [])
      this.#follow(rest, this.#passing(condition, { ...from, row: reachedFrom(from.row, row), path }));
  }
}

/** Whether the test holds on the row, and if so, the nearest row that it starts from. */
export function search(test: Recursive, row: Row, evaluate: Evaluate): { answer: Answer; start: Visit | undefined } {
  const state = new Search(evaluate);
  const start = state.run({ test, row, path: '', doubt: undefined });
  return { answer: start ? true : (state.missing ?? false), start };
}
