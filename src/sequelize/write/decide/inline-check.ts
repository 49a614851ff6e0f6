import { and, FALSE, hasSubquery, TRUE, type Condition } from '../../../core/conditions/condition.js';
import { hasRecursion } from '../../../core/conditions/recursion.js';
import { Fragment } from '../../rewrite/fragments.js';
import { render } from '../../../sql/render.js';
import { isText } from '../../stored-rows/keys.js';
import type { Table } from '../../stored-rows/table.js';
import { proposeUpdate } from '../../stored-rows/values.js';
import type { Proposal } from '../../../core/conditions/proposal.js';
import { fieldsNeedingRow, isJson } from '../collect/against-stored.js';
import type { OwnWrite, WriteGroup } from '../group.js';
import { asOneCondition } from './one-condition.js';
import { OwnWrites, updateOf } from './own-writes.js';
import { Restrictions } from './restrictions.js';
import type { StoredWrite } from './stored-rows.js';

/** The whole check of an UPDATE or a DELETE, as part of its WHERE. */
export interface InlineCheck {
  readonly condition: Condition;
  /** Undefined where there is nothing to test. */
  readonly clause: Fragment | undefined;
  /** The values, with the presets. */
  readonly proposal: Proposal;
}

function namesRowsSafely({ schema }: Table, { target }: StoredWrite): boolean {
  if (!('key' in target)) return target.named === undefined;
  // On MariaDB, a number is equal to many keys of text.
  return schema.primaryKey.every((column, index) => !isText(column) || typeof target.key[index] === 'string');
}

/** A WHERE does not see what its own statement writes. */
function dependsOnOwnRows(
  group: WriteGroup,
  { schema }: Table,
  { intents, target }: StoredWrite,
  final: Proposal,
): boolean {
  const write = (): OwnWrite => updateOf(schema, [final]);
  const writes = new OwnWrites(group, schema, { isOneRow: () => 'key' in target, write });
  return new Restrictions(writes, 'update').concern(intents[0]!.decision);
}

/** The check of a write that takes one statement. Undefined where rows must be looked at one by one. */
export function inlineCheck(group: WriteGroup, table: Table, write: StoredWrite): InlineCheck | undefined {
  const { intents, values, target, resolved } = write;
  const view = group.view(table.schema);
  if (intents.length !== 1 || !namesRowsSafely(table, write)) return undefined;
  if (!resolved && fieldsNeedingRow(view, write).length > 0) return undefined;
  const bulk = !('key' in target);
  const proposal = proposeUpdate(values);
  const whole = asOneCondition(intents[0]!, proposal, bulk);
  if (!whole || (!bulk && whole.condition === FALSE)) return undefined;
  const final = proposal.with(whole.presets);
  if (dependsOnOwnRows(group, table, write, final)) return undefined;

  // JSON replaces what is stored only on a row that the actor can read.
  const mustBeReadable = bulk || (!resolved && [...values.keys()].some((name) => isJson(table.schema, name)));
  const condition = mustBeReadable ? and([view.rows, whole.condition]) : whole.condition;
  // In a write, MariaDB would lock each row that a recursive query passes.
  if (table.dialect.locksScannedRows && hasRecursion(condition)) return undefined;
  const sqlContext =
    'key' in target ? table.sqlContextOf([target.key], undefined) : table.sqlContextOf(undefined, target.where);
  const own = render(whole.condition, sqlContext);
  // One rule often serves both reading and writing, and a database would run its subqueries twice.
  const text = !mustBeReadable || render(view.rows, sqlContext) === own ? own : render(condition, sqlContext);
  // Sequelize would read a `$` as a bind marker, and MySQL lets no subquery read the table that is being changed.
  if (text.includes('$') || (table.dialect.hidesWrittenTable && hasSubquery(condition))) return undefined;
  const clause = condition === TRUE ? undefined : new Fragment(() => text);
  return { condition, clause, proposal: final };
}
