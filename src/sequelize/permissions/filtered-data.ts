import type { Schema } from '../../core/conditions/schema.js';
import type { AccessRequest } from '../../core/permissions/access-request.js';
import { filterData, type DataFilterOptions, type FilteredRow } from '../../core/permissions/filter-data.js';
import { isArray, isPlainObject } from '../../core/support.js';
import { toPlain } from '../redact/to-json.js';
import { copy } from '../redact/trim.js';
import { Viewer } from '../redact/viewer.js';

/** What `findAndCountAll` returns. */
const isCountedRows = (data: unknown, schema: Schema): data is { count: unknown; rows: unknown[] } =>
  isPlainObject(data) &&
  Object.keys(data).sort().join() === 'count,rows' &&
  isArray(data.rows) &&
  !schema.members().includes('rows');

function redactRow({ data, decider, decision, view, tested }: FilteredRow): unknown {
  const { action, resource, schema } = decision;
  const readsModel = action === 'read' && resource.toLowerCase() === schema?.name.toLowerCase();
  const viewer = new Viewer(decider.subject, view, {
    action,
    requiresData: true,
    accepts: ({ visibleFields }) => readsModel && visibleFields?.view.decider.rules === decider.rules,
    stored: () => decider.adapter.rowOf(tested, decision),
  });
  return toPlain(data, viewer);
}

/** A redacted copy of data that may hold instances and their includes. */
export function filteredData(request: AccessRequest, data: unknown, options: DataFilterOptions): unknown {
  const { schema } = request.summary;
  if (!schema || !isCountedRows(data, schema)) return filterData(data, request, options, redactRow);
  return { count: copy(data.count), rows: filterData(data.rows, request, options, redactRow) };
}
