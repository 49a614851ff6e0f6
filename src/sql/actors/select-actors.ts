import type { Condition } from '../../core/conditions/condition.js';
import { unsupported } from '../../core/errors.js';
import type { ModelClass } from '../../sequelize/internals/index.js';
import { schemaOf } from '../../sequelize/models/model-schema.js';
import { isMariadb } from '../dialects.js';
import { withoutNames } from '../names.js';
import { sqlContextAt, type SqlContext } from '../sql-context.js';
import { Sql } from '../sql.js';
import { joined, NO_JOIN, type ActorRow, type Join } from './actor-row.js';
import { climbToActors } from './climb.js';
import { Search, union } from './search.js';

export const ROW = '_row';

/** The row of a model whose primary key has these literals. */
export function oneRow(model: ModelClass, key: readonly string[]): [Join, SqlContext] {
  const sql = Sql.of(model.sequelize);
  const { primaryKey } = schemaOf(model);
  const constraint = { column: primaryKey[0]!, values: key[0]!, isSingle: true, isEnforced: true };
  const row = { ...sqlContextAt(sql, model, ROW), constraint: () => constraint, looksUp: true };
  const tables = [sql.generator.quoteTable(model.getTableName(), ROW)];
  return [{ tables, tests: primaryKey.map((column, index) => `${row.column(column)} = ${key[index]}`) }, row];
}

/** MariaDB 10.11 takes about 200 MB to prepare a query of this size, and gigabytes for a few more recursions. */
const MOST_SIZE = 4e6;

/** The memory doubles each time that a query of the WITH names its own rows. */
function checkSize(definitions: readonly string[], length: number): void {
  const steps = definitions.flatMap((text) => text.split(`FROM ${text.slice(0, text.indexOf(' '))}`).slice(1)).length;
  if (length * 2 ** steps <= MOST_SIZE) return;
  throw unsupported(
    `whoCan would follow ${steps} routes through trees in one statement, and MariaDB could run out of memory preparing it. Use audience().`,
  );
}

/** A query for the keys of the actors for whom a condition holds on one row. Undefined where there can be none. */
export function selectActors(
  condition: Condition,
  model: ModelClass,
  key: readonly string[],
  actor: ActorRow,
): string | undefined {
  const [own, row] = oneRow(model, key);
  const search = new Search(actor, climbToActors);
  // A join that starts at a tree need not read the row again.
  const needsRow = ({ tables, tests, ofActor = [], key = '' }: Join): boolean =>
    tables.length === 0 || [...tests, ...ofActor, key].some((test) => test.includes(`${actor.sql.quote(ROW)}.`));
  const select = (join: Join): string =>
    actor.select([], needsRow(join) ? { ...join, ...joined(own, join.tables, join.tests) } : join);
  const text = withoutNames(() =>
    union([...new Set(search.joinsOf(condition, { ...row, inner: search.queries }, NO_JOIN).map(select))]),
  );
  if (text === '') return undefined;
  const { definitions } = search.queries;
  if (definitions.length === 0) return text;
  const query = `${definitions.join(', ')} ${text}`;
  if (isMariadb(actor.sql.database)) checkSize(definitions, query.length);
  return `WITH RECURSIVE ${query}`;
}
