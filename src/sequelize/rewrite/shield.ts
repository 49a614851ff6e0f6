import { inColumns } from '../internals/index.js';
import type { Dictionary } from '../../core/support.js';
import { ShieldFragment } from './fragments.js';
import type { QueryNode } from './query-node.js';
import { hidesRows, readableOrAbsent, readableRow } from './readable-rows.js';
import type { Position } from './references.js';

/** That the rows which a filter of this node looks at are readable. */
function rowsAreReadable({ node }: Position, tables: ReadonlySet<QueryNode>, alias: string | undefined): string[] {
  // A limit's subquery has filtered its tables already.
  const others = [...tables].filter((other) => other !== node && other.inSubquery === node.inSubquery);
  return [...(hidesRows(node) ? [readableRow(node, alias)] : []), ...others.filter(hidesRows).map(readableOrAbsent)];
}

/**
 * One of the ANDed tests of a filter, written so that it runs on readable rows only:
 *
 *     CASE WHEN <the row is readable> THEN (<test>) END
 *
 * A database moves a HAVING into the WHERE unless it has an aggregate, so there `COUNT(*)` serves as the condition.
 * Without a `key`, the test is an expression. `tables` are those that the whole filter names. The statement's
 * references are told that it has a shield.
 */
export function shield(
  key: string | symbol | undefined,
  test: unknown,
  position: Position,
  tables: ReadonlySet<QueryNode>,
): ShieldFragment {
  const { references, node, clause } = position;
  const { generator, dialect } = node.sql;
  references.isShielded = true;
  // Without groups, a HAVING is one more filter, which the shield has nothing to hold back with.
  if (clause === 'having') references.sorting.mayFail = true;
  return new ShieldFragment((alias, context = { model: node.model }) => {
    let where = key === undefined ? test : { [key]: test };
    if (key !== undefined && clause !== 'having') where = inColumns(where as Dictionary, node.model);
    const text = generator.whereItemsQuery(where, context);
    const grouped = node.isGrouped ? ['COUNT(*) >= 0'] : [];
    const conditions = clause === 'having' ? grouped : rowsAreReadable(position, tables, alias);
    if (text === '' || conditions.length === 0) return text;
    const shielded = `CASE WHEN ${conditions.join(' AND ')} THEN (${text}) END`;
    return dialect.foldsConstantsIntoCase && clause !== 'having' ? `(SELECT ${shielded})` : shielded;
  });
}
