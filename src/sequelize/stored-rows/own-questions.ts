import type { Condition } from '../../core/conditions/condition.js';
import { renderFlag } from '../../sql/render.js';
import type { Key } from './keys.js';
import type { StoredRow, Table } from './table.js';

/** A stored row, and what is asked of that row alone. */
export interface Asked {
  readonly key: Key;
  readonly questions: readonly Condition[];
}

/** Each distinct question is a result column, and is answered for every row of its statement. */
const DISTINCT_QUESTIONS = 200;

function inStatements({ sqlContext }: Table, rows: readonly Asked[]): (readonly Asked[])[] {
  if (rows.length <= DISTINCT_QUESTIONS) return [rows];
  const statements: Asked[][] = [[]];
  const texts = new Set<string>();
  for (const row of rows) {
    if (texts.size >= DISTINCT_QUESTIONS) {
      statements.push([]);
      texts.clear();
    }
    statements.at(-1)!.push(row);
    for (const question of row.questions) texts.add(renderFlag(question, sqlContext));
  }
  return statements;
}

/** Like `findEach`. It takes one statement, unless the questions differ from row to row, as they do under `$old`. */
export async function askEach(table: Table, rows: readonly Asked[], lock = false): Promise<(StoredRow | undefined)[]> {
  const found: (StoredRow | undefined)[][] = [];
  for (const batch of inStatements(table, rows)) {
    const keys = batch.map(({ key }) => key);
    found.push(await table.findEach(keys, { questions: batch.flatMap(({ questions }) => questions), lock }));
  }
  return found.flat();
}
