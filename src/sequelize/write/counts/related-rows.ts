/** Finds and locks the rows that relations lead to, given the keys that they start from. */
import { groupBy } from '../../../core/support.js';
import { linkTests, targetTests } from '../../../sql/sql-context.js';
import type { ModelClass } from '../../internals/index.js';
import type { ModelColumn, ModelRelation, ModelSchema } from '../../models/model-schema.js';
import { Fragment, restrict } from '../../rewrite/fragments.js';
import { canMatch } from '../../stored-rows/conflicts.js';
import { identityOf } from '../../stored-rows/keys.js';
import type { Search, StoredRow, Table } from '../../stored-rows/table.js';

interface Start {
  readonly relation: ModelRelation;
  readonly key: unknown;
}

type Wanted = Pick<Search, 'lock' | 'values' | 'questions'>;

const allOf = (tests: readonly string[]): Fragment => new Fragment(() => tests.join(' AND ') || '1 = 1');

export const isSoleKey = (column: ModelColumn, { primaryKey }: ModelSchema): boolean =>
  primaryKey.length === 1 && primaryKey[0] === column;

/** The values that the related rows have in their side of the join. */
async function targetKeys({ relation, key }: Start, tableOf: (model: ModelClass) => Table): Promise<unknown[]> {
  const { link, association } = relation;
  if (!canMatch([key], [relation.key])) return [];
  if (!link) return [key];
  const table = tableOf(association.through!.model);
  const [own, other] = [association.foreignKey, association.otherKey!].map((name) => link.target.column(name)!);
  const tests = linkTests(relation, table.sql.bareName(table.model), table.sql);
  const where = restrict(table.whereIn([own!], [[key]]), allOf(tests));
  return (await table.find({ where, questions: [], exactly: [other!] })).map(({ values }) => values[other!.name]);
}

/** Leaves out the rows that a relation does not find, as they are soft-deleted or outside its scope. */
async function inScope(table: Table, relation: ModelRelation, rows: readonly StoredRow[]): Promise<Set<unknown>> {
  const tests = targetTests(relation, table.sql.bareName(table.model), table.sql);
  const keys = rows.map(({ key }) => key);
  const isAsked = tests.length > 0 && keys.length > 0;
  const found = isAsked ? await table.find({ keys, where: allOf(tests), questions: [] }) : rows;
  return new Set(found.map(({ key }) => identityOf(key)));
}

/** The rows of each start. Those that are found by their primary keys share one statement. */
export async function findRelated(
  table: Table,
  starts: readonly Start[],
  wanted: Wanted,
  tableOf: (model: ModelClass) => Table,
): Promise<StoredRow[][]> {
  const search = { ...wanted, ordered: true };
  const found = new Map<Start, StoredRow[]>();
  const byKey: (readonly [Start, unknown])[] = [];
  for (const start of starts) {
    const { targetKey } = start.relation;
    const values = await targetKeys(start, tableOf);
    found.set(start, []);
    if (isSoleKey(targetKey, table.schema)) for (const value of values) byKey.push([start, value]);
    else if (values.length > 0) {
      const tuples = values.map((value) => [value]);
      found.set(start, await table.find({ ...search, where: table.whereIn([targetKey], tuples) }));
    }
  }
  const keys = byKey.map(([, value]) => [value]);
  const rows = keys.length > 0 ? await table.findEach(keys, search) : [];
  byKey.forEach(([start], index) => rows[index] && found.get(start)!.push(rows[index]));

  for (const [relation, some] of groupBy(starts, ({ relation }) => relation)) {
    const reached = some.flatMap((start) => found.get(start)!);
    const kept = await inScope(table, relation, reached);
    const isKept = ({ key }: StoredRow): boolean => kept.has(identityOf(key));
    for (const start of some) found.set(start, found.get(start)!.filter(isKept));
  }
  return starts.map((start) => found.get(start)!);
}
