/** Checks a caller's filter as a whole, and keeps its tests from failing on rows that the actor may not read. */
import { Op } from 'sequelize';
import { checkLimit } from '../../core/limits.js';
import { extended, isArray, isPlainObject } from '../../core/support.js';
import { conjunctsOf } from '../templates/in-filters.js';
import { Template } from '../templates/template.js';
import { checkEntry, checkTests } from './expressions.js';
import { deeper } from './positions.js';
import type { QueryNode } from './query-node.js';
import { hidesRows } from './readable-rows.js';
import type { Position } from './references.js';
import { shield } from './shield.js';
import { mapEntries } from './where-entries.js';

/** Checks each of the tests that a filter joins by AND, and shields those that could fail. The rest keep their indexes. */
function checkFilter(where: unknown, position: Position, tables: Set<QueryNode>): unknown {
  const { references, node } = position;
  const checkTest = (key: string | symbol | undefined, value: unknown): unknown => {
    const risk = { mayFail: false, tables };
    const at = extended(position, { risk });
    const checked = key === undefined ? checkTests(value, at) : checkEntry(key, value, at);
    if (!risk.mayFail || ![node, ...references.joined, ...tables].some(hidesRows)) return checked;
    references.noteChange();
    return shield(key, checked, position, tables);
  };
  if (isArray(where)) {
    checkLimit('list length', where.length);
    const inner = deeper(position);
    return where.map((part) => checkFilter(part || {}, inner, tables));
  }
  const tests = where instanceof Template ? conjunctsOf(where, position) : [];
  if (tests.length > 1) return { [Op.and]: tests.map((test) => checkTest(undefined, test)) };
  if (!isPlainObject(where)) return checkTest(undefined, where);
  return mapEntries(where, position, (key, value) =>
    key === Op.and ? checkFilter(value, isArray(value) ? position : deeper(position), tables) : checkTest(key, value),
  );
}

/** Checks a `where`, a `having` or an `on`, and returns what to run in its place. */
export function checkWhere(where: unknown, position: Position): unknown {
  if (where === undefined || where === null) return where;
  const needsShields = position.early && !position.fallible;
  return needsShields ? checkFilter(where, position, new Set()) : checkTests(where, position);
}
