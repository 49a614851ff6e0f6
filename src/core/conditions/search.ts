/** A recursive test in memory: a breadth-first search of the loaded rows, which visits each once and needs no stack. */
import { remember, textOf } from '../support.js';
import { or, type Condition, type Recursive, type Related } from './condition.js';
import { recursionOf } from './recursion.js';
import { nameFrom, reachedFrom, type Answer, type Row } from './row.js';
import type { Schema } from './schema.js';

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
export function identityOf(row: Row, schema: Schema | undefined): unknown {
  if (row.identity) return row.identity;
  const columns = schema?.columns().filter(({ primary }) => primary) ?? [];
  const key = columns.map(({ name }) => textOf(row.value(name)));
  return key.length === 0 || key.includes(undefined) ? (row.data ?? row) : JSON.stringify(key);
}

/** Whether the test holds on the row, and if so, the nearest row that it starts from. */
export function search(test: Recursive, row: Row, evaluate: Evaluate): { answer: Answer; start: Visit | undefined } {
  const sure: Visit[] = [{ test, row, path: '', doubt: undefined }];
  const doubtful: Visit[] = [];
  const seen = new Map<Recursive, Set<unknown>>();
  /** The first thing that the data lacks, and that could have made the test hold. */
  let missing: string | undefined;

  /** The visit as it stands once its row has been tested. Undefined where the row fails. */
  function passing(condition: Condition, visit: Visit): Visit | undefined {
    const answer = evaluate(condition, visit.row);
    if (typeof answer === 'string') return { ...visit, doubt: visit.doubt ?? nameFrom(visit.path, answer) };
    return answer ? visit : undefined;
  }

  function follow(hops: readonly Related[], at: number, test: Recursive, from: Visit | undefined): void {
    if (!from) return;
    const hop = hops[at];
    const { doubt } = from;
    if (!hop) {
      (doubt === undefined ? sure : doubtful).push(from);
      return;
    }
    const { relation, condition } = hop;
    if (relation.key && from.row.value(relation.key.name) === null) return;
    const related = from.row.related(relation);
    if (!related?.complete) missing ??= doubt ?? from.path + relation.name;
    const path = `${from.path}${relation.name}.`;
    for (const other of related?.rows ?? [])
      follow(hops, at + 1, test, passing(condition, { test, row: reachedFrom(from.row, other), path, doubt }));
  }

  for (const queue of [sure, doubtful]) {
    for (const visit of queue) {
      const identities = remember(seen, visit.test, () => new Set());
      const identity = identityOf(visit.row, visit.test.schema);
      if (identities.has(identity)) continue;
      identities.add(identity);
      const { starts, steps } = recursionOf(visit.test);
      const started = passing(or(starts), visit);
      if (started && started.doubt === undefined) return { answer: true, start: visit };
      missing ??= started?.doubt;
      for (const { condition, hops, to } of steps) follow(hops, 0, to, passing(condition, visit));
    }
  }
  return { answer: missing ?? false, start: undefined };
}
