import { FALSE, isConstant } from '../conditions/condition.js';
import { AccessControlError } from '../errors.js';
import { checkOptionNames } from '../options.js';
import type { Decider } from '../policy/decider.js';
import { hasItems, type Applied, type Decision } from '../policy/decision.js';
import { isWriteAction } from '../policy/rule.js';
import type { Adapter } from '../policy/adapter.js';
import { descend, FieldList, type Fields } from '../policy/fields.js';
import { mapLayers } from '../policy/layers.js';
import { parseList } from '../policy/names.js';
import { View } from '../policy/view.js';
import { visibleFieldsOf, type VisibleFields } from '../policy/visible-fields.js';
import { isArray, put, remember, toArray, type Dictionary } from '../support.js';
import { lists } from './presets.js';
import { checkPresetsOn, givenIn, itemResults, ruleTest } from './row-test.js';
import type { AccessRequest } from './access-request.js';
import { hasOwnJson } from './trim.js';

/** The decision as conditions on one row at hand, with its item functions run and a create's checks included. */
function forRow(decider: Decider, decision: Decision, row: object, changes: object): Decision {
  const items = itemResults(decider, decision, row, changes);
  checkPresetsOn(decider, decision, items, row);
  const kept = givenIn(decider, decision, row).filter((name) => decision.grants.some((grant) => lists(grant, name)));
  const apply = (applied: Applied): Applied => ({
    ...applied,
    where: ruleTest(decider, applied, decision, items, kept),
    ...(applied.rule && { rule: { ...applied.rule, items: [] } }),
  });
  return { ...decision, grants: decision.grants.map(apply), denies: decision.denies.map(apply) };
}

export interface DataFilterOptions {
  /** Leave it out to filter data. With `true`, `filter` takes find options. */
  query?: false;
  /** The stored row, when `data` is the input of an update. */
  row?: object;
}

/** One row that `filter` was given, with what decides on it. */
export interface FilteredRow {
  readonly data: object;
  readonly decider: Decider;
  readonly decision: Decision;
  readonly view: () => View;
  /** The row that the rules test: the data itself, or the stored row that it is to update. */
  readonly tested: object;
}

/** The keys and values of an object that is no instance of a model. */
export function fieldsOf(data: object): object {
  const json = hasOwnJson(data) ? data.toJSON() : data;
  return typeof json === 'object' && json !== null ? json : {};
}

/**
 * What an actor sees under a key that is no attribute of a model, split at its dots. `trim` gives a copy of some parts
 * of the value. Undefined when nothing is shown.
 */
export function redactByPath(
  [head, ...path]: readonly string[],
  visibleFields: VisibleFields,
  trim: (fields: Fields) => unknown,
): unknown {
  const { fields, mask } = visibleFields.show(head!);
  const readable = trim(descend(fields, path));
  if (!mask) return readable;
  // A mask is for a whole value, and cannot be put on a part of it.
  if (path.length > 0) return undefined;
  return readable === null || readable === undefined ? readable : mask(readable);
}

/** A redacted copy of a row that has no model. Undefined when the row is not allowed. */
export function redactObject({ data, decider: { adapter }, decision, view, tested }: FilteredRow): unknown {
  const visibleFields = visibleFieldsOf(view(), adapter.rowOf(tested, decision), true);
  if (!visibleFields) return undefined;
  const values: Dictionary = {};
  for (const [key, value] of Object.entries(fieldsOf(data))) {
    const shown = redactByPath(key.split('.'), visibleFields, (fields) => adapter.trim(value, fields));
    if (shown !== undefined) put(values, key, shown);
  }
  return values;
}

/** Redacted copies of the rows that the decision allows. `stored` is the row that an update's input is meant for. */
function filterRows(
  rows: readonly unknown[],
  request: AccessRequest,
  stored: object | undefined,
  redact: (row: FilteredRow) => unknown,
): unknown[] {
  const { decider } = request;
  const views = new Map<Decision, View>();
  return rows.flatMap((data) => {
    if (typeof data !== 'object' || data === null) return [];
    if (isArray(data)) return [filterRows(data, request, stored, redact)];
    const decision = request.validated(request.decisionFor(stored ?? data));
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
    const onRow = (own: Decision): Decision => forRow(decider, own, stored ?? data, action === 'update' ? data : {});
    const view = (): View => {
      if (isWriteAction(action)) return View.of(decider, onRow(decision));
      if (rules.some(hasItems)) return View.of(decider, mapLayers(decision, onRow));
      return remember(views, decision, () => View.of(decider, decision));
    };
    const filtered = redact({ data, decider, decision, view, tested: stored ?? data });
    return filtered === undefined ? [] : [filtered];
  });
}

/** A redacted copy of one row, or of those rows of a list that are allowed. */
export function filterData(
  data: unknown,
  request: AccessRequest,
  options: DataFilterOptions,
  redact: (row: FilteredRow) => unknown,
): unknown {
  checkOptionNames(options, ['query', 'row'], 'filter()');
  const filtered = filterRows(toArray(data), request, options.row, redact);
  if (isArray(data)) return filtered;
  return data === null || data === undefined ? data : (filtered[0] ?? {});
}

/** A copy of an object, or of each object in a list, with only the given attributes. */
export function filterAttributes(data: unknown, attributes: unknown, { trim }: Adapter): unknown {
  const fields = FieldList.parse(parseList(attributes, 'the attribute list'));
  const filterOne = (item: unknown): unknown => trim(item, fields) ?? {};
  return isArray(data) ? data.map(filterOne) : filterOne(data);
}
