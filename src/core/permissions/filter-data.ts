import { FALSE, isConstant } from '../conditions/condition.js';
import type { Schema } from '../conditions/schema.js';
import { AccessControlError } from '../errors.js';
import type { Decider } from '../policy/decider.js';
import { hasItems, type Applied, type Decision } from '../policy/decision.js';
import { isWriteAction } from '../policy/rule.js';
import { View } from '../policy/view.js';
import type { Facts } from '../../sequelize/redact/loaded.js';
import { toPlain } from '../../sequelize/redact/to-json.js';
import { Viewer } from '../../sequelize/redact/viewer.js';
import { isArray, isPlainObject, remember } from '../support.js';
import { inputRow, itemResults, ruleTest } from './row-test.js';

/** The decision as conditions on one row at hand, with its item functions run and a create's checks included. */
function forRow(decider: Decider, decision: Decision, row: object, changes: object): Decision {
  const items = itemResults(decider, decision, row, changes);
  const apply = (applied: Applied): Applied => ({
    ...applied,
    where: ruleTest(applied, decision.action, items),
    ...(applied.rule && { rule: { ...applied.rule, items: [] } }),
  });
  return { ...decision, grants: decision.grants.map(apply), denies: decision.denies.map(apply) };
}

/** What `findAndCountAll` returns. */
export const isCountedRows = (data: unknown, schema: Schema): data is { count: unknown; rows: unknown[] } =>
  isPlainObject(data) &&
  Object.keys(data).sort().join() === 'count,rows' &&
  isArray(data.rows) &&
  !schema.members().includes('rows');

/** Redacted copies of the rows that the decision allows. `stored` is the row that an update's input is meant for. */
export function filterData(
  rows: readonly unknown[],
  decider: Decider,
  decide: (row: unknown) => Decision,
  stored: object | undefined,
): unknown[] {
  const views = new Map<Decision, View>();
  return rows.flatMap((data) => {
    if (typeof data !== 'object' || data === null) return [];
    if (isArray(data)) return [filterData(data, decider, decide, stored)];
    const decision = decide(data);
    const { action, resource } = decision;
    const rules = [...decision.grants, ...decision.denies];
    const dependsOnRow = (rule: Applied): boolean =>
      !isConstant(rule.where) || (hasItems(rule) && rule.where !== FALSE);
    if (action === 'update' && !stored && rules.some(dependsOnRow)) {
      throw new AccessControlError(
        `What may be updated on ${resource} depends on the stored row. Pass it as { row }.`,
        'MISSING_DATA',
      );
    }
    const view = (): View =>
      isWriteAction(action) || rules.some(hasItems)
        ? View.of(decider, forRow(decider, decision, stored ?? data, action === 'update' ? data : {}))
        : remember(views, decision, () => View.of(decider, decision));
    const readsModel = action === 'read' && resource.toLowerCase() === decision.schema?.name.toLowerCase();
    const accepts = ({ visibleFields }: Facts): boolean =>
      readsModel && visibleFields?.view.decider.rules === decider.rules;
    const viewer = new Viewer(decider.subject, view, {
      action,
      requiresData: true,
      accepts,
      stored: (row) => inputRow(decision, stored ?? row),
    });
    const filtered = toPlain(data, viewer);
    return filtered === undefined ? [] : [filtered];
  });
}
